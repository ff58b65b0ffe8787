"""From the user's files to the fixes in time order."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from bupu_producers.files.collection import Member, is_collection, open_members
from bupu_producers.files.records import Texts
from bupu_producers.files.text import TextFile
from bupu_producers.traces.frames import Frame
from bupu_producers.traces.gps.columns import FILE, Columns, parse_given
from bupu_producers.traces.gps.fixes import FIX, NOBODY, Fixes, FixStore, repeated
from bupu_producers.traces.gps.header import lacking
from bupu_producers.traces.gps.layouts import LAYOUTS
from bupu_producers.traces.gps.opening import Opener
from bupu_producers.traces.gps.quality import Faults
from bupu_producers.traces.gps.rows import RowReader
from bupu_producers.traces.gps.strays import leave_out_far_fixes, leave_out_wrong_times, leave_out_zeros
from bupu_producers.traces.gps.summer_time import mend_repeated_hours
from bupu_producers.traces.gps.times import TimeReader
from bupu_producers.traces.kinds import MOVEMENT_KINDS, kind_of
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_FLEET
from bupu_schemas.scenario import Positions

_BESIDE = (r"(readme|licen[cs]e|changelog).*", r".*\.(pdf|params)", *(one.beside for one in LAYOUTS if one.beside))
_ABOUT_THE_DATA = re.compile("|".join(_BESIDE), re.IGNORECASE)
UNIX_TIMES = 1e8
"""Later times are on a calendar, and not counted from the start of a run."""


class PositionLog:
    """It reads all its files at once. Their fixes stay on disk until `stack` closes."""

    def __init__(
        self, path: Path, settings: Positions, notes: TraceNotes, stack: ExitStack, *, persons: bool, degrees: bool
    ) -> None:
        """`degrees` says which to prefer, where a file has both degrees and metres."""
        self.file, self._notes = TextFile(path), notes
        self._store = FixStore(stack, self.file.spelt)
        self._times, self._persons = TimeReader(settings.time_format, notes), persons
        self._opener = Opener(parse_given(settings.columns), notes, persons=persons, prefer_degrees=degrees)
        self._has_columns, self._hold = settings.columns is not None, settings.hold or 0
        self._extent, self._latest, self._kind = np.zeros(2), -np.inf, ""
        self._impossible: list[tuple[int, TextFile, Fixes]] = []
        self._columns: Columns | None = None
        self.services: list[tuple[str, str, TextFile, int]] = []
        """Vehicles and the services that are named for them, with the file and the line."""
        self._rows_with_ids, in_collection = 0, is_collection(path)
        with open_members(path) as members:
            for member in members:
                self._read(member, in_collection)
        self.vehicles = self._store.vehicles
        self._check()
        assert self._columns is not None
        self.has_ends: bool = self._columns.has_ends
        if self._times.are_local:
            mend_repeated_hours(self._store, notes)
        points_in_degrees = self._columns.degrees is None and bool((self._extent <= (180, 90)).all())
        self.degrees: bool = bool(self._columns.degrees) or points_in_degrees
        self.says_metres: bool = not self.degrees and (
            self._kind in MOVEMENT_KINDS or self._columns.unit((self._columns.position or (0,))[0]) is not None
        )
        self.is_from_sumo: bool = "timestep_time" in map(str.lower, self._columns.header)
        self.is_on_calendar: bool = self._times.has_dates or self._latest > UNIX_TIMES
        self._leave_out_strays(self._columns)
        if self.has_ends:  # the trace lasts until the last stay is over
            end = max(fixes["until"].max() for fixes in self._store.as_added())
            self._store.add(np.array([(end, NOBODY, 0, np.nan, np.nan, end)], FIX))

    def in_any_order(self) -> Iterator[Fixes]:
        return self._store.as_added()

    def by_time(self) -> Iterator[tuple[Fixes, float]]:
        """With the share read."""
        done = 0
        for fixes in self._store.by_time():
            done += len(fixes)
            yield fixes, done / self._store.count

    def chunks(self) -> Iterator[tuple[Fixes, float]]:
        """The same, with one fix for a vehicle at each instant: its last in the files. It counts what it leaves out."""
        for fixes, progress in self.by_time():
            self._notes.leave_out("same-instant", len(rows := repeated(fixes)))
            yield np.delete(fixes, rows) if len(rows) else fixes, progress

    def frames(self) -> Iterator[Frame]:
        """For a log of common steps. A vehicle whose row has no position stays where it was."""
        before: dict[str, tuple[float, float]] = {}
        for fixes, progress in self.chunks():
            for rows in np.split(fixes, np.flatnonzero(np.diff(fixes["time"])) + 1):
                frame = Frame(float(rows["time"][0]), int(rows["line"][0]), progress, self.degrees)
                for vehicle, x, y in rows[["vehicle", "x", "y"]].tolist():
                    if x == x:
                        frame.positions[self.vehicles[vehicle]] = x, y
                    elif vehicle != NOBODY and (name := self.vehicles[vehicle]) in before:
                        frame.positions.setdefault(name, before[name])
                if len(before := frame.positions) > MAX_FLEET:
                    raise self.file.error(f"more than {MAX_FLEET} vehicles are present", frame.line)
                yield frame

    def _leave_out_strays(self, columns: Columns) -> None:
        """A simulator makes none. Among Unix times, one of 0 or less is from a clock that was never set."""
        if self._latest > UNIX_TIMES and any((fixes["time"] <= 0).any() for fixes in self._store.as_added()):
            self._store.change(self._without_unset_times)
        if self.degrees:
            leave_out_zeros(self._store, self._notes)
        if self.is_from_sumo or self._kind in ("fcd", *MOVEMENT_KINDS):
            return
        leave_out_wrong_times(self._store, self._notes)
        if columns.end is None:  # stays may overlap
            leave_out_far_fixes(self._store, self._notes, degrees=self.degrees)

    def _without_unset_times(self, fixes: Fixes) -> Fixes:
        unset = fixes["time"] <= 0
        self._notes.leave_out("no-time", (unset & ~np.isnan(fixes["x"])).sum())
        return fixes.compress(~unset)

    def _read(self, member: Member, in_collection: bool) -> None:
        file = TextFile(member.source)
        if in_collection and _ABOUT_THE_DATA.fullmatch(member.source.name):
            self._notes.chose(f"files named {member.source.name} are about the data, and are left out")
            return
        kind = kind_of(member.source, has_positions=self._has_columns)
        if in_collection and kind == "table" and not next(file.chunks(), "").strip():
            self._notes.chose("files that are empty are left out")
            return
        if kind in MOVEMENT_KINDS and self._columns:
            raise file.error("each file of movements numbers its nodes anew, so name one of them", 0)
        with ExitStack() as stack:
            try:
                records, columns, vehicle = self._opener.open(member, kind, stack)
            except InputError as error:
                cure = ". If this file is no log, choose the others with a quoted pattern such as 'logs/**/*.csv'"
                raise InputError(f"{error}{cure * in_collection}") from None
            if (kind == "gpx" and in_collection) or (columns.given.get("id") == FILE and not columns.vehicles):
                columns.vehicles = []
            elif columns.missing == ["id"] and "id" not in columns.given:
                if not in_collection and columns.could_name_vehicles():
                    raise lacking(file, columns)
                self._notes.chose("no column names the vehicle, so each file is one, named after it")
            elif columns.missing:
                raise lacking(file, columns)
            before, self._columns, self._kind = self._columns, columns, kind
            reader = RowReader(records, columns, self._times, self._notes, vehicle)
            for vehicles, fixes, faults in reader.read(persons=self._persons):
                self._add(vehicles, fixes, faults, file, columns)
            for (name, service), line in reader.services.items():
                self.services.append((self.file.spelt(name), service, file, line))
            if before and before.degrees != columns.degrees:
                raise file.error("its positions are not of the same kind, degrees or metres, as the other files'", 0)
            if before and before.has_ends != columns.has_ends:
                raise file.error("its rows are not of the same kind, stays or fixes, as the other files'", 0)

    def _add(self, vehicles: Texts, fixes: Fixes, faults: Faults, file: TextFile, columns: Columns) -> None:
        notes, fixes["vehicle"] = self._notes, self._store.numbers(vehicles)
        if columns.degrees and (impossible := (np.abs(fixes["x"]) > 180) | (np.abs(fixes["y"]) > 90)).any():
            self._impossible.append((int(impossible.sum()), file, fixes[impossible][:1]))
            fixes["x"][impossible] = np.nan
        named, located, timed = fixes["vehicle"] != NOBODY, ~np.isnan(fixes["x"]), ~np.isnan(fixes["time"])
        notes.rows += int((named | located).sum())
        self._rows_with_ids += int(named.sum())
        notes.leave_out("no-position", (named & ~located).sum())
        notes.leave_out("no-id", (located & ~named).sum())
        notes.leave_out("no-time", (named & located & ~timed).sum())
        if columns.has_ends:
            lasts = fixes["until"] + self._hold > fixes["time"]
            lasts &= fixes["until"] >= fixes["time"]
            notes.leave_out("no-length", (named & located & timed & ~lasts).sum())
            timed &= lasts
        for cause, is_faulty in faults:
            notes.leave_out(cause, (named & located & timed & is_faulty).sum())
            located &= ~is_faulty
        fixes["x"][~(named & located)] = np.nan
        self._extent = np.maximum(self._extent, [np.abs(fixes[axis][named & located]).max(initial=0) for axis in "xy"])
        self._latest = max(self._latest, fixes["until"][timed].max(initial=-np.inf))
        self._store.add(fixes.compress(timed))

    def _check(self) -> None:
        notes, columns = self._notes, self._columns
        if 2 * sum(count for count, _, _ in self._impossible) > self._rows_with_ids:
            _, file, ((_, _, line, x, y, _),) = self._impossible[0]
            cause = "has longitude and latitude swapped" if abs(x) <= 90 and abs(y) <= 180 else "looks like metres"
            raise file.error(f"degrees were promised, but ({x:.10g}, {y:.10g}) {cause}", int(line))
        if columns is None or notes.rows_left_out.total() == notes.rows:
            raise self.file.error("; ".join(["the trace ends with no vehicles at all", *notes.left_out()]), 1)
        notes.vehicles = len(self.vehicles)
        is_doubtful = columns.vehicles and not (
            "id" in columns.given or columns.surely_names_vehicles(columns.vehicles[0])
        )
        if is_doubtful and self._rows_with_ids == len(self.vehicles):
            times = {time for fixes in self._store.as_added() for time in np.unique(fixes["time"])[:2].tolist()}
            numbered = len(self.vehicles) > 2 and all(map(str.isdecimal, self.vehicles))
            if len(times) > 1 and (numbered or len(self.vehicles) > 20):
                name = columns.name(columns.vehicles[0])
                raise self.file.error(
                    f"{name!r} never repeats, so it seems to number the rows. Name the vehicle's column, among "
                    f"{', '.join(columns.header)}, with --columns id=NAME (id={FILE} if each file is one vehicle)"
                )
