"""Step 1 of closing a window: apply its events, count SLA violations, and find the chains that need a place."""

import numpy as np

from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.meter import Meter
from bupu_controller.engine.copies.violations import Count, copies_of, count_all_until, count_until
from bupu_controller.engine.fleet import Fleet, look_ahead
from bupu_controller.engine.ledger import TARGETS, WAITING, Ledger
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import ARRIVAL, CAPACITY, DEPARTURE, DRAIN, HANDOVER, IDLE, RETRY, SCENARIO, TRAFFIC
from bupu_controller.engine.slots import OWN, RIDER
from bupu_controller.engine.window.loads import fill_in_demands
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.native.arrays import NOWHERE, Ints, Records, distinct, lean_kernel, widened
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import prefetch_routes, round_trip


def apply_events(window: OpenWindow, copies: Copies, ledger: Ledger, meter: Meter, clock: Clock) -> Ints:
    """The vehicles' own, but for riders'. Returns the chains that one concerned or that have no target.

    Afterwards a chain that can stay has its host as its target, and holds that in the ledger. Any other has no target.
    """
    fleet, rows, demands = copies.fleet, copies.fleet.rows, copies.model.demands
    events = window.events if fleet.is_plain else window.events[window.events["kind"] != RIDER]
    everyone = fleet.chains() if window.check_all_chains else fleet.unplaced
    rows["cause"][everyone] = SCENARIO
    rows["cause"][fleet.unplaced] = RETRY
    touched = distinct(events["slot"], everyone)
    count = _follow_vehicles(copies, meter, clock, events, window.unknown)
    ledger.resources[TARGETS] -= fleet.load(touched, "target", demands.resources)
    _free_critical_and_surplus_cpu(touched, rows, demands.table, demands.minimal_cpu, ledger.used, count, clock.end)
    ledger.resources[TARGETS] += fleet.load(touched, "target", demands.resources)
    meter.count_the_rest(count)
    if len(waiting := fleet.waiting()):
        ledger.free(WAITING, rows["host"][waiting], rows["held"][waiting], fleet.services(waiting))
        rows["waits"][waiting], waiting = False, waiting[~rows["gone"][waiting]]
        causes = np.where(np.isin(waiting, copies.lingering_vehicles()) & rows["critical"][waiting], HANDOVER, RETRY)
        rows["cause"][waiting] = _why_leave(copies.model, ledger, rows["host"][waiting], causes)
    return touched


def _follow_vehicles(copies: Copies, meter: Meter, clock: Clock, events: Records, unknown: Ints) -> Count:
    """Apply their events and count their time, for those with copies' rows up to the window's end.

    The time of the `unknown` ones does not count.
    """
    fleet, rows, demands = copies.fleet, copies.fleet.rows, copies.model.demands
    fill_in_demands(copies.model, fleet, events)
    with_rows = distinct(copies.slots(), fleet.unplaced) if copies.in_use else fleet.unplaced
    if len(unknown := unknown[rows["id"][unknown] > 0]):
        rows["counted_to"][unknown] = np.maximum(rows["counted_to"][unknown], clock.end)
        with_rows = distinct(with_rows, unknown)
    count = meter.count(len(events) + len(rows))
    slacks = count.slacks_after(events, demands)
    fleet.last_id = _apply_vehicle_events(events, rows, fleet.last_id, fleet.by_service, count, slacks)
    count_all_until(count, clock.end, with_rows, rows)
    if len(slacks):
        copies.note_loads(events["slot"][events["reason"] == TRAFFIC])
    return count


def evict(model: Model, fleet: Fleet, ledger: Ledger) -> Ints:
    """Take chains off each datacenter that has shrunk until the rest fit: the lowest priority, then the youngest."""
    rows, resources, evicted = fleet.rows, model.resources, []
    excess = np.column_stack([ledger.used - ledger.stretched(), ledger.resources[TARGETS] - resources.stock])
    residents = np.flatnonzero((rows["target"] != NOWHERE) & (excess.max(axis=1) > 0)[rows["target"]])
    residents = residents[np.lexsort((-rows["id"][residents], model.demands.priority[fleet.services(residents)]))]
    sizes = np.column_stack([rows["units"][residents], resources.amounts[fleet.services(residents)]])
    for slot, host, size in zip(residents.tolist(), rows["target"][residents].tolist(), sizes, strict=True):
        if ((excess[host] > 0) & (size > 0)).any():
            excess[host] -= size
            evicted.append(slot)
    slots = np.array(evicted, np.int64)
    rows["cause"][slots] = _why_leave(model, ledger, rows["target"][slots], CAPACITY)
    fleet.withdraw_targets(slots, ledger)
    ledger.note_stretch()
    return slots


def _why_leave(model: Model, ledger: Ledger, hosts: Ints, otherwise: Ints | int) -> Ints:
    is_removed = np.isin(hosts, [model.tree.index[name] for name in model.region.removed])
    return np.where(np.isin(hosts, list(ledger.drained)), DRAIN, np.where(is_removed, SCENARIO, otherwise))


@lean_kernel
def _apply_vehicle_events(
    events: Records, rows: Records, last_id: int, chains_by_service: Ints, count: Count, slacks: Ints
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
            row["chain"], row["cause"], row["counted_to"] = last_id, event["cause"], np.inf
            row["arrived_at"] = event["time"]
            chains_by_service[service] += 1
            continue
        count_until(count, event["time"], widened(event["slot"]), row)
        if reason == HANDOVER:
            row["poa"] = event["poa"]
        elif reason == TRAFFIC:
            row["slack"], row["demand"] = event["slack"], event["demand"]
            first, stop = copies_of(count, event["slot"])
            for copy in range(first, stop):
                count.copies[copy]["slack"], next_slack = slacks[next_slack], next_slack + 1
        if reason in (DEPARTURE, IDLE):
            row["gone"], row["cause"] = True, event["cause"] or reason
            chains_by_service[service] -= event["kind"] == OWN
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
            count_until(count, end, slot, row)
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
