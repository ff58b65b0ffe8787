"""Rebuild the state from what was stored. It needs no old event and asks no policy."""

from itertools import chain

import numpy as np

from bupu_controller.engine.feed.forecasts import OF_FORECAST, OF_VEHICLE
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.fleet import look_ahead
from bupu_controller.engine.ledger import RETIRED_CHAINS, STANDBYS, TARGETS, WAITING
from bupu_controller.engine.rollouts import Rollout, Rollouts
from bupu_controller.engine.slots import INSTANCE, OWN, RETIRED, RIDER
from bupu_controller.engine.snapshot.format import COPIED, FROM_LATEST, OF_SLOT, StoredCopies, StoredScenario
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, Records, distinct, is_in, kernel
from bupu_controller.native.name_index import NameIndex
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.routes import Routes, is_detour, round_trip, route_price
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.region import Region

_ROWS_AT_ONCE = 20_000
"""So that the rows stay in the CPU's cache while their fields are filled in."""


def restore(stored: StoredState, region: Region, tree: Tree | None = None, now: StoredScenario | None = None) -> State:
    """`tree` and `now` are the region's own, if they are at hand."""
    last, scenario = stored.last, stored.scenario
    state = State(region, tree, last.agents if region.control.acknowledgements else None, _rollouts(stored, region))
    state.tally.seq, state.fleet.last_id, state.fleet.id_at_reset = last.seq, last.last_id, last.id_at_reset
    state.feed, state.ledger.augmentation = last.feed or FeedState(), _allowed_augmentation(stored, region)
    state.fleet.departures.restore(stored.departed, stored.departures)
    if stored.memory and scenario.has_same_memory_as(now or describe_scenario(region)):
        state.memory = stored.memory
    if scenario.datacenters == state.tree.names:
        names = tuple(f"{name}/" for name in state.model.shared)
        state.seats_memory |= {name: array for name, array in stored.seats_memory.items() if name.startswith(names)}
    if last.window is not None:
        state.clock.open_at(last.window)
        if state.clock.start < last.window:  # the period has changed, and time must not run backwards
            state.clock.advance()
    state.ledger.restore_operator_changes(last.drained, last.capacities)
    _restore_rows(state, stored)
    _restore_agents(state, stored)
    _restore_forecasts(state, stored)
    _restore_listings(state, stored)
    _restore_endpoints(state, stored)
    _add_up(state)
    _restore_seats(state, stored)
    state.feed.schedule.waiting = [a for a in state.feed.schedule.waiting if state.model.has_datacenter(a.datacenter)]
    if state.clock.running:
        state.forget_the_unused()
    return state


def _allowed_augmentation(stored: StoredState, region: Region) -> float:
    """An operator who lowers `max_augmentation` has chains taken off what is over it.

    Up to version 3, capacity was stretched by default. Such a stretch is inherited: its chains stay until they move or
    leave, and no other takes their place.
    """
    then, now = stored.scenario.max_augmentation, region.control.max_augmentation
    return stored.last.augmentation if now == (then or 1) else min(stored.last.augmentation, now)


def _rollouts(stored: StoredState, region: Region) -> Rollouts:
    """A service whose revision or seats differ from the stored ones begins a rollout."""
    before, slots, then = (
        stored.last.rollouts or Rollouts({}),
        set(stored.rows["slot"].tolist()),
        stored.scenario.services,
    )
    rollouts = Rollouts({}, {slot: seconds for slot, seconds in before.leaving.items() if slot in slots})
    for service in region.services:
        own = stored.rows["service"] == (then.index(service.name) if service.name in then else NOWHERE)
        rollout = Rollout.of(service, before.by_service.get(service.name), distinct(stored.rows["version"][own]))
        rollout.trials = {slot: old for slot, old in rollout.trials.items() if slot in slots}
        rollouts.by_service[service.name] = rollout
    return rollouts


def _renumber(numbers: Ints, then: list[str], now: list[str]) -> Ints:
    return numbers if then == now else np.append(NameIndex(now).numbers(TextColumn.of(then)), NOWHERE)[numbers]


