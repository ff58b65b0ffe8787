"""Learn online, from the past alone, where vehicles hand over next and how soon.

A passage is a way through a PoA: from where vehicles came, to where they went, and how long they stayed. A vehicle's
next handovers are foreseen by following the passages that fit its past, with little weight on those that do not.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel, kernel_part, with_room
from bupu_controller.native.prefetch import prefetch
from bupu_controller.placement.model.routes import Routes, round_trip
from bupu_controller.placement.plus.review import Review
from bupu_controller.placement.policy import Problem

_STAYS = 16
"""Classes of the seconds at a PoA: two for each doubling. The last has no end, and holds the parked vehicles."""
_EDGES = 2 ** (np.arange(_STAYS + 1) / 2) - 1
_MOST_PASSAGES, _MOST_IN_ALL = 64, 1_000_000
"""For one PoA, and for all. A new one then replaces the least used of its PoA."""
_MEMORY, _FLEET_MEMORY = 200, 50_000
"""Observations of one passage, and of all, after which older ones count half."""
_OTHER_WAY, _OTHER_START = 0.003, 0.15
"""The weight of a passage that comes from another PoA, and of one that only came to that PoA from another."""
_SMOOTHING = 0.7
"""A passage seen n times also gets so many times the root of n of the fleet's stays."""
_WAY_BACK = 0.1
"""What a passage counts as in the opposite direction."""
_LEAST_CHANCE, _ROUNDING = 0.001, 1e-6
_CAME, _BEFORE, _TO, _LINK = range(4)
_AT_ONCE = 64
MOST_FORESEEN = 64
FORESEEN = np.dtype(
    [("chance", "f8"), ("seconds", "f8"), ("poa", "i4"), ("came", "i4"), ("before", "i4"), ("parent", "i4")], align=True
)
"""A handover to `poa` in so many seconds, after the one in row `parent`."""


class Passages(NamedTuple):
    """The policy's memory. These names and types are part of the stored state."""

    trip: Ints
    trip_poas: Ints
    """By slot: the PoA, the one before, and the one before that."""
    trip_since: Floats
    passage_first: Ints
    """By PoA, a linked list. Passages are numbered from 1."""
    passage_ends: Ints
    passage_stays: Floats
    fleet_stays: Floats
    """By class: the stays that ended in it, and the seconds spent in it."""
    passage_totals: Floats
    """The passages in use, and the last time."""


class MainChain(NamedTuple):
    routes: Routes
    host: int
    slack: int
    least_chance: float
    """Of its vehicle's leaving its reach, for any standby to pay."""


def learn(problem: Problem, review: Review, last_slot: int) -> Passages:
    memory, observed, poas = problem.memory, review.observed, problem.poas(review.observed)
    slots, used = int(observed.max(initial=last_slot)) + 1, int(memory.get("passage_totals", [0])[0])
    known = observed < len(memory.get("trip", ()))
    moved = np.count_nonzero(memory["trip_poas"][3 * observed[known]] != poas[known]) if known.any() else 0
    passages = used + 2 * int(moved) + 1
    sizes = (slots, 1, "i8"), (slots, 3, "i4"), (slots, 1, "f8"), (len(problem.paths), 1, "i4"), (passages, 4, "i4")
    arrays: list[NDArray[Any]] = []
    for name, (rows, width, dtype) in zip(
        Passages._fields, (*sizes, (passages, _STAYS, "f4"), (2, _STAYS, "f8"), (2, 1, "f8")), strict=True
    ):
        table = with_room(memory.get(name, np.zeros(0, dtype)).reshape(-1, width), rows)
        memory[name] = table.reshape(-1)
        arrays.append(table if width > 1 else memory[name])
    _learn(tables := Passages(*arrays), observed, problem.ids(observed), poas, review.weights, problem.time)
    return tables


@kernel_part
def _stay_class(seconds: float) -> int:
    return min(_STAYS - 1, int(2 * math.log2(1 + max(0.0, seconds))))


