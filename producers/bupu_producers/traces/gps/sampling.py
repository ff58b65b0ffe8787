"""How a log's vehicles report: all at common steps, or each at its own times."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from bupu_producers.doubt import FASTEST, METRES_A_DEGREE
from bupu_producers.geography import metres_between
from bupu_producers.traces.frames import are_whole
from bupu_producers.traces.gps.fixes import NOBODY, ByVehicle, Fixes
from bupu_producers.traces.gps.log import PositionLog
from bupu_producers.traces.gps.times import DAY_NUMBERS
from bupu_producers.traces.notes import TraceNotes

_GAP_CLASSES = np.geomspace(1e-6, 1e12, 4001)
"""Each is about 1% wide."""
_ROUND_NUMBERS = np.array([1, 1.5, 2, 3, 4, 5, 6, 8, 10])
_RARE_RETURNS, _FEW_RETURNS = 0.02, 5
_STEADY_GAPS, _SLOWEST_GAP, _SLOWEST_WHILE_MOVING = 5, 310, 660
_LEAST_MOVE = 100
"""Metres. A parked vehicle's fixes differ by less."""
_FEW_MOVES = 50
"""Too few to judge."""
_DAY = 86_400


@dataclass(frozen=True)
class Sampling:
    """A gap is the time between two successive rows of one vehicle."""

    step: float
    """The shortest time between any two rows that differ in time."""
    gaps: int
    returns: int
    """Gaps in which, read as common steps, the vehicle would leave and come back."""
    shortest_return: float
    median_gap: float
    hold: float
    """One that outlasts nearly all gaps, but not a break between two trips."""
    slower: int
    """Vehicles whose usual gap is longer than that hold."""
    first: float
    last: float


def measure_sampling(log: PositionLog) -> Sampling:
    step, instants, rows, first, last = np.inf, 0, 0, np.nan, np.nan
    for fixes, _ in log.by_time():
        times = np.unique(fixes["time"])
        between = np.diff(times, prepend=last).round(6)
        step, instants, rows = between[between > 0].min(initial=step), instants + len(times), rows + len(fixes)
        first, last = np.fmin(first, times[0]), times[-1]

    latest_time, latest_instant = np.full((2, len(log.vehicles)), np.nan)
    counts, sums, moves, *latest_place = np.zeros((5, len(log.vehicles)))
    classes, stays = np.zeros((2, len(_GAP_CLASSES) + 1))
    returns, shortest_return, done = 0, np.inf, 0
    for fixes, _ in log.by_time():
        instant = done + np.cumsum(np.diff(fixes["time"], prepend=-np.inf) > 0.0)
        named, done = fixes["vehicle"] != NOBODY, instant[-1]
        each = ByVehicle(fixes.compress(named))
        instant = instant[named][each.order].astype(np.float64)
        gaps, skipped = each.time - each.before(each.time, latest_time), instant - each.before(instant, latest_instant)
        place = (fixes[axis][named][each.order] for axis in "xy")
        apart = np.hypot(*(now - each.before(now, latest) for now, latest in zip(place, latest_place, strict=True)))
        np.add.at(moves, each.vehicle[(gaps > 0) & (apart * (METRES_A_DEGREE if log.degrees else 1) > _LEAST_MOVE)], 1)
        vehicles, skipped, gaps = each.vehicle[gaps > 0], skipped[gaps > 0] > 1, gaps[gaps > 0]
        steps = gaps / step
        # Steps may be uneven, if several vehicles share them. A whole multiple of the shortest is steps left out.
        left_out = (steps > 1.5) & (are_whole(steps, step) | (rows < 1.5 * instants))
        returns += int((skipped | left_out).sum())
        shortest_return = gaps[skipped | left_out].min(initial=shortest_return)
        classes += np.bincount(np.searchsorted(_GAP_CLASSES, gaps), minlength=len(classes))
        stays += np.bincount(np.searchsorted(_GAP_CLASSES, gaps[~(skipped | left_out)]), minlength=len(stays))
        np.add.at(counts, vehicles, 1)
        np.add.at(sums, vehicles, np.log(gaps))

    def quantile(share: float) -> float:
        return float(_GAP_CLASSES[np.searchsorted(classes.cumsum(), share * classes.sum())])

    hold, own = 60.0, np.exp(sums / np.maximum(counts, 1))
    if classes.any():
        # Vehicles that report seldom have few rows, and would not show among the gaps of all.
        usual, slow = quantile(0.5) / 1.011, np.quantile(own[counts >= 3], 0.9) if counts.max() >= 3 else 0
        hold = _rounded_up(min(max(3 * usual, 3 * slow, 1.5 * quantile(0.99)), 10 * usual))
        # A steady vehicle must not leave between its reports, unless it is as slow as a parked one.
        steady = (counts >= _STEADY_GAPS) & (own < np.where(2 * moves > counts, _SLOWEST_WHILE_MOVING, _SLOWEST_GAP))
        slowest = own[steady & log.is_on_calendar].max(initial=slow if slow < _SLOWEST_GAP else 0)
        hold = max(hold, _rounded_up(1.5 * max(slowest, hold / 3)))
    returns += int(stays[np.searchsorted(_GAP_CLASSES, hold) + 1 :].sum())  # breaks between uneven steps
    slower = int((own[counts >= 3] > hold).sum())
    return Sampling(step, int(classes.sum()), returns, shortest_return, quantile(0.5), hold, slower, first, last)


