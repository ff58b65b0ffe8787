"""What is known of the feed beside its vehicles. It is stored as it is."""

from msgspec import Struct, field

from bupu_controller.engine.feed.idle import IdleClock
from bupu_controller.engine.feed.schedule import Schedule
from bupu_controller.engine.feed.silence import Silence
from bupu_controller.engine.feed.sources import Sources
from bupu_controller.engine.feed.time_guard import TimeGuard


class FeedState(Struct):
    time_guard: TimeGuard = field(default_factory=TimeGuard)
    idle_clock: IdleClock = field(default_factory=IdleClock)
    schedule: Schedule = field(default_factory=Schedule)
    silence: Silence = field(default_factory=Silence)
    sources: Sources = field(default_factory=Sources)
    repairs: dict[str, int] = {}
    """Since the last report."""

    def reset(self) -> None:
        """Only the operator's events that wait outlast a reset."""
        self.time_guard, self.idle_clock, self.schedule = TimeGuard(), IdleClock(), Schedule(self.schedule.waiting)
        self.silence, self.sources = Silence(), Sources()
