"""What is known of the feed's time, so that one vehicle's wrong clock cannot move the region's.

A vehicle alone may move the clock by a little, or by as much real time as has passed. An event that is further ahead is
held until the next events show whether the feed's time has really moved on.
"""

from math import inf
from typing import NamedTuple

from msgspec import Struct

from bupu_schemas.events import Action, Tick, VehicleEvent

QUORUM = 5
"""So many different vehicles in a row settle what time it is."""
_MOST_HELD = 1000
_TICKS = ""
"""Stands for the ticks, among the ids of vehicles."""


class Origin(NamedTuple):
    """Where an event stands in the input."""

    partition: int
    offset: int
    place: int


class HeldEvent(Struct):
    event: VehicleEvent | Tick | Action
    """A tick here is past `max_time_jump`, and has been refused. An operator's event has no time."""
    origin: Origin
    sent: float | None

    @property
    def time(self) -> float:
        return inf if self.event.time is None else self.event.time


class TimeGuard(Struct):
    trusted_until: float = -inf
    mover: str | None = None
    """The vehicle whose event last moved the clock, if that was its doing alone."""
    moved_to: float = -inf
    moved_at: float | None = None
    """That event's time, and the real time at which it was sent."""
    moving_to: float | None = None
    """The time of the event that is closing windows now. After a crash it goes on, whatever became of its vehicle."""
    founder: str | None = None
    """Who set the clock, while nobody else has agreed with it."""
    held: list[HeldEvent] = []
    behind: list[str] = []
    """Who has been far behind the clock since the last event that was not."""

    @property
    def is_settled(self) -> bool:
        return not (self.held or self.behind) and self.founder is None and self.moving_to is None

    def silence(self, sent: float | None) -> float:
        """The real seconds since the clock last moved."""
        return 0 if sent is None or self.moved_at is None else max(0, sent - self.moved_at)

    def note_move(self, mover: str | None, time: float, sent: float | None) -> None:
        self.mover, self.moved_to, self.moved_at = mover, time, sent

    def agreed_time(self, newcomer: HeldEvent) -> float | None:
        """The earliest time among the held events and this one, if enough of them agree that time has moved on."""
        ticks = sum(isinstance(held.event, Tick) for held in (*self.held, newcomer))
        enough = len(self.held_vehicles(newcomer)) + ticks >= QUORUM or len(self.held) >= _MOST_HELD
        return min(held.time for held in (*self.held, newcomer)) if enough else None

    def next_to_release(self) -> int | None:
        """The place of the first held event whose time is trusted, or of an operator's event that none precedes."""
        if self.held and isinstance(self.held[0].event, Action):
            return 0
        return next((place for place, held in enumerate(self.held) if held.time <= self.trusted_until), None)

    def held_vehicles(self, *more: HeldEvent) -> set[str]:
        return {held.event.vehicle for held in (*self.held, *more) if isinstance(held.event, VehicleEvent)}

    def note_behind(self, event: VehicleEvent | Tick) -> bool:
        """Whether enough have now been far behind to show that the clock is wrong."""
        if source_of(event) not in self.behind:
            self.behind.append(source_of(event))
        return len(self.behind) >= (QUORUM if self.founder is None else 2)


def source_of(event: VehicleEvent | Tick) -> str:
    return _TICKS if isinstance(event, Tick) else event.vehicle
