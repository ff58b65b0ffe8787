"""From fixes at the vehicles' own times to events. A vehicle stays where it last reported, until the hold is over."""

from collections.abc import Callable, Iterator
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from bupu_producers.heading import HeadingForecaster
from bupu_producers.traces.gps.fixes import ByVehicle, Fixes
from bupu_producers.traces.gps.log import PositionLog
from bupu_producers.traces.locator import OUTSIDE, Locator
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Forecast, Handover, Leave, Tick
from bupu_schemas.wanted import Wanted, asking

_SAME_TIME = 1e-6
_CHANGE = np.dtype([("time", "f8"), ("vehicle", "i4"), ("source", "i4"), ("target", "i4")])
"""Source and target are PoAs, or OUTSIDE."""


class Holder:
    def __init__(
        self,
        log: PositionLog,
        locator: Locator,
        hold: float,
        period: float,
        notes: TraceNotes,
        forecaster: HeadingForecaster | None,
    ) -> None:
        self._forecaster = forecaster
        self._log, self._locator, self._hold, self._period, self._notes = log, locator, hold, period, notes
        self._heard, self._poa = np.full(len(log.vehicles), -np.inf), np.full(len(log.vehicles), OUTSIDE)
        self._was_inside = np.zeros(len(log.vehicles), np.bool_)

    def steps(self, service_of: Callable[[str], Wanted], cuts: list[float]) -> Iterator[Step]:
        """No step reaches across one of `cuts`. The first in each window begins with a tick, so that the engine need
        not doubt a lone vehicle's time.
        """
        vehicles, poas, window = self._log.vehicles, self._locator.names, None
        for fixes, progress in self._log.chunks():
            changes, forecasts = self._changes(fixes)
            events: list[Event | BadEvent] = [
                Leave(time, vehicles[vehicle])
                if target == OUTSIDE
                else asking(Arrive, time, vehicles[vehicle], poas[target], service_of(vehicles[vehicle]))
                if source == OUTSIDE
                else Handover(time, vehicles[vehicle], poas[target])
                for time, vehicle, source, target in changes.tolist()
            ]
            times = self._step_times(changes, fixes["time"], cuts, is_last=progress == 1)
            ends = [*np.searchsorted(changes["time"], times[1:]).tolist(), len(events)]
            forecast_ends = np.searchsorted([one.time for one in forecasts], [*times[1:], np.inf]).tolist()
            first = first_forecast = 0
            for time, end, forecast_end in zip(times.tolist(), ends, forecast_ends, strict=True):
                own, first = events[first:end], end
                if window != (window := time // self._period):
                    own.insert(0, Tick(time))
                if first_forecast < forecast_end:
                    own = [*(own or [Tick(time)]), *forecasts[first_forecast:forecast_end]]
                    own.sort(key=attrgetter("time"))
                    first_forecast = forecast_end
                yield Step(time, own, progress)
        self._notes.vehicles_inside = int(self._was_inside.sum())
        self._locator.check_whole()

    def _step_times(
        self, changes: NDArray[np.void], fixes: NDArray[np.float64], cuts: list[float], *, is_last: bool
    ) -> NDArray[np.float64]:
        """Handovers join the step before them in the same second and window. A step for each would be far slower."""
        times = np.union1d(changes["time"], fixes)
        begins = np.any(
            np.diff([times // 1, times // self._period, np.searchsorted(cuts, times, "right")], prepend=-np.inf), 0
        )
        begins[-1] |= is_last
        return np.union1d(times[begins], changes["time"][np.minimum(changes["source"], changes["target"]) == OUTSIDE])

    def _changes(self, fixes: Fixes) -> tuple[NDArray[np.void], list[Forecast]]:
        """With the forecasts that these fixes give. Both are in time order, and departures come first."""
        end, fixes = fixes["time"][-1], fixes[~np.isnan(fixes["x"])]
        each, poa = ByVehicle(fixes), np.zeros(0, np.intp)
        forecasts: list[Forecast] = []
        if len(fixes):
            points = np.column_stack([fixes["x"], fixes["y"]])
            poa, metres = self._locator.locate(points, self._log.degrees, int(fixes["line"][0]))
            if self._forecaster is not None:
                names = [self._log.vehicles[vehicle] for vehicle in fixes["vehicle"].tolist()]
                forecasts = self._forecaster.forecasts(names, fixes["time"], metres, poa)
            poa = poa[each.order]
        self._was_inside[each.vehicle[poa != OUTSIDE]] = True
        until = each.time
        if self._log.has_ends:  # stays may overlap
            until = np.maximum(each.largest_so_far(fixes["until"][each.order]), self._heard[each.vehicle])
        heard, source = each.before(until, self._heard), each.before(poa, self._poa)
        expired = (source != OUTSIDE) & (each.time - heard > self._hold + _SAME_TIME)
        silent = np.flatnonzero((self._poa != OUTSIDE) & (end - self._heard >= self._hold - _SAME_TIME))
        departures = (
            np.minimum(np.r_[heard[expired], self._heard[silent]] + self._hold, end).round(6),
            np.r_[each.vehicle[expired], silent],
            np.r_[source[expired], self._poa[silent]],
            np.full(expired.sum() + len(silent), OUTSIDE),
        )
        source[expired] = self._poa[silent] = OUTSIDE
        moves = [column[source != poa] for column in (each.time, each.vehicle, source, poa)]
        changes = np.rec.fromarrays([np.r_[pair] for pair in zip(departures, moves, strict=True)], _CHANGE)
        order = np.lexsort((changes["vehicle"], changes["target"] != OUTSIDE, changes["time"]))
        return np.asarray(changes[order]), forecasts
