"""Routes from a PoA to any datacenter: up to the fork, their lowest common ancestor, and down again."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, distinct, kernel_part
from bupu_controller.native.prefetch import prefetch
from bupu_controller.placement.model.tree import Tree, step_of

TOO_FAR = 1 << 62
"""The round trip to a datacenter off the path, where detours are not allowed."""
MOST_ROUND_TRIPS = 2000


class Routes(NamedTuple):
    paths: Ints
    path_length: Ints
    kind: Ints
    delay: Ints
    bandwidth_price: Floats
    """These five are the tree's. The next four are by datacenter."""
    parent: Ints
    depth: Ints
    delay_to_root: Ints
    price_to_root: Floats
    detours: bool

    @classmethod
    def of(cls, tree: Tree, *, detours: bool) -> "Routes":
        size = len(tree.names)
        depth, delay, price = np.zeros(size, np.int32), np.zeros(size, np.int64), np.zeros(size)
        for level in range(tree.levels - 1, -1, -1):
            own = np.flatnonzero((tree.level == level) & (tree.parent != NOWHERE))
            above = tree.parent[own]
            depth[own], delay[own] = depth[above] + 1, delay[above] + 2 * tree.link_delay[own]
            price[own] = price[above] + tree.link_price[own]
        by_step = tree.paths, tree.path_length, tree.kind, tree.delay, tree.bandwidth_price
        return cls(*by_step, tree.parent, depth, delay, price, detours)

    def round_trips(self) -> Ints:
        """All that a chain may be sized for. Detours on a very uneven tree are rounded up to a few thousand values."""
        on_paths = distinct(self.delay.ravel())
        if not self.detours:
            return on_paths
        down, below, above = [np.zeros(1, np.int64)], np.arange(len(self.parent)), self.parent
        while len(below := below[above != NOWHERE]):
            above = above[above != NOWHERE]
            down.append(distinct(self.delay_to_root[below] - self.delay_to_root[above]))
            above = self.parent[above]
        downs = distinct(*down)
        if len(on_paths) * len(downs) <= MOST_ROUND_TRIPS**2:
            sums = distinct(np.add.outer(on_paths, downs).ravel())
            if len(sums) <= MOST_ROUND_TRIPS:
                return sums
        return distinct(
            on_paths, np.ceil(np.linspace(0, on_paths[-1] + downs[-1] + 1, MOST_ROUND_TRIPS)).astype(np.int64)
        )


@kernel_part
def prefetch_routes(routes: Routes, poa: int) -> None:
    prefetch(routes.paths, poa)
    prefetch(routes.kind, poa)


@kernel_part
def fork_step(routes: Routes, poa: int, datacenter: int) -> int:
    """The fork's step on the PoA's path."""
    step = routes.path_length[poa] - 1 - routes.depth[datacenter]
    while step < 0 or routes.paths[poa, step] != datacenter:
        step, datacenter = step + 1, routes.parent[datacenter]
    return int(step)


@kernel_part
def round_trip(routes: Routes, poa: int, datacenter: int) -> int:
    """A datacenter on the path needs only the PoA's rows, which on a large tree saves several cache misses."""
    step = step_of(routes.paths, poa, datacenter)
    if step != NOWHERE:
        return int(routes.delay[routes.kind[poa], step])
    if not routes.detours:
        return TOO_FAR
    step = fork_step(routes, poa, datacenter)
    down = routes.delay_to_root[datacenter] - routes.delay_to_root[routes.paths[poa, step]]
    return int(routes.delay[routes.kind[poa], step] + down)


@kernel_part
def route_price(routes: Routes, poa: int, datacenter: int) -> float:
    """Of one bandwidth unit."""
    step = step_of(routes.paths, poa, datacenter)
    if step != NOWHERE:
        return float(routes.bandwidth_price[routes.kind[poa], step])
    step = fork_step(routes, poa, datacenter)
    down = routes.price_to_root[datacenter] - routes.price_to_root[routes.paths[poa, step]]
    return float(routes.bandwidth_price[routes.kind[poa], step] + down)


@kernel_part
def is_detour(routes: Routes, poa: int, datacenter: int) -> bool:
    return step_of(routes.paths, poa, datacenter) == NOWHERE
