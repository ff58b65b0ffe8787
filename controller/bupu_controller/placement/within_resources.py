"""Hold any rule that knows only CPU to the other resources: ask it again for the chains that overfill one."""

from collections.abc import Callable

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.model.resources import are_lacking, take_resources

Place = Callable[[Chains, Ints], Ints]
Improve = Callable[[Chains, Ints, Ints], None]


def place_within(place: Place, chains: Chains, residual: Ints, free: Ints) -> Ints:
    """As `place`, and it takes the chains' resources from `free` too. Those with the fewest options get them first."""
    if not chains.resources.size:
        return np.asarray(place(chains, residual), np.int32)
    steps, rest = np.full(len(chains), NOWHERE, np.int32), np.arange(len(chains))
    while len(rest):
        part = chains.take(rest).within(free)
        tried = np.asarray(place(part, residual), np.int32)
        rows = np.flatnonzero(tried != NOWHERE)
        rows = rows[np.argsort(-part.top_depth[rows], kind="stable")]
        hosts = part.path[rows, tried[rows]]
        granted = take_resources(part.resources[rows], hosts, free)
        np.add.at(residual, hosts[~granted], part.units[rows, tried[rows]][~granted])
        steps[rest[rows[granted]]] = tried[rows[granted]]
        rest = rest[steps[rest] == NOWHERE] if granted.any() and not granted.all() else rest[:0]
    return steps


def improve_within(improve: Improve, chains: Chains, steps: Ints, residual: Ints, free: Ints) -> None:
    """As `improve`. Of its moves, those are made that have room one after the other."""
    if not chains.resources.size:
        return improve(chains, steps, residual)
    for _ in range(chains.path.shape[1]):
        placed, part, wished = np.flatnonzero(steps != NOWHERE), chains.within(free), steps.copy()
        part.units[placed, steps[placed]] = chains.units[placed, steps[placed]]
        improve(part, wished, residual.copy())
        moves = placed[(wished[placed] != steps[placed]) & (wished[placed] != NOWHERE)].tolist()
        if not sum(_move(chains, row, steps, wished[row], residual, free) for row in moves):
            break
    return None


def _move(chains: Chains, row: int, steps: Ints, step: int, residual: Ints, free: Ints) -> bool:
    source, target, amounts = chains.path[row, steps[row]], chains.path[row, step], chains.resources[row]
    if residual[target] < chains.units[row, step] or are_lacking(amounts, free[target]):
        return False
    residual[source], free[source] = residual[source] + chains.units[row, steps[row]], free[source] + amounts
    residual[target], free[target] = residual[target] - chains.units[row, step], free[target] - amounts
    steps[row] = step
    return True
