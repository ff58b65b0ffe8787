"""Who is at which PoA, and the events that say so. It does no I/O.

Events bear the gateway's own time. A source's times only tell which reports are news, so no device can move the
region's clock.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, field
from math import inf

from bupu_producers.doubt import Course, Fix
from bupu_producers.gateway import duplicates
from bupu_producers.gateway.borders import Border
from bupu_producers.gateway.cells import Cells
from bupu_producers.gateway.counts import Counts
from bupu_producers.gateway.forecasting import Forecasting
from bupu_producers.gateway.freshness import Freshness
from bupu_producers.gateway.positions import Areas, Place, Point
from bupu_producers.gateway.reader import Report
from bupu_schemas.events import Arrive, Forecast, Handover, Leave
from bupu_schemas.mapping import DEFAULT_HOLD
from bupu_schemas.region import Region
from bupu_schemas.wanted import Wanted, asking, names_in, wanted_by

Change = Arrive | Handover | Leave | Forecast
ABSENT_POLLS, ABSENT_SECONDS = 3, 10
"""A vehicle leaves once so many whole lists in a row have lacked it, over so long."""
_BACKLOG_SECONDS = 120
"""A pushed fix that is older tells where its vehicle was, and not where it is."""
_LONGEST_MEMORY = 3600
_MOST_VEHICLES = 1_000_000


@dataclass(slots=True)
class _Track:
    """It outlasts its vehicle's departure, so that a repeated report brings nobody back."""

    deadline: float = inf
    """On the source's clock: when the vehicle leaves, or, if it has left, when it is forgotten."""
    place: Place | None = None
    service: Wanted = None
    point: Point | None = None
    missed: int = 0
    missed_since: float = 0.0
    """How many lists in a row have lacked it, and the source's clock at the first."""
    freshness: Freshness = field(default_factory=Freshness)
    border: Border = field(default_factory=Border)
    course: Course | None = None
    first_outside: Fix | None = None
    """One that an earlier run placed has no course yet, so only a second fix outside the area makes it leave."""


