"""What a message says of each vehicle, by a mapping. It knows nothing of the scenario, or of earlier messages."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Struct

from bupu_producers.doubt import is_inaccurate
from bupu_producers.gateway.decoding import Message, UnusableError, check_entries, decode
from bupu_producers.gateway.paths import Getter, as_text, getter, is_null, keys_in, listed, tests_of
from bupu_schemas.limits import MAX_ID_LENGTH
from bupu_schemas.mapping import Mapping, Paths
from bupu_schemas.times import parse_time
from bupu_schemas.wanted import SEPARATOR, Wanted, wanted_of

Alias = tuple[int, str]
"""Which of the mapping's aliases, and its value."""


class Report(Struct, gc=False):
    """With no cell and no point, it says only that the vehicle is still there."""

    vehicle: str
    """Empty if only its aliases name it."""
    aliases: tuple[Alias, ...] = ()
    time: float | None = None
    retained: bool = False
    leaves: bool = False
    cell: str | int | None = None
    point: tuple[float, float] | None = None
    heading: float | None = None
    speed: float | None = None
    service: Wanted = None
    fault: tuple[str, str] | None = None
    """Why it has no place: an outcome for `counts`, and the words for an example."""
    bad_time: str | None = None


@dataclass
class Reading:
    """Of one message, or of all pages of a poll."""

    reports: list[Report] = field(default_factory=list)
    skipped: Counter[tuple[str, str]] = field(default_factory=Counter)
    """The entries that gave no report, by their outcome for `counts` and its example."""
    time: float | None = None
    digest: int = 0
    """Of its bytes."""
    next_page: str | None = None
    is_known: bool = False
    """It is surely of this format."""
    is_cut_off: bool = False
    is_partial: bool = False
    wants_reply: bool = False

    @property
    def is_understood(self) -> bool:
        return any(report.cell is not None or report.point or report.leaves for report in self.reports)

    def add_page(self, page: "Reading") -> None:
        """Raises UnusableError."""
        check_entries(len(self.reports) + len(page.reports))
        self.reports += page.reports
        self.skipped += page.skipped
        self.digest, self.next_page = hash((self.digest, page.digest)), page.next_page
        self.is_cut_off |= page.is_cut_off


