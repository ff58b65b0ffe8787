"""Where a shared service's instances can run, whatever the room."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints
from bupu_controller.placement.model.chains import tabulate
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.tree import Tree


class Reach(NamedTuple):
    steps: Ints
    """By PoA: how many of its path meet the target. The others are by datacenter."""
    anchor: Ints
    """The farthest PoA that it can serve, or NOWHERE. An instance is sized for that one."""
    units: Ints
    cost: Floats
    """Of an instance, for a second."""
    is_last: Bools
    """Whether it is the highest that some PoA can use."""

    @classmethod
    def of(cls, tree: Tree, demands: Demands, service: int) -> "Reach":
        poas, size = np.arange(len(tree.paths), dtype=np.int32), len(tree.names)
        same, nowhere = np.full_like(poas, service), np.full_like(poas, NOWHERE)
        chains = tabulate(tree, demands, poas.astype(np.int64), poas, same, nowhere, (poas, poas), 1.0)
        rows, steps = np.nonzero(chains.units)
        order = np.argsort(tree.delay[tree.kind[rows], steps], kind="stable")
        rows, steps = rows[order], steps[order]
        anchor, units, is_last = np.full(size, NOWHERE), np.zeros(size, np.int64), np.zeros(size, np.bool_)
        anchor[chains.path[rows, steps]], units[chains.path[rows, steps]] = rows, chains.units[rows, steps]
        is_last[chains.path[poas, chains.reach - 1][chains.reach > 0]] = True
        return cls(chains.reach, anchor, units, units * tree.cpu_price, is_last)
