"""The loops that seat riders. A rider keeps its seat while that meets its target. Else it takes, in this order:

1. the lowest free seat on its path, though not yet on a datacenter that other riders cannot get past;
2. one on such a datacenter;
3. with detours, one off its path.

On one datacenter the oldest instance fills first, so that the youngest empties by itself. A rider that finds no seat
**waits**, and keeps any that it has, since a far copy is better than none.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.violations import Count, count_until
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, IDLE, MAKE_ROOM, TRAFFIC
from bupu_controller.engine.slots import RIDER
from bupu_controller.native.arrays import (
    NOWHERE,
    Bools,
    Floats,
    Ints,
    Record,
    Records,
    kernel_part,
    lean_kernel,
    widened,
)
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.routes import Routes, is_detour, round_trip, route_price
from bupu_controller.placement.model.subtrees import Subtrees
from bupu_controller.placement.model.tree import step_of

SEAT = np.dtype(
    [
        ("traffic", "f8"),  # these three are a rider's
        ("instance", "i4"),  # its slot, or NOWHERE
        ("waits", "?"),
        ("seats", "i4"),  # the rest are an instance's
        ("taken", "i4"),
        ("guests", "i4"),  # those of its riders that are on a detour
        ("place", "i4"),  # among the `open` ones, or NOWHERE
    ],
    align=True,
)
MOVE = np.dtype([("slot", "i4"), ("source", "i4"), ("target", "i4"), ("reason", "i1")], align=True)
"""A rider has taken a seat. `source` is NOWHERE for its first."""
MOVES, RECENT, DETOURS, LAST_ID = range(4)
_LOOKED_AT = 64
"""The most riders that a freed seat is offered to, and datacenters below each step that a detour looks at."""


class Hall(NamedTuple):
    """All seats, as arrays. Those with two dimensions have a row for each shared service."""

    rows: Records
    seats: Records
    """These two are by slot."""
    shelf: Ints
    """By service: its row."""
    steps: Ints
    riders: Ints
    """These two are by PoA: its steps that meet the target, and its riders that are on no detour."""
    is_last: Bools
    first: Ints
    end: Ints
    """By datacenter: its part of `open`, without the full ones at its beginning."""
    crossings: Ints
    """The window's entries into each datacenter's area, and then the exits."""
    open: Ints
    """The instances that take riders."""
    subtrees: Subtrees
    traffic: Floats
    """By service."""
    bandwidth_cost: Floats
    """One number."""
    moves: Records
    recent: Ints
    """The last riders that have begun to wait in this window."""
    counts: Ints

    @staticmethod
    def no_recent() -> Ints:
        return np.full(_LOOKED_AT, NOWHERE)


@kernel_part
def _book(hall: Hall, routes: Routes, slot: int, sign: int) -> None:
    """Around any change to a rider's PoA, traffic or seat."""
    row, seat = hall.rows[slot], hall.seats[slot]
    if sign > 0:
        has_seat = seat["instance"] != NOWHERE
        row["critical"] = has_seat and round_trip(routes, row["poa"], row["host"]) > row["slack"]
        row["detour"] = has_seat and not row["critical"] and is_detour(routes, row["poa"], row["host"])
        row["bandwidth_cost"] = seat["traffic"] * route_price(routes, row["poa"], row["host"]) if has_seat else 0.0
        seat["waits"] = row["critical"] or not has_seat
    if seat["instance"] != NOWHERE:
        hall.seats[seat["instance"]]["taken"] += sign
        hall.seats[seat["instance"]]["guests"] += sign * row["detour"]
    hall.riders[hall.shelf[row["demand"]], row["poa"]] += sign * (not row["detour"])
    hall.counts[DETOURS] += sign * row["detour"]
    hall.bandwidth_cost[0] += sign * row["bandwidth_cost"]


@kernel_part
def _free_on(hall: Hall, routes: Routes, shelf: int, datacenter: int, poa: int) -> int:
    for place in range(hall.first[shelf, datacenter], hall.end[shelf, datacenter]):
        instance = hall.open[place]
        if hall.seats[instance]["taken"] >= hall.seats[instance]["seats"]:
            hall.first[shelf, datacenter] += place == hall.first[shelf, datacenter]
        elif round_trip(routes, poa, datacenter) <= hall.rows[instance]["slack"]:
            return int(instance)
    return NOWHERE


