"""A vehicle is served while one of its ready copies meets its target. All other time is a violation.

Its time is counted up to each of its events, and up to the window's end. The fleet's `counted_to` says how far that
has come. For a newcomer it lies ahead: at the time when its first copy is due. This one count gives the violations, the
delays and the spans. `meter` holds its results.
"""

import math
from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.ranking import WITHOUT_ROW, reached_at
from bupu_controller.engine.copies.spans import SERVED, UNCOUNTED, Physics, computing_ms, why_unserved
from bupu_controller.engine.reasons import TRAFFIC
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Record, Records, kernel_part, lean_kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.routes import Routes, prefetch_routes, round_trip
from bupu_controller.placement.model.tree import NS_PER_MS

TOTALS = np.dtype(
    [
        ("violations", "i8"),  # that have begun
        ("violation_seconds", "f8"),
        ("vehicle_seconds", "f8"),  # in which a violation could count
        ("first_services", "i8"),  # vehicles that were served for the first time
        ("first_service_seconds", "f8"),  # from their arrivals until then
        ("late_violation_seconds", "f8"),  # of earlier windows: see `agents.unwatched`
    ]
)
"""Of one service in one window."""


METERED = np.dtype(
    [
        ("to", "f8"),  # up to which it has spans in this window, or -inf
        ("delay_ms", "f4"),
        ("cell", "i4"),  # of that delay, while it is known to be served with no change; or one of the next three
    ]
)
"""By slot. It spares a look at the many vehicles to which nothing happens."""
CHANGED, MUTED, VACANT = -1, -2, -3
_LEAST_EXPONENT, _EXPONENTS, _CELLS_A_DOUBLING = -7, 28, 128
CELLS = _EXPONENTS * _CELLS_A_DOUBLING
"""Of one service's delays."""
NO_SPANS, OUTAGES, ALL_SPANS = range(3)
SPANS, USED_CELLS = range(2)


class Count(NamedTuple):
    """What the kernels need to count a window's time."""

    start: float
    run_ended: float
    routes: Routes
    physics: Physics
    copies: Records
    """By slot. Their slacks follow the vehicles' loads through the window."""
    first_copy: Ints
    """Of each slot up to the last that has any, and that one's end."""
    metered: Records
    totals: Records
    delays: Floats
    """For each cell: the vehicles' seconds in it, and those times their delays."""
    used_cells: Ints
    spans: Records
    wanted: int
    counts: Ints

    def slacks_after(self, events: Records, demands: Demands) -> Ints:
        """For each traffic event in turn, and each of its vehicle's copies: the slack under the new load."""
        if not len(self.copies) or not len(traffic := events[events["reason"] == TRAFFIC]):
            return np.zeros(0, np.int64)
        first, end = (self.first_copy.take(traffic["slot"] + after, mode="clip") for after in (0, 1))
        counts = end - first
        rows = np.repeat(end - counts.cumsum(), counts) + np.arange(counts.sum())
        return demands.slacks(np.repeat(traffic["demand"], counts), self.copies["allocation"][rows])


@kernel_part
def count_until(count: Count, time: float, slot: int, row: Record) -> int:
    """The vehicle's PoA and load have not changed since `counted_to`. Returns its delay's cell, if it is served."""
    metered, cell = count.metered[slot], CHANGED
    if metered["cell"] == MUTED:
        return MUTED
    at, time, physics = max(row["counted_to"], count.start), min(time, count.run_ended), count.physics
    demand, metered["cell"] = physics.demands[row["demand"]], CHANGED
    if count.wanted == ALL_SPANS:
        since = max(metered["to"], count.start, row["arrived_at"])
        _add_span(count, since, min(at, time), slot, row, NOWHERE, 0, np.nan, UNCOUNTED)
    if time > count.start:
        metered["to"] = max(metered["to"], time)
    if time < at:
        return cell
    (first, end), totals = copies_of(count, slot), count.totals[demand["service"]]
    copies = count.copies[first:end]
    while True:
        place, served, until = reached_at(at, copies, row, count.routes, physics.routes)
        host, units, delay, cause = NOWHERE, 0, np.nan, SERVED
        if not served and count.wanted:
            cause, changes = why_unserved(physics, at, copies, row)
            until = min(until, changes)
        seconds = min(until, time) - at
        if place != NOWHERE:
            host, allocation = (
                (row["host"], row["allocation"])
                if place == WITHOUT_ROW
                else (copies[place]["host"], copies[place]["allocation"])
            )
            units = physics.minimal_cpu[allocation]["units"] if count.wanted else 0
            delay = round_trip(physics.routes, row["poa"], host) / NS_PER_MS + computing_ms(physics, demand, allocation)
        cell = CHANGED if math.isnan(delay) else demand["service"] * CELLS + _cell_of(delay)
        if cell != CHANGED:
            metered["delay_ms"] = delay
            _add_delay(count, cell, metered["delay_ms"], seconds)
        if count.wanted == ALL_SPANS or cause != SERVED:
            _add_span(count, at, min(until, time), slot, row, host, units, delay, cause)
        totals["vehicle_seconds"] += seconds
        # A rider that takes another seat at once has met no violation.
        is_violated = not served and (seconds > 0 or row["in_violation"] or not physics.is_shared[demand["service"]])
        totals["violations"] += is_violated and not row["in_violation"]
        totals["violation_seconds"] += 0.0 if served else seconds
        if served and not row["was_served"]:
            totals["first_services"] += 1
            totals["first_service_seconds"] += at - row["arrived_at"]
        row["in_violation"], row["was_served"], at = is_violated, served or row["was_served"], until
        if at >= time:
            break
    row["counted_to"] = time
    return cell if served and first == end else CHANGED