class Presence:
    """`stamp` gives the events' Unix times. `clock`, below, is `Liveness.clock`."""

    def __init__(
        self,
        source: str,
        regions: list[Region],
        cells: Cells | None,
        areas: Areas | None,
        hold: float,
        stamp: Callable[[], float],
        counts: Counts,
    ) -> None:
        self.source, self.hold = source, hold
        self._cells, self._areas, self._stamp, self._counts = cells, areas, stamp, counts
        self._services = {region.name: {one.name for one in region.services} for region in regions}
        self._forecasting = {one.name: Forecasting(one, areas) for one in regions if areas}
        self._memory = min(max(hold, DEFAULT_HOLD), _LONGEST_MEMORY)
        self._tracks: dict[str, _Track] = {}
        self._clock = self._swept = 0.0
        self.changes: dict[str, list[Change]] = {region.name: [] for region in regions}
        """By region. Its sender takes them away."""
        self.vehicles = dict.fromkeys(self.changes, 0)

    def adopt(self, region: str, arrival: Arrive, name: str) -> None:
        """One that an earlier run has left with the controller. If its name is another now, the old one leaves."""
        track, place = self._tracks.setdefault(name, _Track(self.hold)), Place(region, arrival.poa)
        if name != arrival.vehicle or track.place:
            self.changes[region].append(Leave(self._stamp(), arrival.vehicle, self.source))
        if name != arrival.vehicle:
            self._move(name, track, place, wanted_by(arrival))
        elif not track.place:
            track.place, track.service = place, wanted_by(arrival)
            self.vehicles[region] += 1

    def take(self, reports: list[Report], clock: float) -> None:
        """Of messages that were pushed, in their order."""
        self._take_all(reports, clock, self._stamp(), is_list=False)

    def take_list(self, reports: list[Report], clock: float, made: float | None) -> None:
        """Of a poll. The age of its fixes counts from when the list was `made`, if it says."""
        if len({report.vehicle for report in reports}) < len(reports):
            reports = [self._one_of(some) for some in duplicates.by_vehicle(reports).values()]
        self._take_all(reports, clock, made or self._stamp(), is_list=True)

    def note_absent(self, listed: Container[str]) -> None:
        """After a list that is said to be whole. One such list proves little: servers lose vehicles for a while."""
        for vehicle, track in self._tracks.items():
            if track.place and vehicle not in listed:
                track.missed_since = track.missed_since if track.missed else self._clock
                track.missed += 1
                if track.missed >= ABSENT_POLLS and self._clock >= track.missed_since + ABSENT_SECONDS:
                    self._leave(vehicle, track)

    def release_silent(self, clock: float) -> None:
        if clock >= self._swept + min(1, self.hold / 4):
            self._clock = self._swept = clock
            for vehicle, track in [one for one in self._tracks.items() if one[1].deadline < clock]:
                if track.place is None:
                    del self._tracks[vehicle]
                else:
                    self._leave(vehicle, track)
                    track.freshness.close()

    def release_all(self) -> None:
        for vehicle, track in self._tracks.items():
            self._leave(vehicle, track)
            track.freshness.close()

    def arrivals(self, region: str) -> list[Arrive]:
        """Of all who are present there."""
        now = self._stamp()
        return [
            asking(Arrive, now, name, track.place.poa, track.service, self.source)
            for name, track in self._tracks.items()
            if track.place and track.place.region == region
        ]

    def _one_of(self, reports: list[Report]) -> Report:
        if len(reports) == 1:
            return reports[0]
        track, chosen = self._tracks.get(reports[0].vehicle), duplicates.newest(reports)
        if track and track.point and self._areas:
            chosen = duplicates.going_on_from(track.point, reports, self._areas.metres_between)
        elif track and track.place and (cells := self._cells):
            staying = (one for one in reports if one.cell is not None and cells.place(one.cell) == track.place)
            chosen = next((one for one in staying if one.time == chosen.time), chosen)
        for report in filter(duplicates.has_place, reports):
            if (report.cell, report.point) != (chosen.cell, chosen.point):
                self._counts.report("duplicate", lambda: f"{chosen.vehicle!r} is listed at several places")
        return chosen

    def _take_all(self, reports: list[Report], clock: float, now: float, *, is_list: bool) -> None:
        self._clock, points = clock, [report.point for report in reports if report.point]
        nearest = iter(self._areas.nearest(points)[0] if self._areas and points else ())
        placed = [one for one in reports if self._take(one, next(nearest) if one.point else None, now, is_list)]
        fixes = [(report, place) for report in placed if report.point and (place := self._tracks[report.vehicle].place)]
        for region, forecasting in self._forecasting.items():
            if own := [(report, place.poa) for report, place in fixes if place.region == region]:
                self.changes[region] += forecasting.forecasts(own, self._stamp())

    def _take(self, report: Report, place: Place | None, now: float, is_list: bool) -> bool:
        """Whether it has placed its vehicle. `place` is that of its point."""
        vehicle, count = report.vehicle, self._counts.report
        if (track := self._tracks.get(vehicle)) is None:
            if len(self._tracks) >= _MOST_VEHICLES:
                count("too-many", lambda: f"{vehicle!r} would be one over {_MOST_VEHICLES:,} vehicles")
                return False
            track = self._tracks[vehicle] = _Track()
        if report.bad_time:
            count("bad-time", lambda: f"{vehicle!r} has the time {report.bad_time!r}")
        before, deadline = track.freshness.time, track.deadline
        is_fresh = self._is_fresh(report, track.freshness, now, is_list)
        # A list or a broker repeats a fix long after its device has fallen silent. A cell holds until it changes.
        is_repeated = report.retained or (is_list and self._areas is not None and report.cell is None)
        if track.place is None:
            track.deadline = self._clock + self._memory
        elif not is_repeated or (is_fresh and (report.time is None or report.time != before)):
            track.deadline = self._clock + self.hold
        track.missed = 0

        if not is_fresh:
            count("stale", lambda: f"{vehicle!r} has a report {now - (report.time or 0):,.0f} s old")
        elif fault := report.fault:
            count(fault[0], lambda: f"{vehicle!r} {fault[1]}")
        elif report.leaves:
            self._leave(vehicle, track)
            track.freshness.close()
            count("ok")
        elif report.point and self._areas:
            return self._take_fix(report, track, report.point, place, now, self._areas)
        elif (cell := report.cell) is not None and (cells := self._cells):
            if place := cells.place(cell):
                self._place(report, track, place)
            else:
                track.deadline = min(deadline, self._clock + DEFAULT_HOLD)
                count("unknown-cell", lambda: f"{vehicle!r}: {cells.describe(cell)}")
        return False

    def _is_fresh(self, report: Report, freshness: Freshness, now: float, is_list: bool) -> bool:
        if report.time is None:
            return True
        if report.retained:
            return report.time > freshness.time and freshness.accepts(report.time, now, self.hold)
        is_fix = report.point or (report.fault and self._areas)  # a cell holds however old its report is
        oldest = inf if not is_fix else max(self.hold, DEFAULT_HOLD) if is_list else _BACKLOG_SECONDS
        return freshness.accepts(report.time, now, oldest)

    def _take_fix(
        self, report: Report, track: _Track, point: Point, place: Place | None, now: float, areas: Areas
    ) -> bool:
        vehicle, count = report.vehicle, self._counts.report
        if place is None and track.place is None:  # nothing is at stake, and a wild first fix must not delay the next
            count("outside", lambda: f"{vehicle!r} {areas.describe_outside(point)}")
            return False
        fix = Fix(now if report.time is None else report.time, *point)
        if place is None and track.course is None and track.first_outside in (None, fix):
            track.first_outside = fix
            count("too-far", lambda: f"{vehicle!r} has a first fix outside the area")
            return False
        track.course = track.course or Course(degrees=areas.degrees)
        if not track.course.believes(fix):
            count("too-far", lambda: f"{vehicle!r} has a fix that it cannot have reached")
            return False
        track.point, settled = point, track.border.settle(track.place, place, point, areas)
        if place and settled:
            self._place(report, track, settled)
            return True
        self._move(vehicle, track, settled, track.service)
        count("outside", lambda: f"{vehicle!r} {areas.describe_outside(point)}")
        return False

    def _place(self, report: Report, track: _Track, place: Place) -> None:
        self._move(report.vehicle, track, place, service := report.service or track.service)
        self._counts.report("ok")
        if service and (unknown := set(names_in(service)) - self._services[place.region]):
            text = "the scenario has no service {!r}; if the controller's has it, restart the gateway with that"
            self._counts.report("unknown-service", lambda: text.format(min(unknown)[:40]))

    def _leave(self, vehicle: str, track: _Track) -> None:
        self._move(vehicle, track, None, track.service)
        track.point, track.course, track.border, track.missed = None, None, Border(), 0

    def _move(self, vehicle: str, track: _Track, place: Place | None, service: Wanted) -> None:
        """All changes of a place go through here. A move to another region is a leave and an arrival."""
        old = track.place
        if place == old and service == track.service:
            return
        if old and not (place and place.region == old.region):
            self.changes[old.region].append(Leave(self._stamp(), vehicle, self.source))
            self.vehicles[old.region] -= 1
            if forecasting := self._forecasting.get(old.region):
                forecasting.forget(vehicle)
            old = None
        if place:
            kind = Handover if old and service == track.service else Arrive
            self.changes[place.region].append(asking(kind, self._stamp(), vehicle, place.poa, service, self.source))
            self.vehicles[place.region] += old is None
        track.place, track.service = place, service
        track.deadline = self._clock + (self.hold if place else self._memory)
