"""The cheapest sequence of displacements: a shortest path over datacenters, where an edge moves one resident chain.

It is A*. The estimate at a full datacenter is its price: what it last cost to make room there.
"""

import heapq
from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel, kernel_part, lean_kernel
from bupu_controller.placement.model.chains import NEVER_FITS
from bupu_controller.placement.model.resources import has_resources
from bupu_controller.placement.plus.assignment import Assignment, assign, fits, unassign
from bupu_controller.placement.policy import MoveLimits

NO_WAY = 1e30
"""The price of a datacenter from which no way to free room is known."""
_SWEEPS = 4
_WIDEST_SEARCH = 8
"""Datacenters that a search opens, unless it has found no way at all yet."""
_TOLERANCE = 1e-9
_BUDGET, _WORK, _SEARCH = range(3)

_LABEL = np.dtype(
    [
        ("cost", "f8"),
        ("search", "i4"),  # the label counts in this search only
        ("chain", "i4"),  # that wants in
        ("option", "i4"),
        ("came_from", "i4"),  # the datacenter that it leaves
        ("moves", "i4"),  # optional ones on the way here
        ("opened", "i4"),  # the search that last looked at its residents
        ("hopeless", "i4"),  # a full search has failed to make room for so many units; 0 if none has
    ],
    align=True,
)


class Search(NamedTuple):
    labels: Records
    price: Floats
    counters: Ints
    """Optional moves left, residents that may still be looked at, and searches made."""
    move_penalty: float
    """Added for each necessary move of a chain from home, when operators have limited moves."""
    moves_into: Ints
    """By datacenter: the optional moves that it may yet take."""

    @classmethod
    def on(cls, assignment: Assignment, limits: MoveLimits, work: int, move_penalty: float) -> "Search":
        size = len(assignment.residual)
        return cls(
            np.zeros(size, _LABEL), np.zeros(size), np.array([limits.in_all, work, 0]), move_penalty, limits.into.copy()
        )

    def allow_optional_moves(self, count: int) -> None:
        self.counters[_BUDGET] = count

    def forget_failures(self) -> None:
        self.labels["hopeless"] = 0


@lean_kernel
def set_prices(assignment: Assignment, search: Search) -> None:
    """A few rounds of Bellman-Ford, from the free room backwards."""
    price, datacenter, needs = search.price, assignment.datacenter, assignment.needs
    value, residual, amounts, free = assignment.value, assignment.residual, assignment.amounts, assignment.free
    for each in range(len(price)):
        price[each] = NO_WAY
    for _ in range(_SWEEPS):
        settled = True
        for chain in range(len(assignment.option)):
            here = assignment.option[chain]
            if here == NOWHERE:
                continue
            least = NO_WAY
            for option in range(assignment.number[chain]):
                if option != here:
                    there = datacenter[chain, option]
                    has_room = residual[there] >= needs[chain, option] and has_resources(amounts, chain, free, there)
                    least = min(least, value[chain, option] + (0.0 if has_room else price[there]))
            if least - value[chain, here] < price[datacenter[chain, here]]:
                price[datacenter[chain, here]], settled = least - value[chain, here], False
        if settled:
            break


@kernel
def place_all(assignment: Assignment, search: Search, chains: Ints) -> None:
    for chain in chains:
        stuck = True
        for option in range(assignment.number[chain]):
            stuck = stuck and not fits(assignment, chain, option)
        _insert(assignment, search, chain, np.inf, np.bool_(stuck), np.bool_(False))  # constants would compile it anew


@kernel_part
def _gain(assignment: Assignment, search: Search, chain: int) -> float:
    """What moving the chain promises to save, at present prices."""
    here, least = assignment.option[chain], np.inf
    if here == NOWHERE or (here == assignment.home[chain] and not assignment.may_move[chain]):
        return 0.0
    for option in range(assignment.number[chain]):
        if option != here:
            least = min(
                least,
                assignment.value[chain, option]
                + (0.0 if fits(assignment, chain, option) else search.price[assignment.datacenter[chain, option]]),
            )
    return float(assignment.value[chain, here] - least)


@lean_kernel
def _note_gains(assignment: Assignment, search: Search, gains: Floats) -> None:
    for chain in range(len(gains)):
        gains[chain] = _gain(assignment, search, chain)


def gains_of(assignment: Assignment, search: Search) -> Floats:
    _note_gains(assignment, search, gains := np.empty(len(assignment.option)))
    return gains


def improve(assignment: Assignment, search: Search) -> None:
    """Place anew each chain that promises a saving, the most promising first."""
    gains = gains_of(assignment, search)
    promising = np.flatnonzero(gains > 0)
    _take_gains(assignment, search, promising[np.argsort(-gains[promising], kind="stable")])


@kernel
def _take_gains(assignment: Assignment, search: Search, chains: Ints) -> None:
    for chain in chains:
        if search.counters[_WORK] <= 0:
            break
        if _gain(assignment, search, chain) > 0:
            _reinsert(assignment, search, chain)


@kernel
def undo_moves(assignment: Assignment, search: Search, chains: Ints) -> None:
    """After a reshuffle: straight home where there is room, then through exchanges of places."""
    moved = True
    while moved:
        moved = False
        for chain in chains:
            home = assignment.home[chain]
            if home != NOWHERE and home != assignment.option[chain] and fits(assignment, chain, home):
                unassign(assignment, chain)
                assign(assignment, chain, home)
                moved = True
    # Prices know nothing of the room that the chain itself leaves, which is where an exchange ends.
    search.price[:] = 0
    for chain in chains:
        if assignment.home[chain] != NOWHERE and assignment.home[chain] != assignment.option[chain]:
            _reinsert(assignment, search, chain)


