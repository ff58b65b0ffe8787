"""A live feed that falls silent. Nobody knows where its vehicles are meanwhile, so that time counts neither way."""

from math import inf

from msgspec import Struct

_SILENT_SECONDS = 60


def longest_silence(period: float) -> float:
    """In real seconds. A feed of ticks alone sends one in each window."""
    return max(_SILENT_SECONDS, 2 * period)


class Silence(Struct):
    heard_at: float | None = None
    """The real time of the last event that could have moved the clock."""
    in_replay: bool = False
    """That event said that more of a replay follows."""
    of_replay: bool = False
    """It was a replay's. Only the one before tells that of the tick that ends a replay."""
    unknown_until: float = -inf
    """On the feed's clock: the end of the last silence."""

    def hear(self, time: float, sent: float | None, period: float, *, paced: bool) -> None:
        if sent is None or sent == self.heard_at:
            return
        silent_for = 0 if self.heard_at is None or paced or self.of_replay else sent - self.heard_at
        if silent_for > longest_silence(period):
            self.unknown_until = time
        self.heard_at, self.of_replay, self.in_replay = sent, paced or self.in_replay, paced
