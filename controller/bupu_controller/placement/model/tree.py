"""A region's datacenter tree as arrays. It knows nothing of chains."""

from functools import cached_property

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel_part
from bupu_controller.placement.model.transfers import Links
from bupu_schemas.region import Topology

NS_PER_MS = 1_000_000
"""Network delays are whole nanoseconds, so that a chain which meets its target with equality always does."""


class Tree:
    """Datacenters and PoAs are numbered. Step k of a PoA's path is the datacenter k links above it."""

    def __init__(self, topology: Topology) -> None:
        self.names = topology.names
        self.poa_names = topology.poa_names
        self.parent: Ints = np.array(topology.parent, np.int32)
        self.level: Ints = np.array(topology.level, np.int32)
        self.capacity: Ints = np.array(topology.capacity, np.int64)
        self.cpu_price: Floats = np.array(topology.cpu_price, np.float64)
        self.resources, self.links = topology.resources, Links.of(topology)
        self.levels = int(self.level[0]) + 1

        self.paths: Ints = np.full((len(self.poa_names), self.levels), NOWHERE, np.int32)
        self.paths[:, 0] = topology.poa_datacenter
        for step in range(1, self.levels):
            below = self.paths[:, step - 1]
            self.paths[:, step] = np.where(below == NOWHERE, NOWHERE, self.parent[below])
        self.paths.flags.writeable = False
        self.path_length: Ints = (self.paths != NOWHERE).sum(axis=1, dtype=np.int32)
        self.link_delay: Ints = np.rint(np.array(topology.link_delay_ms, np.float64) * NS_PER_MS).astype(np.int64)
        """One way, from each datacenter to its parent."""
        self.link_price: Floats = np.array(topology.bandwidth_price, np.float64)

        self.access: Ints = np.zeros(len(self.poa_names), np.int64)
        """The round trip from a vehicle to its PoA's datacenter."""
        alike = self._kinds_of_path()[self.paths[:, 0]]
        if topology.access_rtt_ms:
            self.access[:] = np.rint(np.array(topology.access_rtt_ms, np.float64) * NS_PER_MS)
            alike = alike * len(alike) + np.unique(self.access, return_inverse=True)[1]
        _, examples, kinds = np.unique(alike, return_index=True, return_inverse=True)
        self.kind: Ints = kinds.astype(np.int32)
        """By PoA: its row in the next two. Paths whose links are alike share one, so these stay in the CPU's cache."""
        links, reaches = self.paths[examples, :-1], self.paths[examples, 1:] != NOWHERE
        self.delay: Ints = np.pad((2 * self.link_delay[links] * reaches).cumsum(axis=1), ((0, 0), (1, 0)))
        """Round trip from a vehicle at a PoA to each step of its path, in ns. Past the root it stays the same."""
        self.delay += self.access[examples, None]
        self.bandwidth_price: Floats = np.pad((self.link_price[links] * reaches).cumsum(axis=1), ((0, 0), (1, 0)))
        """Of one bandwidth unit over all links from a PoA to each step."""

    def _kinds_of_path(self) -> Ints:
        """By datacenter. Two have the same number only if their links up to the root are alike."""
        kinds, count = np.zeros(len(self.parent), np.int64), 1
        for level in range(self.levels - 2, -1, -1):
            own = np.flatnonzero(self.level == level)
            alike = np.zeros(len(own), np.int64)
            for column in (kinds[self.parent[own]], self.link_delay[own], self.link_price[own]):
                if (column != column[0]).any():
                    alike = np.unique(
                        alike * len(own) + np.unique(column, return_inverse=True)[1], return_inverse=True
                    )[1]
            kinds[own], count = count + alike, count + int(alike.max()) + 1
        return kinds

    @cached_property
    def poa_ranks(self) -> Ints:
        """Each PoA's place in an order that keeps a subtree's PoAs of one depth side by side."""
        return np.argsort(np.argsort(self.paths[:, 0], kind="stable")).astype(np.int32)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}


@kernel_part
def step_of(paths: Ints, poa: int, datacenter: int) -> int:
    """Where the datacenter is on the PoA's path, or NOWHERE."""
    if datacenter != NOWHERE:
        for step in range(paths.shape[1]):
            if paths[poa, step] == datacenter:
                return step
    return NOWHERE
