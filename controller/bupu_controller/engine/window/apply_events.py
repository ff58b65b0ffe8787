"""Step 1 of closing a window: apply its events, count SLA violations, and find the chains that need a place."""

from functools import partial

import numpy as np

from bupu_controller.engine.agents.linger import lingering_vehicles
from bupu_controller.engine.agents.repair import evict_failed
from bupu_controller.engine.copies.violations import TOTALS, Count, copies_of, count_all_until, count_until
from bupu_controller.engine.fleet import look_ahead
from bupu_controller.engine.reasons import ARRIVAL, CAPACITY, DEPARTURE, DRAIN, HANDOVER, IDLE, RETRY, SCENARIO, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.engine.window.loads import fill_in_demands
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.native.arrays import NOWHERE, Ints, Records, distinct, lean_kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.augmentation import augmented, needed_augmentation
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import prefetch_routes, round_trip
from bupu_schemas.events import Action, Drain, Undrain


def apply_events(state: State, window: OpenWindow) -> tuple[Ints, Records]:
    """Returns the chains that an event concerned or that have no target, and the totals of the window's time.

    Afterwards a chain that can stay has its host as its target and counts in `used`; any other has no target.
    """
    rows, demands = state.fleet.rows, state.demands
    everyone = state.fleet.present() if window.check_all_chains else state.unplaced
    rows["cause"][everyone] = SCENARIO
    rows["cause"][state.unplaced] = RETRY
    touched = distinct(window.events["slot"], everyone)
    count = _follow_vehicles(state, window.events, window.unknown)
    _free_critical_and_surplus_cpu(
        touched, rows, demands.table, demands.minimal_cpu, state.used, count, state.clock.end
    )
    if len(waiting := state.unplaced[rows["waits"][state.unplaced]]):
        lingered = lingering_vehicles(state)
        rows["waits"][waiting], waiting = False, waiting[~rows["gone"][waiting]]
        causes = np.where(np.isin(waiting, lingered) & rows["critical"][waiting], HANDOVER, RETRY).tolist()
        rows["cause"][waiting] = list(map(partial(_why_leave, state), rows["host"][waiting].tolist(), causes))
    if state.agents.repair_due:
        touched = distinct(touched, evict_failed(state))
    for action in window.actions:
        apply_action(state, action)
    if window.actions or window.check_all_chains:
        touched = distinct(touched, _evict(state))
    return touched, count.totals


def _follow_vehicles(state: State, events: Records, unknown: Ints) -> Count:
    """Apply their events and count their time, for those with copies' rows up to the window's end.

    The time of the `unknown` ones does not count.
    """
    rows, demands, copies, clock = state.fleet.rows, state.demands, state.copies, state.clock
    fill_in_demands(state, events)
    totals = np.zeros(len(state.region.services), TOTALS)
    with_rows = distinct(copies.slots(), state.unplaced) if copies.in_use else state.unplaced
    if len(unknown := unknown[rows["id"][unknown] > 0]):
        rows["counted_to"][unknown] = np.maximum(rows["counted_to"][unknown], clock.end)
        with_rows = distinct(with_rows, unknown)
    not_due = (rows["counted_to"][with_rows] - clock.start).clip(0, clock.counted_seconds)
    not_due = np.bincount(state.fleet.latest["service"][with_rows], not_due, len(totals))
    totals["vehicle_seconds"] = state.chains_by_service * clock.counted_seconds - not_due
    if copies.in_use:
        copies.confirm_the_due(clock.end)
    count = Count.of(clock.start, clock.run_ended, state.routes, copies, totals)
    slacks = count.slacks_after(events, demands)
    state.last_id = _apply_vehicle_events(
        events, rows, state.last_id, state.chains_by_service, min(clock.end, clock.run_ended), count, slacks
    )
    count_all_until(count, clock.end, with_rows, rows, demands.table)
    if len(slacks):
        copies.note_loads(events["slot"][events["reason"] == TRAFFIC], demands.slacks)
    return count


def apply_action(state: State, action: Action) -> None:
    datacenter = state.tree.index[action.datacenter]
    if isinstance(action, Drain):
        state.drained.add(datacenter)
    elif isinstance(action, Undrain):
        state.drained.discard(datacenter)
    elif action.capacity is None:
        state.capacity_changes.pop(datacenter, None)
    else:
        state.capacity_changes[datacenter] = action.capacity
    state.refresh_capacity(datacenter)


