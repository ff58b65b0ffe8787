"""Positions step by step, whatever they are read from."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from math import inf
from typing import Any

_LOOK_AHEAD = 8
_LONG_GAP = 5
"""In steps. Steps may be uneven, but nobody who is gone after such a gap has stayed through it."""
PERSON = "person:"
"""Put before a person's id, since SUMO lets a person and a vehicle share one."""


@dataclass
class Frame:
    """Everyone who is present at one time."""

    time: float
    line: int = 0
    progress: float = 0
    degrees: bool = False
    """The source says that positions are longitude and latitude."""
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    services: dict[str, str] = field(default_factory=dict)
    """Of the vehicles for which the source names one."""


def are_whole(steps: Any, step: float) -> Any:
    """Whether these numbers of steps are whole, given that a step is known to the microsecond."""
    return abs((steps + 0.5) % 1 - 0.5) < 1e-3 + steps * 5e-7 / step


def with_skipped_steps(frames: Iterable[Frame], step: float | None, longest: float = inf) -> Iterator[Frame]:
    """A step that is left out had nobody in it. Unless given, the step is the shortest between any frames so far.

    A gap of over `longest` seconds is a break, however uneven the steps are.
    """
    source = iter(frames)
    ahead, shortest = deque(islice(source, _LOOK_AHEAD)), step or inf
    while ahead:
        if step is None:
            shortest = min(
                [shortest, *(round(b.time - a.time, 6) for a, b in pairwise(ahead) if b.time > a.time + 1e-6)]
            )
        yield (frame := ahead.popleft())
        if ahead and frame.positions:
            steps = (ahead[0].time - frame.time) / shortest
            skipped = Frame(round(frame.time + shortest, 6), ahead[0].line, frame.progress)
            if steps > 1.5 and (are_whole(steps, shortest) or steps * shortest > longest):
                yield skipped
            elif steps > _LONG_GAP and frame.positions.keys() - ahead[0].positions.keys():
                staying = {name: place for name, place in frame.positions.items() if name in ahead[0].positions}
                yield replace(skipped, degrees=frame.degrees, positions=staying)
        ahead.extend(islice(source, 1))
