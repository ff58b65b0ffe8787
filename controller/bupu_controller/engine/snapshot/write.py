"""Describe the state for storing: all of it as a snapshot, or what one window has changed."""

import hashlib
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.copies.table import OLD
from bupu_controller.engine.snapshot.format import (
    COPIED,
    FROM_LATEST,
    STORED_ROW,
    StateChange,
    StoredArray,
    StoredCopies,
    StoredScenario,
)
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, Records
from bupu_schemas.region import Region

_Part = TypeVar("_Part")


def describe_scenario(region: Region) -> StoredScenario:
    topology, control = region.topology, region.control
    detours = [control.routing] * (control.routing != "path")
    tree = msgspec.structs.replace(topology, poa_positions=None)
    model = digest((tree, region.services, control.max_augmentation, *detours))
    shape = digest((topology.parent, topology.poa_datacenter))
    services = [service.name for service in region.services]
    return StoredScenario(topology.names, topology.poa_names, services, control.policy, model, shape)


def digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()


class SnapshotWriter:
    """Describes the state as the last closed window left it."""

    def __init__(self, state: State, scenario: StoredScenario) -> None:
        self._state, self.scenario = state, scenario
        self._recorded_memory = {name: array.copy() for name, array in state.memory.items()}
        self._departures, self._departures_serial = state.departures, state.departures.serial

    def snapshot(self) -> StateChange:
        self._recorded_memory, self._departures_serial = {}, 0
        change = self.change(self._state.fleet.present())
        change.scenario = self.scenario
        return change

    def change(self, slots: Ints) -> StateChange:
        state = self._state
        drained, capacities = state.operator_changes()
        rows = state.fleet.rows.take(slots)
        held, latest = rows["allocation"] != NOWHERE, state.fleet.latest.take(slots)
        columns: dict[str, Records] = {name: rows[name] for name in COPIED}
        columns |= {name: latest[live_name] for name, live_name in FROM_LATEST.items()}
        columns["slot"], columns["allocation"] = slots, rows["allocation"]
        allocations, columns["allocation"][held] = state.demands.allocations(rows["allocation"][held])
        if state.departures is not self._departures:  # a reset has dropped them
            self._departures, self._departures_serial = state.departures, 0
        departed, departures = state.departures.newer_than(self._departures_serial)
        self._departures_serial = state.departures.serial
        for name in ("service", "load"):
            columns[name] = state.demands.table[name][rows["demand"]]
        if state.region.control.acknowledgements:
            columns["start_seq"] = state.copies.start_seq[slots]
        return StateChange(
            seq=state.seq,
            last_id=state.last_id,
            id_at_reset=state.id_at_reset,
            window=state.clock.start if state.clock.running else None,
            augmentation=state.augmentation,
            drained=drained,
            capacities=capacities,
            rows={name: column.astype(STORED_ROW[name]).tobytes() for name, column in columns.items()},
            vehicles=state.fleet.vehicles.names(slots).values(),
            allocations=allocations,
            memory=self._memory_change(),
            feed=_copy(state.feed),
            departed=departed,
            departures=departures.tobytes(),
            copies=self._copies(),
            agents=_copy(state.agents) if state.region.control.acknowledgements else None,
        )

    def _copies(self) -> StoredCopies | None:
        if not len(slots := (copies := self._state.copies).watched):
            return None
        table = copies.table[slots]
        stored = table["host"] != NOWHERE
        stored[:, OLD] = True
        table = table[stored]
        runs = table["host"] != NOWHERE
        allocations, table["allocation"][runs] = self._state.demands.allocations(table["allocation"][runs])
        return StoredCopies(
            slots.tolist(), _columns(copies.rows[slots]), np.packbits(stored).tobytes(), _columns(table), allocations
        )

    def _memory_change(self) -> dict[str, StoredArray]:
        before, self._recorded_memory = self._recorded_memory, {k: v.copy() for k, v in self._state.memory.items()}
        return {name: _difference(before.get(name), array) for name, array in self._recorded_memory.items()}


def _copy(part: _Part) -> _Part:
    return msgspec.msgpack.decode(msgspec.msgpack.encode(part), type=type(part))


def _columns(table: Records) -> dict[str, bytes]:
    return {name: table[name].tobytes() for name in table.dtype.names or ()}


def _difference(before: NDArray[Any] | None, now: NDArray[Any]) -> StoredArray:
    if before is None or before.dtype != now.dtype or len(before) != len(now):
        return StoredArray(now.dtype.str, len(now), now.tobytes())
    changed = before != now
    return StoredArray(now.dtype.str, len(now), now[changed].tobytes(), np.packbits(changed).tobytes())
