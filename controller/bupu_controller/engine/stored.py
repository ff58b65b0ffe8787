"""The stored form of the state, version 1: a snapshot, then one change for each window. See docs/guarantees.md."""

import hashlib
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from bupu_controller.engine.commands import look_up
from bupu_controller.engine.state import State
from bupu_controller.placement.arrays import NOWHERE, Ints, Records, distinct
from bupu_schemas.region import Region, Topology

STORED_ROW = np.dtype(
    [
        ("slot", "<i4"),
        ("id", "<i8"),  # 0: the slot is free now
        ("poa", "<i4"),
        ("service", "<i4"),
        ("load", "<f8"),
        ("host", "<i4"),
        ("allocation", "<i4"),
        ("previous_host", "<i4"),
        ("placed_at", "<f8"),
        ("reason", "<i1"),
    ]
)
COPIED = ("id", "poa", "host", "previous_host", "placed_at", "reason")
"""Fields that are the same in a stored row and a live one."""


class Legend(Struct):
    """What the numbers in rows stand for, and the scenario under which they were written."""

    datacenters: list[str]
    poas: list[str]
    services: list[str]
    policy: str
    shape: str
    """A digest of who is whose parent, whatever the order."""
    model: str
    """A digest of all that a placement's validity depends on."""


class StoredArray(Struct):
    dtype: str
    length: int
    values: bytes
    changed: bytes | None = None
    """One bit for each element; `values` holds those that are set. None: it holds all."""


class Change(Struct):
    seq: int
    last_id: int
    id_at_reset: int
    dissent: tuple[int, float] | None
    window: float | None
    """The start of the open window, unless the clock is stopped."""
    augmentation: float
    drained: list[str]
    capacities: dict[str, int]
    rows: dict[str, bytes]
    """A column for each field of STORED_ROW."""
    vehicles: list[str]
    allocations: list[tuple[int, ...]]
    memory: dict[str, StoredArray]
    legend: Legend | None = None
    """In a snapshot, which holds every row and replaces all before it."""


def legend_of(region: Region, stored: Legend | None = None) -> Legend:
    """The shape is slow to work out for a large tree, so it is taken from `stored` if the whole model is the same."""
    topology, control = region.topology, region.control
    model = _digest((msgspec.structs.replace(topology, poa_positions=None), region.services, control.max_augmentation))
    shape = stored.shape if stored and stored.model == model else _shape(topology)
    services = [service.name for service in region.services]
    return Legend(topology.names, topology.poa_names, services, control.policy, shape, model)


def _shape(topology: Topology) -> str:
    names = [*topology.names, ""]
    links = zip(topology.names, map(names.__getitem__, topology.parent), strict=True)
    poas = zip(topology.poa_names, map(names.__getitem__, topology.poa_datacenter), strict=True)
    return _digest((sorted(links), sorted(poas)))


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()


class Recorder:
    """Describes the state as the last closed window left it."""

    def __init__(self, state: State, legend: Legend) -> None:
        self._state, self.legend = state, legend
        self._recorded_memory = {name: array.copy() for name, array in state.memory.items()}

    def snapshot(self) -> Change:
        self._recorded_memory = {}
        change = self.change(self._state.fleet.present())
        change.legend = self.legend
        return change

    def change(self, slots: Ints) -> Change:
        state = self._state
        drained, capacities = state.operator_changes()
        rows = state.fleet.rows.take(slots)
        held = distinct(rows["allocation"][rows["allocation"] != NOWHERE])
        columns: dict[str, Records] = {name: rows[name] for name in COPIED}
        columns["slot"] = slots
        columns["allocation"] = np.where(rows["allocation"] == NOWHERE, NOWHERE, held.searchsorted(rows["allocation"]))
        for name in ("service", "load"):
            columns[name] = state.demands.table[name][rows["demand"]]
        return Change(
            seq=state.seq,
            last_id=state.last_id,
            id_at_reset=state.id_at_reset,
            dissent=state.dissent,
            window=state.clock.start if state.clock.running else None,
            augmentation=state.augmentation,
            drained=drained,
            capacities=capacities,
            rows={name: column.astype(STORED_ROW[name]).tobytes() for name, column in columns.items()},
            vehicles=state.fleet.vehicles.lines(slots).values(),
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
