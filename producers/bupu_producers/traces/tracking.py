"""From the positions of common steps to events."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bupu_producers.traces.frames import Frame
from bupu_producers.traces.locator import OUTSIDE, Locator
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Handover, Leave


def track_frames(
    frames: Iterable[Frame], locator: Locator, service_of: Callable[[str], str], notes: TraceNotes
) -> Iterator[Step]:
    """Departures come first. One who vanishes or leaves the area has left, and arrives anew on coming back."""
    before: dict[str, int] = {}
    inside: set[str] = set()
    outside: set[str] = set()
    for frame in frames:
        now: dict[str, int] = {}
        if frame.positions:
            poas = locator.poas(np.array(list(frame.positions.values())), frame.degrees, frame.line).tolist()
            now = {vehicle: poa for vehicle, poa in zip(frame.positions, poas, strict=True) if poa != OUTSIDE}
            if len(now) < len(poas):
                outside |= frame.positions.keys() - now.keys()
        events: list[Event | BadEvent] = [Leave(frame.time, vehicle) for vehicle in before if vehicle not in now]
        for vehicle, poa in now.items():
            if vehicle not in before:
                events.append(Arrive(frame.time, vehicle, locator.names[poa], service_of(vehicle)))
                inside.add(vehicle)
            elif before[vehicle] != poa:
                events.append(Handover(frame.time, vehicle, locator.names[poa]))
        before = now
        yield Step(frame.time, events, frame.progress, frame.line)
    notes.vehicles, notes.vehicles_inside = max(notes.vehicles, len(inside | outside)), len(inside)
    locator.check_whole()
