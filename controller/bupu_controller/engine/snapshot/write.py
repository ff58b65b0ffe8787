"""Describe the state for storing: all of it as a snapshot, or one window's change."""

import hashlib
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.feed.forecasts import OF_FORECAST, OF_VEHICLE
from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.snapshot.format import (
    COPIED,
    FROM_LATEST,
    OF_PLACE,
    OF_SLOT,
    OF_WATCHED,
    STORED_ROW,
    Part,
    StateChange,
    StoredArray,
    StoredCopies,
    StoredEndpoints,
    StoredForecasts,
    StoredListings,
    StoredRows,
    StoredScenario,
    StoredSeats,
)
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bytes, Ints, Records, distinct, lean_kernel
from bupu_schemas.region import Region
from bupu_schemas.settings import settings_of

SHARES = 16
_BLOCK, _RUN, _ROWS_A_PART = 256, 32, 30_000
_WIDEST = 8
"""Bytes of the numbers that a kernel can compare."""
_Struct = TypeVar("_Struct")


def describe_scenario(region: Region) -> StoredScenario:
    topology, control = region.topology, region.control
    detours = [control.routing] * (control.routing != "path")
    tree = msgspec.structs.replace(topology, poa_positions=None)
    model = digest((tree, region.services, control.max_augmentation, *detours))
    shape = digest((topology.parent, topology.poa_datacenter))
    services = [service.name for service in region.services]
    names = topology.names, topology.poa_names, services
    settings = bytes(cramjam.zstd.compress(msgspec.msgpack.encode(settings_of(region)), level=1))
    return StoredScenario(*names, control.policy, model, shape, control.max_augmentation, settings)


def digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()


class SnapshotWriter:
    """Describes the state as the last closed window left it.

    Beside what has changed, each change holds one share of all the rest. So the last `SHARES` changes hold everything,
    and no window has to wait for a whole snapshot.
    """

    def __init__(self, state: State, scenario: StoredScenario) -> None:
        self._state, self.scenario = state, scenario
        self._recorded = [{name: array.copy() for name, array in own.items()} for own in self._memories]
        self._departures, self._departures_serial = state.fleet.departures, state.fleet.departures.serial

    @property
    def _memories(self) -> tuple[dict[str, NDArray[Any]], ...]:
        return self._state.memory, self._state.seats_memory

    def snapshot(self) -> Iterator[Part]:
        self._recorded, self._departures_serial = [{}, {}], 0
        yield self.scenario
        yield from self._parts(
            self._state.fleet.present(), self._state.fleet.forecasts.slots(), self._state.fleet.listings.slots(), None
        )

    def change(self, changed: Changed, share: int) -> Iterator[Part]:
        """Unlike a snapshot's, these parts can be read only once they have been encoded and decoded."""
        fleet = self._state.fleet
        due = _in_share(len(fleet.rows), share)
        whole = distinct(changed.rows, due[fleet.rows["id"][due] > 0])
        if len(moved := changed.places[~np.isin(changed.places, whole)]):
            latest = fleet.latest.take(moved)
            yield StoredRows(_stored({"slot": moved} | {name: latest[name] for name in OF_PLACE}))
        listed = distinct(changed.listings, due[due < len(self._state.fleet.listings.rows)])
        outlooks = self._state.fleet.forecasts.rows
        due = due[due < len(outlooks)]
        yield from self._parts(whole, distinct(changed.forecasts, due[outlooks["made"][due] > -np.inf]), listed, share)

    def _parts(self, slots: Ints, with_forecasts: Ints, listed: Ints, share: int | None) -> Iterator[Part]:
        state, endpoints = self._state, self._state.copies.endpoints
        named = endpoints.all() if share is None else endpoints.changes(share, SHARES)
        for first in range(0, len(slots), _ROWS_A_PART):
            yield self._rows(slots[first : first + _ROWS_A_PART])
        if state.fleet.departures is not self._departures:  # a reset has dropped them
            self._departures, self._departures_serial = state.fleet.departures, 0
        departed, departures = state.fleet.departures.newer_than(self._departures_serial, share or 0, SHARES)
        self._departures_serial, (drained, capacities) = state.fleet.departures.serial, state.ledger.operator_changes()
        (memory, seats_memory), seating = (self._memory(number, share) for number in range(2)), state.seating
        detached = _copy if share is None else _encoded
        yield StateChange(
            seq=state.tally.seq,
            last_id=state.fleet.last_id,
            id_at_reset=state.fleet.id_at_reset,
            window=state.clock.start if state.clock.running else None,
            augmentation=state.ledger.augmentation,
            drained=drained,
            capacities=capacities,
            memory=memory,
            feed=_copy(state.feed),
            departed=departed.copy().text.tobytes(),
            departures=departures.tobytes(),
            copies=self._copies(),
            agents=detached(state.agents) if state.region.control.acknowledgements else None,
            forecasts=self._forecasts(with_forecasts) if len(with_forecasts) else None,
            listings=self._listings(listed) if len(listed) else None,
            endpoints=StoredEndpoints(*(column.tolist() for column in named)) if len(named[0]) else None,
            is_plain=state.fleet.is_plain,
            rollouts=None if state.rollouts.is_trivial else _copy(state.rollouts),
            seats=StoredSeats(seats_memory, seating.unserved.tolist(), seating.cut_short.tolist())
            if seating.services
            else None,
        )

    def _memory(self, number: int, share: int | None) -> dict[str, StoredArray]:
        before, self._recorded[number], stored = self._recorded[number], {}, {}
        for name, array in self._memories[number].items():
            stored[name], self._recorded[number][name] = _difference(before.get(name), array, share)
        return stored

    def _rows(self, slots: Ints) -> StoredRows:
        state = self._state
        rows, latest = state.fleet.rows.take(slots), state.fleet.latest.take(slots)
        held, demands = rows["allocation"] != NOWHERE, state.model.demands.table.take(rows["demand"])
        columns: dict[str, Records] = {name: rows[name] for name in COPIED}
        columns |= {name: latest[live_name] for name, live_name in FROM_LATEST.items()}
        columns |= {
            "slot": slots,
            "allocation": rows["allocation"],
            "service": demands["service"],
            "load": demands["load"],
        }
        columns |= {name: latest[name] for name in OF_SLOT if latest[name].any()}
        columns["chain"] = np.where(rows["chain"] == rows["id"], 0, rows["chain"])
        allocations, columns["allocation"][held] = state.model.demands.allocations(rows["allocation"][held])
        if state.region.control.acknowledgements:
            columns["start_seq"] = state.copies.start_seqs(slots)
        return StoredRows(_stored(columns), state.fleet.vehicles.names(slots).copy().text.tobytes(), allocations)

    def _forecasts(self, slots: Ints) -> StoredForecasts:
        rows, live = self._state.fleet.forecasts.rows, self._state.fleet.forecasts.live(slots)
        columns = {name: rows[name][slots] for name in OF_VEHICLE} | {name: live[name] for name in OF_FORECAST}
        return StoredForecasts(
            slots.astype(STORED_ROW["slot"]).tobytes(), {name: column.tobytes() for name, column in columns.items()}
        )

    def _listings(self, slots: Ints) -> StoredListings:
        return StoredListings(
            slots.astype(STORED_ROW["slot"]).tobytes(), self._state.fleet.listings.rows[slots].tobytes()
        )

    def _copies(self) -> StoredCopies | None:
        state, copies = self._state, self._state.copies.all()
        slots = distinct(state.copies.slots(), state.fleet.unplaced, state.seating.counted_apart())
        if not len(slots) and not len(copies):
            return None
        allocations, copies["allocation"] = state.model.demands.allocations(copies["allocation"])
        vehicles = {name: state.fleet.rows[name][slots].tobytes() for name in OF_WATCHED}
        return StoredCopies(
            _columns(copies, but=("slack", "service")),
            allocations,
            slots.tolist(),
            vehicles,
            dict(state.copies.departed),
        )


