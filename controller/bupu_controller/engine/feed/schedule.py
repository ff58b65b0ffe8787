"""Operator events in time order: a future one waits, and an older one never overrides a newer."""

from bisect import insort
from math import inf

from msgspec import Struct

from bupu_schemas.events import Action, SetCapacity, Withdraw

MOST_WAITING = 1000


class Schedule(Struct):
    waiting: list[Action] = []
    """By time."""
    newest: dict[str, float] = {}
    """For each thing that an event can change, the time of the last one taken."""

    @property
    def next_time(self) -> float:
        return _time(self.waiting[0]) if self.waiting else inf

    def add(self, action: Action) -> bool:
        """False if it repeats the last one that waits for the same time."""
        alike = [other for other in self.waiting if (_subject(other), other.time) == (_subject(action), action.time)]
        if alike[-1:] != [action]:
            insort(self.waiting, action, key=_time)
        return alike[-1:] != [action]

    def withdraw(self, event: Withdraw) -> bool:
        """False if nothing matches."""
        before = self.waiting
        self.waiting = [a for a in before if a.datacenter != event.datacenter or event.at not in (None, a.time)]
        return len(self.waiting) < len(before)

    def take_now(self, action: Action, window_start: float) -> bool:
        """False if it is stale. One with no time counts from the start of the open window."""
        time, newest = window_start if action.time is None else action.time, self.newest.get(_subject(action), -inf)
        if action.time is not None and (time < newest or time == newest < window_start):
            return False
        self.newest[_subject(action)] = max(time, newest)
        return True

    def pop_due(self, window_end: float) -> list[Action]:
        due = [action for action in self.waiting if _time(action) < window_end]
        del self.waiting[: len(due)]
        for action in due:
            self.newest[_subject(action)] = max(_time(action), self.newest.get(_subject(action), -inf))
        return due


def _time(action: Action) -> float:
    assert action.time is not None
    return action.time


def _subject(action: Action) -> str:
    return f"{'capacity' if isinstance(action, SetCapacity) else 'drain'} {action.datacenter}"
