"""bupu-plus serves everyone whenever BUPU's full reshuffle would, at no higher R."""

from collections.abc import Callable

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import least_reshuffle
from bupu_controller.placement.overload import losses, reshuffle_most, serve_most
from bupu_controller.placement.plus.draft import Draft
from bupu_controller.placement.plus.stretch import datacenters_to_stretch
from bupu_controller.placement.policy import Problem


def with_guarantee(problem: Problem, attempt: Callable[[Ints], Draft]) -> Draft:
    # Detours may do without a stretch that BUPU needs.
    if (problem.augmentation == 1 or problem.routes.detours) and (draft := attempt(problem.capacity(1))).place():
        return draft
    least = least_reshuffle(bottom_up, problem)
    if least is None:
        (draft := _in_overload(problem, attempt)).serve_most()
        return draft
    base, stretched = problem.capacity(1), problem.capacity(least[0])
    short = datacenters_to_stretch(problem, base, stretched, all_must_fit=True)
    if 1 < problem.augmentation < least[0]:
        draft = attempt(np.where(short, problem.capacity(problem.augmentation), base))
        if draft.place():
            return draft
    draft = attempt(np.where(short, stretched, base))
    draft.place()  # at worst, this ends in the very bottom-up run that has just succeeded
    return draft


def _in_overload(problem: Problem, attempt: Callable[[Ints], Draft]) -> Draft:
    """Running chains first. Where the search serves worse than BUPU would, start from a reshuffle that does not."""
    everyone, base, stretched = problem.everyone, problem.capacity(1), problem.capacity(problem.max_augmentation)
    local = np.where(datacenters_to_stretch(problem, base, stretched, all_must_fit=False), stretched, base)
    draft, by_bupu = attempt(local), serve_most(bottom_up, problem)
    draft.place(only_running=True)
    draft.place()
    if draft.losses <= losses(by_bupu):
        return draft
    # Bottom-up fills from below in the order of the rows, so the first order leaves most chains where they are.
    home = everyone.steps(problem.standing(everyone.slots))
    in_place = everyone.take(np.argsort(np.where(home == NOWHERE, everyone.reach - 1, home), kind="stable"))
    reshuffles = (reshuffle_most(bottom_up, chains, local, problem.resources()) for chains in (in_place, everyone))
    start = next((reshuffle for reshuffle in reshuffles if losses(reshuffle) <= losses(by_bupu)), by_bupu)
    draft = attempt(stretched if start is by_bupu else local)
    draft.adopt(start)
    return draft
