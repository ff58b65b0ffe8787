"""Fixes that the rest of a log does not bear out: at a wrong date, or where their vehicle cannot have been."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bupu_producers.doubt import METRES_A_DEGREE, Course, Fix, is_too_far
from bupu_producers.traces.gps.fixes import NOBODY, ByVehicle, Fixes, FixStore
from bupu_producers.traces.notes import TraceNotes

_HOUR, _DAY = 3600, 86_400
_FEW_FIXES = 3
_LEAST_BREAK = 2
"""Hours."""


def leave_out_zeros(store: FixStore, notes: TraceNotes) -> None:
    """Longitude and latitude 0, which receivers write when they have no fix. Such rows lose their positions."""

    def at_zero(fixes: Fixes) -> NDArray[np.bool_]:
        return np.asarray((fixes["x"] == 0) & (fixes["y"] == 0))

    def without_zeros(fixes: Fixes) -> Fixes:
        fixes, rows = fixes.copy(), at_zero(fixes)
        fixes["x"][rows] = np.nan
        notes.leave_out("at-0-0", rows.sum())
        return fixes

    if any(at_zero(fixes).any() for fixes in store.as_added()):
        store.change(without_zeros)


def leave_out_wrong_times(store: FixStore, notes: TraceNotes) -> None:
    """Those that a break parts from nearly all fixes, if the break lasts longer than the rest of the log.

    More than a few fixes of one vehicle on one day bear each other out. Rows with no position do not, since a receiver
    that has no fix often has no date either.
    """
    first, last = _usual_span(store)
    apart = Counter[tuple[int, float]]()

    def days_apart(fixes: Fixes) -> tuple[NDArray[np.intp], list[tuple[int, float]]]:
        rows = np.flatnonzero((fixes["time"] < first) | (fixes["time"] >= last))
        return rows, list(zip(fixes["vehicle"][rows].tolist(), (fixes["time"][rows] // _DAY).tolist(), strict=True))

    def without_strays(fixes: Fixes) -> Fixes:
        rows, days = days_apart(fixes)
        strays = rows[np.array([apart[day] <= _FEW_FIXES for day in days], np.bool_)]
        notes.leave_out("wrong-time", np.isfinite(fixes["x"][strays]).sum())
        return np.delete(fixes, strays)

    for fixes in store.as_added():
        rows, days = days_apart(fixes)
        counts = np.isfinite(fixes["x"][rows]) | (fixes["vehicle"][rows] == NOBODY)
        for day, count in zip(days, counts.tolist(), strict=True):
            apart[day] += count
    if apart:
        store.change(without_strays)


def _usual_span(store: FixStore) -> tuple[float, float]:
    """The hours of all fixes but the first and the last twentieth, and those of the rest that follow on closely."""
    counts = Counter[float]()
    for fixes in store.as_added():
        hours, rows = np.unique(fixes["time"][np.isfinite(fixes["x"])] // _HOUR, return_counts=True)
        counts.update(dict(zip(hours.tolist(), rows.tolist(), strict=True)))
    total = counts.total()
    if not (few := max(min(_FEW_FIXES, total // 10), total // 20)):
        return -np.inf, np.inf
    hours = np.array(sorted(counts))
    first, last = np.searchsorted(np.cumsum([counts[hour] for hour in hours]), [few + 1, total - few])
    breaks = np.flatnonzero(np.diff(hours) > max(_LEAST_BREAK, hours[last] - hours[first]) + 1)
    first, last = breaks[breaks < first].max(initial=-1) + 1, breaks[breaks >= last].min(initial=len(hours) - 1)
    return hours[first] * _HOUR, (hours[last] + 1) * _HOUR


def leave_out_far_fixes(store: FixStore, notes: TraceNotes, *, degrees: bool) -> None:
    """They lose their positions. Unlike live, one that the next fix bears out counts from its own time."""
    strays = _FarFixes(len(store.vehicles), degrees).find(store)
    times = np.unique([time for _, time in strays])

    def without_strays(fixes: Fixes) -> Fixes:
        fixes = fixes.copy()
        rows = np.flatnonzero(np.isin(fixes["time"], times) & np.isfinite(fixes["x"]))
        keys = zip(fixes["vehicle"][rows].tolist(), fixes["time"][rows].tolist(), strict=True)
        rows = rows[np.array([key in strays for key in keys], np.bool_)]
        fixes["x"][rows] = np.nan
        notes.leave_out("too-far", len(rows))
        return fixes

    if strays:
        store.change(without_strays)


class _Doubt(NamedTuple):
    course: Course
    believed: Fix
    doubted: list[Fix]


class _FarFixes:
    """Finds the jumps in bulk, and follows a vehicle's `Course` from each until a fix is believed again."""

    def __init__(self, vehicles: int, degrees: bool) -> None:
        self._degrees, self._metres_in_unit = degrees, METRES_A_DEGREE if degrees else 1.0
        self._latest = np.full((vehicles, 3), np.nan)
        self._first_time, self._leap_time = np.full((2, vehicles), np.nan)
        """The latter is of the latest fix that was believed though it was a jump, as in a flight."""
        self._doubts: dict[int, _Doubt] = {}
        self._strays: set[tuple[int, float]] = set()

    def find(self, store: FixStore) -> set[tuple[int, float]]:
        """The vehicle and the time of each."""
        for fixes in store.by_time():
            self._follow(fixes.compress(np.isfinite(fixes["x"])))
        for vehicle, (_, believed, doubted) in self._doubts.items():
            # No next fix settles these. They are strays if the believed fix agrees with the one before it.
            if believed.time not in (self._first_time[vehicle], self._leap_time[vehicle]):
                self._strays.update((vehicle, fix.time) for fix in doubted)
        return self._strays

    def _follow(self, fixes: Fixes) -> None:
        """Only a vehicle's last fix at an instant is looked at, since that is the one which counts."""
        each = ByVehicle(fixes)
        is_last = np.append((np.diff(each.vehicle) != 0) | (np.diff(each.time) != 0), True)
        if not is_last.all():
            each = ByVehicle(fixes := fixes.take(each.order[is_last]))
        now = np.column_stack([each.time, fixes["x"][each.order], fixes["y"][each.order]])
        before = each.before(now, self._latest)
        is_first = np.isnan(before[:, 0])
        self._first_time[each.vehicle[is_first]] = each.time[is_first]
        # An upper bound, which is quick. The course then measures properly.
        at_most = (np.abs(now[:, 1] - before[:, 1]) + np.abs(now[:, 2] - before[:, 2])) * self._metres_in_unit
        jumps = is_too_far(at_most, each.time - before[:, 0])
        row = 0
        for start in np.flatnonzero(jumps | np.isin(each.vehicle, list(self._doubts))).tolist():
            vehicle = int(each.vehicle[start])
            if start < row or not (jumps[start] or vehicle in self._doubts):
                continue
            if vehicle not in self._doubts:
                self._doubts[vehicle] = doubt = _Doubt(Course(degrees=self._degrees), Fix(*before[start].tolist()), [])
                doubt.course.believes(doubt.believed)
            row = start
            while row < len(now) and each.vehicle[row] == vehicle and vehicle in self._doubts:
                self._judge(vehicle, Fix(*now[row].tolist()))
                row += 1

    def _judge(self, vehicle: int, fix: Fix) -> None:
        course, believed, doubted = self._doubts[vehicle]
        if not course.believes(fix):
            doubted.append(fix)
            return
        del self._doubts[vehicle]
        if doubted and course.metres(doubted[-1], fix) < course.metres(believed, fix):
            borne_out = doubted.pop()
            if is_too_far(course.metres(borne_out, fix), fix.time - borne_out.time):
                self._leap_time[vehicle] = fix.time
            elif believed.time == self._first_time[vehicle]:  # two fixes that agree outweigh a first one
                doubted.append(believed)
        self._strays.update((vehicle, stray.time) for stray in doubted)
