"""One decision of bupu-plus, from start to end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.plus.draft import Draft, Limits
from bupu_controller.placement.plus.guarantee import with_guarantee
from bupu_controller.placement.plus.mobility import MARGIN, expected_departures, learn_mobility
from bupu_controller.placement.plus.review import plan_review
from bupu_controller.placement.plus.routed.decide import decide_with_routes
from bupu_controller.placement.plus.size_penalty import add_size_penalty
from bupu_controller.placement.policy import NO_LIMIT, Decision, Problem, RoutedProblem

_TRIES_ON_A_PART = 3


@dataclass(frozen=True)
class BupuPlus:
    migration_budget: int | None = None
    least_stay: float = 0
    standby_budget: int | None = None

    def decide(self, problem: Problem) -> Decision:
        routed = cast(RoutedProblem, problem)
        review, plans_standbys = plan_review(routed), any(service.violation_cost for service in routed.services)
        if routed.routes.detours or plans_standbys:
            standbys = _or_no_limit(self.standby_budget) if plans_standbys else None
            return decide_with_routes(routed, review, self._limits(routed), standbys)
        if review.area is None or problem.augmentation > 1:
            horizon = learn_mobility(routed, review, problem.by_datacenter)
        else:
            # A chain that finds no free room must displace another. The part grows by those, at worst to the whole.
            pending = problem.pending
            stuck = pending.path[bottom_up(pending, problem.residual(1)) == NOWHERE]
            part = routed.part(slots := np.append(review.area, routed.residents(stuck)))
            horizon = learn_mobility(routed, review, part.by_datacenter)
            for _ in range(_TRIES_ON_A_PART):
                if (draft := self._drafts(part, horizon)(part.capacity(1))).place():
                    return draft.improve().decision()
                part = routed.part(slots := np.append(slots, routed.residents(draft.in_the_way())))
        drafts = self._drafts(routed, horizon)
        return with_guarantee(problem, drafts, drafts).improve().decision()

    def _drafts(self, problem: RoutedProblem, horizon: float) -> Callable[[Ints], Draft]:
        chains = problem.by_datacenter
        home = chains.steps(problem.standing(chains.slots))
        values = _values(problem, home, horizon, expected_departures(problem, chains, horizon))
        return partial(Draft, problem, chains, home, values, self._limits(problem))

    def _limits(self, problem: RoutedProblem) -> Limits:
        slots, left = problem.by_datacenter.slots, problem.move_limits()
        may_move = ~problem.in_flight(slots)
        if self.least_stay:
            may_move &= abs(problem.time - problem.placed_at(slots)) >= self.least_stay - 1e-9
        left = left._replace(in_all=min(left.in_all, _or_no_limit(self.migration_budget)))
        return Limits(left, may_move, self.migration_budget is not None or self.least_stay > 0)


def _or_no_limit(budget: int | None) -> int:
    return NO_LIMIT if budget is None else budget


def _values(problem: Problem, home: Ints, horizon: float, migrations: Floats) -> Floats:
    """What each step is expected to cost each chain over the horizon."""
    chains = problem.by_datacenter
    staying = np.flatnonzero(home != NOWHERE)
    migrations[staying, home[staying]] -= MARGIN - 1
    migrations *= chains.migration[:, None]
    value = chains.cost_over(horizon)
    value += migrations
    add_size_penalty(value, chains, home, problem.residual(problem.augmentation), horizon)
    return value
