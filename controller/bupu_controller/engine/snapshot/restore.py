"""Rebuild the state from a snapshot and the changes after it. It needs no old event and asks no policy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.snapshot.format import COPIED, STORED_ROW, StateChange, StoredScenario
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, Records, with_room
from bupu_controller.native.name_index import NameIndex
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region, Topology
from bupu_schemas.scenario import Service


class MismatchError(InputError):
    """The stored state cannot be carried on from."""


class StoredState:
    """The changes, merged. The first must be a snapshot."""

    def __init__(self, changes: Iterable[StateChange]) -> None:
        rows: Records = np.zeros(0, STORED_ROW)
        vehicles: Records = np.zeros(0, object)
        self.allocations: list[tuple[int, ...]] = []
        self.memory: dict[str, NDArray[Any]] = {}
        for change in changes:
            if change.scenario is not None:
                self.scenario: StoredScenario = change.scenario
            columns = {name: np.frombuffer(column, STORED_ROW[name]) for name, column in change.rows.items()}
            slots, held = columns["slot"], columns["allocation"]
            columns["allocation"] = np.where(held == NOWHERE, NOWHERE, held + len(self.allocations))
            self.allocations += change.allocations
            rows, vehicles = (with_room(array, int(slots.max(initial=-1)) + 1) for array in (rows, vehicles))
            for name, column in columns.items():
                rows[name][slots] = column
            vehicles[slots] = np.array(change.vehicles, object)
            self._remember(change)
            self.last = change
        self.rows, self.vehicles = rows[rows["id"] > 0], vehicles[rows["id"] > 0].tolist()

    def _remember(self, change: StateChange) -> None:
        before, self.memory = self.memory, {}
        for name, stored in change.memory.items():
            values = np.frombuffer(stored.values, stored.dtype)
            self.memory[name] = values.copy() if stored.changed is None else before[name]
            if stored.changed is not None:
                changed = np.unpackbits(np.frombuffer(stored.changed, np.uint8), count=stored.length).view(np.bool_)
                self.memory[name][changed] = values

    def placeholder_region(self, region: Region) -> Region:
        """A flat region with the stored names: enough to release every chain when the real one is gone."""
        names, poas = self.scenario.datacenters, self.scenario.poas
        rest, free = len(names) - 1, [0.0] * len(names)
        parents, levels = [-1] + [0] * rest, [min(1, rest)] + [0] * rest
        topology = Topology(names, parents, levels, [1] * len(names), free, free, free, poas, [0] * len(poas), None)
        services = tuple(Service(name=name, target_delay_ms=1) for name in self.scenario.services)
        return Region(region.name, topology, services, region.control)


def check(stored: StoredState, scenario: StoredScenario) -> None:
    """Raises MismatchError unless a region with this scenario can carry on from the stored state."""
    old = stored.scenario
    if old.shape != scenario.shape:
        detail = "its links differ"
        for what, then, now in (
            ("datacenter", old.datacenters, scenario.datacenters),
            ("PoA", old.poas, scenario.poas),
        ):
            if differing := sorted(set(then) ^ set(now)):
                detail = f"{what} {differing[0]!r} is {'gone' if differing[0] in then else 'new'}"
                break
        raise MismatchError(f"the stored state is for another topology ({detail})")
    for number in np.unique(stored.rows["service"]).tolist():
        if old.services[number] not in scenario.services:
            raise MismatchError(f"stored chains use service {old.services[number]!r}, which the scenario lacks")


def restore(stored: StoredState, region: Region, tree: Tree | None = None) -> State:
    state, last, scenario = State(region, tree), stored.last, stored.scenario
    tree = state.tree
    state.seq, state.last_id, state.id_at_reset = last.seq, last.last_id, last.id_at_reset
    state.clock_outliers, state.augmentation = last.clock_outliers, last.augmentation
    if (scenario.policy, scenario.poas, scenario.datacenters) == (region.control.policy, tree.poa_names, tree.names):
        state.memory = stored.memory
    if last.window is not None:
        state.clock.open_at(last.window)
        if state.clock.start < last.window:  # the period has changed, and time must not run backwards
            state.clock.advance()
    state.restore_operator_changes(last.drained, last.capacities)
    _restore_rows(state, stored)
    _add_up(state)
    return state


def _renumber(numbers: Ints, then: list[str], now: list[str]) -> Ints:
    return numbers if then == now else np.append(NameIndex(now).numbers(TextColumn.of(then)), NOWHERE)[numbers]


def _restore_rows(state: State, stored: StoredState) -> None:
    tree, demands, scenario, saved = state.tree, state.demands, stored.scenario, stored.rows
    slots = saved["slot"]
    services = _renumber(saved["service"], scenario.services, [service.name for service in state.region.services])
    state.fleet.restore(slots, stored.vehicles, services)
    rows = state.fleet.rows
    for name in COPIED:
        rows[name][slots] = saved[name]
    rows["poa"][slots] = _renumber(saved["poa"], scenario.poas, tree.poa_names)
    for name in ("host", "previous_host"):
        rows[name][slots] = _renumber(saved[name], scenario.datacenters, tree.names)
    rows["target"] = rows["host"]

    # Chains that agree in service, load and CPU agree in all that follows from those.
    loads, load = np.unique(saved["load"], return_inverse=True)
    allocation = np.array([*map(demands.allocation_number, stored.allocations), NOWHERE])[saved["allocation"]]
    kind = (load * len(state.region.services) + services) * (len(demands.allocations) + 1) + allocation + 1
    _, samples, kind = np.unique(kind, return_index=True, return_inverse=True)
    facts = np.zeros((len(samples), 3), np.int64)
    for number, sample in enumerate(samples.tolist()):
        demand, held = demands.number(int(services[sample]), float(loads[load[sample]])), int(allocation[sample])
        facts[number] = demand, demands.slack(demand, held), 0 if held == NOWHERE else sum(demands.allocations[held])
    rows["allocation"][slots] = allocation
    rows["demand"][slots], rows["slack"][slots], rows["held"][slots] = facts[kind].T
    rows["units"] = rows["held"]


def _add_up(state: State) -> None:
    tree, rows, table = state.tree, state.fleet.rows, state.demands.table
    present = state.fleet.present()
    state.unserved, served = present[rows["host"][present] == NOWHERE], present[rows["host"][present] != NOWHERE]
    rows["violating_since"][state.unserved] = state.clock.start
    host, poa = rows["host"][served], rows["poa"][served]
    step = (tree.paths[poa] == host[:, None]).argmax(axis=1)
    rows["bandwidth_cost"][served] = table["traffic"][rows["demand"][served]] * tree.bandwidth_price[poa, step]
    state.bandwidth_cost = float(rows["bandwidth_cost"].sum())
    np.add.at(state.used, host, rows["held"][served].astype(np.int64))
    np.add.at(state.used_by_level, tree.level, state.used)
    np.add.at(state.chains_by_level, tree.level[host], 1)
    np.add.at(state.chains_by_service, table["service"][rows["demand"][present]], 1)
    state.cpu_cost = float((state.used * tree.cpu_price).sum())
