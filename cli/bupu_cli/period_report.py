"""Add up a region's window reports over a period of its feed's clock. It does no I/O."""

import heapq
from collections import Counter, defaultdict
from math import inf, isfinite
from operator import attrgetter

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from bupu_schemas.outages import Outage
from bupu_schemas.outputs import Cost

_WORST = 10
_CLOSE = 1e-5
"""Seconds. Outages are published to the microsecond."""
_circumstances = attrgetter("poa", "datacenter", "cause", "delay_ms")


class _Service(Struct, gc=False):
    violation_seconds: float
    vehicle_seconds: float = 0


class _Window(Struct):
    """What is needed of a `WindowReport`, of any release."""

    window: float
    seconds: float
    cost: Cost
    services: dict[str, _Service]
    violation_cost: float = 0
    unknown_seconds: float = 0
    reset: bool = False
    outages: list[Outage] = []


class Gap(Struct):
    start: float | None
    """None if Kafka has dropped the beginning, and no `since` was given."""
    end: float


class Worst(Struct):
    vehicle: str
    violation_seconds: float
    outages: int


class PeriodReport(Struct):
    region: str
    since: float
    until: float
    """These two: what the reports cover."""
    missing: list[Gap]
    """The parts of the period of which Kafka has no report."""
    runs: int
    """More than 1 if the feed was reset, so that some times may occur twice."""
    availability: dict[str, float]
    violation_seconds: dict[str, float]
    """These two are by service, and of all vehicles."""
    unknown_seconds: float
    cost: dict[str, float]
    violation_cost: float
    unexplained_seconds: float
    """Violation seconds that have no outages, since a release before 0.4 has counted them."""
    worst_vehicles: list[Worst]
    outages: list[Outage]

    def as_json(self) -> dict[str, object]:
        """On the topic an outage is a list, to save room. Here its fields have names."""
        return asdict(self) | {"outages": list(map(asdict, self.outages))}


class Period:
    def __init__(self, since: float, until: float, vehicle: str | None) -> None:
        self._since, self._until, self._vehicle = since, until, vehicle
        self._decode = msgspec.json.Decoder(_Window).decode
        self._sums, self._vehicle_seconds, self._violations = (defaultdict[str, float](float) for _ in range(3))
        self._covered: list[list[float]] = []
        self._outages: list[Outage] = []
        self._last: dict[tuple[str, str], Outage] = {}
        self._runs, self._is_reset, self.first_window = 0, True, inf

    def add(self, record: bytes) -> None:
        """In their order. A window that lies partly in the period counts with that share."""
        report = self._decode(record)
        self.first_window = min(self.first_window, report.window)
        start, end = max(report.window, self._since), min(report.window + report.seconds, self._until)
        self._add_outages(report.outages)
        if end < start or (end == start and report.seconds) or report.window >= self._until:
            self._is_reset |= report.reset
            return
        share = (end - start) / report.seconds if report.seconds else 1
        self._runs, self._is_reset = self._runs + (self._is_reset and not report.reset), report.reset
        for name, value in asdict(report.cost).items():
            self._sums[name] += value * share
        self._sums["violation_cost"] += report.violation_cost * share
        self._sums["unknown_seconds"] += report.unknown_seconds * share
        for name, service in report.services.items():
            self._vehicle_seconds[name] += service.vehicle_seconds * share
            self._violations[name] += service.violation_seconds * share
            self._sums["unexplained"] += service.violation_seconds * share * (not report.outages)
        if self._covered and self._covered[-1][0] <= start <= self._covered[-1][1] + _CLOSE:
            self._covered[-1][1] = max(self._covered[-1][1], end)
        else:
            self._covered.append([start, end])

    def _add_outages(self, outages: list[Outage]) -> None:
        """One that goes on from the window before is joined to that."""
        since, until, vehicle = self._since, self._until, self._vehicle
        for one in outages:
            if one.end <= since or one.start >= until or vehicle not in (None, one.vehicle):
                continue
            if one.start < since or one.end > until:
                one.start, one.end = max(one.start, since), min(one.end, until)
            last = self._last.get(key := (one.vehicle, one.service))
            if last and abs(last.end - one.start) < _CLOSE and _circumstances(last) == _circumstances(one):
                last.end = one.end
            else:
                self._outages.append(one)
                self._last[key] = one

    @property
    def is_empty(self) -> bool:
        return not self._covered

    def report(self, region: str, *, has_lost_some: bool) -> PeriodReport:
        """`has_lost_some` says that Kafka has dropped the beginning of the topic."""
        seconds, counts = defaultdict[str, float](float), Counter(one.vehicle for one in self._outages)
        for one in self._outages:
            seconds[one.vehicle] += one.end - one.start
        worst = heapq.nlargest(_WORST, seconds, seconds.__getitem__)
        cost = {part: self._sums[part] for part in Cost.__struct_fields__}
        return PeriodReport(
            region=region,
            since=min(start for start, _ in self._covered),
            until=max(end for _, end in self._covered),
            missing=self._gaps(has_lost_some=has_lost_some),
            runs=max(1, self._runs),
            availability={
                name: max(0, 1 - self._violations[name] / present)
                for name, present in self._vehicle_seconds.items()
                if present
            },
            violation_seconds=dict(self._violations),
            unknown_seconds=self._sums["unknown_seconds"],
            cost=cost | {"total": sum(cost.values())},
            violation_cost=self._sums["violation_cost"],
            unexplained_seconds=self._sums["unexplained"],
            worst_vehicles=[Worst(name, round(seconds[name], 6), counts[name]) for name in worst],
            outages=sorted(self._outages, key=attrgetter("start")),
        )

    def _gaps(self, *, has_lost_some: bool) -> list[Gap]:
        spans = sorted(self._covered)
        gaps, reached = [], self._since if isfinite(self._since) else spans[0][0]
        if has_lost_some and not isfinite(self._since):
            gaps.append(Gap(None, reached))
        for start, end in [*spans, *[[self._until] * 2] * isfinite(self._until)]:
            gaps += [Gap(reached, start)] * (start > reached + _CLOSE)
            reached = max(reached, end)
        return gaps
