"""One decision with detours or standbys, from start to end."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.model.chains import rows_of
from bupu_controller.placement.plus.draft import Draft, Limits
from bupu_controller.placement.plus.guarantee import with_guarantee
from bupu_controller.placement.plus.mobility import expected_departures, learn_mobility
from bupu_controller.placement.plus.review import Review
from bupu_controller.placement.plus.routed.board import Board
from bupu_controller.placement.plus.routed.detours import make_optional_moves, place_pending
from bupu_controller.placement.plus.routed.options import options_on, take_placement
from bupu_controller.placement.plus.routed.reserve import note_idle_room, recall_reserve, update_reserve
from bupu_controller.placement.plus.routed.standbys import plan_standbys
from bupu_controller.placement.policy import Decision, RoutedDecision, RoutedProblem


def decide_with_routes(problem: RoutedProblem, review: Review, limits: Limits, standby_budget: int | None) -> Decision:
    """With a `standby_budget` of None, there are no standbys."""
    chains = problem.by_datacenter
    horizon = learn_mobility(problem, review, chains)
    board = Board.of(problem, chains, horizon, expected_departures(problem, chains, horizon))
    board.chains["may_move"], board.datacenters["moves_into"] = limits.may_move, limits.left.into
    recall_reserve(problem, board)
    reshuffled = _place_main_chains(problem, board, limits, review)
    moves = limits.left.in_all - int(board.chains["optional"].sum())
    standbys = None if standby_budget is None else plan_standbys(problem, chains, board, review, standby_budget, moves)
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

    draft = with_guarantee(
        problem, drafts_from(rows["host"].copy()), lambda capacity: drafts_from(rows["standing"])(capacity)
    )
    if not detours:
        draft.improve()
    take_placement(board, draft.hosts, draft.optional)
    return draft.reshuffled
