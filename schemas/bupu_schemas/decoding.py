"""Turn a record into events, for the controller and for files alike. A bad event never takes good ones with it."""

import json
from typing import Any, get_args

import msgspec

from bupu_schemas.events import BadEvent, Event
from bupu_schemas.limits import MAX_NESTING, MAX_RECORD_BYTES
from bupu_schemas.times import parse_time

_TEXTS, _TIMES = ("vehicle", "poa", "service", "datacenter", "chain", "cause", "host"), ("time", "at")
_KINDS = {kind.__struct_config__.tag: kind for kind in get_args(Event)}
_record = msgspec.json.Decoder(list[Event] | Event)


def decode_record(record: bytes, most_bytes: int = MAX_RECORD_BYTES) -> list[Event | BadEvent]:
    """One entry for each event of the record, or a single BadEvent if it cannot be taken apart."""
    if len(record) > most_bytes:
        return [BadEvent.of("too-large", f"the record has {len(record)} bytes, over {most_bytes}", record)]
    try:
        decoded = _record.decode(record)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return _decode_apart(record)
    events: list[Event | BadEvent] = [*decoded] if isinstance(decoded, list) else [decoded]
    return _decode_apart(record) if _could_nest_too_deep(record, len(events)) else events


def event_from(fields: object) -> Event | BadEvent:
    """From parsed JSON, or a table's row. It takes any letter case, numbers as ids, and text as times or numbers."""
    try:
        if not isinstance(fields, dict):
            raise ValueError(f"an event must be a JSON object, not {json.dumps(fields)[:40]}")
        plain: dict[str, Any] = {key.lower(): value for key, value in fields.items()}
        plain["type"] = kind = str(plain.get("type") or "").strip().lower()
        if kind not in _KINDS:
            raise ValueError(f"the type is {kind[:40]!r}, and must be one of {', '.join(map(str, _KINDS))}")
        for name in _TEXTS:
            if type(value := plain.get(name)) is str:
                value.encode()  # JSON can spell half a surrogate pair, which no message can hold
            elif type(value) is int or (type(value) is float and value.is_integer() and abs(value) < 2**53):
                plain[name] = str(int(value))
        for name in _TIMES:
            if type(value := plain.get(name)) is str and name in _KINDS[kind].__struct_fields__:
                plain[name] = parse_time(value)
        event: Event = msgspec.convert(plain, _KINDS[kind], strict=False)
    except ValueError as error:
        return BadEvent.of("invalid", _reason(error, fields), json.dumps(fields).encode())
    return event


def _reason(error: ValueError, fields: object) -> str:
    values = fields.values() if isinstance(fields, dict) else ()
    unreal = any(type(value) is float and value - value != 0 for value in values)
    return "a number is NaN or infinite" if unreal else str(error)


def _decode_apart(record: bytes) -> list[Event | BadEvent]:
    # The standard parser reads NaN and Infinity, which many writers emit, so their neighbours can be saved.
    try:
        parsed = json.loads(record.decode("utf-8-sig", errors="surrogateescape"), parse_int=_whole)
    except RecursionError:
        return [BadEvent.of("too-deep", f"the record nests deeper than {MAX_NESTING}", record)]
    except ValueError as error:
        return [BadEvent.of("malformed", f"not JSON: {error}", record)]
    items = parsed if isinstance(parsed, list) else [parsed]
    if not _could_nest_too_deep(record, sum(type(item) is dict for item in items)):
        return list(map(event_from, items))
    too_deep = BadEvent("too-deep", f"the event nests deeper than {MAX_NESTING}", "")
    return [too_deep if _nests_deeper(item, MAX_NESTING) else event_from(item) for item in items]


def _whole(digits: str) -> int | float:
    """Python refuses to parse a very long integer, which would cost the whole record."""
    return int(digits) if len(digits) < 100 else float(digits)


def _could_nest_too_deep(record: bytes, events: int) -> bool:
    return record.count(b"{") + record.count(b"[") - events >= MAX_NESTING


def _nests_deeper(item: object, limit: int) -> bool:
    if not isinstance(item, dict | list):
        return False
    children = item.values() if isinstance(item, dict) else item
    return limit == 0 or any(_nests_deeper(child, limit - 1) for child in children)
