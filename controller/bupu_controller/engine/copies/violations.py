"""A vehicle is served while one of its ready copies meets its target. All other time is a violation.

Its time is counted up to each of its events, and up to the window's end. The fleet's `counted_to` says how far that
has come. For a newcomer it lies ahead: at the time when its first copy is due.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.ranking import is_served_at
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.reasons import TRAFFIC
from bupu_controller.native.arrays import Ints, Record, Records, kernel_part, lean_kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.routes import Routes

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


class Count(NamedTuple):
    """What the kernels need to count a window's time."""

    start: float
    run_ended: float
    routes: Routes
    copies: Records
    """By slot. Their slacks follow the vehicles' loads through the window."""
    totals: Records

    @classmethod
    def of(cls, start: float, run_ended: float, copies: CopyTable, totals: Records) -> "Count":
        return cls(start, run_ended, copies.model.routes, copies.all(), totals)

    def slacks_after(self, events: Records, demands: Demands) -> Ints:
        """For each traffic event in turn, and each of its vehicle's copies: the slack under the new load."""
        if not len(self.copies) or not len(traffic := events[events["reason"] == TRAFFIC]):
            return np.zeros(0, np.int64)
        first, end = (self.copies["slot"].searchsorted(traffic["slot"], side) for side in ("left", "right"))
        counts = end - first
        rows = np.repeat(end - counts.cumsum(), counts) + np.arange(counts.sum())
        return demands.slacks(np.repeat(traffic["demand"], counts), self.copies["allocation"][rows])


@kernel_part
def count_until(count: Count, time: float, slot: int, row: Record, service: int) -> None:
    """The vehicle's PoA and load have not changed since `counted_to`."""
    at, totals = max(row["counted_to"], count.start), count.totals[service]
    time = min(time, count.run_ended)
    if time < at:
        return
    first, end = copies_of(count, slot)
    while True:
        served, until = is_served_at(at, count.copies, first, end, row, count.routes)
        totals["violations"] += not served and not row["in_violation"]
        totals["violation_seconds"] += 0.0 if served else min(until, time) - at
        if served and not row["was_served"]:
            totals["first_services"] += 1
            totals["first_service_seconds"] += at - row["arrived_at"]
        row["in_violation"], row["was_served"], at = not served, served or row["was_served"], until
        if at >= time:
            break
    row["counted_to"] = time


@kernel_part
def copies_of(count: Count, slot: int) -> tuple[int, int]:
    """Where the vehicle's copies begin and end."""
    first, high = 0, len(count.copies)
    while first < high:
        middle = (first + high) // 2
        first, high = (middle + 1, high) if count.copies[middle]["slot"] < slot else (first, middle)
    while high < len(count.copies) and count.copies[high]["slot"] == slot:
        high += 1
    return first, high


@lean_kernel
def count_all_until(count: Count, time: float, slots: Ints, rows: Records, demands: Records) -> None:
    for turn, slot in enumerate(slots):
        prefetch(rows, slots[min(turn + LEAD, len(slots) - 1)])
        if not rows[slot]["gone"]:
            count_until(count, time, slot, rows[slot], demands[rows[slot]["demand"]]["service"])


def count_at(time: float, run_ended: float, copies: CopyTable, slots: Ints, totals: Records) -> None:
    """Count the violations of these vehicles that begin or end at a window's very end."""
    if len(slots):
        count = Count.of(time, run_ended, copies, totals)
        count_all_until(count, time, slots, copies.fleet.rows, copies.model.demands.table)


def begin_counting(rows: Records, slots: Ints, time: Records | float) -> None:
    """These vehicles count from this time at the latest."""
    rows["counted_to"][slots] = np.minimum(rows["counted_to"][slots], time)
