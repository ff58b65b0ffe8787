"""The paper's two benchmarks. Each takes the place of bottom-up and push-up."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel
from bupu_controller.placement.model.chains import Chains


def first_fit(chains: Chains, residual: Ints) -> Ints:
    """Each chain on the highest delay-feasible datacenter with room."""
    lower_is_worse = np.tile(-np.arange(chains.path.shape[1], dtype=np.float64), (len(chains), 1))
    return _cheapest_fit(
        np.argsort(chains.push_rank), chains.path, chains.units, lower_is_worse, chains.reach, residual
    )


def cpvnf(chains: Chains, residual: Ints) -> Ints:
    """Chains by non-increasing CPU at the edge, each on the cheapest delay-feasible datacenter with room."""
    order = np.lexsort((chains.push_rank, -chains.units[:, 0]))
    return _cheapest_fit(order, chains.path, chains.units, chains.window_cost(), chains.reach, residual)


def nearest(chains: Chains, residual: Ints) -> Ints:
    """Each chain on the lowest datacenter with room."""
    steps = np.tile(np.arange(chains.path.shape[1], dtype=np.float64), (len(chains), 1))
    return _cheapest_fit(np.argsort(chains.push_rank), chains.path, chains.units, steps, chains.reach, residual)


@kernel
def _cheapest_fit(order: Ints, path: Ints, units: Ints, cost: Floats, reach: Ints, residual: Ints) -> Ints:
    steps = np.full(len(order), NOWHERE, np.int32)
    for chain in order:
        best = NOWHERE
        for step in range(reach[chain]):
            if residual[path[chain, step]] >= units[chain, step] and (
                best == NOWHERE or cost[chain, step] <= cost[chain, best]
            ):
                best = step
        if best != NOWHERE:
            residual[path[chain, best]] -= units[chain, best]
            steps[chain] = best
    return steps
