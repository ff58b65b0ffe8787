"""A vehicle is served while one of its ready copies meets its target. All other time is a violation."""

import numpy as np

from bupu_controller.engine.copies.table import OLD
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, IDLE, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import (
    NOWHERE,
    Floats,
    Ints,
    Record,
    Records,
    distinct,
    kernel,
    kernel_part,
)
from bupu_controller.placement.model.routes import Routes, round_trip


def count_violations(state: State, events: Records, begun: Ints, seconds: Floats, uncounted: Floats) -> None:
    """For the open window, before its events are applied. `uncounted` is the time before a vehicle's first copy."""
    copies, demands, clock = state.copies, state.demands, state.clock
    traffic = events[events["reason"] == TRAFFIC]
    allocations = copies.table["allocation"][traffic["slot"]]
    slacks = np.full(allocations.shape, NOWHERE, np.int64)
    if (held := allocations != NOWHERE).any():
        slacks[held] = demands.slacks(np.repeat(traffic["demand"], held.sum(axis=1)), allocations[held])
    slots = distinct(copies.watched, state.unserved, events["slot"])
    totals = begun, seconds, uncounted
    now = state.fleet.rows.take(slots)  # a copy, which follows the events
    services = state.fleet.latest["service"][slots]
    places = np.searchsorted(slots, events["slot"])
    _count(
        events,
        places,
        slacks,
        slots,
        now,
        services,
        copies.table,
        copies.rows,
        state.routes,
        clock.start,
        clock.end,
        totals,
    )


@kernel
def _count(
    events: Records,
    places: Ints,
    slacks: Ints,
    slots: Ints,
    now: Records,
    services: Ints,
    table: Records,
    rows: Records,
    routes: Routes,
    start: float,
    end: float,
    totals: tuple[Ints, Floats, Floats],
) -> None:
    loads = 0
    for place, slot in enumerate(slots):
        rows[slot]["counted_to"], now[place]["gone"] = start, now[place]["id"] == 0  # a newcomer waits uncounted
    for number, event in enumerate(events):
        main, slot, reason = now[places[number]], event["slot"], event["reason"]
        if not main["gone"]:
            _count_until(event["time"], main, table[slot], rows[slot], services[places[number]], routes, totals)
        if reason == ARRIVAL:
            rows[slot]["counted_from"] = np.inf
        elif reason == HANDOVER:
            main["poa"] = event["poa"]
        elif reason == TRAFFIC:
            main["slack"], loads = event["slack"], loads + 1
            for copy in range(table.shape[1]):
                table[slot, copy]["slack"] = slacks[loads - 1, copy]
        elif reason in (DEPARTURE, IDLE):
            main["gone"] = True
    for place, slot in enumerate(slots):
        if not now[place]["gone"]:
            _count_until(end, now[place], table[slot], rows[slot], services[place], routes, totals)


@kernel_part
def _count_until(
    time: float,
    main: Record,
    copies: Records,
    row: Record,
    service: int,
    routes: Routes,
    totals: tuple[Ints, Floats, Floats],
) -> None:
    """Its PoA and its load have not changed since `counted_to`. So the time unserved is one stretch."""
    begun, seconds, uncounted = totals
    since, time = row["counted_to"], max(time, row["counted_to"])
    uncounted[service] += max(0.0, min(time, row["counted_from"]) - since)
    first, last, row["counted_to"] = max(since, row["counted_from"]), time, time
    if first >= last:
        return
    if meets_target(main, main["poa"], routes):
        last = min(last, copies[OLD]["ready_at"])
    if meets_target(copies[OLD], main["poa"], routes):
        first = max(first, copies[OLD]["ready_at"])
    for standby in copies[OLD + 1 :]:
        if meets_target(standby, main["poa"], routes):
            last = min(last, standby["ready_at"])
    if first < last:
        seconds[service] += last - first
        begun[service] += first > since or not row["in_violation"]
    row["in_violation"] = first < last == time


@kernel_part
def meets_target(copy: Record, poa: int, routes: Routes) -> bool:
    return bool(copy["host"] != NOWHERE and round_trip(routes, poa, copy["host"]) <= copy["slack"])
