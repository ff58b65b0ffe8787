"""BUPU, the paper's Algorithm 4. `Reshuffling` is its frame, into which the baselines put their own rule."""

from dataclasses import dataclass

from bupu_controller.native.arrays import NOWHERE
from bupu_controller.placement.attempt import Attempt
from bupu_controller.placement.augmentation import least_augmentation
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.overload import serve_most
from bupu_controller.placement.policy import Decision, Problem
from bupu_controller.placement.push_up import push_up
from bupu_controller.placement.within_resources import Improve, Place, improve_within


def least_reshuffle(place: Place, problem: Problem) -> tuple[float, Attempt] | None:
    """Place every chain anew under the least augmentation that serves them all, if there is one."""
    best: list[tuple[float, Attempt]] = []

    def fits(augmentation: float) -> bool:
        room = problem.capacity(augmentation), problem.resources()
        attempt = Attempt.run(place, problem.everyone, *room, reshuffled=True)
        if attempt.complete:
            best[:] = [(augmentation, attempt)]
        return attempt.complete

    return None if least_augmentation(fits, problem.max_augmentation) is None else best[0]


@dataclass(frozen=True)
class Reshuffling:
    """A policy that places the pending chains alone if it can, and else all chains anew.

    `place(chains, residual)` returns each chain's step, or -1, and takes the CPU from `residual`.
    `improve(chains, steps, residual)` may then change both in place. Neither need know of other resources.
    """

    place: Place
    improve: Improve | None = None

    def decide(self, problem: Problem) -> Decision:
        attempt = self._find(problem)
        if self.improve is not None and (attempt.steps != NOWHERE).any():
            improve_within(self.improve, attempt.chains, attempt.steps, attempt.residual, attempt.resources)
        return Decision.of(attempt.chains, attempt.steps, reshuffled=attempt.reshuffled)

    def _find(self, problem: Problem) -> Attempt:
        room = problem.residual(problem.augmentation), problem.residual_resources()
        local = Attempt.run(self.place, problem.pending, *room)
        if local.complete and problem.augmentation == 1:
            return local
        least = least_reshuffle(self.place, problem)
        if least is None:
            return local if local.complete else serve_most(self.place, problem)
        augmentation, reshuffle = least
        # While capacity is stretched, a reshuffle is also the way back down.
        return local if local.complete and problem.augmentation <= augmentation else reshuffle


BUPU = Reshuffling(bottom_up, push_up)
