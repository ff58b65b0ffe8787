"""A migration's route: its state goes up the tree to where source and target meet, and down again."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel, kernel_part
from bupu_schemas.region import Topology

_MB_A_GB, _MBIT_A_MB = 1000, 8


class Links(NamedTuple):
    """By datacenter: its link to its parent, which has a lower number."""

    parent: Ints
    price: Floats
    seconds: Floats
    """These two are for a megabyte."""

    @classmethod
    def of(cls, topology: Topology) -> "Links":
        price, speed = np.zeros((2, len(topology.names)))
        price[:], speed[:] = topology.link_price_per_gb or 0, topology.link_mbit_per_s or 0
        seconds = np.divide(_MBIT_A_MB, speed, out=np.zeros_like(speed), where=speed > 0)
        return cls(np.array(topology.parent, np.int32), price / _MB_A_GB, seconds)

    def carry(self, sources: Ints, targets: Ints, megabytes: Floats) -> tuple[Floats, Floats]:
        """The cost (the paper's chi) and the seconds of each. Both are 0 where either end is NOWHERE."""
        if not megabytes.any():
            return np.zeros(len(sources)), np.zeros(len(sources))
        prices, seconds = _transfers(self, sources.astype(np.int64), targets.astype(np.int64))
        return prices * megabytes, seconds * megabytes


@kernel_part
def transfer(links: Links, source: int, target: int) -> tuple[float, float]:
    """A megabyte's price on all links between the two, and its seconds on the slowest."""
    price = seconds = 0.0
    low, high = np.int64(min(source, target)), np.int64(max(source, target))
    while low != high and low != NOWHERE:
        price, seconds, above = price + links.price[high], max(seconds, links.seconds[high]), links.parent[high]
        low, high = min(low, np.int64(above)), max(low, np.int64(above))
    return price, seconds


@kernel
def _transfers(links: Links, sources: Ints, targets: Ints) -> tuple[Floats, Floats]:
    prices, seconds = np.empty(len(sources)), np.empty(len(sources))
    for move in range(len(sources)):
        prices[move], seconds[move] = transfer(links, sources[move], targets[move])
    return prices, seconds
