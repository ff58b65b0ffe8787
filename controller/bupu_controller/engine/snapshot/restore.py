"""Rebuild the state from a snapshot and the changes after it. It needs no old event and asks no policy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.copies.table import COPIES_ROW, COPY, Copies
from bupu_controller.engine.feed.departures import DEPARTURE_ROW, Departures
from bupu_controller.engine.snapshot.format import (
    COPIED,
    FROM_LATEST,
    NOT_IN_VERSION_1,
    STORED_ROW,
    StateChange,
    StoredCopies,
    StoredScenario,
)
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.engine.state import FeedState, State
from bupu_controller.native.arrays import NOWHERE, Ints, Records, kernel, with_room
from bupu_controller.native.name_index import NameIndex
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.routes import Routes, is_detour, route_price
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.region import Region, Topology
from bupu_schemas.scenario import Service


class StoredState:
    """The changes, merged. The first must be a snapshot."""

    def __init__(self, changes: Iterable[StateChange]) -> None:
        rows: Records = np.zeros(0, STORED_ROW)
        vehicles: Records = np.zeros(0, object)
        self.allocations: list[tuple[int, ...]] = []
        self.memory: dict[str, NDArray[Any]] = {}
        departed: list[str] = []
        departures: list[bytes] = []
        for change in changes:
            if change.scenario is not None:
                self.scenario: StoredScenario = change.scenario
            columns = {name: np.frombuffer(column, STORED_ROW[name]) for name, column in change.rows.items()}
            slots, held = columns["slot"], columns["allocation"]
            columns["allocation"] = np.where(held == NOWHERE, NOWHERE, held + len(self.allocations))
            self.allocations += change.allocations
            rows, vehicles = (with_room(array, int(slots.max(initial=-1)) + 1) for array in (rows, vehicles))
            for name, column in (NOT_IN_VERSION_1 | columns).items():
                rows[name][slots] = column
            vehicles[slots] = np.array(change.vehicles, object)
            self._remember(change)
            if change.window is None:  # a reset drops them
                departed, departures = [], []
            departed += change.departed
            departures.append(change.departures)
            self.last = change
        self.rows, self.vehicles = rows[rows["id"] > 0], vehicles[rows["id"] > 0].tolist()
        self.rows["chain"] = np.where(self.rows["chain"] > 0, self.rows["chain"], self.rows["id"])
        kept = self.last.copies or StoredCopies([], {}, b"", {}, [])
        self.watched: Ints = np.array(kept.slots, np.int64)
        blank = Copies(in_use=True)
        blank.make_room(len(self.watched))
        self.copies, self.copies_rows = blank.table, blank.rows
        stored = np.unpackbits(np.frombuffer(kept.places, np.uint8), count=self.copies.size).reshape(self.copies.shape)
        for name, data in kept.rows.items():
            self.copies_rows[name] = np.frombuffer(data, COPIES_ROW[name])
        for name, data in kept.copies.items():
            self.copies[name][stored.view(np.bool_)] = np.frombuffer(data, COPY[name])
        self.copies["allocation"] = np.where(
            self.copies["host"] == NOWHERE, NOWHERE, self.copies["allocation"] + len(self.allocations)
        )
        self.allocations += kept.allocations
        newest = dict(zip(departed, range(len(departed)), strict=True))
        self.departed = list(newest)
        self.departures: Records = np.frombuffer(b"".join(departures), DEPARTURE_ROW)[list(newest.values())]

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


def restore(stored: StoredState, region: Region, tree: Tree | None = None) -> State:
    state, last, scenario = State(region, tree), stored.last, stored.scenario
    tree = state.tree
    state.seq, state.last_id, state.id_at_reset = last.seq, last.last_id, last.id_at_reset
    state.feed, state.augmentation = last.feed or FeedState(), last.augmentation
    state.departures = Departures(stored.departed, stored.departures)
    if stored.memory and scenario.has_same_memory_as(describe_scenario(region)):
        state.memory = stored.memory
    if last.window is not None:
        state.clock.open_at(last.window)
        if state.clock.start < last.window:  # the period has changed, and time must not run backwards
            state.clock.advance()
    state.restore_operator_changes(last.drained, last.capacities)
    _restore_rows(state, stored)
    _restore_agents(state, stored)
    _add_up(state)
    state.feed.schedule.waiting = [a for a in state.feed.schedule.waiting if a.datacenter in tree.index]
    if state.clock.running:
        state.forget_the_unused()
    return state


def _renumber(numbers: Ints, then: list[str], now: list[str]) -> Ints:
    return numbers if then == now else np.append(NameIndex(now).numbers(TextColumn.of(then)), NOWHERE)[numbers]


def _restore_rows(state: State, stored: StoredState) -> None:
    tree, demands, scenario, saved = state.tree, state.demands, stored.scenario, stored.rows
    slots = saved["slot"]
    services = _renumber(saved["service"], scenario.services, [service.name for service in state.region.services])
    state.fleet.restore(slots, stored.vehicles)
    rows = state.fleet.rows
    for name in COPIED:
        rows[name][slots] = saved[name]
    rows["poa"][slots] = _renumber(saved["poa"], scenario.poas, tree.poa_names)
    for name in ("host", "previous_host"):
        rows[name][slots] = _renumber(saved[name], scenario.datacenters, tree.names)
    rows["target"] = rows["host"]

    latest = state.fleet.latest
    for name, live_name in FROM_LATEST.items():
        latest[live_name][slots] = saved[name]
    latest["service"][slots], latest["poa"][slots], latest["present"][slots] = services, rows["poa"][slots], True

    demand = demands.add(services, saved["load"])
    allocations = np.append(demands.add_allocations(stored.allocations), NOWHERE)
    allocation = allocations[saved["allocation"]]
    rows["demand"][slots], rows["allocation"][slots] = demand, allocation
    rows["slack"][slots] = demands.slacks(demand, allocation)
    rows["held"][slots] = np.where(allocation == NOWHERE, 0, demands.minimal_cpu["units"][allocation])
    rows["units"] = rows["held"]
    _restore_copies(state, stored, allocations)


def _restore_copies(state: State, stored: StoredState, allocations: Ints) -> None:
    """Even if the scenario no longer asks for any: standbys must be released."""
    copies, slots, table, tree = state.copies, stored.watched, stored.copies.copy(), state.tree
    copies.in_use |= len(slots) > 0
    copies.make_room(len(state.fleet.rows))
    table["host"] = _renumber(table["host"], stored.scenario.datacenters, tree.names)
    table["for_poa"] = _renumber(table["for_poa"], stored.scenario.poas, tree.poa_names)
    table["allocation"] = allocations[table["allocation"]]
    demands = np.repeat(state.fleet.rows["demand"][slots], table.shape[1])
    table["slack"] = state.demands.slacks(demands, table["allocation"].ravel()).reshape(table.shape)
    copies.table[slots], copies.rows[slots], copies.watched = table, stored.copies_rows, slots
    copies.rows["kept_on"][slots] = _renumber(stored.copies_rows["kept_on"], stored.scenario.datacenters, tree.names)


def _restore_agents(state: State, stored: StoredState) -> None:
    """Where acknowledgements have been turned off, no answer is awaited. Agents stop old copies by their timeout."""
    copies, agents = state.copies, stored.last.agents
    if state.region.control.acknowledgements:
        copies.start_seq[stored.rows["slot"]] = stored.rows["start_seq"]
    if state.region.control.acknowledgements and agents is not None:
        state.agents = agents
        state.set_down(agents.down)
        agents.failures.forget(np.setdiff1d(np.fromiter(agents.failures.chains, int), stored.rows["slot"]))
    elif state.region.control.acknowledgements or agents is not None:
        copies.take_as_ready(unanswered_too=True)
        copies.table["failed"], copies.rows["kept_on"] = False, NOWHERE


def _add_up(state: State) -> None:
    tree, rows, table = state.tree, state.fleet.rows, state.demands.table
    present = state.fleet.present()
    state.unserved, served = present[rows["host"][present] == NOWHERE], present[rows["host"][present] != NOWHERE]
    rows["violating_since"][state.unserved] = state.clock.start
    host = rows["host"][served]
    _note_routes(served, rows, table, state.routes)
    state.bandwidth_cost, state.detours = float(rows["bandwidth_cost"].sum()), int(rows["detour"].sum())
    np.add.at(state.used, host, rows["held"][served].astype(np.int64))
    np.add.at(state.used_by_level, tree.level, used := state.used_with_standbys())
    np.add.at(state.chains_by_level, tree.level[host], 1)
    np.add.at(state.chains_by_service, table["service"][rows["demand"][present]], 1)
    state.cpu_cost = float((used * tree.cpu_price).sum())


@kernel
def _note_routes(slots: Ints, rows: Records, demands: Records, routes: Routes) -> None:
    for slot in slots:
        row = rows[slot]
        row["bandwidth_cost"] = demands[row["demand"]]["traffic"] * route_price(routes, row["poa"], row["host"])
        row["detour"] = is_detour(routes, row["poa"], row["host"])
