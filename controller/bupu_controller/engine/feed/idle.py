"""How long vehicles have been silent. Time in which the whole feed is silent counts only in part."""

from msgspec import Struct

_FADING = 0.9


class IdleClock(Struct):
    """It moves on with each window in which the feed is alive, which a vehicle's event or a tick shows.

    A gap of up to twice the feed's usual one counts in full, and a longer one only so much. So an outage adds little.
    """

    now: float = 0
    last_alive: float | None = None
    """The end of the last such window."""
    usual_gap: float | None = None
    last_gap: float = 0

    def advance(self, window_end: float, period: float, timeout: float) -> None:
        gap = 0 if self.last_alive is None else max(0, window_end - self.last_alive)
        usual = max(period, timeout / 4 if self.usual_gap is None else self.usual_gap)
        # Two long gaps in a row are the feed's pace, and no outage.
        counted = min(gap, max(2 * usual, self.last_gap))
        self.now, self.usual_gap = self.now + counted, max(min(counted, timeout / 2), _FADING * usual)
        self.last_alive, self.last_gap = window_end, gap
