"""For a message that a mapping cannot read: what would have worked. A hint shows keys, and never a value."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, Literal, NamedTuple

from bupu_producers.gateway.decoding import Message, UnusableError, decode
from bupu_producers.gateway.formats import PRESETS, load_mapping
from bupu_producers.gateway.paths import listed
from bupu_producers.gateway.reader import Reader
from bupu_schemas.mapping import Mapping

_KEYS = {
    "vehicle": r"supi|imsi|msisdn|imei|(vehicle|device|station|unique|external|car|bus|unit)_?(id|name|no)?|id|name",
    "cell": r".*cell(_?id)?|nci|eci|access_?point(_?id)?|poa|tower(_?id)?",
    "longitude": r"lon|lng|long|.*longitude",
    "latitude": r"lat|.*latitude",
    "x": "x",
    "y": "y",
    "time": r".*time(stamp)?|tst?|t",
}
_PLACES = "cell", "longitude", "latitude", "x", "y"
_MOST_SEARCHED, _MOST_SHOWN = 500, 15


class Hint(NamedTuple):
    text: str
    found: Literal["format", "place", "id", "garbage", None] = None
    """What shows that the mapping is wrong: a preset reads the message, it has a place or an id elsewhere, or it
    cannot even be decoded."""


def hint_for(message: Message, mapping: Mapping) -> Hint:
    for name in PRESETS:
        with suppress(UnusableError):
            if Reader(load_mapping(name)).read(message).is_understood:
                return Hint(f"--format {name} would read it", "format")
    try:
        whole = decode(message.body, mapping.encoding)
    except UnusableError:
        return Hint("check the address", "garbage")
    whole = whole[0] if isinstance(whole, list) and whole else whole
    lists = [(path, value[0]) for path, value in _values(whole) if isinstance(value, list) and value]
    for path, entry in [*lists, ("", whole)]:
        found = _guess(entry, mapping)
        if places := [role for role in _PLACES if role in found]:
            lines = ({"list": path} if path else {}) | found
            is_new = any(found[role] not in listed(getattr(mapping, role)) for role in places)
            text = "; ".join(f"{role} = '{path}'" for role, path in lines.items())
            more = "" if "vehicle" in found else f"; the id may be a level of the topic, or one of {_shown(entry)}"
            text = f"a mapping with these paths would read it: {text}{more}"
            if is_new or path not in (*listed(mapping.list), ""):
                return Hint(text, "place")
            return Hint(text, "id" if {found.get("vehicle")} - {None, *listed(mapping.vehicle)} else None)
    where, entry = (f"each entry of `{lists[0][0]}`", lists[0][1]) if lists else ("it", whole)
    return Hint(f"{where} has the paths {_shown(entry)}")


def _guess(entry: Any, mapping: Mapping) -> dict[str, str]:
    """The mapping's own paths where they lead somewhere, and else those whose last key sounds right."""
    paths, found = [path for path, value in _values(entry) if isinstance(value, str | int | float)], {}
    for role, pattern in _KEYS.items():
        own = (path for path in listed(getattr(mapping, role)) if path in paths)
        alike = (path for path in paths if re.fullmatch(pattern, path.rpartition(".")[2], re.IGNORECASE))
        if path := next(own, None) or next(alike, None):
            found[role] = path
    return found


def _shown(entry: Any) -> str:
    paths = [f"`{path[:80]}`" for path, _ in islice(_values(entry), _MOST_SHOWN)]
    return ", ".join(paths) or "none"


def _values(whole: Any) -> Iterator[tuple[str, Any]]:
    def walk(value: Any, path: str) -> Iterator[tuple[str, Any]]:
        for key, child in value.items() if isinstance(value, dict) else ():
            below = path + (f'"{key}"' if "." in key else key)
            yield from walk(child, f"{below}.") if isinstance(child, dict) else [(below, child)]

    return islice(walk(whole, ""), _MOST_SEARCHED)
