"""From the positions of common steps to events."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bupu_producers.heading import HeadingForecaster
from bupu_producers.traces.frames import Frame
from bupu_producers.traces.locator import OUTSIDE, Locator
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Forecast, Handover, Leave, Tick
from bupu_schemas.wanted import Wanted, asking


def track_frames(
    frames: Iterable[Frame],
    locator: Locator,
    service_of: Callable[[str], Wanted],
    notes: TraceNotes,
    forecaster: HeadingForecaster | None,
) -> Iterator[Step]:
    """Departures come first. One who vanishes or leaves the area has left, and arrives anew on coming back."""
    before: dict[str, int] = {}
    inside: set[str] = set()
    outside: set[str] = set()
    for frame in frames:
        now: dict[str, int] = {}
        forecasts: list[Forecast] = []
        if frame.positions:
            found, metres = locator.locate(np.array(list(frame.positions.values())), frame.degrees, frame.line)
            poas = found.tolist()
            if forecaster is not None:
                forecasts = forecaster.forecasts(list(frame.positions), frame.time, metres, found)
            now = {vehicle: poa for vehicle, poa in zip(frame.positions, poas, strict=True) if poa != OUTSIDE}
            if len(now) < len(poas):
                outside |= frame.positions.keys() - now.keys()
        events: list[Event | BadEvent] = [Leave(frame.time, vehicle) for vehicle in before if vehicle not in now]
        for vehicle, poa in now.items():
            if vehicle not in before:
                events.append(asking(Arrive, frame.time, vehicle, locator.names[poa], service_of(vehicle)))
                inside.add(vehicle)
            elif before[vehicle] != poa:
                events.append(Handover(frame.time, vehicle, locator.names[poa]))
        if forecaster is not None:
            for vehicle in before.keys() - now.keys():
                forecaster.forget(vehicle)
        if forecasts:
            # A step with no events would have become a tick, which forecasts cannot stand in for.
            events = [*(events or [Tick(frame.time)]), *forecasts]
        before = now
        yield Step(frame.time, events, frame.progress, frame.line)
    notes.vehicles, notes.vehicles_inside = max(notes.vehicles, len(inside | outside)), len(inside)
    locator.check_whole()
