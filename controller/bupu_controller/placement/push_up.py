"""Push-Up, the paper's Algorithm 3."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.chains import Chains, cost_at

_Costs = tuple[Floats, Ints, Floats, float]


def push_up(chains: Chains, steps: Ints, residual: Ints) -> None:
    """Move chains up while that lowers their cost, those with most CPU first. Changes `steps` and `residual`.

    The cost includes the migration from where the chain stood when the window began.
    """
    running = chains.cost + chains.route_cost / chains.period if chains.route_cost.size else chains.cost
    costs = running, chains.origin, chains.migration, chains.period
    rising = np.argsort(chains.push_rank, kind="stable")
    rising = rising[steps[rising] != NOWHERE]
    while len(rising):
        # Units are at most 10,000, and 16-bit keys get a radix sort.
        order = rising[np.argsort(-chains.units[rising, steps[rising]].astype(np.int16), kind="stable")]
        if not _push_each(order, chains.path, chains.units, costs, chains.reach, steps, residual):
            break
        rising = rising[steps[rising] < chains.reach[rising] - 1]


@kernel
def _push_each(order: Ints, path: Ints, units: Ints, costs: _Costs, reach: Ints, steps: Ints, residual: Ints) -> bool:
    pushed, (cost, origin, migration, period) = False, costs
    for turn, chain in enumerate(order):
        coming = order[min(turn + LEAD, len(order) - 1)]
        prefetch(path, coming)
        prefetch(units, coming)
        prefetch(cost, coming)
        here = steps[chain]
        now = cost_at(path[chain, here], cost[chain, here], origin[chain], migration[chain], period)
        for step in range(reach[chain] - 1, here, -1):
            then = cost_at(path[chain, step], cost[chain, step], origin[chain], migration[chain], period)
            if then < now and residual[path[chain, step]] >= units[chain, step]:
                residual[path[chain, here]] += units[chain, here]
                residual[path[chain, step]] -= units[chain, step]
                steps[chain] = step
                pushed = True
                break
    return pushed