def _restore_rows(state: State, stored: StoredState) -> None:
    tree, demands, scenario, saved = state.tree, state.model.demands, stored.scenario, dict(stored.rows)
    saved["service"] = _renumber(saved["service"], scenario.services, [one.name for one in state.region.services])
    saved["poa"] = _renumber(saved["poa"], scenario.poas, tree.poa_names)
    saved["host"], saved["previous_host"] = _renumber(
        np.stack([saved["host"], saved["previous_host"]]), scenario.datacenters, tree.names
    )
    allocations = np.append(demands.add_allocations(stored.allocations), NOWHERE)
    saved["demand"], saved["allocation"] = (
        demands.add(saved["service"], saved["load"]),
        allocations[saved["allocation"]],
    )
    is_rider, in_rings = saved["kind"] == RIDER, (saved["kind"] != INSTANCE) & (saved["phase"] != RETIRED)
    saved["poa"] = np.where(in_rings, saved["poa"], np.maximum(saved["poa"], 0))  # no vehicle is at theirs
    state.fleet.is_plain &= stored.last.is_plain
    state.fleet.restore(saved["slot"], stored.vehicles, in_rings)
    rows, latest = state.fleet.rows, state.fleet.latest
    for first in range(0, len(saved["slot"]), _ROWS_AT_ONCE):
        part = {name: column[first : first + _ROWS_AT_ONCE] for name, column in saved.items()}
        slots, allocation = part["slot"].astype(np.int64), part["allocation"]
        for name in (*COPIED, "demand", "allocation"):
            rows[name][slots] = part[name]
        rows["target"][slots], rows["slack"][slots] = part["host"], demands.slacks(part["demand"], allocation)
        held = np.where(allocation == NOWHERE, 0, demands.minimal_cpu["units"][allocation])
        rows["held"][slots] = rows["units"][slots] = held
        for name, live_name in (FROM_LATEST | {name: name for name in ("service", "poa", *OF_SLOT)}).items():
            latest[live_name][slots] = part[name]
    rows["held"][saved["slot"][is_rider]], aside = 0, saved["slot"][is_rider | (saved["phase"] == RETIRED)]
    rows["target"][aside], rows["units"][aside] = NOWHERE, 0
    _restore_copies(state, stored, allocations)


def _restore_copies(state: State, stored: StoredState, allocations: Ints) -> None:
    """Even if the scenario no longer asks for any: standbys must be released."""
    copies, tree, rows = stored.copies.copy(), state.tree, state.fleet.rows
    copies["host"] = _renumber(copies["host"], stored.scenario.datacenters, tree.names)
    copies["for_poa"] = _renumber(copies["for_poa"], stored.scenario.poas, tree.poa_names)
    copies["allocation"] = allocations[copies["allocation"]]
    copies["slack"] = state.model.demands.slacks(rows["demand"][copies["slot"]], copies["allocation"])
    departed, orphans = (stored.last.copies or StoredCopies()).departed, copies["slot"] == NOWHERE
    names = [departed.get(chain, ("", ""))[1] for chain in copies["chain"][orphans].tolist()]
    copies["service"][orphans] = state.model.service_index.numbers(TextColumn.of(names))
    state.copies.restore(copies, departed, stored.rows["slot"], stored.rows["start_seq"])
    rows["in_violation"][stored.rows["slot"][stored.rows["host"] == NOWHERE]] = True
    rows["was_served"][stored.rows["slot"]] = True
    for name in stored.watched.keys() - {"slot"}:
        rows[name][stored.watched["slot"]] = stored.watched[name]
    first = np.flatnonzero(rows["counted_to"] == np.inf)  # version 2 did not say when these were due
    seconds = np.array([service.start_seconds for service in state.region.services])
    rows["counted_to"][first] = rows["placed_at"][first] + seconds[state.fleet.latest["service"][first]]


def _restore_agents(state: State, stored: StoredState) -> None:
    """Where acknowledgements have been turned on or off, no start is awaited."""
    copies, agents = state.copies, stored.last.agents
    if state.region.control.acknowledgements and agents is not None:
        agents.down = [name for name in agents.down if name in state.tree.index]
        state.ledger.set_down(agents.down)
        if stored.scenario.datacenters != state.tree.names:  # a new datacenter's agent gets its time
            agents.liveness.unnamed_since = None
        agents.queued = np.intersect1d(np.array(agents.queued, int), stored.rows["slot"]).tolist()
        agents.failures.forget(np.setdiff1d(np.fromiter(agents.failures.chains, int), stored.rows["slot"]))
    elif state.region.control.acknowledgements or agents is not None:
        copies.take_as_ready()
        state.fleet.rows["counted_to"] = -np.inf


