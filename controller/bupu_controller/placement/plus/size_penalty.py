"""On a nearly full datacenter, a chain that is larger than average gets a cost penalty.

The search trades one chain for one chain, and so cannot see that eight chains of 19 units take the room of nine of 17.
"""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel
from bupu_controller.placement.model.chains import NEVER_FITS, Chains

_NEARLY_FULL = 2
"""A datacenter with room for fewer typical chains than this will be full again at once."""


def add_size_penalty(value: Floats, chains: Chains, home: Ints, residual: Ints, horizon: float) -> None:
    """Add to `value` the price, over the horizon, of the units by which a chain is larger than the typical one."""
    if len(at_edge := chains.units[:, 0][chains.units[:, 0] < NEVER_FITS]):
        order = np.argsort(home.astype(np.int8), kind="stable")
        _add_penalty(
            value, order, chains.path, chains.units, chains.cost, chains.reach, home, residual, horizon, at_edge.mean()
        )


@kernel
def _add_penalty(
    value: Floats,
    order: Ints,
    path: Ints,
    units: Ints,
    cost: Floats,
    reach: Ints,
    home: Ints,
    residual: Ints,
    horizon: float,
    typical: float,
) -> None:
    # The price of a unit is what it costs a second to free one, by sending a resident lower. Low ones come first.
    unit_price = np.full(len(residual), -1.0)
    for chain in order:
        at = home[chain]
        if at != NOWHERE and residual[path[chain, at]] < _NEARLY_FULL * typical:
            here = path[chain, at]
            for step in range(at):
                lower = cost[chain, step] + max(0.0, unit_price[path[chain, step]]) * units[chain, step]
                asked = max(0.0, lower - cost[chain, at]) / units[chain, at]
                unit_price[here] = asked if unit_price[here] < 0 else min(unit_price[here], asked)
    for chain in range(len(path)):
        for step in range(reach[chain]):
            if units[chain, step] < NEVER_FITS:
                value[chain, step] += horizon * max(0.0, unit_price[path[chain, step]]) * (units[chain, step] - typical)
