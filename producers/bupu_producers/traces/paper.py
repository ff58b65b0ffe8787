"""The paper's three formats: .poa traces, .poa2cell trees and .antloc positions."""

import re
from collections.abc import Callable, Container, Iterator
from pathlib import Path

from bupu_producers.files.text import TextFile
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Handover, Leave
from bupu_schemas.limits import MAX_DATACENTERS, MAX_FLEET, MAX_LINE_LENGTH, MAX_ROW_LENGTH

_COMMENT = ("//", "#")
_TIME = re.compile(r"t\s*=(.*)", re.IGNORECASE)
_PAIR = re.compile(r"\(\s*([^\s,;()]{1,256})\s*[,;]\s*([^\s,;()]+)\s*\)")
_SEPARATOR = re.compile(r"[\s,;]+")


def _content(file: TextFile, longest: int = MAX_ROW_LENGTH) -> Iterator[str]:
    for line in file.lines(longest):
        if (text := line.strip()) and not text.lstrip('"').startswith(_COMMENT):
            yield text


def _rows(file: TextFile, columns: tuple[str, ...]) -> Iterator[list[str]]:
    """Rows with distinct first fields. Words above the first row are a title or a header."""
    file.check_size("\n", MAX_DATACENTERS, "lines")
    seen: set[str] = set()
    for text in _content(file):
        if ";" in text or "\t" in text:
            text = text.replace(",", ".")
        row = [field.strip('"') for field in _SEPARATOR.split(text) if field.strip('"')]
        wordy = len(row) != len(columns) or row[1][0].isalpha()
        if not row or (not seen and wordy and not row[0][0].isdigit()):
            continue
        if len(row) != len(columns):
            raise file.error(f"expected {', '.join(columns)}, but found {text[:60]!r}")
        if (name := file.name(row[0], "the PoA")) in seen:
            raise file.error(f"PoA {row[0]!r} is listed twice")
        seen.add(name)
        yield row
    if not seen:
        raise file.error(f"there are no rows of {', '.join(columns)}", 0)


def read_cells(path: Path) -> dict[str, int]:
    file, cells = TextFile(path), {}
    for poa, cell in _rows(file, ("PoA", "cell")):
        number = file.number(cell, "the cell")
        if not number.is_integer() or not 0 <= number < 2**53:
            raise file.error(f"the cell is {cell!r}, not a whole number from 0 up")
        cells[poa] = int(number)
    return cells


def read_antloc(path: Path) -> dict[str, tuple[float, float]]:
    file = TextFile(path)
    return {poa: (file.number(x, "x"), file.number(y, "y")) for poa, x, y in _rows(file, ("PoA", "x", "y"))}


def read_poa(path: Path, poas: Container[str], service_of: Callable[[str], str]) -> Iterator[Step]:
    """Departures come first in each slot: an id that leaves and arrives in one slot is a new vehicle."""
    file = TextFile(path)
    slot: _Slot | None = None
    present: set[str] = set()
    for text in _content(file, MAX_LINE_LENGTH):
        if time := _TIME.fullmatch(text):
            if slot is not None:
                yield slot.step(present, poas, service_of)
            slot = _Slot(file, file.time(time[1]))
        elif slot is not None:
            slot.read(text)
        elif "usrs" in text.lower():
            raise file.error("vehicles are listed before the first `t = SECONDS`")
    if slot is None:
        raise file.error("there is no `t = SECONDS` line, so this is not a .poa trace", 0)
    yield slot.step(present, poas, service_of)


class _Slot:
    def __init__(self, file: TextFile, time: float) -> None:
        self._file, self._time, self._line = file, time, file.line
        self._entries = 0
        self._left: list[tuple[int, list[str]]] = []
        self._pairs: dict[str, list[tuple[int, list[tuple[str, str]]]]] = {"new_usrs": [], "old_usrs": []}

    def read(self, text: str) -> None:
        key, colon, rest = text.partition(":")
        key = key.strip().lower()
        self._entries += 1 + (rest.count("(") or rest.count(" ") + rest.count("\t"))
        if self._entries > MAX_FLEET:
            raise self._file.error(f"the time slot lists more than {MAX_FLEET:,} vehicles")
        if colon and key == "usrs_that_left":
            self._left.append((self._file.line, rest.split()))
        elif colon and key in self._pairs:
            parts = _PAIR.split(rest)
            if stray := "".join(parts[::3]).strip():
                raise self._file.error(f"{stray[:40]!r} is not an (id,poa) pair; is the file cut off?")
            self._pairs[key].append((self._file.line, list(zip(parts[1::3], parts[2::3], strict=True))))
        else:
            raise self._file.error(f"expected `t =`, usrs_that_left, new_usrs or old_usrs, but found {text[:40]!r}")

    def step(self, present: set[str], poas: Container[str], service_of: Callable[[str], str]) -> Step:
        file, time = self._file, self._time
        events: list[Event | BadEvent] = []
        for line, vehicles in self._left:
            for vehicle in vehicles:
                if vehicle not in present:
                    raise file.error(f"vehicle {vehicle!r} leaves but is not present", line)
                present.remove(vehicle)
                events.append(Leave(time, vehicle))
        for key, lists in self._pairs.items():
            arriving = key == "new_usrs"
            for line, pairs in lists:
                for vehicle, poa in pairs:
                    if poa not in poas:
                        raise file.error(f"PoA {poa!r} is not in the scenario", line)
                    if arriving == (vehicle in present):
                        fault = "arrives but is already" if arriving else "hands over but is not"
                        raise file.error(f"vehicle {vehicle!r} {fault} present", line)
                    if arriving:
                        present.add(vehicle)
                        events.append(Arrive(time, vehicle, poa, service_of(vehicle)))
                    else:
                        events.append(Handover(time, vehicle, poa))
        if len(present) > MAX_FLEET:
            raise file.error(f"more than {MAX_FLEET} vehicles are present", self._line)
        return Step(time, events, file.fraction, self._line)
