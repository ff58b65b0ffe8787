"""What it takes to size and price a chain on any datacenter, and to find a cheap one without looking at all."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel, kernel_part
from bupu_controller.placement.model.demands import Demands, find_minimal_cpu
from bupu_controller.placement.model.routes import TOO_FAR, Routes, round_trip, route_price
from bupu_controller.placement.model.transfers import Links
from bupu_controller.placement.model.tree import Tree


class Subtrees(NamedTuple):
    below: Ints
    """For each datacenter in turn, those below it: the cheapest for a typical chain that comes from above first."""
    first: Ints
    """Where each datacenter's part of `below` begins, and the last one's end."""
    farthest: Ints
    nearest: Ints
    """The longest round trip to each datacenter from a PoA below it, and the shortest from any PoA."""

    @classmethod
    def of(cls, tree: Tree, routes: Routes, demands: Demands) -> "Subtrees":
        nominal = demands.table[: len(demands.services)]
        units = demands.minimal_cpu["units"][nominal["first"][nominal["first"] < nominal["end"]]]
        cost = tree.cpu_price * (units.mean() if len(units) else 1) + routes.price_to_root * nominal["traffic"].mean()
        below = np.argsort(cost, kind="stable") if routes.detours else np.zeros(0, np.int64)
        rank, above, pairs = np.arange(len(below)), tree.parent[below], [np.zeros(0, np.int64)]
        while len(rank := rank[above != NOWHERE]):
            above = above[above != NOWHERE]
            pairs.append(above.astype(np.int64) * len(cost) + rank)
            above = tree.parent[above]
        owners, ranks = np.divmod(np.sort(np.concatenate(pairs)), len(cost))
        farthest, on_path = np.zeros(len(cost), np.int64), tree.paths != NOWHERE
        nearest, steps = np.full(len(cost), TOO_FAR), (tree.paths[on_path], tree.delay[tree.kind][on_path])
        np.maximum.at(farthest, *steps)
        np.minimum.at(nearest, *steps)
        for level in range(tree.levels - 2, -1, -1) if routes.detours else ():
            own = np.flatnonzero(tree.level == level)
            nearest[own] = np.minimum(nearest[own], nearest[tree.parent[own]] + 2 * tree.link_delay[own])
        first = np.searchsorted(owners, np.arange(len(cost) + 1))
        return cls(below[ranks].astype(np.int32), first, farthest, nearest)


class Sizing(NamedTuple):
    """For some chains."""

    routes: Routes
    subtrees: Subtrees
    cpu_price: Floats
    minimal_cpu: Records
    needs: Records
    """Each chain's demand."""
    units: Ints
    """Its units where it can stay."""
    links: Links
    amounts: Ints
    """By service: its resources."""


@kernel_part
def allocation(sizing: Sizing, chain: int, poa: int, datacenter: int) -> int:
    """The row in `minimal_cpu` with which the chain would meet its target there from this PoA, or NOWHERE."""
    need = sizing.needs[chain]
    return find_minimal_cpu(sizing.minimal_cpu, need["first"], need["end"], round_trip(sizing.routes, poa, datacenter))


@kernel_part
def least_units(sizing: Sizing, chain: int, poa: int, datacenter: int) -> int:
    minimal = allocation(sizing, chain, poa, datacenter)
    return NOWHERE if minimal == NOWHERE else int(sizing.minimal_cpu[minimal]["units"])


@kernel
def running_on(sizing: Sizing, chain: int, poa: int, datacenters: Ints) -> tuple[Ints, Floats]:
    """The chain's least units on each, or NOWHERE, and its cost a second there."""
    units, costs = np.empty(len(datacenters), np.int64), np.empty(len(datacenters))
    for turn, datacenter in enumerate(datacenters):
        units[turn] = least_units(sizing, chain, poa, datacenter)
        traffic = sizing.needs[chain]["traffic"] * route_price(sizing.routes, poa, datacenter)
        costs[turn] = units[turn] * sizing.cpu_price[datacenter] + traffic
    return units, costs