def _restore_forecasts(state: State, stored: StoredState) -> None:
    """Without those of PoAs that the scenario no longer has."""
    if not state.fleet.forecasts.in_use or not len(slots := stored.forecasts.slots()):
        return
    slots = np.intersect1d(slots, stored.rows["slot"])
    live = stored.forecasts.live(slots)
    live["poa"] = _renumber(live["poa"], stored.scenario.poas, state.tree.poa_names)
    live = live[live["poa"] != NOWHERE]
    columns = {name: stored.forecasts.rows[name][slots] for name in OF_VEHICLE}
    columns["count"] = np.bincount(slots.searchsorted(live["slot"]), minlength=len(slots))
    state.fleet.forecasts.restore(slots, columns | {name: live[name] for name in OF_FORECAST})


def _restore_listings(state: State, stored: StoredState) -> None:
    """One at a PoA that the scenario no longer has still keeps its vehicle."""
    if len(rows := stored.listings.rows):
        state.fleet.listings.make_room(max(len(rows), len(state.fleet.latest)))
        state.fleet.listings.rows[: len(rows)] = rows
        poas = np.where(rows["source"] == NOWHERE, NOWHERE, rows["poa"])
        state.fleet.listings.rows["poa"][: len(rows)] = _renumber(poas, stored.scenario.poas, state.tree.poa_names)


def _restore_endpoints(state: State, stored: StoredState) -> None:
    """Without those of chains or datacenters that are gone."""
    if not stored.endpoints:
        return
    names = stored.scenario.datacenters
    chains, hosts = np.fromiter(chain.from_iterable(stored.endpoints), np.int64).reshape(-1, 2).T
    hosts, texts = _renumber(hosts, names, state.tree.names), np.fromiter(stored.endpoints.values(), object)
    runs = is_in(chains, np.append(stored.rows["chain"], stored.copies["chain"])) & (hosts != NOWHERE)
    runs &= texts.astype(np.bool_)
    state.copies.endpoints.restore((chains[runs], hosts[runs], texts[runs]))


def _add_up(state: State) -> None:
    tree, rows, table = state.tree, state.fleet.rows, state.model.demands.table
    fleet, present, served = state.fleet, state.fleet.chains(), state.fleet.hosted()
    waiting = present[rows["waits"][present]]
    host, ledger = rows["host"][served], state.ledger
    rows["target"][waiting], rows["units"][waiting] = NOWHERE, 0
    state.fleet.unplaced = present[rows["target"][present] == NOWHERE]
    _note_routes(served, rows, table, state.model.routes)
    state.tally.bandwidth_cost, state.tally.detours = float(rows["bandwidth_cost"].sum()), int(rows["detour"].sum())
    placed = served[rows["target"][served] != NOWHERE]
    ledger.hold(TARGETS, rows["host"][placed], rows["units"][placed], state.fleet.services(placed))
    ledger.hold(WAITING, rows["host"][waiting], rows["held"][waiting], state.fleet.services(waiting))
    state.succession.restore()
    used = ledger.accounts[[TARGETS, WAITING, STANDBYS, RETIRED_CHAINS]].sum(axis=0)
    np.add.at(state.tally.used_by_level, tree.level, used)
    np.add.at(state.tally.chains_by_level, tree.level[host], 1)
    everyone = fleet.present()
    np.add.at(fleet.by_service, fleet.services(everyone[fleet.latest["kind"][everyone] == OWN]), 1)
    state.tally.cpu_cost = float((used * tree.cpu_price).sum())


def _restore_seats(state: State, stored: StoredState) -> None:
    state.seating.restore()
    state.meter.mute(state.succession.uncounted())
    if (seats := stored.last.seats) and state.seating.services:
        kept = (np.array(slots, np.int64) for slots in (seats.unserved, seats.cut_short))
        state.seating.unserved, state.seating.cut_short = (own[is_in(own, stored.rows["slot"])] for own in kept)


@kernel
def _note_routes(slots: Ints, rows: Records, demands: Records, routes: Routes) -> None:
    for turn, slot in enumerate(slots):
        look_ahead(rows, slots, turn, routes, demands)
        row = rows[slot]
        row["bandwidth_cost"] = demands[row["demand"]]["traffic"] * route_price(routes, row["poa"], row["host"])
        row["detour"] = is_detour(routes, row["poa"], row["host"])
        row["critical"] = row["waits"] and round_trip(routes, row["poa"], row["host"]) > row["slack"]
