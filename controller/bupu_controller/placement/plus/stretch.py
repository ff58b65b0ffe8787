"""Which datacenters to stretch: those that could serve the chains that do not fit, so that a hot spot stays local."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.policy import Problem
from bupu_controller.placement.within_resources import place_within


def datacenters_to_stretch(problem: Problem, base: Ints, stretched: Ints, *, all_must_fit: bool) -> Bools:
    """Stretch the feasible datacenters of each chain that bottom-up leaves out, until that adds no more.

    With `all_must_fit`, bottom-up must be known to succeed on `stretched`, and it will succeed on the answer too.
    """
    everyone, chosen = problem.everyone, np.zeros(len(base), np.bool_)
    while True:
        steps = place_within(bottom_up, everyone, np.where(chosen, stretched, base), problem.resources())
        if not (failed := steps == NOWHERE).any():
            return chosen
        wanted = chosen | _feasible(everyone, failed, len(base))
        if all_must_fit and np.array_equal(wanted, chosen):  # the chains in their way do not fit lower down either
            wanted |= _feasible(everyone, ~failed & chosen[everyone.datacenters(steps)], len(base))
        if np.array_equal(wanted, chosen):
            return chosen | all_must_fit
        chosen = wanted


def _feasible(chains: Chains, which: Bools, count: int) -> Bools:
    feasible, path = np.zeros(count, np.bool_), chains.path[which]
    feasible[path[np.arange(path.shape[1]) < chains.reach[which, None]]] = True
    return feasible
