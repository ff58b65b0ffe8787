"""Give each PoA its home, and pour the vehicles into the seats that there are."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, kernel
from bupu_controller.placement.model.routes import Routes

_INERTIA = 0.8
"""A datacenter that has an instance counts as so much cheaper, so that homes do not come and go."""


class Below(NamedTuple):
    """By datacenter, of the vehicles that it could serve."""

    riders: Ints
    direct: Ints
    """Those at its own PoAs."""
    onward: Ints
    """Those that its parent could serve too."""
    route_price: Floats
    """Of a bandwidth unit for each."""

    @classmethod
    def of(cls, routes: Routes, steps: Ints, riders: Ints) -> "Below":
        return cls(*_add_up(routes, steps, riders))


class Poured(NamedTuple):
    """What is left when each vehicle has taken the lowest seat up to its home."""

    free: Ints
    """By datacenter."""
    passing: Ints
    """By datacenter: the vehicles that it could have served, and that went on."""
    short: Ints
    """For each of the PoAs: those that found no seat."""


@kernel
def _add_up(routes: Routes, steps: Ints, riders: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    counts, prices = np.zeros((3, len(routes.parent)), np.int64), np.zeros(len(routes.parent))
    for poa, count in enumerate(riders):
        for step in range(steps[poa] if count else 0):
            datacenter = routes.paths[poa, step]
            counts[0, datacenter] += count
            counts[1, datacenter] += count * (step == 0)
            counts[2, datacenter] += count * (step + 1 < steps[poa])
            prices[datacenter] += count * routes.bandwidth_price[routes.kind[poa], step]
    return counts[0], counts[1], counts[2], prices


@kernel
def find_homes(routes: Routes, steps: Ints, below: Below, costs: Floats, has_seats: Bools, has_room: Bools) -> Ints:
    """By PoA: the highest usable datacenter that serves its vehicles for no more than those below it would.

    `costs` are of serving all that each can. Where none is usable, it is the highest that meets the target.
    """
    is_home, lower = np.zeros(len(costs), np.bool_), np.zeros(len(costs))
    for datacenter in range(len(costs) - 1, -1, -1):
        own = costs[datacenter] * (_INERTIA if has_seats[datacenter] else 1)
        best = np.inf if below.direct[datacenter] else lower[datacenter]
        if (has_seats[datacenter] or has_room[datacenter]) and (own <= best or not below.riders[datacenter]):
            is_home[datacenter], best = True, costs[datacenter]
        if below.onward[datacenter]:
            lower[routes.parent[datacenter]] += best * below.onward[datacenter] / below.riders[datacenter]
    homes = np.full(len(steps), NOWHERE)
    for poa, reach in enumerate(steps):
        for step in range(reach):
            if is_home[routes.paths[poa, step]]:
                homes[poa] = routes.paths[poa, step]
        if reach and homes[poa] == NOWHERE:
            homes[poa] = routes.paths[poa, reach - 1]
    return homes


@kernel
def find_zones(paths: Ints, homes: Ints, datacenters: int) -> Ints:
    """By datacenter: the nearest home at or above it, of a PoA that it lies on the way from. Or NOWHERE."""
    zones = np.full(datacenters, NOWHERE)
    for poa, home in enumerate(homes):
        for datacenter in paths[poa]:
            if home == NOWHERE or datacenter < home:  # a parent has a lower number
                break
            zones[datacenter] = max(zones[datacenter], home)
    return zones


@kernel
def pour(paths: Ints, poas: Ints, homes: Ints, riders: Ints, seats: Ints, kept: Ints) -> Poured:
    """In the order of these PoAs. A vehicle that can go on leaves the `kept` seats alone."""
    free, passing, short = seats.copy(), np.zeros_like(seats), np.zeros(len(poas), np.int64)
    for turn, poa in enumerate(poas):
        left = riders[poa]
        for datacenter in paths[poa]:
            is_home = datacenter == homes[poa]
            taken = min(left, max(0, free[datacenter] - (0 if is_home else kept[datacenter])))
            free[datacenter] -= taken
            left -= taken
            if is_home or not left:
                break
            passing[datacenter] += left
        short[turn] = left
    return Poured(free, passing, short)
