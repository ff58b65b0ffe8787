"""Add forecast events to a trace, in place of any that it has."""

from array import array
from collections.abc import Iterable, Iterator

from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Forecast, Handover, Leave, Reset
from bupu_schemas.limits import MAX_FORECASTS
from bupu_schemas.region import Region
from bupu_schemas.wanted import Wanted, wanted_by

_NONE = -1
_SPARE_WINDOWS = 2


def with_perfect_forecasts(steps: Iterable[Step], again: Iterable[Step], region: Region) -> Iterator[Step]:
    """After each arrival and handover, the vehicle's true next handovers. `again` is a second reading of `steps`.

    They reach far enough for a standby to start in time for the one after the next.
    """
    trips = _Trips(again, region)
    reach = max(service.start_seconds for service in region.services) + _SPARE_WINDOWS * region.control.period
    visits = ((visit, number) for visit, number in enumerate(trips.event_numbers) if trips.poas[visit] != _NONE)
    (visit, due), number = next(visits, (_NONE, _NONE)), 0
    for step in steps:
        events: list[Event | BadEvent] = []
        for event in step.events:
            if not isinstance(event, Forecast):
                events.append(event)
            if number == due and isinstance(event, Arrive | Handover):
                events += trips.forecasts(event, visit, reach)
                visit, due = next(visits, (_NONE, _NONE))
            number += 1
        if events or step.sent is not None:
            yield step._replace(events=events)


class _Trips:
    """Each vehicle's visits to PoAs, as linked lists in flat arrays: 28 bytes a handover, and no event is kept.

    A trip ends with a visit to no PoA. Events that the engine would drop or refuse are left out.
    """

    def __init__(self, steps: Iterable[Step], region: Region) -> None:
        self._names, self._default_service = region.topology.poa_names, region.control.default_service
        self._numbers = {name: number for number, name in enumerate(self._names)}
        self.event_numbers, self.poas, self._times, self._next = array("q"), array("i"), array("d"), array("q")
        self._latest: dict[str, tuple[int, float, Wanted]] = {}
        """By vehicle: its last visit, the time of its newest event, and its service."""
        number, end = 0, 0.0
        for step in steps:
            for event in step.events:
                if isinstance(event, Arrive | Handover | Leave):
                    self._add(event, number)
                elif isinstance(event, Reset):
                    self._end_all(end)
                number += 1
            end = step.time + region.control.period
        self._end_all(end)

    def forecasts(self, event: Arrive | Handover, visit: int, reach: float) -> list[Forecast]:
        """Up to the first that is more than `reach` after the next handover; with none, that the vehicle stays."""
        times, first = self._times, self._next[visit]
        if self.poas[first] == _NONE:
            return [Forecast(event.time, event.vehicle, event.poa, max(0, times[first] - event.time))]
        found: list[Forecast] = []
        while self.poas[visit := self._next[visit]] != _NONE and len(found) < MAX_FORECASTS:
            found.append(Forecast(event.time, event.vehicle, self._names[self.poas[visit]], times[visit] - event.time))
            if times[visit] > times[first] + reach:
                break
        return found

    def _add(self, event: Arrive | Handover | Leave, number: int) -> None:
        last, time, service = self._latest.get(event.vehicle, (_NONE, event.time, None))
        if event.time < time:
            return
        if isinstance(event, Leave):
            if last != _NONE:
                self._append(last, _NONE, event.time, _NONE)
            self._latest[event.vehicle] = _NONE, event.time, None
            return
        poa = self._numbers.get(event.poa)
        if poa is None or (
            last == _NONE and not (isinstance(event, Arrive) or wanted_by(event) or self._default_service)
        ):
            return
        if last != _NONE and isinstance(event, Arrive) and service and wanted_by(event) not in (None, service):
            self._append(last, _NONE, event.time, _NONE)
            last = _NONE
        if last == _NONE:
            service = wanted_by(event)
        if last == _NONE or self.poas[last] != poa:
            last = self._append(last, poa, event.time, number)
        self._latest[event.vehicle] = last, event.time, service

    def _end_all(self, time: float) -> None:
        for last, _, _ in self._latest.values():
            if last != _NONE:
                self._append(last, _NONE, time, _NONE)
        self._latest = {}

    def _append(self, last: int, poa: int, time: float, number: int) -> int:
        if last != _NONE:
            self._next[last] = len(self.poas)
        self.event_numbers.append(number)
        self.poas.append(poa)
        self._times.append(time)
        self._next.append(_NONE)
        return len(self.poas) - 1