def choose_hold(
    log: PositionLog, found: Sampling, step: float | None, notes: TraceNotes, *, unit_is_given: bool
) -> float | None:
    """None for a log of common steps. `step` is what the user has said of them."""
    if found.gaps and not unit_is_given and 20_000 < found.first <= found.last < 80_000 and found.median_gap < 0.01:
        raise log.file.error(DAY_NUMBERS)
    if not log.is_on_calendar and found.first < 3600 and _DAY - 3600 < found.last < _DAY:
        notes.chose("the times have no date, so they are all taken as one day's")
    if not found.gaps and log.is_on_calendar and not log.is_from_sumo and found.last > found.first:
        notes.chose("no vehicle reports twice, so the log is taken as one snapshot: all stay to its end, or for --hold")
        return float(np.ceil(found.last - found.first) + 1)
    hold = max(found.hold, step or 0)
    mostly_in_step = found.returns <= max(_FEW_RETURNS, _RARE_RETURNS * found.gaps) and 2 * found.returns < found.gaps
    misses_reports = not log.is_from_sumo and found.shortest_return <= (hold if log.is_on_calendar else step or 0)
    if found.returns and (misses_reports or not mostly_in_step):
        usual = float(f"{found.median_gap / 1.005:.2g}")
        notes.chose(
            f"vehicles report at their own times, about every {usual:g} s. Each stays where it "
            f"last reported, and leaves after a hold of {hold:g} s of silence; --hold sets another"
        )
        if found.slower:
            notes.chose(f"{found.slower:,} vehicles usually report more seldom, so they leave and come back")
        return hold
    if found.returns and not log.is_from_sumo:
        notes.chose(
            f"vehicles report at common steps of {found.step:g} s. {found.returns:,} times one is missing and comes "
            "back, which counts as a departure and an arrival; with --hold it would stay"
        )
    return None


def moves_of(fixes: Fixes, *, degrees: bool) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The metres and the seconds from each fix to its vehicle's next."""
    each = ByVehicle(fixes)
    points, same = np.column_stack([fixes["x"], fixes["y"]])[each.order], np.diff(each.vehicle) == 0
    return metres_between(points[:-1], points[1:], degrees=degrees)[same], np.diff(each.time)[same]


def note_jumps(log: PositionLog, notes: TraceNotes) -> None:
    """Several vehicles under one id, such as a bus line's, look like one that jumps about."""
    for fixes, _ in islice(log.by_time(), 1):
        metres, seconds = moves_of(fixes[~np.isnan(fixes["x"])], degrees=log.degrees)
        too_fast = metres > FASTEST * np.where(seconds > 0, seconds, 1)
        if len(too_fast) >= _FEW_MOVES and too_fast.mean() > 0.5:
            notes.chose(
                f"most moves are faster than {3.6 * FASTEST:g} km/h. If several vehicles share an id, name another "
                "column with --columns id=NAME; if the times are not seconds, give --time-format"
            )


def _rounded_up(seconds: float) -> float:
    unit = 60 if seconds > 60 else 1
    power = 10 ** np.floor(np.log10(seconds / unit))
    return round(
        float(unit * power * _ROUND_NUMBERS[np.searchsorted(_ROUND_NUMBERS, seconds / unit / power - 1e-6)]), 6
    )
