"""One try at a decision, within a given capacity for each datacenter."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Ints
from bupu_controller.placement.attempt import Attempt
from bupu_controller.placement.model.chains import NEVER_FITS, Chains, rows_of
from bupu_controller.placement.plus.assignment import Assignment, rearrange
from bupu_controller.placement.plus.fallback import reshuffle_subtrees
from bupu_controller.placement.plus.options import Options, Outlook
from bupu_controller.placement.plus.packing import repack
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
    def __init__(
        self, problem: Problem, chains: Chains, outlook: Outlook, options: Options, limits: Limits, capacity: Ints
    ) -> None:
        self._chains, self._stretch = chains, capacity - problem.capacity(1)
        self._assignment = Assignment.of(
            options, limits.may_move, capacity.copy(), chains.resources, problem.resources()
        )
        self._search = Search.on(
            self._assignment,
            limits.left,
            min(max(_LEAST_WORK, _WORK_PER_CHAIN * len(chains)), _MOST_WORK),
            float(options.value[options.value < np.inf].max(initial=0)) if limits.are_set else 0.0,
        )
        self._is_stranded = np.zeros(len(chains), np.bool_)
        """Only a detour could serve these. They come last, so that they cannot break the guarantee."""
        if chains is not problem.by_datacenter:
            self._is_stranded = rows_of(problem.by_datacenter.slots, chains.slots) == NOWHERE
        self.reshuffled, self.optional = False, self._assignment.optional

    @property
    def hosts(self) -> Ints:
        return self._assignment.hosts()

    @property
    def losses(self) -> tuple[int, int]:
        """How many running chains have no place, and how many chains in all."""
        unplaced = self._unplaced()
        return int((self._chains.origin[unplaced] != NOWHERE).sum()), len(unplaced)

    def in_the_way(self) -> Ints:
        """The datacenters that the chains with no place could use, and those that the residents of these could."""
        datacenter, number = self._assignment.datacenter, self._assignment.number
        feasible = np.where(np.arange(datacenter.shape[1]) < number[:, None], datacenter, NOWHERE)
        feasible[self._assignment.units == NEVER_FITS] = NOWHERE
        wanted = feasible[self._unplaced()]
        return np.append(wanted, feasible[np.isin(self.hosts, wanted[wanted != NOWHERE])])

    def place(self, *, only_running: bool = False) -> bool:
        """Find room for the chains that have no place. Returns whether all found some."""
        assignment, chains, waiting = self._assignment, self._chains, self._unplaced()
        waiting = waiting[chains.origin[waiting] != NOWHERE] if only_running else waiting
        waiting = self._place_in_free_room(waiting[np.lexsort((chains.rank[waiting], -chains.top_depth[waiting]))])
        if self._stretch.any():  # it is for the chains that find no other room
            unused = self._withhold_stretch()
            self._displace(waiting)
            assignment.residual[:] += unused
            self._search.forget_failures()
        self._displace(self._still_waiting(waiting))
        if len(failed := self._still_waiting(waiting)):
            anew = reshuffle_subtrees(assignment, chains, failed)
            undo_moves(assignment, self._search, anew)
            self.reshuffled |= len(anew) > 0
        return not len(self._still_waiting(waiting))

    def adopt(self, other: Attempt) -> None:
        """Take over another rule's placement, and bring home the chains that it need not have moved."""
        assignment, rows = self._assignment, rows_of(self._chains.slots, other.chains.slots)
        rearrange(assignment, rows, other.steps)
        undo_moves(assignment, self._search, rows[assignment.option[rows] != NOWHERE])
        self.reshuffled = other.reshuffled

    def serve_most(self) -> None:
        """In an overload, try other choices of who is served."""
        if self._chains.resources.size or np.ptp(self._chains.priority):
            repack(self._assignment, self._chains)

    def improve(self) -> "Draft":
        """Make the optional moves, which get no stretch."""
        self._withhold_stretch()
        self._set_prices()
        improve(self._assignment, self._search)
        return self

    def decision(self) -> Decision:
        assignment = self._assignment
        changed = np.flatnonzero((assignment.option != assignment.home) | (assignment.home == NOWHERE))
        return Decision(self._chains.slots[changed], self.hosts[changed], self.reshuffled, self.optional[changed])

    def _unplaced(self) -> Ints:
        return np.flatnonzero((self._assignment.option == NOWHERE) & ~self._is_stranded)

    def _still_waiting(self, chains: Ints) -> Ints:
        return np.asarray(chains[self._assignment.option[chains] == NOWHERE])

    def _place_in_free_room(self, waiting: Ints) -> Ints:
        """Returns the chains that are left to the search. While moves take no time, those are all."""
        return waiting

    def _displace(self, waiting: Ints) -> None:
        if len(waiting):
            self._set_prices()
            place_all(self._assignment, self._search, waiting)

    def _set_prices(self) -> None:
        set_prices(self._assignment, self._search)

    def _withhold_stretch(self) -> Ints:
        unused = np.clip(self._assignment.residual, 0, self._stretch)
        self._assignment.residual[:] -= unused
        return np.asarray(unused)
