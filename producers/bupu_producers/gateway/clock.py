"""The time that the gateway's events bear."""

import time

import structlog

LASTING_SECONDS = 300
"""The machine's clock is followed to another time once it has kept that time for so long."""
_SAME_SECONDS, _MOST_DRIFT = 1, 10


class Clock:
    """Unix time, counted on the monotonic clock, so that a brief step of the machine's clock never reaches an event.

    It rises with each reading, unless it follows the machine's clock back.
    """

    def __init__(self) -> None:
        self._offset = self._seen_offset = time.time() - time.monotonic()
        self._seen_since, self._last = time.monotonic(), 0.0

    def __call__(self) -> float:
        steady = time.monotonic()
        offset = time.time() - steady
        if abs(offset - self._seen_offset) > _SAME_SECONDS:
            self._seen_offset, self._seen_since = offset, steady
        elif abs(offset - self._offset) > _SAME_SECONDS and steady >= self._seen_since + LASTING_SECONDS:
            structlog.get_logger().warning("following the machine's clock", seconds=round(offset - self._offset))
            self._offset, self._last = offset, 0.0
        self._last = max(steady + self._offset, self._last + 1e-6)
        return self._last

    def go_on_from(self, last: float) -> None:
        """An earlier run's last time. Events just before it would be stale. If it is far ahead, it was wrong."""
        if 0 <= (ahead := last - self()) <= _MOST_DRIFT:
            self._offset += ahead
