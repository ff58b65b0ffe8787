"""What the open window's time has come to so far. `violations` does the counting."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.spans import NO_ROOM, SPAN, STAYED, UNCOUNTED, Physics, Spans
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.copies.violations import (
    ALL_SPANS,
    CELLS,
    CHANGED,
    METERED,
    MUTED,
    NO_SPANS,
    SPANS,
    TOTALS,
    USED_CELLS,
    Count,
    count_all_until,
    count_the_rest,
)
from bupu_controller.native.arrays import NOWHERE, Ints, Records, joined, with_room
from bupu_controller.native.text_columns import TextColumn

_BLANK: Records = np.array([(-np.inf, 0, CHANGED)], METERED)
_SPANS_A_CALL, _SPANS_A_COPY = 2, 3


class Reading(NamedTuple):
    """Of one window. The first two are by service."""

    totals: Records
    delays: list[list[tuple[float, float]]]
    spans: Spans | None = None

    @classmethod
    def empty(cls, services: int) -> "Reading":
        return cls(np.zeros(services, TOTALS), [[] for _ in range(services)])


class Meter:
    def __init__(self, copies: CopyTable, clock: Clock) -> None:
        self._copies, self._fleet, self._model, self._clock = copies, copies.fleet, copies.model, clock
        self.wanted = NO_SPANS
        """Which spans its readings are to have."""
        self._all_counted_to = -np.inf
        self._physics, self._metered, self._muted = Physics.of(copies.model), _BLANK[:0], np.zeros(0, np.int64)
        services = len(copies.model.services)
        self._totals, self._spans, self._counts = np.zeros(services, TOTALS), np.zeros(0, SPAN), np.zeros(2, np.int64)
        self._delays, self._used_cells = np.zeros((services * CELLS, 2)), np.zeros(services * CELLS, np.int32)

    @property
    def physics(self) -> Physics:
        demands = self._model.demands
        return self._physics._replace(demands=demands.table, minimal_cpu=demands.minimal_cpu, cpu=demands.cpu)

    def count(self, calls: int, *, with_copies: bool = True) -> Count:
        """For at most so many calls of `count_until`. Riders have no copies."""
        clock = self._clock
        copies = self._copies.all() if with_copies else self._copies[self._muted[:0]]
        self._metered = with_room(self._metered, len(self._fleet.rows), _BLANK)
        if self.wanted:
            most = self._counts[SPANS] + _SPANS_A_CALL * calls + _SPANS_A_COPY * len(copies)
            self._spans = with_room(self._spans, int(most))
        start, ended = float(max(clock.start, self._all_counted_to)), float(clock.run_ended)
        results = self._totals, self._delays, self._used_cells, self._spans, self.wanted, self._counts
        first_copy = np.bincount(copies["slot"] + 1, minlength=1).cumsum()  # those with no slot come before all
        return Count(start, ended, self._model.routes, self.physics, copies, first_copy, self._metered, *results)

    def mute(self, slots: Ints) -> None:
        """From now on, these are the slots that stand for no vehicle's time."""
        self._metered = with_room(self._metered, len(self._fleet.rows), _BLANK)
        cells = self._metered["cell"]
        cells[self._muted], self._muted = CHANGED, slots
        cells[slots] = MUTED

    def count_the_rest(self, count: Count) -> None:
        """`count` must allow a call for each slot."""
        clock = self._clock
        count_the_rest(count, min(clock.end, clock.run_ended), clock.counted_seconds, self._fleet.rows)
        self._all_counted_to = clock.end

    def count_at_the_end(self, slots: Ints) -> None:
        """The violations of these vehicles that begin or end at the window's very end."""
        if len(slots):
            count_all_until(self.count(0), self._clock.end, slots, self._fleet.rows)

    def note_changes(self, slots: Ints) -> None:
        """The plan may have changed how these are served."""
        self._metered = with_room(self._metered, len(self._fleet.rows), _BLANK)
        self._metered["cell"][slots[self._metered["cell"][slots] != MUTED]] = CHANGED

    def restart(self) -> None:
        self._metered["to"], self._totals[:], self._delays[:], self._counts[:] = -np.inf, 0, 0, 0

    def read(self, agents: AgentsState, stayed: Ints, *, is_unknown: bool) -> Reading:
        """And begin anew. What has been found out about earlier windows is added.

        The `stayed` chains have waited in this window by the policy's choice.
        """
        reading, self._all_counted_to = Reading.empty(len(self._totals)), -np.inf
        totals, cells = reading.totals, np.sort(self._used_cells[: self._counts[USED_CELLS]])
        totals[:], self._totals[:], spans = self._totals, 0, self._spans[: self._counts[SPANS]].copy()
        for cell, (seconds, weighted) in zip(cells.tolist(), self._delays[cells].tolist(), strict=True):
            reading.delays[cell // CELLS] += [(round(weighted / seconds, 5), round(seconds, 6))] * (not is_unknown)
        self._delays[cells], self._counts[:] = 0, 0
        if len(stayed):
            spans["cause"][(spans["cause"] == NO_ROOM) & np.isin(spans["slot"], stayed)] = STAYED
        if is_unknown:
            totals["violations"] = totals["violation_seconds"] = totals["vehicle_seconds"] = 0
            spans = spans[: len(spans) * (self.wanted == ALL_SPANS)]
            spans["cause"], spans["host"], spans["delay_ms"] = UNCOUNTED, NOWHERE, np.nan
        late, agents.late = agents.late, []
        if agents.unbooked:
            totals["late_violation_seconds"] = [agents.unbooked.get(name, 0.0) for name in self._model.service_names]
            totals["violation_seconds"] += totals["late_violation_seconds"]
            agents.unbooked = {}
        if not self.wanted:
            return reading
        vehicles, numbers = self._fleet.vehicles.names(spans["slot"]).copy(), self._model.service_numbers
        if late := [one for one in late if one.service in numbers]:
            more = np.zeros(len(late), SPAN)
            more["start"], more["end"] = [one.start for one in late], [one.end for one in late]
            more["service"], more["cause"] = [numbers[one.service] for one in late], [one.cause for one in late]
            more["slot"], more["host"], more["delay_ms"] = NOWHERE, NOWHERE, np.nan
            more["poa"] = self._model.poa_index.numbers(TextColumn.of([one.poa for one in late]))
            names = vehicles.text.tobytes() + TextColumn.of([one.vehicle for one in late]).text.tobytes()
            spans, vehicles = joined([spans, more]), TextColumn.from_lines(names)
        return reading._replace(spans=Spans(spans, vehicles))
