"""When to close a window that no event closes."""

from bupu_schemas import topics
from bupu_transport.reading import Record, header

_REPLAY_EXTRA_SECONDS = 60
"""During a replay the timeout is so much longer, so that results do not depend on the replay's speed."""


def sets_pace(record: Record) -> bool:
    return header(record, topics.FEED_HEADER) != topics.OPERATOR


class WindowTimeout:
    """A window closes T + `--grace` seconds of real time after the first event that waits in it.

    Late events do not put that off: a feed whose clock is behind ours is still served.
    """

    def __init__(self, period: float, grace: float) -> None:
        self._wait = period + grace
        self._paced = False
        self._window: float | None = None
        self._since = 0.0
        self._extended = False
        self.end_offset: int | None = None
        """Where the input ended when the timeout ran out."""

    def saw(self, record: Record, now: float, *, running_late: bool) -> None:
        """The feed's newest record."""
        paced = header(record, topics.FEED_HEADER) == topics.PACED and not running_late
        if self._paced or paced:
            self._since = now
        self._paced = paced

    def restart(self) -> None:
        self._window = None

    def has_passed(self, unix_time: float, now: float) -> bool:
        """Whether a feed on Unix time would have closed the window of this time by now."""
        return not self._paced and now > unix_time + self._wait

    def is_over(self, waiting_window: float | None, now: float, *, holding: bool = False, urgent: bool = False) -> bool:
        """`waiting_window` is the open window's start if any event waits in it.

        `holding` says that an event from further ahead waits to be confirmed. That starts the wait again, once.
        An `urgent` window holds a repair, and does not wait for a replay that has stalled.
        """
        if waiting_window is None or waiting_window != self._window:
            self._window, self._since, self._extended = waiting_window, now, False
        if holding and not self._extended:
            self._since, self._extended = now, True
        over = now - self._since > self._wait + (self._paced and not urgent) * _REPLAY_EXTRA_SECONDS
        if not over:
            self.end_offset = None
        return over
