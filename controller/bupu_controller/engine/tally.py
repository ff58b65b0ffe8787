"""What the commands so far add up to, kept up so that no report has to visit every chain."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel
from bupu_controller.placement.model.tree import Tree


class Tally:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self.seq = self.detours = 0
        self.chains_by_level: Ints = np.zeros(tree.levels, np.int64)
        self.used_by_level: Ints = np.zeros(tree.levels, np.int64)
        self.cpu_cost = self.bandwidth_cost = 0.0
        """Each for a second."""

    def add(self, commands: Records, more_bandwidth_cost: float, more_detours: int) -> None:
        tree = self._tree
        self.cpu_cost += _add(commands, tree.level, tree.cpu_price, self.chains_by_level, self.used_by_level)
        self.bandwidth_cost += more_bandwidth_cost
        self.detours += more_detours
        if not self.chains_by_level.any():
            self.cpu_cost = self.bandwidth_cost = 0.0  # whatever rounding has left


@kernel
def _add(commands: Records, level: Ints, cpu_price: Floats, chains_by_level: Ints, used_by_level: Ints) -> float:
    """Returns the change in CPU cost a second."""
    cost = 0.0
    for command in commands:
        for datacenter, units, sign in (
            (command["source"], command["freed"], -1),
            (command["target"], command["taken"], 1),
        ):
            if datacenter != NOWHERE:
                chains_by_level[level[datacenter]] += sign * (command["standby_for"] == 0)
                used_by_level[level[datacenter]] += sign * units
                cost += sign * units * cpu_price[datacenter]
    return cost
