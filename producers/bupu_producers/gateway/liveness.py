"""Whether the source is known to be alive, and a clock that an outage hardly moves."""

from math import inf

_LEAST_PATIENCE, _FADING = 5, 0.9


class Liveness:
    """Times are monotonic seconds. A source is alive for a few of its usual gaps after its last news."""

    def __init__(self, poll_seconds: float, most_counted: float) -> None:
        """An unusual gap moves the clock by `most_counted` at most."""
        self._poll_seconds = poll_seconds
        self._least, self._most_counted = max(_LEAST_PATIENCE, 2 * poll_seconds), most_counted
        self._heard = self._sampled = self._alive_until = -inf
        self._usual = self._last_gap = 0.0
        self.clock = 0.0

    @property
    def usual_gap(self) -> float:
        return max(self._poll_seconds, self._usual)

    def hear(self, now: float) -> None:
        if self._heard > -inf:
            self.clock += min(now - self._heard, max(self._most_counted, self._usual))
        if (gap := now - self._sampled) >= 1:  # so that a burst counts once
            gap = gap if gap < inf else 0
            # Two long gaps in a row are the source's pace, and no outage.
            self._usual = max(min(gap, self._last_gap), _FADING * self._usual)
            self._sampled, self._last_gap = now, gap
        self._heard, self._alive_until = now, now + max(self._least, 3 * self._usual)

    def fail(self) -> None:
        """A gap with a failure in it is an outage, and says nothing of the source's pace."""
        self._alive_until = self._sampled = -inf

    def is_alive(self, now: float) -> bool:
        return now < self._alive_until
