"""Event time, cut into windows."""

from fractions import Fraction
from math import floor, inf

from bupu_controller.placement.model.delay import exact

_LEAST_LEAD = 1.0
_LONG_SILENCE = 1000
"""More empty windows in a row than this are closed as one, so that no jump in time can keep the engine busy."""


class Clock:
    """The open window is [start, end). Bounds are exact multiples of the period, so 0.3 starts a window at T = 0.1."""

    def __init__(self, period: float) -> None:
        self.period = exact(period)
        self.lead = max(period, _LEAST_LEAD)
        """Seconds by which one vehicle's time may be ahead of the feed's, with no question asked."""
        self.stop()

    def stop(self) -> None:
        self.running = False
        self.start, self.end = inf, -inf
        self._number, self._next = 0, 1
        self.run_ended = inf
        """Finite if the run ends inside the open window. Cost and violations then count only so far."""

    def open_at(self, time: float) -> None:
        self.running = True
        self._open(self._number_at(time))

    def advance(self) -> None:
        self._open(self._next)

    def insert_instant(self) -> None:
        """Put a window of no length before the open one."""
        self._next, self.end = self._number, self.start

    def stretch_towards(self, time: float) -> None:
        """Let the open window, which is empty, cover a long silence before `time`."""
        number = self._number_at(time)
        if number - self._number > _LONG_SILENCE:
            self._next, self.end = number, float(number * self.period)

    @property
    def seconds(self) -> float:
        return float((self._next - self._number) * self.period)

    @property
    def counted_seconds(self) -> float:
        return min(self.seconds, round(self.run_ended - self.start, 9)) if self.run_ended < inf else self.seconds

    @property
    def end_of_next(self) -> float:
        return float((self._next + 1) * self.period)

    @property
    def label(self) -> int | float:
        """The start as messages show it: without a decimal point where it is whole."""
        start = self._number * self.period
        return int(start) if start.denominator == 1 else float(start)

    def _open(self, number: int) -> None:
        self._number, self._next, self.run_ended = number, number + 1, inf
        self.start, self.end = float(number * self.period), float(self._next * self.period)

    def _number_at(self, time: float) -> int:
        number = floor(Fraction(time) / self.period)
        return number + 1 if float((number + 1) * self.period) <= time else number
