"""One try at a decision, within a given capacity for each datacenter."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.attempt import Attempt
from bupu_controller.placement.plus.assignment import Assignment, rearrange
from bupu_controller.placement.plus.fallback import reshuffle_subtrees
from bupu_controller.placement.plus.search import NO_LIMIT, Search, improve, place_all, set_prices, undo_moves
from bupu_controller.placement.policy import Decision, Problem

_WORK_PER_CHAIN, _LEAST_WORK = 40, 1_000_000
"""Residents that the searches of one attempt may look at."""


class Draft:
    def __init__(
        self, problem: Problem, home: Ints, value: Floats, budget: int | None, least_stay: float, capacity: Ints
    ) -> None:
        self._chains = chains = problem.by_datacenter
        may_move = np.ones(len(chains), np.bool_)
        if least_stay:
            may_move = abs(problem.time - problem.placed_at(chains.slots)) >= least_stay - 1e-9
        self._stretch = capacity - problem.capacity(1)
        self._assignment = Assignment.of(chains, value, home, may_move, capacity.copy())
        limited = budget is not None or least_stay > 0
        self._search = Search.on(
            self._assignment,
            NO_LIMIT if budget is None else budget,
            max(_LEAST_WORK, _WORK_PER_CHAIN * len(chains)),
            float(value[chains.units > 0].max(initial=0)) if limited else 0.0,
        )
        self._reshuffled = False

    @property
    def losses(self) -> tuple[int, int]:
        """How many running chains have no place, and how many chains in all."""
        unplaced = self._assignment.unplaced()
        return int((self._chains.origin[unplaced] != NOWHERE).sum()), len(unplaced)

    def place(self, *, only_running: bool = False) -> bool:
        """Find room for the chains that have no place. Returns whether all found some."""
        assignment, chains, search = self._assignment, self._chains, self._search
        waiting = assignment.unplaced()
        waiting = waiting[chains.origin[waiting] != NOWHERE] if only_running else waiting
        waiting = waiting[np.lexsort((chains.rank[waiting], -chains.top_depth[waiting]))]
        if self._stretch.any():  # it is for the chains that find no other room
            unused = self._withhold_stretch()
            place_all(assignment, search, waiting)
            assignment.residual[:] += unused
            search.forget_failures()
            waiting = waiting[assignment.step[waiting] == NOWHERE]
        set_prices(assignment, search)
        place_all(assignment, search, waiting)
        if len(failed := waiting[assignment.step[waiting] == NOWHERE]):
            anew = reshuffle_subtrees(assignment, chains, failed)
            undo_moves(assignment, search, anew)
            self._reshuffled |= len(anew) > 0
        return not (assignment.step[waiting] == NOWHERE).any()

    def adopt(self, other: Attempt) -> None:
        """Take over another rule's placement, and bring home the chains that it need not have moved."""
        assignment, chains = self._assignment, self._chains
        row_of_slot = np.empty(chains.slots.max() + 1, np.int64)
        row_of_slot[chains.slots] = np.arange(len(chains))
        rows = row_of_slot[other.chains.slots]
        rearrange(assignment, rows, other.steps)
        undo_moves(assignment, self._search, rows[assignment.step[rows] != NOWHERE])
        self._reshuffled = other.reshuffled

    def finish(self) -> Decision:
        """Make the optional moves, which get no stretch."""
        assignment, chains = self._assignment, self._chains
        self._withhold_stretch()
        improve(assignment, self._search)
        changed = np.flatnonzero((assignment.step != assignment.home) | (assignment.home == NOWHERE))
        datacenters = chains.take(changed).datacenters(assignment.step[changed])
        return Decision(chains.slots[changed], datacenters, self._reshuffled, assignment.optional[changed])

    def _withhold_stretch(self) -> Ints:
        unused = np.minimum(self._stretch, self._assignment.residual)
        self._assignment.residual[:] -= unused
        set_prices(self._assignment, self._search)
        return np.asarray(unused)