@lean_kernel
def _find(hall: Hall, routes: Routes, row: Record, lower_than: int) -> int:
    """A free seat's instance, or NOWHERE. Unless `lower_than` is NOWHERE, only below that datacenter."""
    shelf, poa, found = hall.shelf[row["demand"]], row["poa"], NOWHERE
    steps = hall.steps[shelf, poa]
    for turn in range(2 * steps):
        step, datacenter = turn % steps, routes.paths[poa, turn % steps]
        is_later = hall.is_last[shelf, datacenter] and step + 1 < steps
        if found == NOWHERE and is_later == (turn >= steps) and datacenter > lower_than:
            found = _free_on(hall, routes, shelf, datacenter, poa)
    for step in range(steps if found == NOWHERE and routes.detours and lower_than == NOWHERE else 0):
        first, end = hall.subtrees.first[routes.paths[poa, step]], hall.subtrees.first[routes.paths[poa, step] + 1]
        for datacenter in hall.subtrees.below[first : min(end, first + _LOOKED_AT)]:
            if found == NOWHERE:
                found = _free_on(hall, routes, shelf, datacenter, poa)
    return found


@kernel_part
def _rewind(hall: Hall, instance: int) -> None:
    """It has a free seat again."""
    if instance != NOWHERE and hall.seats[instance]["place"] != NOWHERE:
        shelf, host = hall.shelf[hall.rows[instance]["demand"]], hall.rows[instance]["host"]
        hall.first[shelf, host] = min(hall.first[shelf, host], hall.seats[instance]["place"])


@lean_kernel
def _sit(hall: Hall, count: Count, slot: int, instance: int, time: float, reason: int) -> None:
    """With NOWHERE, the rider only loses its seat."""
    row, seat = hall.rows[slot], hall.seats[slot]
    count_until(count, time, slot, row)
    _book(hall, count.routes, slot, -1)
    _rewind(hall, seat["instance"])
    row["previous_host"] = row["previous_host"] if row["host"] == NOWHERE else row["host"]
    seat["instance"], row["cause"] = instance, reason
    if instance == NOWHERE:
        row["chain"], row["host"], row["allocation"] = row["id"], NOWHERE, NOWHERE
    else:
        theirs, move = hall.rows[instance], hall.moves[hall.counts[MOVES]]
        row["chain"], row["host"], row["allocation"] = theirs["chain"], theirs["host"], theirs["allocation"]
        row["slack"], row["placed_at"], row["reason"] = theirs["slack"], time, reason
        row["counted_to"] = min(row["counted_to"], max(time, row["arrived_at"]))
        move["slot"], move["source"], move["target"], move["reason"] = slot, row["previous_host"], row["host"], reason
        hall.counts[MOVES] += 1
    _book(hall, count.routes, slot, 1)


@kernel_part
def _cross(hall: Hall, routes: Routes, shelf: int, poa: int, other: int, way: int) -> None:
    """Count the areas that hold `poa` and not the other."""
    for step in range(hall.steps[shelf, poa]):
        if other == NOWHERE or step_of(routes.paths, other, routes.paths[poa, step]) == NOWHERE:
            hall.crossings[shelf, way, routes.paths[poa, step]] += 1


@kernel_part
def _offer(hall: Hall, count: Count, instance: int, time: float) -> None:
    """A seat has come free, perhaps just after a rider had looked for it."""
    theirs = hall.rows[instance]
    for slot in hall.recent[: hall.counts[RECENT] if hall.seats[instance]["place"] != NOWHERE else 0]:
        row = hall.rows[slot]
        is_alike = hall.seats[slot]["waits"] and row["demand"] == theirs["demand"]
        if is_alike and round_trip(count.routes, row["poa"], theirs["host"]) <= theirs["slack"]:
            _sit(hall, count, slot, instance, max(time, row["arrived_at"]), widened(row["cause"]))
            return


