"""Step 1 of closing a window: apply its events, count SLA violations, and find the chains that need a place."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.agents.repair import evict_failed
from bupu_controller.engine.copies.violations import count_violations
from bupu_controller.engine.fleet import look_ahead
from bupu_controller.engine.reasons import ARRIVAL, CAPACITY, DEPARTURE, DRAIN, HANDOVER, IDLE, RETRY, SCENARIO, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.engine.window.loads import fill_in_demands
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, distinct, kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.augmentation import augmented, needed_augmentation
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import Routes, prefetch_routes, round_trip
from bupu_schemas.events import Action, Drain, Undrain


class Violations(NamedTuple):
    """By service."""

    begun: Ints
    seconds: Floats
    vehicle_seconds: Floats
    """The time in which a violation could count."""

    @classmethod
    def none(cls, state: State) -> "Violations":
        services = len(state.region.services)
        return cls(np.zeros(services, np.int64), np.zeros(services), np.zeros(services))


class AppliedEvents(NamedTuple):
    touched: Ints
    """Every chain that an event concerned, or that is pending."""
    pending: Ints
    violations: Violations


def apply_events(state: State, window: OpenWindow) -> AppliedEvents:
    """Afterwards a chain that can stay has its host as its target and counts in `used`; any other has no target."""
    rows, demands = state.fleet.rows, state.demands
    violations = Violations.none(state)
    events = window.events
    fill_in_demands(state, events)
    violations.vehicle_seconds[:] = state.chains_by_service * state.clock.seconds
    # With copies, a violation ends when one is ready. The kernels below then only find the critical chains.
    instant = violations
    if state.copies.in_use:
        state.copies.make_room(len(rows))
        instant, uncounted = (
            Violations.none(state)._replace(vehicle_seconds=violations.vehicle_seconds),
            np.zeros(len(violations.begun)),
        )
        count_violations(state, events, violations.begun, violations.seconds, uncounted)
        violations.vehicle_seconds[:] -= uncounted
    everyone = state.fleet.present() if window.check_all_chains else state.unserved
    rows["cause"][everyone] = SCENARIO
    rows["cause"][state.unserved] = RETRY
    state.last_id = _apply_vehicle_events(
        events,
        rows,
        state.last_id,
        state.routes,
        state.chains_by_service,
        state.clock.end,
        *instant,
    )
    touched = distinct(events["slot"], everyone)
    _free_critical_and_surplus_cpu(
        touched,
        rows,
        state.routes,
        demands.table,
        demands.minimal_cpu,
        state.used,
        state.clock.end,
        instant.seconds,
    )
    if state.agents.repair_due:
        touched = distinct(touched, evict_failed(state))
    for action in window.actions:
        apply_action(state, action)
    if window.actions or window.check_all_chains:
        touched = distinct(touched, _evict(state))
    pending = touched[(rows["target"][touched] == NOWHERE) & ~rows["gone"][touched]]
    return AppliedEvents(touched, pending, violations)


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
    limit = augmented(state.capacity, min(state.augmentation, state.region.control.max_augmentation))
    residents = np.flatnonzero((rows["target"] != NOWHERE) & (state.used > limit)[rows["target"]])
    evicted = []
    for slot in residents[np.argsort(-rows["id"][residents])].tolist():
        row = rows[slot]
        host = int(row["target"])
        if state.used[host] > limit[host]:
            state.used[host] -= row["units"]
            row["target"], row["units"], row["cause"] = NOWHERE, 0, DRAIN if host in state.drained else CAPACITY
            evicted.append(slot)
    state.augmentation = needed_augmentation(state.used, state.capacity)
    return np.array(evicted, np.int64)


@kernel
def _apply_vehicle_events(
    events: Records,
    rows: Records,
    last_id: int,
    routes: Routes,
    chains_by_service: Ints,
    end: float,
    begun: Ints,
    seconds: Floats,
    vehicle_seconds: Floats,
) -> int:
    """Returns the last chain id. A handover or a new load makes a chain critical here, when `meets_target` fails."""
    last_before = last_id
    for turn, event in enumerate(events):
        prefetch(rows, events[min(turn + 2 * LEAD, len(events) - 1)]["slot"])
        coming = events[min(turn + LEAD, len(events) - 1)]
        prefetch_routes(routes, rows[coming["slot"]]["poa"] if coming["reason"] == TRAFFIC else coming["poa"])
        reason, row, time = event["reason"], rows[event["slot"]], event["time"]
        if reason == ARRIVAL:
            last_id += 1
            row["id"], row["poa"], row["demand"] = last_id, event["poa"], event["service"]
            row["chain"], row["cause"] = last_id, ARRIVAL
            chains_by_service[event["service"]] += 1
            continue
        service, violating = event["service"], not np.isnan(row["violating_since"])
        if reason == HANDOVER:
            row["poa"] = event["poa"]
        elif reason == TRAFFIC:
            row["slack"], row["demand"] = event["slack"], event["demand"]
        if reason in (DEPARTURE, IDLE):
            vehicle_seconds[service] -= (end - time) * (row["id"] <= last_before)
            row["gone"], row["cause"] = True, reason
            chains_by_service[service] -= 1
            meets_target = True
        elif row["host"] == NOWHERE:
            continue
        else:
            meets_target = round_trip(routes, row["poa"], row["host"]) <= row["slack"]
            # Keep the event that made the chain critical. A handover changes the CPU only if it changes the delay.
            if (meets_target and (reason == TRAFFIC or row["cause"] != TRAFFIC)) or (
                not meets_target and not violating
            ):
                row["cause"] = reason
        if meets_target and violating:
            seconds[service] += max(0.0, time - row["violating_since"])
            row["violating_since"] = np.nan
        elif not meets_target and not violating:
            row["violating_since"] = time
            begun[service] += 1
    return last_id


@kernel
def _free_critical_and_surplus_cpu(
    slots: Ints,
    rows: Records,
    routes: Routes,
    demands: Records,
    minimal_cpu: Records,
    used: Ints,
    end: float,
    seconds: Floats,
) -> None:
    """A chain that is critical or gone loses its target and its CPU. Any other keeps the least CPU that it needs."""
    for turn, slot in enumerate(slots):
        prefetch(used, look_ahead(rows, slots, turn, routes, demands)["host"])
        row = rows[slot]
        demand = demands[row["demand"]]
        if not np.isnan(row["violating_since"]):
            seconds[demand["service"]] += end - row["violating_since"]
        if row["host"] == NOWHERE:
            continue
        used[row["host"]] -= row["units"]
        delay = round_trip(routes, row["poa"], row["host"])
        if row["gone"] or delay > row["slack"]:
            row["target"], row["units"] = NOWHERE, 0
        else:
            minimal = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], delay)
            row["units"] = row["held"] if minimal == NOWHERE else min(row["held"], minimal_cpu[minimal]["units"])
            used[row["host"]] += row["units"]
