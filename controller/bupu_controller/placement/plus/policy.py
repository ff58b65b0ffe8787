"""The policy, and its guarantee: it serves everyone whenever BUPU's full reshuffle would, at no higher R."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bupu_controller.placement.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.plus.board import Board
from bupu_controller.placement.plus.fallback import reshuffle_subtrees
from bupu_controller.placement.plus.mobility import MARGIN, forecast
from bupu_controller.placement.plus.scarcity import charge_for_size
from bupu_controller.placement.plus.search import NO_LIMIT, Search, bring_home, improve, place_all, set_prices
from bupu_controller.placement.policy import Decision, Problem
from bupu_controller.placement.reshuffling import least_reshuffle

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
        rested = np.ones(len(chains), np.bool_)
        if self.least_stay:
            rested = abs(problem.time - problem.placed_at(chains.slots)) >= self.least_stay - 1e-9
        board = Board.of(chains, value, home, rested, problem.capacity(augmentation))
        limited = self.migration_budget is not None or self.least_stay > 0
        search = Search.on(
            board,
            NO_LIMIT if self.migration_budget is None else self.migration_budget,
            max(_LEAST_WORK, _WORK_PER_CHAIN * len(chains)),
            float(value[chains.units > 0].max(initial=0)) if limited else 0.0,
        )
        waiting = board.unplaced()
        waiting = waiting[np.lexsort((chains.rank[waiting], -chains.top_depth[waiting]))]
        running = chains.origin[waiting] != NOWHERE
        reshuffled = False
        for group in (waiting[running], waiting[~running]) if overloaded else (waiting,):
            set_prices(board, search)
            place_all(board, search, group)
            if len(failed := group[board.step[group] == NOWHERE]):
                anew = reshuffle_subtrees(board, chains, failed)
                bring_home(board, search, anew)
                reshuffled |= len(anew) > 0
        set_prices(board, search)
        improve(board, search)
        changed = np.flatnonzero((board.step != home) | (home == NOWHERE))
        datacenters = chains.take(changed).datacenters(board.step[changed])
        return Decision(chains.slots[changed], datacenters, reshuffled, board.optional[changed])


def _values(problem: Problem, home: Ints) -> Floats:
    """What each step is expected to cost each chain over the horizon."""
    chains = problem.by_datacenter
    horizon, migrations = forecast(problem, chains, int((home == NOWHERE).sum()))
    staying = np.flatnonzero(home != NOWHERE)
    migrations[staying, home[staying]] -= MARGIN - 1
    migrations *= chains.migration[:, None]
    value = chains.cost_over(horizon)
    value += migrations
    charge_for_size(value, chains, home, problem.residual(problem.augmentation), horizon)
    return value


def _serves_all(decision: Decision) -> bool:
    return not (decision.datacenters == NOWHERE).any()
