"""What is known of the agents beside the copies that they run. It is stored as it is."""

from math import inf
from statistics import median

from msgspec import Struct, field

from bupu_controller.engine.agents.failures import Failures
from bupu_controller.engine.agents.liveness import Liveness
from bupu_controller.engine.agents.resizes import Resizes

_STARTS_REMEMBERED = 63


class LateOutage(Struct, array_like=True, gc=False):
    """One that was found out after its time had been counted as served."""

    vehicle: str
    service: str
    poa: str | None
    start: float
    end: float
    cause: int


class AgentsState(Struct):
    liveness: Liveness = field(default_factory=Liveness)
    failures: Failures = field(default_factory=Failures)
    resizes: Resizes = field(default_factory=Resizes)
    down: list[str] = []
    queued: list[int] = []
    """The slots of the chains that the limit on starts in flight has held back."""
    heard_at: float = -inf
    """When the last of their events came, on the feed's clock."""
    checked_at: float = 0
    """When silence and timeouts were last looked for."""
    last_read: int = 0
    """The last command that some agent is known to have read."""
    first_answered: float = inf
    """The lowest seq among the starts answered since that check."""
    starts: dict[str, list[float]] = {}
    """By service: how long the last starts took, on the feed's clock."""
    unbooked: dict[str, float] = {}
    late: list[LateOutage] = []
    """By service the violation seconds that were found out afterwards, and since version 4 each by itself."""
    outcomes: dict[str, int] = {}
    """Since the last report."""
    repair_due: bool = False
    """Some chain needs another place, or may now find one."""
    room_freed: bool = False
    """By a stop, while a chain has no place. That is looked into with the next window or heartbeat."""
    stops_due: bool = False
    """Some old copy is no longer needed."""

    def book_late(self, *outages: LateOutage) -> None:
        late, unbooked = [one for one in outages if one.end > one.start], self.unbooked
        self.late += late
        for one in late:
            unbooked[one.service] = unbooked.get(one.service, 0) + one.end - one.start

    def note_starts(self, service: str, seconds: list[float]) -> None:
        self.starts[service] = [*self.starts.get(service, ()), *seconds[-_STARTS_REMEMBERED:]][-_STARTS_REMEMBERED:]

    def start_seconds(self) -> dict[str, float]:
        return {service: round(median(seconds), 3) for service, seconds in self.starts.items()}
