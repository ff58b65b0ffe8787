"""A draft that starts a copy only where there is room for it now, beside old and stopping copies and standbys.

The assignment's residual stays what it would be if moves took no time. What a chain must leave of it goes into the
`needs` of its options, so the search and the optional moves are those of any other draft.
"""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.model.chains import NEVER_FITS, Chains, rows_of
from bupu_controller.placement.plus.assignment import Assignment
from bupu_controller.placement.plus.draft import Draft, Limits
from bupu_controller.placement.plus.mobility import MARGIN
from bupu_controller.placement.plus.options import Options, Outlook
from bupu_controller.placement.plus.routed.detours import Survey
from bupu_controller.placement.plus.routed.headroom import Headroom, recall_starts, weight
from bupu_controller.placement.plus.routed.room import note_starts, take_room, update_options, urge_to_leave
from bupu_controller.placement.plus.search import NO_WAY, gains_of
from bupu_controller.placement.policy import Problem

_DEVIATIONS = 2
"""Of the headroom that a start leaves. Residents are moved away when less than half as many are left."""


class RoutedDraft(Draft):
    def __init__(
        self, problem: Problem, chains: Chains, outlook: Outlook, options: Options, limits: Limits, capacity: Ints
    ) -> None:
        super().__init__(problem, chains, outlook, options, limits, capacity)
        self._problem, self._outlook, self._exclusions = problem, outlook, problem.exclusions(chains.slots)
        self._held = problem.held(chains.slots) * np.int32(problem.moves_overlap)
        # One that is about to shrink, or to go to another copy of its own, would leave more behind than is allowed for.
        is_settled = (self._held <= outlook.sizing.units) & (outlook.chains["standing"] == chains.origin)
        may_move = limits.may_move & is_settled
        self._assignment = self._assignment._replace(needs=options.units.copy(), may_move=may_move)
        self._moves = limits.left.in_all
        self._search.allow_optional_moves(0)  # until `improve`, which sees to their room
        self._smallest = int(chains.units[chains.units > 0].min(initial=NEVER_FITS))
        self.period, self.starts = chains.period, recall_starts(problem, len(capacity), outlook.horizon)
        self.stops_take_time = problem.room.stops_take_time
        self._lead = chains.period + max(service.start_seconds for service in problem.services)
        """How long it takes to make room."""
        # With detours, a loose chain stays for long, and room at the top is scarce for all. On paths, chains change
        # places at every border, so that room comes free by itself, and a move up frees what tighter chains need.
        spans = (outlook.horizon, self._lead) if problem.routes.detours else (self._lead, 0)
        self._for_tighter, self._for_equals = (weight(_DEVIATIONS, seconds, outlook.horizon) for seconds in spans)

    def free_room(self) -> Ints:
        """What is left of each datacenter beside every copy that runs once this draft's commands are given."""
        return self._what_is_free()[0]

    def _what_is_free(self) -> tuple[Ints, Ints]:
        """Of CPU, and of the other resources."""
        rows, hosts = self._outlook.chains, self.hosts
        free, stock = self._problem.room.free.copy(), self._problem.room.resources.copy()
        moved = np.flatnonzero(hosts != rows["standing"])
        placed = moved[hosts[moved] != NOWHERE]
        take_room(self._assignment, self._survey(free), placed, free, stock, np.ones(len(placed), np.bool_))
        left = moved[rows["standing"][moved] != NOWHERE]
        np.add.at(free, rows["standing"][left], (self._outlook.sizing.units[left] - self._held[left]).astype(np.int64))
        if self._problem.moves_overlap and not self.stops_take_time:
            left = self._takeovers(hosts)
            np.add.at(free, rows["origin"][left], self._held[left].astype(np.int64))
        return free, stock

    def free_resources(self) -> Ints:
        """For new standbys. The plan sees to it that they take none that a main chain needs."""
        return np.minimum(self._problem.room.resources, self._assignment.free)

    def improve(self) -> "RoutedDraft":
        """Plan as if moves took no time, and then make those that have room now. A later window makes the rest."""
        assignment = self._assignment
        self._place_anywhere(np.flatnonzero(self._is_stranded))
        self._withhold_stretch()
        (free, stock), before, was_optional = self._what_is_free(), assignment.option.copy(), self.optional.copy()
        survey = self._survey(free + self._problem.room.leaving, self._for_tighter, self._for_equals)
        note_starts(assignment, survey, np.flatnonzero(assignment.home == NOWHERE))
        update_options(assignment, survey, np.argsort(-survey.depth.astype(np.int8), kind="stable"), False)
        assignment.needs[self._takeovers(self.hosts)] = NEVER_FITS
        self._make_room(survey.headroom)
        self._search.allow_optional_moves(self._moves)
        super().improve()
        if self._problem.moves_overlap:
            moved = np.flatnonzero(assignment.option != before)
            take_room(assignment, survey, moved, free, stock, has_room := np.zeros(len(moved), np.bool_))
            waiting = moved[~has_room]
            assignment.option[waiting], self.optional[waiting] = before[waiting], was_optional[waiting]
        return self

    def _make_room(self, headroom: Headroom) -> None:
        """Where the headroom is used up, the looser chains that lose least by moving get a reason to."""
        assignment, least = self._assignment, weight(_DEVIATIONS / 2, self._lead, self._outlook.horizon)
        self._set_prices()
        staying = (assignment.option == assignment.home) & (assignment.home != NOWHERE) & assignment.may_move
        staying = np.flatnonzero(staying)
        staying = staying[np.argsort(-gains_of(assignment, self._search)[staying], kind="stable")]
        headroom = Headroom(headroom.taken.copy(), self.starts, least, 0.0)
        urge_to_leave(assignment, headroom, self._chains.top_depth, staying, MARGIN * self._chains.migration)

    def _place_in_free_room(self, waiting: Ints) -> Ints:
        """Beside the headroom if possible. Only a chain that finds no free room may crowd a datacenter."""
        waiting = self._place_directly(waiting, self._survey(self.free_room(), self._for_tighter))
        waiting = self._place_beside_leaving_copies(waiting)
        assignment = self._assignment
        if len(waiting) and self._problem.moves_overlap and not self._stretch.any():
            # A chain that makes way for one of these should not crowd another datacenter in its turn.
            update_options(assignment, self._survey(self.free_room()), np.arange(len(self._chains)), False)
            assignment.needs[waiting] = assignment.units[waiting]
            super()._displace(waiting)
            self._search.forget_failures()
        assignment.needs[:] = assignment.units
        return self._still_waiting(waiting)

    def _place_beside_leaving_copies(self, waiting: Ints) -> Ints:
        """In any free room, and else in the place of standbys."""
        if len(waiting):
            waiting = self._place_directly(waiting, self._survey(self.free_room(), thorough=True))
        if len(waiting) and len(standbys := self._problem.standbys):
            hosts = np.append(self.hosts, NOWHERE)[rows_of(self._chains.slots, standbys["slot"])]
            room, standbys = self.free_room(), standbys[hosts != standbys["datacenter"]]
            np.add.at(room, standbys["datacenter"], standbys["units"].astype(np.int64))
            waiting = self._place_directly(waiting, self._survey(room, thorough=True))
        return waiting

    def _place_anywhere(self, waiting: Ints) -> None:
        """With no stretch, and without displacing anyone."""
        if len(waiting := self._place_beside_leaving_copies(waiting)):
            self._withhold_stretch()
            self._place_directly(waiting, self._survey(self._assignment.residual, thorough=True))

    def _place_directly(self, waiting: Ints, survey: Survey) -> Ints:
        update_options(self._assignment, survey, waiting, True)
        return self._still_waiting(waiting)

    def _displace(self, waiting: Ints) -> None:
        """With detours, a resident may give way by one, and a chain may displace another that is off its own path."""
        if not self._problem.routes.detours:
            return super()._displace(waiting)
        assignment, search, before = self._assignment, self._search, len(waiting) + 1
        while 0 < len(waiting) < before:
            self._offer_detours(assignment, np.arange(len(self._chains)), thorough=False)
            super()._displace(waiting)
            stuck, may_yield = self._still_waiting(waiting), (search.price < NO_WAY) & (search.labels["hopeless"] == 0)
            room = np.maximum(assignment.residual, may_yield * (NEVER_FITS - 1))
            stock = np.where(may_yield[:, None], self._problem.resources(), assignment.free)
            self._offer_detours(assignment._replace(residual=room, free=stock), stuck, thorough=True)
            super()._displace(stuck)
            search.forget_failures()
            before, waiting = len(waiting), self._still_waiting(stuck)
        return None

    def _offer_detours(self, assignment: Assignment, chains: Ints, *, thorough: bool) -> None:
        update_options(assignment, self._survey(self._assignment.residual, thorough=thorough), chains, False)

    def _takeovers(self, hosts: Ints) -> Ints:
        """The chains that have had to leave their origins, and go to their standbys."""
        rows = self._outlook.chains
        moved = np.flatnonzero((rows["standing"] == NOWHERE) & (rows["origin"] != NOWHERE) & (hosts != NOWHERE))
        return np.asarray(moved[(self._outlook.standbys[moved, 0] == hosts[moved, None]).any(axis=1)])

    def _survey(self, room: Ints, for_tighter: float = 0, for_equals: float = 0, *, thorough: bool = False) -> Survey:
        """In which chains may take this room, less the headroom."""
        headroom = Headroom(self._assignment.residual - room, self.starts, float(for_tighter), float(for_equals))
        cursor, depth = self._outlook.sizing.subtrees.first[:-1].copy(), self._chains.top_depth
        # The assignment sees to the resources that the targets hold. A survey of real room adds the other copies'.
        is_real = room is not self._assignment.residual and self._problem.moves_overlap
        resources = self._problem.room.resources if is_real else self._problem.resources()
        how = self._smallest, thorough, self._problem.room.copies_linger, resources
        return Survey(self._outlook, self._exclusions, headroom, depth, self._held, cursor, *how)
