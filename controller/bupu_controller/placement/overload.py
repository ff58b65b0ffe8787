"""What to do when not even the largest augmentation serves everyone."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.attempt import Attempt
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.policy import Problem
from bupu_controller.placement.within_resources import Place, place_within


def serve_most(place: Place, problem: Problem) -> Attempt:
    """Serve as many running chains as the rule can, then as many waiting ones. Reshuffle only if that serves more."""
    limit = problem.max_augmentation
    running = np.flatnonzero(problem.pending.origin != NOWHERE)
    room = problem.residual(limit), problem.residual_resources()
    local = _in_two_rounds(place, problem.pending, running, *room, reshuffled=False)
    return min(local, reshuffle_most(place, problem.everyone, problem.capacity(limit), problem.resources()), key=losses)


def reshuffle_most(place: Place, everyone: Chains, capacity: Ints, resources: Ints) -> Attempt:
    first = _admit(place, everyone, capacity, resources)
    return _in_two_rounds(place, everyone, first, capacity.copy(), resources.copy(), reshuffled=True)


def losses(attempt: Attempt) -> tuple[int, int]:
    """How many running chains it releases, and how many chains it leaves unserved in all."""
    unplaced = attempt.steps == NOWHERE
    return int((unplaced & (attempt.chains.origin != NOWHERE)).sum()), int(unplaced.sum())


def _in_two_rounds(
    place: Place, chains: Chains, first: Ints, residual: Ints, free: Ints, *, reshuffled: bool
) -> Attempt:
    steps = np.full(len(chains), NOWHERE, np.int32)
    steps[first] = place_within(place, chains.take(first), residual, free)
    rest = np.flatnonzero(steps == NOWHERE)
    steps[rest] = place_within(place, chains.take(rest), residual, free)
    return Attempt(chains, steps, residual, free, reshuffled)


def _admit(place: Place, everyone: Chains, capacity: Ints, resources: Ints) -> Ints:
    """The running chains, and as many waiting ones as can be placed along with them at no running chain's expense."""
    running, waiting = np.flatnonzero(everyone.origin != NOWHERE), np.flatnonzero(everyone.origin == NOWHERE)

    def served(admitted: Ints) -> tuple[int, Ints]:
        chains = everyone.take(np.concatenate([running, admitted]))
        placed = place_within(place, chains, capacity.copy(), resources.copy()) != NOWHERE
        return int(placed[: len(running)].sum()), admitted[placed[len(running) :]]

    alone, _ = served(waiting[:0])
    together, admitted = served(waiting)
    low, high = (len(admitted), len(admitted)) if together >= alone else (0, len(admitted))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if served(admitted[:middle])[0] >= alone else (low, middle)
    return np.concatenate([running, admitted[:low]])
