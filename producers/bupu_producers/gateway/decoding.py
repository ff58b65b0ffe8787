"""From a message's bytes to plain objects and lists, within limits that bound the memory that they take."""

from codecs import BOM_UTF8
from collections.abc import Container, Mapping
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import msgspec
import numpy as np

from bupu_schemas.limits import MAX_NESTING

MOST_BYTES = {"json": 64_000_000, "gtfs-realtime": 10_000_000}
"""By encoding. Two bytes of a protobuf can be a whole object, which takes a hundred."""
MOST_ENTRIES = 250_000
_MOST_OBJECTS, _MOST_VALUES = 1_000_000, 4_000_000
_NOT_MARKS = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH = bytes.maketrans(b'[{]}"', b"\x01\x01\xff\xff\x00")


class Message(NamedTuple):
    body: bytes
    topic: str = ""
    retained: bool = False
    """The MQTT broker has kept it from before we subscribed."""
    headers: Mapping[str, str] = MappingProxyType({})
    """Of a POST, whatever the case of their names."""


class UnusableError(Exception):
    """A whole message. `outcome` is how it is counted, and the text quotes nothing of it."""

    def __init__(self, outcome: str, cause: str) -> None:
        super().__init__(cause)
        self.outcome = outcome


def decode(body: bytes, encoding: str, keys: Container[str] = ()) -> Any:
    """Of a protobuf's lists, only the entities and those with one of these `keys` are kept."""
    if len(body) > MOST_BYTES[encoding]:
        raise UnusableError("too-large", f"it has over {MOST_BYTES[encoding]:,} bytes")
    return _json(body) if encoding == "json" else _gtfs_realtime(body, keys)


def check_entries(count: int) -> None:
    if count > MOST_ENTRIES:
        raise UnusableError("too-large", f"it has over {MOST_ENTRIES:,} entries")


def _json(body: bytes) -> Any:
    objects = body.count(b"{") + body.count(b"[")
    if objects > _MOST_OBJECTS or (len(body) > _MOST_VALUES and body.count(b",") > _MOST_VALUES):
        raise UnusableError("too-large", f"it has over {_MOST_OBJECTS:,} objects and lists, or {_MOST_VALUES:,} values")
    if objects > MAX_NESTING and _depth(body) > MAX_NESTING:
        raise UnusableError("too-large", f"it nests deeper than {MAX_NESTING}")
    try:
        return msgspec.json.decode(body.removeprefix(BOM_UTF8))
    except (msgspec.DecodeError, UnicodeError):
        what = "a web page or XML" if body.lstrip().startswith(b"<") else "not JSON in UTF-8, or it is cut off"
        nan = "; JSON has null, and no NaN" if b"NaN" in body else ""
        raise UnusableError("unreadable", f"it is {what}{nan}") from None


def _depth(body: bytes) -> int:
    """Brackets within texts do not count."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    steps = np.frombuffer(unescaped.translate(_DEPTH, _NOT_MARKS), np.int8)
    in_text = np.logical_xor.accumulate(steps == 0)
    return int(np.cumsum(steps[~in_text], dtype=np.int32).max(initial=0))


def _gtfs_realtime(body: bytes, keys: Container[str]) -> Any:
    from google.protobuf.message import DecodeError
    from google.transit.gtfs_realtime_pb2 import FeedMessage

    try:
        feed = FeedMessage.FromString(body)
    except DecodeError:
        what = (
            "a zip file, such as a static timetable" if body.startswith(b"PK") else "not a protobuf, or it is cut off"
        )
        raise UnusableError("unreadable", f"it is {what}") from None
    if not feed.HasField("header"):
        raise UnusableError("unreadable", "it has no GTFS-realtime header")
    check_entries(len(feed.entity))
    return {"header": _fields(feed.header, keys), "entity": [_fields(entity, keys) for entity in feed.entity]}


def _fields(message: Any, keys: Container[str]) -> dict[str, Any]:
    """Those that are set. protobuf's own MessageToDict turns times into text."""
    fields = {}
    for field, value in message.ListFields():
        name, is_message, is_repeated = _kind_of(field)
        if not is_message:
            fields[name] = value
        elif not is_repeated:
            fields[name] = _fields(value, keys)
        elif name in keys:
            check_entries(len(value))
            fields[name] = [_fields(one, keys) for one in value]
    return fields


@cache
def _kind_of(field: Any) -> tuple[str, bool, bool]:
    return field.name, bool(field.message_type), field.is_repeated
