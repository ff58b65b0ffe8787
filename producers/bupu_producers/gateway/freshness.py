"""Whether a report is news, by the times that its vehicle's clock gives."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

AHEAD_SECONDS = 30
_PACED_FIXES, _PACED_SECONDS = 3, 10
"""So many stale fixes, over so long, show a wrong clock if their times pass about as fast as ours."""


class _Run(NamedTuple):
    """Stale fixes in rising order: how many, the first one's time by its clock and by ours, and the last one's."""

    fixes: int
    first: float
    first_received: float
    last: float


@dataclass(slots=True)
class Freshness:
    """Old fixes are a backlog, which comes faster than it was made, or a ghost, whose time stands still.

    Fixes that keep pace with real time are neither: their device's clock is behind, and it is believed from then on.
    """

    time: float = -inf
    received: float = -inf
    """The newest fix: by its own clock, and by ours."""
    lag: float = 0.0
    """How far its clock is taken to be behind."""
    run: _Run | None = None

    def accepts(self, time: float, now: float, oldest: float) -> bool:
        """If so, it becomes the newest. `oldest` is the age in seconds that a fix may have."""
        was_ahead = self.time > min(self.received, now) + AHEAD_SECONDS and time <= now + AHEAD_SECONDS
        if (time < self.time and not was_ahead) or now - self.lag - time > oldest:
            if not self._keeps_pace(time, now):
                return False
            self.lag = inf
        self.time, self.received, self.lag, self.run = time, now, min(self.lag, max(0, now - time)), None
        return True

    def close(self) -> None:
        """Its vehicle has left, so a repeat of the last fix is stale."""
        self.time += 1e-6

    def _keeps_pace(self, time: float, now: float) -> bool:
        if (run := self.run) and run.first <= time <= run.last:  # a repeat, or one that was overtaken
            return False
        if run and time > run.last:
            passed = now - run.first_received
            if run.fixes + 1 < _PACED_FIXES or passed < _PACED_SECONDS:
                self.run = run._replace(fixes=run.fixes + 1, last=time)
                return False
            if abs(time - run.first - passed) <= passed / 2:
                return True
        self.run = _Run(1, time, now, time)
        return False
