"""A trace is a sequence of steps."""

from typing import NamedTuple

from bupu_schemas.events import BadEvent, Event, Forecast, Tick
from bupu_schemas.recording import Timeout


class Step(NamedTuple):
    """The events of one instant, in order. There may be none.

    `time` is the feed's, and never runs back but at a reset. In a file of events or a GPS log, an event's own may be
    another.
    """

    time: float
    events: list[Event | BadEvent]
    """Only a recording holds bad ones."""
    progress: float
    """How much of the trace has been read, from 0 to 1."""
    line: int = 0
    """Where the step begins in its file."""
    closing: bool = False
    """The tick that ends a run."""
    sent: float | None = None
    """In a recording: when these events were sent."""
    timeout: Timeout | None = None
    """In a recording: the controller closed its window here."""
    paced: bool = False
    """In a recording: the record said that more of a replay follows."""

    def tick_before(self, time: float) -> Tick:
        """For whoever ticks on the way to this step. Such a tick may be the one that closes the run's last window."""
        closing = self.events[0] if self.closing and self.events else None
        return Tick(time, run_ended=closing.run_ended if isinstance(closing, Tick) else None)

    @property
    def only_foretells(self) -> bool:
        """It has forecasts and nothing else, and so must change nothing in the rest of the trace."""
        return bool(self.events) and all(isinstance(event, Forecast) for event in self.events)
