"""Forecast handovers from each vehicle's heading and speed. It knows no roads, and nothing of the future.

A vehicle is taken to go straight on, and to report as often as it last did. A handover shows only in a report, so the
forecasts name the PoAs that are nearest to where those reports will come from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bupu_schemas.errors import InputError
from bupu_schemas.events import Forecast
from bupu_schemas.limits import MAX_FORECASTS
from bupu_schemas.region import Region

SILENCE = 60.0
"""Seconds. An older position says too little of where a vehicle is heading."""
_CHANCE = 0.8
"""Enough to start a standby. What the policy has learnt covers the rest, which is a turn."""
_STAY = 30.0
"""Seconds. With no handover in sight, a vehicle is said to stay so long, which saves standbys that were only learnt.
A newer forecast cuts it short."""
_STANDING, _PULLING_AWAY = 0.5, 10.0
"""Metres a second. A slow vehicle may speed up at any time, to the second of these or to the most that it has shown."""
_PARKED = 120.0
"""Seconds of standing, which is longer than a red light."""
_SPARE_WINDOWS, _MOST_STEPS = 2, 14
_FEW_VEHICLES = 1024


@dataclass(slots=True)
class _Track:
    time: float
    x: float
    y: float
    moved_at: float = -math.inf
    east: float = 0.0
    north: float = 0.0
    """With `east`, the unit vector of its last movement."""
    top_speed: float = 0.0
    route: tuple[int, ...] = ()
    """As last sent: its PoA then, and those to come."""
    due: float = 0.0
    """Of the first handover on that route, or the end of the stay."""

    def follow(self, time: float, x: float, y: float, heading: float, speed: float) -> tuple[float, float]:
        """Take a report, and return the velocity to expect. Positions stand in for what is NaN."""
        east, north = x - self.x, y - self.y
        distance = math.hypot(east, north)
        if not 0 <= speed < math.inf:
            speed = distance / (time - self.time) if distance else 0.0
        self.time, self.x, self.y = time, x, y
        if speed > _STANDING:
            self.moved_at, self.top_speed = time, max(self.top_speed, speed)
            if math.isfinite(heading):
                self.east, self.north = math.sin(math.radians(heading)), math.cos(math.radians(heading))
            elif distance:
                self.east, self.north = east / distance, north / distance
        speed = max(speed, min(self.top_speed, _PULLING_AWAY)) if time - self.moved_at <= _PARKED else 0.0
        return self.east * speed, self.north * speed


class HeadingForecaster:
    """The region's PoAs must have positions. A vehicle that was silent for over `silence` seconds starts anew.

    Forecasts reach far enough for the region's slowest start, and for one of `least_start` seconds.
    """

    def __init__(self, region: Region, silence: float = SILENCE, least_start: float = 0) -> None:
        from bupu_producers.nearest_poa import NearestPoa  # SciPy takes long to import

        if not region.topology.poa_positions:
            raise InputError("forecasts from headings need the PoAs' x and y")
        self._names, self._nearest = region.topology.poa_names, NearestPoa(region.topology.poa_positions)
        self._period, self._silence = region.control.period, silence
        start = max(least_start, *(service.start_seconds for service in region.services))
        self._notice = start + _SPARE_WINDOWS * self._period
        self._tracks: dict[str, _Track] = {}
        self._most_tracks = _FEW_VEHICLES

    def __len__(self) -> int:
        """How many vehicles are remembered."""
        return len(self._tracks)

    def forget(self, vehicle: str) -> None:
        """For one that has left. Silent ones are forgotten anyway, whenever the number of vehicles has doubled."""
        self._tracks.pop(vehicle, None)

    def forecasts(
        self,
        vehicles: Sequence[str],
        times: ArrayLike,
        positions: ArrayLike,
        poas: ArrayLike,
        headings: ArrayLike = math.nan,
        speeds: ArrayLike = math.nan,
    ) -> list[Forecast]:
        """Take some reports, and return the forecasts that have changed, in the order of their reports.

        Send each after the arrival or handover of its time. A vehicle may report several times in one call. A report
        that is no newer than its last is ignored.

        Positions are finite, in metres. `poas` are indexes into the region's PoAs; with a negative one, the vehicle has
        left. Headings are in degrees clockwise from the y axis, and speeds in metres a second, or NaN if unknown.
        Times, headings and speeds may each be one number for all.
        """
        points, present = np.asarray(positions, np.float64).reshape(-1, 2), np.asarray(poas, np.intp)
        time, heading, speed = (np.broadcast_to(values, len(vehicles)).tolist() for values in (times, headings, speeds))
        if time and len(self._tracks) > self._most_tracks:
            self._forget_silent(min(time))
        reports = zip(vehicles, time, *points.T.tolist(), present.tolist(), heading, speed, strict=True)
        followed = [(row, *found) for row, report in enumerate(reports) if (found := self._follow(*report))]
        if not followed:
            return []
        rows, tracks, gaps, velocities = (list(column) for column in zip(*followed, strict=True))
        steps = np.maximum(gaps, self._notice / (_MOST_STEPS - 1))
        ways = self._ways(points[rows], present[rows], np.array(velocities), steps)
        events: list[Forecast] = []
        for number, (row, track, gap) in enumerate(zip(rows, tracks, gaps, strict=True)):
            events += self._news(vehicles[row], time[row], int(present[row]), gap, track, ways.get(number, {}))
        return events

    def _follow(
        self, vehicle: str, time: float, x: float, y: float, poa: int, heading: float, speed: float
    ) -> tuple[_Track, float, tuple[float, float]] | None:
        """The vehicle's track, the seconds until its next report, and its velocity. None until it has moved."""
        if poa < 0:
            self.forget(vehicle)
            return None
        track = self._tracks.get(vehicle)
        if track is None or abs(time - track.time) > self._silence:
            track = self._tracks[vehicle] = _Track(time, x, y)
        elif time <= track.time:
            return None
        gap = time - track.time or self._period
        velocity = track.follow(time, x, y, heading, speed)
        return (track, gap, velocity) if track.top_speed else None

    def _ways(
        self,
        points: NDArray[np.float64],
        poas: NDArray[np.intp],
        velocities: NDArray[np.float64],
        steps: NDArray[np.float64],
    ) -> dict[int, dict[int, float]]:
        """By row, for those that will hand over: the seconds until each new PoA, the soonest first.

        They reach one step beyond the notice that a standby needs, since the next forecast comes a step later.
        """
        last = (self._notice // steps + 1) * steps
        # A PoA's area is convex, so a line that ends in it has never left it.
        rows = np.flatnonzero(velocities.any(axis=1) & (self._nearest(points + velocities * last[:, None]) != poas))
        seconds = np.minimum(steps[rows, None] * np.arange(1, _MOST_STEPS + 1), last[rows, None])
        ahead = points[rows, None] + velocities[rows, None] * seconds[:, :, None]
        coming = self._nearest(ahead.reshape(-1, 2)).reshape(seconds.shape)
        which, step = np.nonzero(np.diff(coming, prepend=poas[rows, None]))
        ways: dict[int, dict[int, float]] = {}
        handovers = rows[which].tolist(), coming[which, step].tolist(), seconds[which, step].round(3).tolist()
        for row, poa, after in zip(*handovers, strict=True):
            if len(way := ways.setdefault(row, {})) < MAX_FORECASTS:
                way[poa] = after
        return ways

    def _news(
        self, vehicle: str, time: float, poa: int, gap: float, track: _Track, way: dict[int, float]
    ) -> list[Forecast]:
        """The forecasts that replace the vehicle's last, or none if those still hold."""
        route = (poa, *way)
        if way:
            holds = abs(time + min(way.values()) - track.due) <= self._period
        elif gap <= self._notice:
            way, holds = {poa: _STAY}, time < track.due
        else:
            # It reports too rarely to take back a stay in time. A forecast with no chance just ends the earlier ones.
            is_settled, track.route = not track.route or track.route[-1] == poa, ()
            return [] if is_settled else [Forecast(time, vehicle, self._names[poa], 0.0, 0.0)]
        if holds and route == track.route:
            return []
        track.route, track.due = route, time + min(way.values())
        return [Forecast(time, vehicle, self._names[to], seconds, _CHANCE) for to, seconds in way.items()]

    def _forget_silent(self, now: float) -> None:
        self._tracks = {name: track for name, track in self._tracks.items() if now - track.time <= self._silence}
        self._most_tracks = max(_FEW_VEHICLES, 2 * len(self._tracks))
