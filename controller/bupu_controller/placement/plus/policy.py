"""The policy, and its guarantee: it serves everyone whenever BUPU's full reshuffle would, at no higher R."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import least_reshuffle
from bupu_controller.placement.overload import losses, reshuffle_most, serve_most
from bupu_controller.placement.plus.draft import Draft, Limits
from bupu_controller.placement.plus.mobility import MARGIN, forecast
from bupu_controller.placement.plus.routed.board import Board
from bupu_controller.placement.plus.routed.detours import make_optional_moves, place_pending
from bupu_controller.placement.plus.routed.options import options_on, take_placement
from bupu_controller.placement.plus.routed.reserve import note_idle_room, recall_reserve, update_reserve
from bupu_controller.placement.plus.routed.standbys import plan_standbys
from bupu_controller.placement.plus.size_penalty import add_size_penalty
from bupu_controller.placement.plus.stretch import datacenters_to_stretch
from bupu_controller.placement.policy import NO_LIMIT, Decision, Problem, RoutedDecision, RoutedProblem


@dataclass(frozen=True)
class BupuPlus:
    migration_budget: int | None = None
    least_stay: float = 0
    standby_budget: int | None = None

    def decide(self, problem: Problem) -> Decision:
        routed, chains = cast(RoutedProblem, problem), problem.by_datacenter
        standing = problem.standing(chains.slots)
        horizon, departures = forecast(problem, chains, int((standing == NOWHERE).sum()))
        may_move, left = ~routed.in_flight(chains.slots), routed.move_limits()
        if self.least_stay:
            may_move &= abs(problem.time - problem.placed_at(chains.slots)) >= self.least_stay - 1e-9
        left = left._replace(in_all=min(left.in_all, _or_no_limit(self.migration_budget)))
        limits = Limits(left, may_move, self.migration_budget is not None or self.least_stay > 0)
        plans_standbys = any(service.violation_cost for service in routed.services)
        if not (routed.routes.detours or plans_standbys):
            home = chains.steps(standing)
            draft = partial(Draft, problem, chains, home, _values(problem, home, horizon, departures), limits)
            return _with_guarantee(problem, draft, draft).improve().decision()

        board = Board.of(routed, chains, horizon, departures)
        board.chains["may_move"], board.datacenters["moves_into"] = may_move, left.into
        recall_reserve(problem, board)
        reshuffled = _place_main_chains(routed, board, limits)
        budgets = _or_no_limit(self.standby_budget), limits.left.in_all - int(board.chains["optional"].sum())
        standbys = plan_standbys(routed, chains, board, *budgets) if plans_standbys else None
        hosts = board.chains["host"]
        changed = np.flatnonzero((hosts != standing) | (standing == NOWHERE))
        return RoutedDecision(
            chains.slots[changed], hosts[changed], reshuffled, board.chains["optional"][changed], standbys
        )


def _place_main_chains(problem: RoutedProblem, board: Board, limits: Limits) -> bool:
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
            make_optional_moves(board, limits.left.in_all)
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
