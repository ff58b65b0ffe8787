"""The feed's named sources: whether each is alive, and whether its clock is in step. See docs/reference/feeds.md.

A source's `clock` runs only while it is heard, so an outage never ends its `listings`.
"""

from math import inf

import numpy as np
from msgspec import Struct

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_schemas.events import Tick

MOST_SOURCES = 64
SILENT_SECONDS = 10
"""A source that has said nothing for so long is silent. One whose time is so far from the region's is out of step."""
GIVEN_UP_SECONDS = 3600
"""A source that is silent for so long while the feed goes on lists nobody any more."""
_LONGEST_STEP = 2
"""A living source ticks each second. A longer gap moves its clock by no more than this."""


class NamedSource(Struct):
    name: str
    clock: float = 0
    heard_at: float = -inf
    """On the region's clock."""
    last_gap: tuple[float, float] = (0, 0)
    """From when until when it was last silent."""
    missed_for: float = 0
    """The time since it was heard, but for that in which the whole feed was silent."""
    hold: float | None = None
    poas: str | None = None
    """These two are from its last tick."""
    out_of_step_since: float | None = None
    """On its own clock, and with no tick in step from any source since."""
    has_wrong_clock: bool = False

    def hear(self, time: float) -> None:
        if time <= self.heard_at:
            return
        if self.heard_at > -inf:
            self.clock += min(time - self.heard_at, _LONGEST_STEP)
            if time - self.heard_at > SILENT_SECONDS:
                self.last_gap = self.heard_at + SILENT_SECONDS, time
        self.heard_at, self.missed_for = time, 0

    def is_silent(self, time: float) -> bool:
        return time > self.heard_at + SILENT_SECONDS or self.last_gap[0] < time <= self.last_gap[1]


class Sources(Struct):
    known: dict[int, NamedSource] = {}
    """By number."""

    def look_up(self, names: list[str]) -> tuple[Ints, Floats]:
        """Their numbers, or NOWHERE, and their clocks."""
        numbers = [self._number(name, NOWHERE) for name in names]
        clocks = [self.known[number].clock if number != NOWHERE else 0 for number in numbers]
        return np.array(numbers, np.int64), np.array(clocks, np.float64)

    def _number(self, name: str, otherwise: int) -> int:
        return next((number for number, source in self.known.items() if source.name == name), otherwise)

    def find_or_add(self, name: str) -> NamedSource | None:
        """None if the region has too many."""
        free = (number for number in range(MOST_SOURCES) if number not in self.known)
        if (number := self._number(name, next(free, NOWHERE))) == NOWHERE:
            return None
        return self.known.setdefault(number, NamedSource(name))

    def note_in_step(self, source: NamedSource, tick: Tick) -> None:
        source.has_wrong_clock = False
        for each in self.known.values():
            each.out_of_step_since = None
        source.hear(tick.time)

    def is_outvoted(self, source: NamedSource, its_time: float, now: float) -> bool:
        """For a source that is out of step. It is believed if all living ones are, or once none has contradicted it
        for a while.
        """
        if source.out_of_step_since is None:
            source.out_of_step_since = its_time
        in_step = (one for one in self.known.values() if one.out_of_step_since is None and not one.has_wrong_clock)
        is_recent = abs(its_time - source.out_of_step_since) <= SILENT_SECONDS
        source.has_wrong_clock = is_recent and any(now <= one.heard_at + SILENT_SECONDS for one in in_step)
        return source.has_wrong_clock

    def restart_at(self, time: float) -> None:
        """The region's clock has been set anew."""
        for source in self.known.values():
            source.heard_at, source.last_gap = min(source.heard_at, time), (0, 0)
