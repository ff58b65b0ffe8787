"""One decision of bupu-plus, from start to end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.plus.draft import Draft, Limits
from bupu_controller.placement.plus.guarantee import with_guarantee
from bupu_controller.placement.plus.mobility import learn_mobility
from bupu_controller.placement.plus.options import Options, Outlook
from bupu_controller.placement.plus.review import Review, plan_review
from bupu_controller.placement.plus.routed.draft import RoutedDraft
from bupu_controller.placement.plus.routed.standbys import add_standbys
from bupu_controller.placement.policy import NO_LIMIT, Decision, Problem
from bupu_controller.placement.within_resources import place_within
from bupu_schemas.scenario import Service

_TRIES_ON_A_PART = 3


@dataclass(frozen=True)
class BupuPlus:
    migration_budget: int | None = None
    least_stay: float = 0
    standby_budget: int | None = None

    def needs_every_window(self, services: Sequence[Service]) -> bool:
        """Standbys come and go with time alone."""
        return _has_standbys(services)

    def decide(self, problem: Problem) -> Decision:
        review = plan_review(problem)
        draft = self._place(problem, review).improve()
        if isinstance(draft, RoutedDraft) and _has_standbys(problem.services):
            return add_standbys(problem, draft, review, _or_no_limit(self.standby_budget))
        return draft.decision()

    def _place(self, problem: Problem, review: Review) -> Draft:
        if review.area is None or problem.augmentation > 1:
            horizon = learn_mobility(problem, review, problem.by_datacenter)
        else:
            # A chain that finds no free room must displace another. The part grows by those, at worst to the whole.
            pending, room = problem.pending, (problem.residual(1), problem.residual_resources())
            stuck = pending.path[place_within(bottom_up, pending, *room) == NOWHERE]
            part = problem.part(slots := np.append(review.area, problem.residents(stuck)))
            horizon = learn_mobility(problem, review, part.by_datacenter)
            for _ in range(_TRIES_ON_A_PART):
                if (draft := self._drafts(part, horizon)(part.capacity(1))).place():
                    return draft
                part = problem.part(slots := np.append(slots, problem.residents(draft.in_the_way())))
        return with_guarantee(problem, self._drafts(problem, horizon))

    def _drafts(self, problem: Problem, horizon: float) -> Callable[[Ints], Draft]:
        is_routed = problem.routes.detours or problem.moves_overlap or _has_standbys(problem.services)
        outlook = Outlook.of(problem, chains := problem.movable, horizon)
        options = Options.of(problem, chains, outlook)
        return partial(RoutedDraft if is_routed else Draft, problem, chains, outlook, options, self._limits(problem))

    def _limits(self, problem: Problem) -> Limits:
        slots, left = problem.movable.slots, problem.move_limits()
        may_move = ~problem.in_flight(slots)
        if self.least_stay:
            may_move &= abs(problem.time - problem.placed_at(slots)) >= self.least_stay - 1e-9
        left = left._replace(in_all=min(left.in_all, _or_no_limit(self.migration_budget)))
        return Limits(left, may_move, self.migration_budget is not None or self.least_stay > 0)


def _or_no_limit(budget: int | None) -> int:
    return NO_LIMIT if budget is None else budget


def _has_standbys(services: Sequence[Service]) -> bool:
    return any(service.violation_cost for service in services)
