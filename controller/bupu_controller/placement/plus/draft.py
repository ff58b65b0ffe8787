"""One try at a decision, within a given capacity for each datacenter."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints
from bupu_controller.placement.attempt import Attempt
from bupu_controller.placement.model.chains import Chains, rows_of
from bupu_controller.placement.plus.assignment import Assignment, rearrange
from bupu_controller.placement.plus.fallback import reshuffle_subtrees
from bupu_controller.placement.plus.search import Search, improve, place_all, set_prices, undo_moves
from bupu_controller.placement.policy import Decision, MoveLimits, Problem

_WORK_PER_CHAIN, _LEAST_WORK, _MOST_WORK = 40, 1_000_000, 5_000_000
"""Residents that the searches of one attempt may look at. The most keeps the first window of a large fleet short."""


class Limits(NamedTuple):
    """On optional moves."""

    left: MoveLimits
    may_move: Bools
    are_set: bool


class Draft:
    """`options` are the problem's chains, in which a home off the path may follow the steps of the path. `kept_free` is
    room that, like a stretch, is only for the chains that find no other.
    """

    def __init__(
        self,
        problem: Problem,
        options: Chains,
        home: Ints,
        value: Floats,
        limits: Limits,
        capacity: Ints,
        kept_free: Ints | int = 0,
    ) -> None:
        self._chains, self._options = problem.by_datacenter, options
        self._stretch = capacity - problem.capacity(1) + kept_free
        self._assignment = Assignment.of(options, value, home, limits.may_move, capacity.copy())
        self._search = Search.on(
            self._assignment,
            limits.left,
            min(max(_LEAST_WORK, _WORK_PER_CHAIN * len(options)), _MOST_WORK),
            float(value[options.units > 0].max(initial=0)) if limits.are_set else 0.0,
        )
        self.reshuffled, self.optional = False, self._assignment.optional

    @property
    def hosts(self) -> Ints:
        return self._options.datacenters(self._assignment.step)

    @property
    def losses(self) -> tuple[int, int]:
        """How many running chains have no place, and how many chains in all."""
        unplaced = self._assignment.unplaced()
        return int((self._chains.origin[unplaced] != NOWHERE).sum()), len(unplaced)

    def in_the_way(self) -> Ints:
        """The datacenters that the chains with no place could use, and those that the residents of these could."""
        options = self._options
        feasible = np.where(np.arange(options.path.shape[1]) < options.reach[:, None], options.path, NOWHERE)
        wanted = feasible[self._assignment.unplaced()]
        return np.append(wanted, feasible[np.isin(self.hosts, wanted[wanted != NOWHERE])])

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
            self.reshuffled |= len(anew) > 0
        return not (assignment.step[waiting] == NOWHERE).any()

    def adopt(self, other: Attempt) -> None:
        """Take over another rule's placement, and bring home the chains that it need not have moved."""
        assignment, rows = self._assignment, rows_of(self._chains, other.chains.slots)
        rearrange(assignment, rows, other.steps)
        undo_moves(assignment, self._search, rows[assignment.step[rows] != NOWHERE])
        self.reshuffled = other.reshuffled

    def improve(self) -> "Draft":
        """Make the optional moves, which get no stretch."""
        self._withhold_stretch()
        improve(self._assignment, self._search)
        return self

    def decision(self) -> Decision:
        assignment = self._assignment
        changed = np.flatnonzero((assignment.step != assignment.home) | (assignment.home == NOWHERE))
        chains = self._options.take(changed)
        return Decision(
            chains.slots, chains.datacenters(assignment.step[changed]), self.reshuffled, self.optional[changed]
        )

    def _withhold_stretch(self) -> Ints:
        unused = np.minimum(self._stretch, self._assignment.residual)
        self._assignment.residual[:] -= unused
        set_prices(self._assignment, self._search)
        return np.asarray(unused)
