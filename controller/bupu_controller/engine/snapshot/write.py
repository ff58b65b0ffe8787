"""Describe the state for storing: all of it as a snapshot, or what one window has changed."""

import hashlib
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.commands import look_up
from bupu_controller.engine.snapshot.format import COPIED, STORED_ROW, StateChange, StoredArray, StoredScenario
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, Records, distinct
from bupu_schemas.region import Region, Topology


def describe_scenario(region: Region, stored: StoredScenario | None = None) -> StoredScenario:
    """The shape is slow to work out for a large tree, so it is taken from `stored` if the whole model is the same."""
    topology, control = region.topology, region.control
    model = digest((msgspec.structs.replace(topology, poa_positions=None), region.services, control.max_augmentation))
    shape = stored.shape if stored and stored.model == model else _shape(topology)
    services = [service.name for service in region.services]
    return StoredScenario(topology.names, topology.poa_names, services, control.policy, shape, model)


def _shape(topology: Topology) -> str:
    names = [*topology.names, ""]
    links = zip(topology.names, map(names.__getitem__, topology.parent), strict=True)
    poas = zip(topology.poa_names, map(names.__getitem__, topology.poa_datacenter), strict=True)
    return digest((sorted(links), sorted(poas)))


def digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()


class SnapshotWriter:
    """Describes the state as the last closed window left it."""

    def __init__(self, state: State, scenario: StoredScenario) -> None:
        self._state, self.scenario = state, scenario
        self._recorded_memory = {name: array.copy() for name, array in state.memory.items()}

    def snapshot(self) -> StateChange:
        self._recorded_memory = {}
        change = self.change(self._state.fleet.present())
        change.scenario = self.scenario
        return change

    def change(self, slots: Ints) -> StateChange:
        state = self._state
        drained, capacities = state.operator_changes()
        rows = state.fleet.rows.take(slots)
        held = distinct(rows["allocation"][rows["allocation"] != NOWHERE])
        columns: dict[str, Records] = {name: rows[name] for name in COPIED}
        columns["slot"] = slots
        columns["allocation"] = np.where(rows["allocation"] == NOWHERE, NOWHERE, held.searchsorted(rows["allocation"]))
        for name in ("service", "load"):
            columns[name] = state.demands.table[name][rows["demand"]]
        return StateChange(
            seq=state.seq,
            last_id=state.last_id,
            id_at_reset=state.id_at_reset,
            clock_outliers=state.clock_outliers,
            window=state.clock.start if state.clock.running else None,
            augmentation=state.augmentation,
            drained=drained,
            capacities=capacities,
            rows={name: column.astype(STORED_ROW[name]).tobytes() for name, column in columns.items()},
            vehicles=state.fleet.vehicles.names(slots).values(),
            allocations=list(look_up(state.demands.allocations, held)),
            memory=self._memory_change(),
        )

    def _memory_change(self) -> dict[str, StoredArray]:
        before, self._recorded_memory = self._recorded_memory, {k: v.copy() for k, v in self._state.memory.items()}
        return {name: _difference(before.get(name), array) for name, array in self._recorded_memory.items()}


def _difference(before: NDArray[Any] | None, now: NDArray[Any]) -> StoredArray:
    if before is None or before.dtype != now.dtype or len(before) != len(now):
        return StoredArray(now.dtype.str, len(now), now.tobytes())
    changed = before != now
    return StoredArray(now.dtype.str, len(now), now[changed].tobytes(), np.packbits(changed).tobytes())
