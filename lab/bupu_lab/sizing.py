"""A leaf CPU that suits a trace, found in one pass. `bupu study capacity` finds the very least, and takes longer."""

import math
from collections.abc import Iterable

import numpy as np

from bupu_controller.native.arrays import NOWHERE
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.model.chains import tabulate
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.tree import Tree
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, Handover, Leave
from bupu_schemas.region import Region

_HEADROOM, _GROWTH = 1.3, 1.05
_CHANGED_SHARE = 0.1
"""Of the fleet, between two looks at it."""


def suitable_leaf_cpu(region: Region, steps: Iterable[Step]) -> int:
    """What bottom-up needs at the busiest moment that we look at, with headroom. Level l has l + 1 times as much."""
    tree = Tree(region.topology)
    demands, leaf_cpu, changes = Demands(tree, region.services), max(s.cpu_limit for s in region.services), 0
    poas = {name: number for number, name in enumerate(tree.poa_names)}
    services = {service.name: number for number, service in enumerate(region.services)}
    poa_of: dict[str, int] = {}
    service_of: dict[str, int] = {}

    def needed(leaf_cpu: int) -> int:
        poa, demand = (np.fromiter(column.values(), np.int32, len(column)) for column in (poa_of, service_of))
        chains = tabulate(tree, demands, poa, poa, demand, poa, (poa, poa), 1)
        while (bottom_up(chains, (tree.level.astype(np.int64) + 1) * leaf_cpu) == NOWHERE)[chains.reach > 0].any():
            leaf_cpu = math.ceil(leaf_cpu * _GROWTH)
        return leaf_cpu

    for step in steps:
        for event in step.events:
            if isinstance(event, Leave):
                del poa_of[event.vehicle], service_of[event.vehicle]
            elif isinstance(event, Arrive | Handover):
                poa_of[event.vehicle], changes = poas[event.poa], changes + 1
                service_of.setdefault(event.vehicle, services.get(event.service or "", 0))
        if changes > _CHANGED_SHARE * len(poa_of):
            leaf_cpu, changes = needed(leaf_cpu), 0
    return math.ceil(needed(leaf_cpu) * _HEADROOM)