def _evict(state: State) -> Ints:
    """Take chains off each datacenter that has shrunk, the youngest first, until the rest fit."""
    rows = state.fleet.rows
    limit = augmented(state.capacity, state.augmentation)
    residents = np.flatnonzero((rows["target"] != NOWHERE) & (state.used > limit)[rows["target"]])
    evicted = []
    for slot in residents[np.argsort(-rows["id"][residents])].tolist():
        row = rows[slot]
        host = int(row["target"])
        if state.used[host] > limit[host]:
            state.used[host] -= row["units"]
            row["target"], row["units"], row["cause"] = NOWHERE, 0, _why_leave(state, host, CAPACITY)
            evicted.append(slot)
    state.augmentation = needed_augmentation(state.used, state.capacity)
    return np.array(evicted, np.int64)


def _why_leave(state: State, host: int, otherwise: int) -> int:
    return DRAIN if host in state.drained else otherwise if state.has_datacenter(state.tree.names[host]) else SCENARIO


@lean_kernel
def _apply_vehicle_events(
    events: Records, rows: Records, last_id: int, chains_by_service: Ints, end: float, count: Count, slacks: Ints
) -> int:
    """Returns the last chain id. A handover or a new load makes a chain critical here, when `meets_target` fails."""
    routes, next_slack = count.routes, 0
    for turn, event in enumerate(events):
        prefetch(rows, events[min(turn + 2 * LEAD, len(events) - 1)]["slot"])
        coming = events[min(turn + LEAD, len(events) - 1)]
        prefetch_routes(routes, rows[coming["slot"]]["poa"] if coming["reason"] == TRAFFIC else coming["poa"])
        reason, row, service = event["reason"], rows[event["slot"]], event["service"]
        if reason == ARRIVAL:
            last_id += 1
            row["id"], row["poa"], row["demand"] = last_id, event["poa"], service
            row["chain"], row["cause"], row["counted_to"] = last_id, ARRIVAL, np.inf
            row["arrived_at"] = event["time"]
            chains_by_service[service] += 1
            continue
        count_until(count, event["time"], event["slot"], row, service)
        if reason == HANDOVER:
            row["poa"] = event["poa"]
        elif reason == TRAFFIC:
            row["slack"], row["demand"] = event["slack"], event["demand"]
            first, stop = copies_of(count, event["slot"])
            for copy in range(first, stop):
                count.copies[copy]["slack"], next_slack = slacks[next_slack], next_slack + 1
        if reason in (DEPARTURE, IDLE):
            count.totals[service]["vehicle_seconds"] -= max(0.0, end - row["counted_to"])
            row["gone"], row["cause"] = True, reason
            chains_by_service[service] -= 1
        elif row["host"] != NOWHERE:
            meets_target = round_trip(routes, row["poa"], row["host"]) <= row["slack"]
            # Keep the event that made the chain critical. A handover changes the CPU only if it changes the delay.
            if (reason == TRAFFIC or row["cause"] != TRAFFIC) if meets_target else not row["critical"]:
                row["cause"] = reason
            row["critical"] = not meets_target
    return last_id


@lean_kernel
def _free_critical_and_surplus_cpu(
    slots: Ints, rows: Records, demands: Records, minimal_cpu: Records, used: Ints, count: Count, end: float
) -> None:
    """A chain that is critical or gone loses its target and its CPU. Any other keeps the least CPU that it needs."""
    routes = count.routes
    for turn, slot in enumerate(slots):
        prefetch(used, look_ahead(rows, slots, turn, routes, demands)["host"])
        row = rows[slot]
        demand = demands[row["demand"]]
        if not row["gone"]:
            count_until(count, end, slot, row, demand["service"])
        if row["target"] == NOWHERE:
            continue
        used[row["host"]] -= row["units"]
        delay = round_trip(routes, row["poa"], row["host"])
        if row["gone"] or delay > row["slack"]:
            row["target"], row["units"] = NOWHERE, 0
        else:
            minimal = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], delay)
            row["units"] = row["held"] if minimal == NOWHERE else min(row["held"], minimal_cpu[minimal]["units"])
            used[row["host"]] += row["units"]
