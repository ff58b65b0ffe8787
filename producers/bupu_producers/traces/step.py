"""A trace is a sequence of steps."""

from typing import NamedTuple

from bupu_schemas.events import Event


class Step(NamedTuple):
    """The events of one instant, in order. There may be none."""

    time: float
    events: list[Event]
    progress: float
    """How much of the trace has been read, from 0 to 1."""
    line: int = 0
    """Where the step begins in its file."""
    closing: bool = False
    """The tick that ends a run."""
