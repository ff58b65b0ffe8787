"""Vehicles that have left lately, so that an older event which comes again does not bring them back."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel_part, lean_kernel, with_room
from bupu_controller.native.name_index import IndexArrays, NameIndex, add_name, find_name, hashes_of, look_ahead
from bupu_controller.native.text_columns import TextColumn

DEPARTURE_ROW = np.dtype(
    [
        ("time", "<f8"),  # of its leave event
        ("marks", "<i8"),  # which events were seen at that time
        ("left_at", "<f8"),  # the start of the window in which we learnt of it
        ("serial", "<i8"),  # counts the entries from 1; 0 in a free row
    ]
)


class DepartureArrays(NamedTuple):
    names: IndexArrays
    rows: Records
    serial: Ints
    """One number: that of the newest entry."""


class Departures:
    def __init__(self) -> None:
        self.names = NameIndex()
        self._rows = np.zeros(1, DEPARTURE_ROW)
        self._serial = np.zeros(1, np.int64)
        self._oldest = -np.inf

    @property
    def arrays(self) -> DepartureArrays:
        return DepartureArrays(self.names.arrays, self._rows, self._serial)

    @property
    def serial(self) -> int:
        return int(self._serial[0])

    def make_room(self, count: int, name_bytes: int) -> None:
        self.names.make_room(count, name_bytes)
        self._rows = with_room(self._rows, len(self.names.arrays.spans))

    def add(self, vehicles: TextColumn, times: Floats, marks: int, now: float) -> None:
        rows = np.zeros(len(times), DEPARTURE_ROW)
        rows["time"], rows["marks"], rows["left_at"] = times, marks, now
        rows["serial"] = self.serial + 1 + np.arange(len(rows))
        self.restore(vehicles, rows)

    def restore(self, vehicles: TextColumn, rows: Records) -> None:
        """Of two entries of a vehicle, the later one counts."""
        newest = rows["serial"].max(initial=self.serial)
        self.make_room(len(rows), int(np.diff(vehicles.spans).sum()))
        _add_all(self.arrays, vehicles, hashes_of(vehicles), np.require(rows, requirements="W"))
        self._serial[0] = newest

    def newer_than(self, serial: int, share: int, shares: int) -> tuple[TextColumn, Records]:
        """And of the others, one share. It goes by their serials, which unlike their numbers survive a restart."""
        serials = self._rows["serial"].copy()
        numbers = np.flatnonzero((serials > serial) | ((serials > 0) & (serials % shares == share)))
        return self.names.names(numbers), self._rows.take(numbers)

    def forget_before(self, time: float, now: float) -> None:
        if self._oldest < time:
            rows = self._rows
            numbers = np.flatnonzero((rows["left_at"] < time) & (rows["serial"] > 0))
            self.names.remove(numbers)
            self.names.free(numbers)
            rows["serial"][numbers] = 0
            self._oldest = rows["left_at"].min(where=rows["serial"] > 0, initial=now)

    def restart_at(self, now: float) -> None:
        """The clock has been set, so all are remembered as from now. They count as new entries."""
        self._serial += 1
        self._rows["left_at"], self._oldest = now, now
        self._rows["serial"][self._rows["serial"] > 0] = self._serial[0]


@kernel_part
def remember(departures: DepartureArrays, names: TextColumn, line: int, time: float, marks: int, now: float) -> None:
    number, cell, digest = find_name(departures.names, names, line)
    row = departures.rows[add_name(departures.names, names, line, cell, digest) if number == NOWHERE else number]
    departures.serial[0] += 1
    row["time"], row["marks"], row["left_at"], row["serial"] = time, marks, now, departures.serial[0]


@lean_kernel
def _add_all(departures: DepartureArrays, names: TextColumn, hashes: Ints, rows: Records) -> None:
    for line, row in enumerate(rows):
        look_ahead(departures.names, hashes, line)
        departures.serial[0] = row["serial"] - 1
        remember(departures, names, line, row["time"], row["marks"], row["left_at"])
