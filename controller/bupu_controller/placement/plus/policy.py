"""The policy, and its guarantee: it serves everyone whenever BUPU's full reshuffle would, at no higher R."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import least_reshuffle
from bupu_controller.placement.plus.assignment import Assignment
from bupu_controller.placement.plus.fallback import reshuffle_subtrees
from bupu_controller.placement.plus.mobility import MARGIN, forecast
from bupu_controller.placement.plus.search import NO_LIMIT, Search, improve, place_all, set_prices, undo_moves
from bupu_controller.placement.plus.size_penalty import add_size_penalty
from bupu_controller.placement.policy import Decision, Problem

_WORK_PER_CHAIN, _LEAST_WORK = 40, 1_000_000
"""Residents that the searches of one attempt may look at."""


@dataclass(frozen=True)
class BupuPlus:
    migration_budget: int | None = None
    least_stay: float = 0

    def decide(self, problem: Problem) -> Decision:
        chains = problem.by_datacenter
        home = chains.steps(problem.standing(chains.slots))
        attempt = partial(self._attempt, problem, home, _values(problem, home))
        if problem.augmentation == 1 and _serves_all(decision := attempt(1)):
            return decision
        least = least_reshuffle(bottom_up, problem)
        if least is None:
            return attempt(problem.max_augmentation, overloaded=True)
        if 1 < problem.augmentation < least[0] and _serves_all(decision := attempt(problem.augmentation)):
            return decision
        # At worst this ends in the very bottom-up run that has just succeeded.
        return attempt(least[0])

    def _attempt(
        self, problem: Problem, home: Ints, value: Floats, augmentation: float, *, overloaded: bool = False
    ) -> Decision:
        chains = problem.by_datacenter
        may_move = np.ones(len(chains), np.bool_)
        if self.least_stay:
            may_move = abs(problem.time - problem.placed_at(chains.slots)) >= self.least_stay - 1e-9
        assignment = Assignment.of(chains, value, home, may_move, problem.capacity(augmentation))
        limited = self.migration_budget is not None or self.least_stay > 0
        search = Search.on(
            assignment,
            NO_LIMIT if self.migration_budget is None else self.migration_budget,
            max(_LEAST_WORK, _WORK_PER_CHAIN * len(chains)),
            float(value[chains.units > 0].max(initial=0)) if limited else 0.0,
        )
        waiting = assignment.unplaced()
        waiting = waiting[np.lexsort((chains.rank[waiting], -chains.top_depth[waiting]))]
        running = chains.origin[waiting] != NOWHERE
        reshuffled = False
        for group in (waiting[running], waiting[~running]) if overloaded else (waiting,):
            set_prices(assignment, search)
            place_all(assignment, search, group)
            if len(failed := group[assignment.step[group] == NOWHERE]):
                anew = reshuffle_subtrees(assignment, chains, failed)
                undo_moves(assignment, search, anew)
                reshuffled |= len(anew) > 0
        set_prices(assignment, search)
        improve(assignment, search)
        changed = np.flatnonzero((assignment.step != home) | (home == NOWHERE))
        datacenters = chains.take(changed).datacenters(assignment.step[changed])
        return Decision(chains.slots[changed], datacenters, reshuffled, assignment.optional[changed])


def _values(problem: Problem, home: Ints) -> Floats:
    """What each step is expected to cost each chain over the horizon."""
    chains = problem.by_datacenter
    horizon, migrations = forecast(problem, chains, int((home == NOWHERE).sum()))
    staying = np.flatnonzero(home != NOWHERE)
    migrations[staying, home[staying]] -= MARGIN - 1
    migrations *= chains.migration[:, None]
    value = chains.cost_over(horizon)
    value += migrations
    add_size_penalty(value, chains, home, problem.residual(problem.augmentation), horizon)
    return value


def _serves_all(decision: Decision) -> bool:
    return not (decision.datacenters == NOWHERE).any()
