"""Positions step by step, whatever they are read from."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise

_LOOK_AHEAD = 8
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


def with_skipped_steps(frames: Iterable[Frame], step: float | None) -> Iterator[Frame]:
    """A step that is left out had nobody in it. Unless given, the step is the shortest between any frames so far."""
    source = iter(frames)
    ahead, shortest = deque(islice(source, _LOOK_AHEAD)), step or float("inf")
    while ahead:
        if step is None:
            shortest = min(
                [shortest, *(round(b.time - a.time, 6) for a, b in pairwise(ahead) if b.time > a.time + 1e-6)]
            )
        yield (frame := ahead.popleft())
        if ahead and frame.positions:
            steps = (ahead[0].time - frame.time) / shortest
            if steps > 1.5 and abs(steps - round(steps)) < 1e-3:
                yield Frame(round(frame.time + shortest, 6), ahead[0].line, frame.progress)
        ahead.extend(islice(source, 1))
