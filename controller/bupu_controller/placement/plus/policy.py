"""The policy, and its guarantee: it serves everyone whenever BUPU's full reshuffle would, at no higher R."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import least_reshuffle
from bupu_controller.placement.model.chains import rows_of
from bupu_controller.placement.overload import losses, reshuffle_most, serve_most
from bupu_controller.placement.plus.draft import Draft, Limits
from bupu_controller.placement.plus.mobility import MARGIN, expected_departures, learn_mobility
from bupu_controller.placement.plus.review import Review, plan_review
from bupu_controller.placement.plus.routed.board import Board
from bupu_controller.placement.plus.routed.detours import make_optional_moves, place_pending
from bupu_controller.placement.plus.routed.options import options_on, take_placement
from bupu_controller.placement.plus.routed.reserve import note_idle_room, recall_reserve, update_reserve
from bupu_controller.placement.plus.routed.standbys import plan_standbys
from bupu_controller.placement.plus.size_penalty import add_size_penalty
from bupu_controller.placement.plus.stretch import datacenters_to_stretch
from bupu_controller.placement.policy import NO_LIMIT, Decision, Problem, RoutedDecision, RoutedProblem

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
            return self._decide_with_routes(routed, review, plans_standbys=plans_standbys)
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
        return _with_guarantee(problem, drafts, drafts).improve().decision()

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

    def _decide_with_routes(self, problem: RoutedProblem, review: Review, *, plans_standbys: bool) -> Decision:
        chains, limits = problem.by_datacenter, self._limits(problem)
        horizon = learn_mobility(problem, review, chains)
        board = Board.of(problem, chains, horizon, expected_departures(problem, chains, horizon))
        board.chains["may_move"], board.datacenters["moves_into"] = limits.may_move, limits.left.into
        recall_reserve(problem, board)
        reshuffled = _place_main_chains(problem, board, limits, review)
        budgets = _or_no_limit(self.standby_budget), limits.left.in_all - int(board.chains["optional"].sum())
        standbys = plan_standbys(problem, chains, board, review, *budgets) if plans_standbys else None
        hosts, standing = board.chains["host"], board.chains["standing"]
        changed = np.flatnonzero((hosts != standing) | (standing == NOWHERE))
        return RoutedDecision(
            chains.slots[changed], hosts[changed], reshuffled, board.chains["optional"][changed], standbys
        )


def _place_main_chains(problem: RoutedProblem, board: Board, limits: Limits, review: Review) -> bool:
    """Returns whether it reshuffled. With detours, the search has only to finish what the greedy rule could not."""
    chains, rows, detours = problem.by_datacenter, board.chains, problem.routes.detours
    if detours:
        pending = np.flatnonzero(rows["standing"] == NOWHERE)
        pending = pending[np.lexsort((chains.rank[pending], -chains.top_depth[pending]))]
        # The reserve follows the bound chains at once, so that not even the first window fills it.
        complete = place_pending(board, pending[~rows["tolerant"][pending]])
        update_reserve(problem, board, chains)
        if place_pending(board, pending[rows["tolerant"][pending]]) and complete and problem.augmentation == 1:
            note_idle_room(problem, board, chains)
            looked_at = np.arange(len(chains)) if review.area is None else np.sort(rows_of(chains, review.area))
            make_optional_moves(board, looked_at[looked_at != NOWHERE], limits.left.in_all)
            return False
    else:
        update_reserve(problem, board, chains)

    def drafts_from(hosts: Ints) -> Callable[[Ints], Draft]:
        options, home, values = options_on(board, chains, hosts)
        return partial(Draft, problem, options, home, values, limits, kept_free=board.datacenters["standby"].copy())

    draft = _with_guarantee(
        problem, drafts_from(rows["host"].copy()), lambda capacity: drafts_from(rows["standing"])(capacity)
    )
    if not detours:
        draft.improve()
    take_placement(board, draft.hosts, draft.optional)
    return draft.reshuffled


def _with_guarantee(
    problem: Problem, attempt: Callable[[Ints], Draft], from_standing: Callable[[Ints], Draft]
) -> Draft:
    if problem.augmentation == 1 and (draft := attempt(problem.capacity(1))).place():
        return draft
    least = least_reshuffle(bottom_up, problem)
    if least is None:
        return _in_overload(problem, from_standing)
    base, stretched = problem.capacity(1), problem.capacity(least[0])
    short = datacenters_to_stretch(problem.everyone, base, stretched, all_must_fit=True)
    if 1 < problem.augmentation < least[0]:
        draft = attempt(np.where(short, problem.capacity(problem.augmentation), base))
        if draft.place():
            return draft
    draft = attempt(np.where(short, stretched, base))
    draft.place()  # at worst, this ends in the very bottom-up run that has just succeeded
    return draft


def _or_no_limit(budget: int | None) -> int:
    return NO_LIMIT if budget is None else budget


def _in_overload(problem: Problem, attempt: Callable[[Ints], Draft]) -> Draft:
    """Running chains first. Where the search serves worse than BUPU would, start from a reshuffle that does not."""
    everyone, base, stretched = problem.everyone, problem.capacity(1), problem.capacity(problem.max_augmentation)
    local = np.where(datacenters_to_stretch(everyone, base, stretched, all_must_fit=False), stretched, base)
    draft, by_bupu = attempt(local), serve_most(bottom_up, problem)
    draft.place(only_running=True)
    draft.place()
    if draft.losses <= losses(by_bupu):
        return draft
    # Bottom-up fills from below in the order of the rows, so the first order leaves most chains where they are.
    home = everyone.steps(problem.standing(everyone.slots))
    in_place = everyone.take(np.argsort(np.where(home == NOWHERE, everyone.reach - 1, home), kind="stable"))
    reshuffles = (reshuffle_most(bottom_up, chains, local) for chains in (in_place, everyone))
    start = next((reshuffle for reshuffle in reshuffles if losses(reshuffle) <= losses(by_bupu)), by_bupu)
    draft = attempt(stretched if start is by_bupu else local)
    draft.adopt(start)
    return draft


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