class Reader:
    def __init__(self, mapping: Mapping, table: dict[str, Wanted] | None = None) -> None:
        """`table` has the services of vehicles, by their ids or aliases. It goes before what the source says."""
        self.mapping, self._table, self._services = mapping, table, getter(mapping.services)
        self._list, self._vehicle, self._service = map(getter, (mapping.list, mapping.vehicle, mapping.service))
        self._aliases, self._gone = (list(map(getter, listed(paths))) for paths in (mapping.alias, mapping.gone))
        self._cell, self._x, self._y = map(
            getter, (mapping.cell, mapping.longitude or mapping.x, mapping.latitude or mapping.y)
        )
        self._time, self._nanoseconds, self._message_time = map(
            getter, (mapping.time, mapping.nanoseconds, mapping.message_time)
        )
        self._heading, self._speed, self._accuracy = map(getter, (mapping.heading, mapping.speed, mapping.accuracy))
        self._keep = list(zip(tests_of(mapping.keep), mapping.keep, strict=True))
        self._leave, self._invalid = tests_of(mapping.leave), tests_of(mapping.invalid)
        self._known, self._failed, self._partial, self._reply_if = map(
            tests_of, (mapping.known, mapping.failed, mapping.partial, mapping.reply_if)
        )
        self._next_page = getter(mapping.next_page)
        places = _named(mapping.cell, mapping.longitude, mapping.latitude, mapping.x, mapping.y)
        self._no_place = "no-place", f"has no usable value at {places}"
        self._no_id = "no-id", f"an entry has no usable id at {_named(mapping.vehicle, mapping.alias)}"
        values = (value for value in msgspec.structs.astuple(mapping) if isinstance(value, str | tuple | dict))
        paths = (path for value in values for path in ([value] if isinstance(value, str) else value))
        self._keys = set(keys_in(tuple(map(str, paths))))

    def read(self, message: Message) -> Reading:
        """A JSON array is so many messages. Raises UnusableError."""
        decoded = decode(message.body, self.mapping.encoding, self._keys)
        reading, count = Reading(digest=hash(message.body), wants_reply=not self._reply_if), 0
        wholes = decoded if type(decoded) is list else [decoded]
        check_entries(len(wholes))
        for whole in wholes:
            at = whole, whole, message
            is_known = self.mapping.encoding != "json" or _meets_one(self._known, at)
            entries = self._entries(whole, message, is_known=is_known)
            check_entries(count := count + len(entries))
            reading.is_known |= is_known
            reading.is_cut_off |= _meets_one(self._failed, at)
            reading.is_partial |= _meets_one(self._partial, at)
            reading.wants_reply |= _meets_one(self._reply_if, at)
            reading.time, reading.next_page = self._seconds(self._message_time(*at)), as_text(self._next_page(*at))
            for entry in entries:
                self._add(reading, (entry, whole, message))
            for ids in (ids for get in self._gone if type(ids := get(*at)) is list):
                check_entries(count := count + len(ids))
                reading.reports += [self._departure(name) for name in map(_id, ids) if name]
        return reading

    def _entries(self, whole: Any, message: Message, *, is_known: bool) -> list[Any]:
        if (entries := self._list(whole, whole, message)) is None:
            if is_known or (whole and is_null(self.mapping.list, whole)):
                return []
            raise UnusableError("unreadable", f"it has no {_named(self.mapping.list)}")
        if type(entries) is list:
            return entries
        # A format that has a list or else one flat entry may also have neither.
        is_bare = entries is whole and is_known and len(listed(self.mapping.list)) > 1
        return [] if is_bare and not any(get(whole, whole, message) for get in self._of_an_entry()) else [entries]

    def _of_an_entry(self) -> list[Getter]:
        return [self._vehicle, *self._aliases, self._cell, self._x]

    def _departure(self, name: str) -> Report:
        aliases = tuple((number, name) for number in range(len(self._aliases)))
        return Report("" if aliases else name, aliases, leaves=True)

    def _add(self, reading: Reading, at: tuple[Any, Any, Message]) -> None:
        leaves = _meets_one(self._leave, at)
        for test, path in self._keep:
            # A departure may come with nothing but a name.
            if not ((is_kept := test(*at)) or (leaves and is_kept is None)):
                reading.skipped["filtered", f"an entry's `{path}` is {'missing' if is_kept is None else 'other'}"] += 1
                return
        report = Report(_id(self._vehicle(*at)), (), None, at[2].retained, leaves)
        if self._aliases:
            report.aliases = tuple([(n, name) for n, get in enumerate(self._aliases) if (name := _id(get(*at)))])
        if not (report.vehicle or report.aliases):
            reading.skipped[self._no_id] += 1
            return
        if (time := self._seconds(written := self._time(*at))) is not None:
            report.time = time + ((_number(self._nanoseconds(*at)) or 0) / 1e9 if self.mapping.nanoseconds else 0)
        elif written:
            report.bad_time = str(written)[:40]
        if not leaves:
            self._add_place(report, at)
        if self.mapping.service or self.mapping.services or self._table:
            report.service = self._wanted(report, at)
        reading.reports.append(report)

    def _wanted(self, report: Report, at: tuple[Any, Any, Message]) -> Wanted:
        for name in (report.vehicle, *(alias for _, alias in report.aliases)):
            if self._table and name in self._table:
                return self._table[name]
        if isinstance(listed := self._services(*at), str):
            listed = listed.split(SEPARATOR)
        given = listed or self._service(*at)
        names = map(as_text, given if isinstance(given, list) else [given])
        return wanted_of(name[:MAX_ID_LENGTH] for name in names if name)

    def _add_place(self, report: Report, at: tuple[Any, Any, Message]) -> None:
        if _meets_one(self._invalid, at):
            report.fault, report.time = ("invalid", "has a fix that its source marks as invalid"), None
        elif (cell := self._cell_of(self._cell(*at))) is not None:
            report.cell = cell
        elif (point := self._point(self._x(*at), self._y(*at))) is None:
            report.fault = self._no_place
        elif self.mapping.accuracy and is_inaccurate(metres := self._measure(self._accuracy(*at), 1) or 0):
            report.fault = "inaccurate", f"has a fix that may be {metres:.0f} m off"
        else:
            report.point = point
            report.heading = self._measure(self._heading(*at), self.mapping.heading_scale)
            report.speed = self._measure(self._speed(*at), self.mapping.speed_scale)

    def _cell_of(self, value: object) -> str | int | None:
        if value is None or value in self.mapping.unavailable:
            return None
        return value if type(value) is int else as_text(value)

    def _point(self, first: object, second: object) -> tuple[float, float] | None:
        x, y = self._measure(first, self.mapping.scale), self._measure(second, self.mapping.scale)
        # Receivers write 0,0 when they have no fix.
        return None if x is None or y is None or (self.mapping.longitude and x == y == 0) else (x, y)

    def _measure(self, value: object, scale: float) -> float | None:
        number = value if type(value) is float and value - value == 0 else _number(value)
        return None if number is None or number in self.mapping.unavailable else number * scale

    def _seconds(self, value: object) -> float | None:
        if not value:
            return None
        if type(value) is str and ":" in value:
            return _iso_seconds(value)
        return None if (number := _number(value)) is None else number * self.mapping.time_scale


def _meets_one(tests: list[Getter], at: tuple[Any, Any, Message]) -> bool:
    return bool(tests) and any(test(*at) for test in tests)


def _id(value: object) -> str:
    """Empty if it is none."""
    if value is None or (text := as_text(value)) is None:
        return ""
    return text if len(text) <= MAX_ID_LENGTH and (text.isprintable() or _is_text(text)) else ""


@lru_cache(1024)
def _iso_seconds(text: str) -> float | None:
    try:
        return parse_time(text)
    except ValueError:
        return None


def _number(value: Any) -> float | None:
    if value is None or type(value) is bool:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _is_text(text: str) -> bool:
    """A header's stray bytes are read as halves of surrogate pairs, which no event can hold."""
    return not any("\ud800" <= letter <= "\udfff" for letter in text)


def _named(*fields: Paths) -> str:
    return ", ".join(f"`{path}`" for paths in fields for path in listed(paths))