def _stored(columns: dict[str, Records]) -> dict[str, bytes]:
    return {name: column.astype(STORED_ROW[name]).tobytes() for name, column in columns.items()}


def _copy(part: _Struct) -> _Struct:
    return msgspec.msgpack.decode(msgspec.msgpack.encode(part), type=type(part))


def _encoded(part: _Struct) -> _Struct:
    """As good as a copy for an encoder, and quicker."""
    return cast(_Struct, msgspec.Raw(msgspec.msgpack.encode(part)))


def _columns(table: Records, but: tuple[str, ...]) -> dict[str, bytes]:
    return {name: table[name].tobytes() for name in table.dtype.names or () if name not in but}


def _in_share(count: int, share: int) -> Ints:
    """Of the numbers below `count`. A number stays in its share when there come to be more."""
    numbers = (np.arange(share * _BLOCK, count, SHARES * _BLOCK)[:, None] + np.arange(_BLOCK)).ravel()
    return numbers[: numbers.searchsorted(count)]


def _difference(before: NDArray[Any] | None, now: NDArray[Any], share: int | None) -> tuple[StoredArray, NDArray[Any]]:
    """And `before`, brought up to date. An element that has been 0 all along is left out."""
    if now.itemsize > _WIDEST:
        return StoredArray(now.dtype.str, len(now), now.tobytes()), now[:0]
    is_new = before is None or before.dtype != now.dtype or len(before) > len(now)
    if before is None or is_new or len(before) < len(now):
        shorter, before = now[:0] if before is None or is_new else before, np.zeros(len(now), now.dtype)
        before[: len(shorter)] = shorter
    changed, values = np.zeros(-(-len(now) // 8), np.uint8), np.empty(len(now), now.dtype)
    old, new, room = (np.ascontiguousarray(array).view(f"u{now.itemsize}") for array in (before, now, values))
    count = _note_changes(old, new, room, changed, _BLOCK, NOWHERE if share is None else share)
    return StoredArray(now.dtype.str, len(now), values[:count].tobytes(), changed.tobytes(), is_new), before


@lean_kernel
def _note_changes(before: Ints, now: Ints, values: Ints, changed: Bytes, block: int, share: int) -> int:
    """Returns how many `values` there are. Most of a large table is as it was, so it is compared in runs."""
    count, run = 0, min(_RUN, block)
    for first in range(0, len(now), run):
        old, new, is_due = before[first : first + run], now[first : first + run], first // block % SHARES == share
        differences = 0
        for place in range(len(new)):
            differences += old[place] != new[place]
        for place in range(len(new) if differences or is_due else 0):
            is_stored = (old[place] != new[place]) | (is_due & (new[place] != 0))
            changed[(first + place) >> 3] |= is_stored << 7 - (first + place & 7)
            values[count], old[place], count = new[place], new[place], count + is_stored
    return count
