"""When to close a window that no event closes."""

from bupu_schemas import topics
from bupu_transport.reading import Record, header

_REPLAY_EXTRA_SECONDS = 60
"""During a replay the timeout is so much longer, so that results do not depend on the replay's speed."""


class WindowTimeout:
    """A window closes T + `--grace` seconds of real time after the first event that waits in it.

    Late events do not put that off: a feed whose clock is behind ours is still served.
    """

    def __init__(self, period: float, grace: float) -> None:
        self._wait = period + grace
        self._paced = False
        self._window: float | None = None
        self._since = 0.0
        self.end_offset: int | None = None
        """Where the input ended when the timeout ran out."""

    def saw(self, record: Record, now: float, *, running_late: bool) -> None:
        feed = header(record, topics.FEED_HEADER)
        if feed != topics.OPERATOR:
            paced = feed == topics.PACED and not running_late
            if self._paced or paced:
                self._since = now
            self._paced = paced

    def restart(self) -> None:
        self._window = None

    def is_over(self, waiting_window: float | None, now: float) -> bool:
        """`waiting_window` is the open window's start if any event waits in it."""
        if waiting_window is None or waiting_window != self._window:
            self._window, self._since = waiting_window, now
        over = now - self._since > self._wait + self._paced * _REPLAY_EXTRA_SECONDS
        if not over:
            self.end_offset = None
        return over