@kernel
def _learn(tables: Passages, slots: Ints, ids: Ints, poas: Ints, weights: Floats, now: float) -> None:
    elapsed, tables.passage_totals[1] = max(0.0, now - tables.passage_totals[1]), now
    walkers = np.zeros(_AT_ONCE, np.int32)
    for chain, slot in enumerate(slots):
        if chain % _AT_ONCE == 0:
            _fetch_passages(tables, slots[chain : chain + _AT_ONCE], poas[chain : chain + _AT_ONCE], walkers)
        past, stay = tables.trip_poas[slot], now - tables.trip_since[slot]
        if tables.trip[slot] != ids[chain] or stay < 0:
            tables.trip[slot], tables.trip_since[slot] = ids[chain], now
            past[0], past[1], past[2] = poas[chain], NOWHERE, NOWHERE
            continue
        # Stays are seen at the windows' ends. One that ends in a window counts as ending in the middle of it.
        for kind in range(_stay_class(stay - elapsed), _stay_class(stay) + 1):
            end = stay if kind == _STAYS - 1 else min(stay, _EDGES[kind + 1])
            tables.fleet_stays[1, kind] += weights[chain] * max(0.0, end - max(stay - elapsed, _EDGES[kind]))
        if past[0] != poas[chain]:
            kind, stays = (
                _stay_class(stay - elapsed / 2),
                tables.passage_stays[_passage(tables, past[0], past[1], past[2], poas[chain])],
            )
            tables.fleet_stays[0, kind] += 1
            stays[kind] += 1
            if _sum(stays) > _MEMORY:
                for each in range(_STAYS):
                    stays[each] /= 2
            # Most roads carry traffic both ways, which is worth knowing until that has been seen.
            back = _passage(tables, past[0], poas[chain], NOWHERE, past[1]) if past[1] != NOWHERE else 0
            if back and _sum(tables.passage_stays[back]) < 1:
                tables.passage_stays[back, kind] += _WAY_BACK
            past[0], past[1], past[2], tables.trip_since[slot] = poas[chain], past[0], past[1], now
    if tables.fleet_stays[0].sum() > _FLEET_MEMORY:
        tables.fleet_stays[:] /= 2


@kernel_part
def _fetch_passages(tables: Passages, slots: Ints, poas: Ints, walkers: Ints) -> None:
    """Bring into the CPU's cache those of the PoAs that these vehicles have left. Lists that are walked side by side
    wait for memory at the same time.
    """
    for turn, slot in enumerate(slots):
        left = tables.trip_poas[slot, 0]
        walkers[turn] = tables.passage_first[left] * (left != poas[turn])
    goes_on, is_full = True, tables.passage_totals[0] >= _MOST_IN_ALL
    while goes_on:
        goes_on = False
        for turn in range(len(slots)):
            prefetch(tables.passage_stays, walkers[turn] * is_full)
            walkers[turn] = tables.passage_ends[walkers[turn], _LINK]
            goes_on |= walkers[turn] != 0


@kernel_part
def _passage(tables: Passages, poa: int, came: int, before: int, to: int) -> int:
    ends, number, count, least = tables.passage_ends, tables.passage_first[poa], 0, 0
    while number:
        if ends[number, _CAME] == came and ends[number, _BEFORE] == before and ends[number, _TO] == to:
            return int(number)
        number, count = ends[number, _LINK], count + 1
    if count >= _MOST_PASSAGES or (count and tables.passage_totals[0] >= _MOST_IN_ALL):
        number = tables.passage_first[poa]
        while number:
            if not least or _sum(tables.passage_stays[number]) <= _sum(tables.passage_stays[least]):
                least = number
            number = ends[number, _LINK]
    else:
        tables.passage_totals[0] += 1
        least = int(tables.passage_totals[0])
        ends[least, _LINK], tables.passage_first[poa] = tables.passage_first[poa], least
    ends[least, _CAME], ends[least, _BEFORE], ends[least, _TO], tables.passage_stays[least] = came, before, to, 0
    return least


@kernel_part
def _sum(stays: Floats) -> float:
    total = np.float32(0)
    for count in stays:
        total += count
    return float(total)


def fleet_shares(tables: Passages) -> Floats:
    """Of all stays, the share that ends in each class. Vehicles that still stand count too."""
    rate = tables.fleet_stays[0] / (tables.fleet_stays[1] + 1)
    lasting = np.exp(-np.r_[0, np.cumsum(rate * np.diff(_EDGES))])
    return np.append(-np.diff(lasting)[:-1], lasting[-2])