@kernel
def _reinsert(assignment: Assignment, search: Search, chain: int) -> None:
    here = assignment.option[chain]
    if search.counters[_WORK] > 0 and (here != assignment.home[chain] or search.counters[_BUDGET] > 0):
        unassign(assignment, chain)
        limit = assignment.value[chain, here] - _TOLERANCE * abs(assignment.value[chain, here])
        if not _insert(assignment, search, chain, limit, np.bool_(False), np.bool_(here == assignment.home[chain])):
            assign(assignment, chain, here)


@kernel
def _insert(
    assignment: Assignment, search: Search, newcomer: int, limit: float, necessary: np.bool_, leaves_home: np.bool_
) -> bool:
    """Place the chain along the cheapest path that is found, if that costs less than `limit`."""
    chain, option, source = _cheapest_path(assignment, search, newcomer, limit, necessary, leaves_home)
    if chain == NOWHERE:
        return False
    while True:  # from the free room backwards
        if leaves_home if source == NOWHERE else assignment.option[chain] == assignment.home[chain]:
            assignment.optional[chain] = not necessary
            search.counters[_BUDGET] -= not necessary
        search.moves_into[assignment.datacenter[chain, option]] -= assignment.optional[chain]
        unassign(assignment, chain)
        assign(assignment, chain, option)
        if source == NOWHERE:
            return True
        label = search.labels[source]
        chain, option, source = label["chain"], label["option"], label["came_from"]


@kernel
def _cheapest_path(
    assignment: Assignment, search: Search, newcomer: int, limit: float, necessary: np.bool_, leaves_home: np.bool_
) -> tuple[int, int, int]:
    """The last move, into free room: its chain, option and source. The labels lead back from there."""
    labels, price, counters, move_penalty, moves_into = search
    datacenter, units, value, options, home, needs, may_move, standing, optional, residual = assignment[:10]
    first, following, amounts, free = assignment.first, assignment.following, assignment.amounts, assignment.free
    counters[_SEARCH] += 1
    number, best, last = counters[_SEARCH], limit, (NOWHERE, NOWHERE, NOWHERE)
    frontier = [(-np.inf, NOWHERE)]
    opened = frontier[:0]
    while frontier and frontier[0][0] < best:
        here = heapq.heappop(frontier)[1]
        chain, so_far, moves_so_far, lacking = newcomer, 0.0, int(leaves_home), 0
        if here != NOWHERE:
            label = labels[here]
            if label["opened"] == number:
                continue
            if counters[_WORK] <= 0 or (len(opened) >= _WIDEST_SEARCH and best < np.inf):
                break
            label["opened"] = number
            opened.append((label["cost"], here))
            chain, so_far, moves_so_far = first[here], label["cost"], label["moves"]
            lacking = needs[label["chain"], label["option"]] - residual[here]

        while chain != NOWHERE:  # the newcomer, or each resident that could give way
            at, cost, moves, allowed = standing[chain], so_far, moves_so_far, True
            is_optional = leaves_home or optional[chain]
            if here != NOWHERE:
                is_optional = not necessary if at == home[chain] else optional[chain]
                counters[_WORK] -= 1
                cost, allowed = cost - value[chain, at], units[chain, at] >= lacking
                for resource in range(amounts.shape[1]):
                    asked = amounts[labels[here]["chain"], resource]
                    allowed = allowed and asked <= max(0, free[here, resource] + amounts[chain, resource])
                if at == home[chain] and necessary:
                    cost += move_penalty if may_move[chain] else 2 * move_penalty
                elif at == home[chain]:
                    moves += 1
                    allowed = allowed and may_move[chain] and moves <= counters[_BUDGET]
            for option in range(options[chain] if allowed else 0):
                there, total = datacenter[chain, option], cost + value[chain, option]
                if units[chain, option] == NEVER_FITS or (
                    is_optional and moves_into[there] <= 0 and option != home[chain]
                ):
                    continue
                if residual[there] >= needs[chain, option] and has_resources(amounts, chain, free, there):
                    if total < best and not _passes(labels, here, there):
                        best, last = total, (chain, option, here)
                elif total + price[there] < best:
                    label = labels[there]
                    better = label["search"] != number or (total < label["cost"] and label["opened"] != number)
                    if better and not 0 < label["hopeless"] <= needs[chain, option]:
                        label["search"], label["cost"], label["moves"] = number, total, moves
                        label["chain"], label["option"], label["came_from"] = chain, option, here
                        heapq.heappush(frontier, (total + price[there], np.int64(there)))  # type: ignore[misc]
            chain = NOWHERE if here == NOWHERE else following[chain]

    for cost, here in opened:  # what the search has shown, for the next one
        if best < np.inf:
            price[here] = max(price[here], best - cost)
        elif not _holds_resources(amounts, labels[here]["chain"]):  # or CPU may not be what is lacking
            labels[here]["hopeless"] = needs[labels[here]["chain"], labels[here]["option"]]
    return last


@kernel_part
def _passes(labels: Records, here: int, datacenter: int) -> bool:
    """Whether the path to `here` runs through the datacenter, whose room is then already spoken for."""
    while here != NOWHERE and here != datacenter:
        here = labels[here]["came_from"]
    return here != NOWHERE


@kernel_part
def _holds_resources(amounts: Ints, chain: int) -> bool:
    total = 0
    for resource in range(amounts.shape[1]):
        total += amounts[chain, resource]
    return total > 0