@lean_kernel
def follow_events(hall: Hall, count: Count, events: Records, first: int, before: float) -> int:
    """The riders' own, from `first` on. Returns the place of the first event that is not `before` that time."""
    routes = count.routes
    for turn in range(first, len(events)):
        event = events[turn]
        slot, time, reason = widened(event["slot"]), event["time"], widened(event["reason"])
        if time >= before:
            return turn
        if event["kind"] != RIDER:
            continue
        prefetch(hall.rows, events[min(turn + LEAD, len(events) - 1)]["slot"])
        row, seat, shelf = hall.rows[slot], hall.seats[slot], hall.shelf[event["service"]]
        if reason == ARRIVAL:
            hall.counts[LAST_ID] += 1
            row["id"] = row["chain"] = hall.counts[LAST_ID]
            row["poa"], row["demand"], row["arrived_at"], row["counted_to"] = (
                event["poa"],
                event["service"],
                time,
                np.inf,
            )
            seat["instance"], seat["traffic"] = NOWHERE, hall.traffic[event["service"]]
            _cross(hall, routes, shelf, row["poa"], NOWHERE, 0)
        count_until(count, time, slot, row)
        had = widened(seat["instance"])
        if reason != ARRIVAL:
            _book(hall, routes, slot, -1)
        if reason == HANDOVER:
            _cross(hall, routes, shelf, event["poa"], row["poa"], 0)
            _cross(hall, routes, shelf, row["poa"], event["poa"], 1)
            row["poa"] = event["poa"]
        elif reason == TRAFFIC:
            seat["traffic"] = hall.traffic[event["service"]] * event["load"]
        if reason in (DEPARTURE, IDLE):
            _cross(hall, routes, shelf, row["poa"], NOWHERE, 1)
            _rewind(hall, had)
            row["gone"], row["host"], seat["instance"], seat["waits"] = True, NOWHERE, NOWHERE, False
        else:
            _book(hall, routes, slot, 1)
        if seat["waits"] and reason != TRAFFIC:
            row["cause"] = reason
            instance = _find(hall, routes, row, widened(NOWHERE))
            if instance != NOWHERE:
                _sit(hall, count, slot, instance, time, reason)
            else:
                hall.recent[hall.counts[RECENT] % len(hall.recent)] = slot
                hall.counts[RECENT] += 1
        if had >= 0 and had != seat["instance"]:
            _offer(hall, count, had, time)
    return len(events)


@lean_kernel
def seat_all(hall: Hall, count: Count, slots: Ints, time: float) -> None:
    """These riders wait, or sit in instances that are to be emptied."""
    for slot in slots:
        row, seat = hall.rows[slot], hall.seats[slot]
        instance = _find(hall, count.routes, row, widened(NOWHERE))
        if instance != NOWHERE:
            reason = row["cause"] if seat["waits"] else hall.rows[seat["instance"]]["reason"]
            _sit(hall, count, slot, instance, max(time, row["arrived_at"]), widened(reason))


@lean_kernel
def unseat_all(hall: Hall, count: Count, slots: Ints, time: float, reason: int) -> None:
    for slot in slots:
        _sit(hall, count, slot, widened(NOWHERE), time, reason)


@lean_kernel
def seat_again(hall: Hall, routes: Routes, slots: Ints, before: Records, instances: Ints) -> None:
    """Riders that have let go of seats that are too far get them back, if they are still free."""
    for turn, slot in enumerate(slots):
        theirs = hall.seats[instances[turn]]
        if hall.seats[slot]["waits"] and theirs["taken"] < theirs["seats"]:
            _book(hall, routes, slot, -1)
            hall.rows[slot], hall.seats[slot]["instance"] = before[turn], instances[turn]
            _book(hall, routes, slot, 1)


@lean_kernel
def move_down(hall: Hall, count: Count, slots: Ints, lacking: Ints, time: float) -> None:
    """Free as many seats as each datacenter is `lacking`, by moving these riders to lower ones."""
    for slot in slots:
        row = hall.rows[slot]
        instance = _find(hall, count.routes, row, widened(row["host"])) if lacking[row["host"]] > 0 else NOWHERE
        if instance != NOWHERE:
            lacking[row["host"]] -= 1
            _sit(hall, count, slot, instance, time, widened(MAKE_ROOM))


@lean_kernel
def book_all(hall: Hall, routes: Routes, slots: Ints, sign: int) -> None:
    for slot in slots:
        _book(hall, routes, slot, sign)
