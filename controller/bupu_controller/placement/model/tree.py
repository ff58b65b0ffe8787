"""A region's datacenter tree as arrays. It knows nothing of chains."""

from functools import cached_property

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, lean_kernel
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
        self.levels = int(self.level[0]) + 1

        shape = len(self.poa_names), self.levels
        self.paths: Ints = np.full(shape, NOWHERE, np.int32)
        self.delay: Ints = np.zeros(shape, np.int64)
        """Round trip from a PoA to each step of its path, in ns."""
        self.bandwidth_price: Floats = np.zeros(shape)
        """Of one bandwidth unit over all links from a PoA to each step."""
        self.link_delay: Ints = np.rint(np.array(topology.link_delay_ms, np.float64) * NS_PER_MS).astype(np.int64)
        """One way, from each datacenter to its parent."""
        self.link_price: Floats = np.array(topology.bandwidth_price, np.float64)
        self.paths[:, 0] = topology.poa_datacenter
        for step in range(1, self.levels):
            below = self.paths[:, step - 1]
            self.paths[:, step] = np.where(below == NOWHERE, NOWHERE, self.parent[below])
            self.delay[:, step] = self.delay[:, step - 1] + 2 * self.link_delay[below]
            self.bandwidth_price[:, step] = self.bandwidth_price[:, step - 1] + self.link_price[below]
        self.paths.flags.writeable = False
        self.path_length: Ints = (self.paths != NOWHERE).sum(axis=1, dtype=np.int32)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}


@lean_kernel
def step_of(paths: Ints, poa: int, datacenter: int) -> int:
    """Where the datacenter is on the PoA's path, or NOWHERE."""
    if datacenter != NOWHERE:
        for step in range(paths.shape[1]):
            if paths[poa, step] == datacenter:
                return step
    return NOWHERE