@kernel_part
def _cell_of(delay: float) -> int:
    mantissa, exponent = math.frexp(delay)
    cell = (exponent - _LEAST_EXPONENT) * _CELLS_A_DOUBLING + int((2 * mantissa - 1) * _CELLS_A_DOUBLING)
    return min(max(cell, 0), CELLS - 1) if delay > 0 else 0


@kernel_part
def _add_delay(count: Count, cell: int, delay: float, seconds: float) -> None:
    if seconds > 0:
        if count.delays[cell, 0] == 0:
            count.used_cells[count.counts[USED_CELLS]] = cell
            count.counts[USED_CELLS] += 1
        count.delays[cell, 0] += seconds
        count.delays[cell, 1] += seconds * delay


@kernel_part
def _add_span(
    count: Count, start: float, end: float, slot: int, row: Record, host: int, units: int, delay: float, cause: int
) -> None:
    if end > start:
        span = count.spans[count.counts[SPANS]]
        count.counts[SPANS] += 1
        span["start"], span["end"], span["delay_ms"], span["cause"] = start, end, delay, cause
        span["slot"], span["trip"], span["service"] = slot, row["id"], count.physics.demands[row["demand"]]["service"]
        span["poa"], span["host"], span["units"] = row["poa"], host, units


@kernel_part
def copies_of(count: Count, slot: int) -> tuple[int, int]:
    """Where the vehicle's copies begin and end."""
    last = len(count.first_copy) - 1
    return count.first_copy[min(slot, last)], count.first_copy[min(slot + 1, last)]


@lean_kernel
def count_all_until(count: Count, time: float, slots: Ints, rows: Records) -> None:
    for turn, slot in enumerate(slots):
        prefetch(rows, slots[min(turn + 2 * LEAD, len(slots) - 1)])
        coming = slots[min(turn + LEAD, len(slots) - 1)]
        prefetch_routes(count.routes, rows[coming]["poa"])
        prefetch(count.routes.depth, rows[coming]["host"])
        if not rows[slot]["gone"]:
            count_until(count, time, slot, rows[slot])


@lean_kernel
def count_the_rest(count: Count, end: float, seconds: float, rows: Records) -> None:
    """Bring every vehicle up to the window's end, which is so many `seconds` after its start."""
    for slot in range(len(rows)):
        metered = count.metered[slot]
        if metered["cell"] >= 0 and count.wanted != ALL_SPANS:
            _add_delay(count, metered["cell"], metered["delay_ms"], seconds)
            count.totals[metered["cell"] // CELLS]["vehicle_seconds"] += seconds
        elif metered["cell"] >= CHANGED and metered["to"] < end:
            is_vacant = rows[slot]["id"] == 0 or rows[slot]["gone"]
            metered["cell"] = VACANT if is_vacant else count_until(count, end, slot, rows[slot])
        metered["to"] = -np.inf


def begin_counting(rows: Records, slots: Ints, time: Records | float) -> None:
    """These vehicles count from this time at the latest."""
    rows["counted_to"][slots] = np.minimum(rows["counted_to"][slots], time)
