"""Choose one report for an id that a list has several times: as its last few fixes, or for two vehicles."""

from collections import defaultdict
from collections.abc import Callable
from math import inf

from bupu_producers.doubt import FASTEST
from bupu_producers.gateway.positions import Point
from bupu_producers.gateway.reader import Report


def by_vehicle(reports: list[Report]) -> dict[str, list[Report]]:
    found = defaultdict(list)
    for report in reports:
        found[report.vehicle].append(report)
    return found


def newest(reports: list[Report]) -> Report:
    """Of those that have a place, if any has. The first of equals."""
    return max(reports, key=lambda one: (has_place(one), not one.leaves, -inf if one.time is None else one.time))


def has_place(report: Report) -> bool:
    return report.point is not None or report.cell is not None


def going_on_from(last: Point, reports: list[Report], metres_between: Callable[[Point, Point], float]) -> Report:
    """The newest fix of the vehicle that was at `last`: of the nearest fix, and those that it could have reached."""
    fixes = [(report.point, report) for report in reports if report.point]
    if not fixes:
        return newest(reports)
    there, nearest = min(fixes, key=lambda fix: metres_between(last, fix[0]))
    return newest(
        [
            report
            for point, report in fixes
            if metres_between(there, point) <= FASTEST * ((report.time or 0) - (nearest.time or 0))
        ]
    )
