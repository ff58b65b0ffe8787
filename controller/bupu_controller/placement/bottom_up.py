"""Bottom-Up, the paper's Algorithm 2."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints, kernel
from bupu_controller.placement.model.chains import Chains


def bottom_up(chains: Chains, residual: Ints) -> Ints:
    """Place each chain as low as it fits, and take its CPU from `residual` (a). Returns steps, -1 for a failure.

    The paper visits the datacenters depth first, and at each takes the chains with the fewest options above it
    first. That order is the same at every datacenter: deepest top first. So taking the chains in that order, each
    to the lowest datacenter with room, gives the same placement without a visit to the rest of the tree.
    """
    order = np.argsort(-chains.top_depth.astype(np.int8), kind="stable")
    return _lowest_fit(order, chains.path, chains.units, chains.reach, residual)


@kernel
def _lowest_fit(order: Ints, path: Ints, units: Ints, reach: Ints, residual: Ints) -> Ints:
    steps = np.full(len(order), NOWHERE, np.int32)
    for chain in order:
        for step in range(reach[chain]):
            if residual[path[chain, step]] >= units[chain, step]:
                residual[path[chain, step]] -= units[chain, step]
                steps[chain] = step
                break
    return steps
