"""Push-Up, the paper's Algorithm 3."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel
from bupu_controller.placement.model.chains import Chains


def push_up(chains: Chains, steps: Ints, residual: Ints) -> None:
    """Move chains up while that lowers their cost, those with most CPU first. Changes `steps` and `residual`.

    The cost includes the migration from where the chain stood when the window began.
    """
    cost = chains.window_cost()
    rising = np.argsort(chains.push_rank, kind="stable")
    rising = rising[steps[rising] != NOWHERE]
    while len(rising):
        # Units are at most 10,000, and 16-bit keys get a radix sort.
        order = rising[np.argsort(-chains.units[rising, steps[rising]].astype(np.int16), kind="stable")]
        if not _push_each(order, chains.path, chains.units, cost, chains.reach, steps, residual):
            break
        rising = rising[steps[rising] < chains.reach[rising] - 1]


@kernel
def _push_each(order: Ints, path: Ints, units: Ints, cost: Floats, reach: Ints, steps: Ints, residual: Ints) -> bool:
    pushed = False
    for chain in order:
        here = steps[chain]
        for step in range(reach[chain] - 1, here, -1):
            if cost[chain, step] < cost[chain, here] and residual[path[chain, step]] >= units[chain, step]:
                residual[path[chain, here]] += units[chain, here]
                residual[path[chain, step]] -= units[chain, step]
                steps[chain] = step
                pushed = True
                break
    return pushed