@kernel_part
def foresee(
    tables: Passages,
    shares: Floats,
    doubt: float,
    slot: int,
    forecasts: Records,
    times: tuple[float, float, float],
    main: MainChain,
    found: Records,
    scratch: Floats,
) -> int:
    """Fill `found` with the handovers that may come soon, and return their number. Row 0 is the present PoA.

    `times` are now, the seconds to look ahead, and the fewer seconds for which the vehicle's `forecasts` are taken.
    What was learnt covers the chance that they leave, and the way on from the last. `scratch` has three rows
    of `_STAYS`. The number is negative if the work was broken off, as the vehicle is too likely to stay served.
    """
    (now, within, notice), past, first = times, tables.trip_poas[slot], found[0]
    first["chance"], first["seconds"], first["parent"] = 1.0, 0.0, NOWHERE
    first["poa"], first["came"], first["before"] = past[0], past[1], past[2]
    count = 1
    for forecast in forecasts:
        first["chance"] = max(0.0, first["chance"] - forecast["chance"])
        if forecast["at"] - now <= notice and count < len(found):
            # Two that are too likely to be alternatives come one after the other.
            parent = count - 1 if found[count - 1]["chance"] + forecast["chance"] > 1 + _ROUNDING else 0
            new, last, count = found[count], found[parent], count + 1
            new["chance"], new["seconds"] = forecast["chance"], max(0.0, forecast["at"] - now)
            new["poa"], new["came"], new["before"], new["parent"] = forecast["poa"], last["poa"], last["came"], parent
    at, onward, may_leave = 0, count - (0 < len(forecasts) == count - 1), 1.0
    while at < count:
        if found[at]["chance"] > 0:
            age, begun = now - tables.trip_since[slot] if at == 0 else 0.0, count
            count = _follow(tables, shares, found, at, count, age, within, doubt, scratch)
            if main.least_chance and _is_served_up_to(main, found, at):
                may_leave -= found[at]["chance"]
                for onward_row in found[begun:count]:
                    may_leave += onward_row["chance"]
                if may_leave < main.least_chance:
                    return -count
        at = max(at + 1, onward)
    return count


@kernel_part
def _is_served_up_to(main: MainChain, found: Records, row: int) -> bool:
    while row and round_trip(main.routes, found[row]["poa"], main.host) <= main.slack:
        row = found[row]["parent"]
    return row == 0


@kernel_part
def _follow(
    tables: Passages,
    shares: Floats,
    found: Records,
    at: int,
    count: int,
    age: float,
    within: float,
    doubt: float,
    scratch: Floats,
) -> int:
    here, ends, begun = found[at], tables.passage_ends, count
    left = within - here["seconds"]
    # Of each class: the share that is still to come, the share that comes in time, and the seconds until it does.
    fleet_later = fleet_soon = fleet_wait = 0.0
    for kind in range(_STAYS):
        low, high = _EDGES[kind], _EDGES[kind + 1]
        start, end = max(low, age), min(high, age + left)
        scratch[0, kind] = 1.0 if kind == _STAYS - 1 else max(0.0, high - start) / (high - low)
        scratch[1, kind] = 0.0 if kind == _STAYS - 1 else max(0.0, end - start) / (high - low)
        scratch[2, kind] = scratch[1, kind] * ((start + end) / 2 - age)
        fleet_later += shares[kind] * scratch[0, kind]
        fleet_soon += shares[kind] * scratch[1, kind]
        fleet_wait += shares[kind] * scratch[2, kind]
    total, number = doubt * fleet_later, tables.passage_first[here["poa"]]
    while number:
        prefetch(ends, ends[number, _LINK])
        prefetch(tables.passage_stays, ends[number, _LINK])
        seen = later = soon = wait = 0.0
        for kind in range(_STAYS):
            stays = tables.passage_stays[number, kind]
            if stays:
                seen, later = seen + stays, later + stays * scratch[0, kind]
                soon, wait = soon + stays * scratch[1, kind], wait + stays * scratch[2, kind]
        weight = 1.0 if ends[number, _BEFORE] == here["before"] else _OTHER_START
        weight = weight if ends[number, _CAME] == here["came"] else _OTHER_WAY
        smooth = _SMOOTHING * math.sqrt(seen)
        weight *= seen / (seen + smooth)
        total += weight * (later + smooth * fleet_later)
        row = begun
        while row < count and found[row]["poa"] != ends[number, _TO]:
            row += 1
        if row == count < len(found):
            new, count = found[row], count + 1
            new["chance"], new["seconds"], new["poa"] = 0.0, 0.0, ends[number, _TO]
            prefetch(tables.passage_first, new["poa"])
            new["came"], new["before"], new["parent"] = here["poa"], here["came"], at
        if row < count:
            found[row]["chance"] += weight * (soon + smooth * fleet_soon)
            found[row]["seconds"] += weight * (wait + smooth * fleet_wait)
        number = ends[number, _LINK]
    kept = begun
    for row in range(begun, count):
        chance = here["chance"] * found[row]["chance"] / total if total > 0 else 0.0
        if chance >= _LEAST_CHANCE:
            seconds = here["seconds"] + found[row]["seconds"] / found[row]["chance"]
            first = tables.passage_first[found[row]["poa"]]
            prefetch(ends, first)
            prefetch(tables.passage_stays, first)
            found[kept] = found[row]
            found[kept]["chance"], found[kept]["seconds"], kept = chance, seconds, kept + 1
    return kept


def scratch_space() -> tuple[Records, Floats]:
    return np.zeros(MOST_FORESEEN, FORESEEN), np.zeros((3, _STAYS))
