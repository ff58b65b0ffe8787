"""From which PoAs a lone chain of a service could be served, and what the others lack. It ignores all other chains."""

import numpy as np

from bupu_controller.native.arrays import Bools, Ints
from bupu_controller.placement.augmentation import augmented
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.routes import TOO_FAR, Routes
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.region import Region


class Reach:
    """Round trips are in ns. A datacenter's slack is the longest at which it could serve the chain, or -1."""

    def __init__(self, region: Region) -> None:
        self.tree = tree = Tree(region.topology)
        self.detours = region.control.routing == "any" and region.control.policy == "bupu-plus"
        """Under the other policies a chain may stay off its path, but never starts there."""
        self._demands = Demands(tree, region.services, Routes.of(tree, detours=self.detours).round_trips())
        self._capacity = augmented(tree.capacity, region.control.max_augmentation)
        self._below_the_root = [np.flatnonzero(tree.level == level) for level in range(tree.levels - 1)]
        at_poas = np.full(len(tree.names), TOO_FAR)
        np.minimum.at(at_poas, tree.paths[:, 0], tree.access)
        self.nearest_poa = self._spread(at_poas, down=self.detours)
        """The round trip from it, by datacenter."""

    def sizes(self, service: int) -> tuple[Ints, Ints]:
        """The units and the slack of its minimal allocations. Both rise."""
        demand = self._demands.table[service]
        rows = self._demands.minimal_cpu[demand["first"] : demand["end"]]
        return rows["units"], rows["slack"]

    def slacks(self, service: int) -> tuple[Ints, dict[str, Ints]]:
        """By datacenter: if it had plenty of everything, and if it had only what it has of each thing by itself."""
        (units, slack), resources = self.sizes(service), self._demands.resources
        slack = np.append(-1, slack)
        by_need = {"cpu": slack[np.searchsorted(units, self._capacity, side="right")]}
        for column in np.flatnonzero(resources.amounts[service]).tolist():
            has_enough = resources.stock[:, column] >= resources.amounts[service, column]
            by_need[resources.names[column]] = np.where(has_enough, slack[-1], -1)
        return np.full(len(self._capacity), slack[-1]), by_need

    def poas_within(self, slacks: Ints) -> Bools:
        """Those that have a datacenter within that datacenter's slack."""
        missed_by = self._spread(-slacks, up=self.detours)
        return np.asarray(missed_by[self.tree.paths[:, 0]] + self.tree.access <= 0)

    def _spread(self, values: Ints, *, up: bool = True, down: bool = True) -> Ints:
        """For each datacenter, the least of any one's value plus the round trip from there, going up and then down."""
        least, parent, link = values.astype(np.int64), self.tree.parent, 2 * self.tree.link_delay
        for own in self._below_the_root * up:
            np.minimum.at(least, parent[own], least[own] + link[own])
        for own in self._below_the_root[::-1] * down:
            least[own] = np.minimum(least[own], least[parent[own]] + link[own])
        return least
