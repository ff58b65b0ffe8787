"""Merge the stored parts into one state, which still has the stored scenario's numbers."""

from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.copies.rows import COPY, new_copies
from bupu_controller.engine.feed.departures import DEPARTURE_ROW
from bupu_controller.engine.feed.forecasts import OUTLOOK, Forecasts
from bupu_controller.engine.feed.listings import LISTING, Listings
from bupu_controller.engine.fleet import ROW
from bupu_controller.engine.snapshot.format import (
    NOT_IN_VERSION_1,
    STORED_ROW,
    Part,
    StateChange,
    StoredArray,
    StoredCopies,
    StoredRows,
    StoredScenario,
)
from bupu_controller.engine.snapshot.version_2 import Columns, convert_copies
from bupu_controller.native.arrays import NOWHERE, Bools, Records, with_room
from bupu_controller.native.text_columns import TextColumn


class StoredState:
    """`rows` has a column for each field of STORED_ROW, and with `vehicles` an entry for each present vehicle."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self.rows: dict[str, NDArray[Any]] = {name: np.zeros(0, STORED_ROW[name]) for name in STORED_ROW.names or ()}
        self.allocations: list[tuple[int, ...]] = []
        self.memory: dict[str, NDArray[Any]] = {}
        self.seats_memory: dict[str, NDArray[Any]] = {}
        self.forecasts = Forecasts(in_use=True)
        self.listings = Listings()
        self.endpoints: dict[tuple[int, int], str | None] = {}
        self._names, self._line_of, self._lines = bytearray(), np.zeros(0, np.int64), 0
        departed, departures = bytearray(), bytearray()
        for part in parts:
            if isinstance(part, StoredScenario):
                self.scenario = part
            elif isinstance(part, StoredRows):
                self._add_rows(part)
            else:
                self._add_change(part)
                if part.window is None:  # a reset drops them
                    departed, departures = bytearray(), bytearray()
                departed += part.departed
                departures += part.departures
        self.vehicles = TextColumn.from_lines(self._names).pick(self._line_of[: len(self._line_of) * bool(self._lines)])
        self._keep_rows(self.rows["id"] > 0)
        self.vehicles, self._names = self.vehicles.copy(), bytearray()
        self.rows["chain"] = np.where(self.rows["chain"] > 0, self.rows["chain"], self.rows["id"])
        self.departed = TextColumn.from_lines(departed)
        self.departures: Records = np.frombuffer(departures, DEPARTURE_ROW)
        self.copies, self.watched = self._read_copies(self.last)

    def _keep_rows(self, kept: Bools) -> None:
        places = np.flatnonzero(kept)
        for name, column in self.rows.items():
            self.rows[name] = column[places]
        self.vehicles = self.vehicles.pick(places)

    def drop_vehicles(self, dropped: Bools) -> None:
        """With their copies."""
        slots = self.rows["slot"][dropped]
        self.copies = self.copies[~np.isin(self.copies["slot"], slots)]
        stays = ~np.isin(self.watched["slot"], slots)
        self.watched = {name: column[stays] for name, column in self.watched.items()}
        self.forecasts.forget(slots)
        self.listings.forget(slots)
        self._keep_rows(~dropped)

    def _add_rows(self, part: StoredRows) -> None:
        columns = {name: np.frombuffer(column, STORED_ROW[name]) for name, column in part.columns.items()}
        slots = columns["slot"].astype(np.int64)
        self._line_of = with_room(self._line_of, int(slots.max(initial=-1)) + 1)
        if part.vehicles:
            held = columns["allocation"]
            columns["allocation"] = np.where(held == NOWHERE, NOWHERE, held + len(self.allocations))
            self.allocations += part.allocations
            self._line_of[slots] = self._lines + np.arange(len(slots))
            self._lines += len(slots)
            self._names += part.vehicles
        for name, column in self.rows.items():
            self.rows[name] = column = with_room(column, len(self._line_of))[: len(self._line_of)]
            if part.vehicles or name in columns:
                column[slots] = columns.get(name, NOT_IN_VERSION_1.get(name, 0))

    def _add_change(self, change: StateChange) -> None:
        if change.scenario is not None:
            self.scenario = change.scenario
        if change.vehicles:
            names = msgspec.json.Encoder().encode_lines(change.vehicles)
            self._add_rows(StoredRows(change.rows, names, change.allocations))
        self.memory = {name: _updated(self.memory.get(name), stored) for name, stored in change.memory.items()}
        learnt = change.seats.memory.items() if change.seats else ()
        self.seats_memory = {name: _updated(self.seats_memory.get(name), stored) for name, stored in learnt}
        if stored := change.forecasts:
            columns = {name: np.frombuffer(column, OUTLOOK[name].base) for name, column in stored.columns.items()}
            self.forecasts.restore(np.frombuffer(stored.slots, STORED_ROW["slot"]), columns)
        if listed := change.listings:
            slots = np.frombuffer(listed.slots, STORED_ROW["slot"])
            self.listings.make_room(int(slots.max()) + 1)
            self.listings.rows[slots] = np.frombuffer(listed.rows, LISTING).reshape(len(slots), -1)
        self.endpoints |= change.endpoints_of_version_3
        if named := change.endpoints:
            self.endpoints.update(zip(zip(named.chains, named.hosts, strict=True), named.endpoints, strict=True))
        self.last = change

    def _read_copies(self, last: StateChange) -> tuple[Records, Columns]:
        """And of their vehicles: a column for `slot`, and for each field OF_WATCHED."""
        if old := last.copies_of_version_2:
            return convert_copies(old, self.rows, self.allocations, last.window or 0)
        kept = last.copies or StoredCopies()
        columns = {name: np.frombuffer(column, COPY[name]) for name, column in kept.copies.items()}
        copies = new_copies(len(columns.get("slot", ())), **columns)
        copies["allocation"] += len(self.allocations)
        self.allocations += kept.allocations
        watched = {name: np.frombuffer(column, ROW[name]) for name, column in kept.vehicles.items()}
        return copies, watched | {"slot": np.array(kept.slots, np.int64)}


def _updated(array: NDArray[Any] | None, stored: StoredArray) -> NDArray[Any]:
    values = np.frombuffer(stored.values, stored.dtype)
    if stored.changed is None:
        return values.copy()
    if array is None or stored.is_new or len(array) < stored.length:
        shorter, array = values[:0] if array is None or stored.is_new else array, np.zeros(stored.length, stored.dtype)
        array[: len(shorter)] = shorter
    array[
        np.flatnonzero(np.unpackbits(np.frombuffer(stored.changed, np.uint8), count=stored.length).view(np.bool_))
    ] = values
    return array
