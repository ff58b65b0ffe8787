"""What the controller publishes."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from bupu_schemas.events import Message
from bupu_schemas.outages import Outage

CommandType = Literal["deploy", "migrate", "resize", "release"]
WindowStart = Annotated[int | float, Meta(description="The start of the window, in seconds on the feed's clock.")]
Seq = Annotated[int, Meta(description="Rises by one with each command of a region, through restarts and resets.")]
ChainId = Annotated[str, Meta(description="New for each arrival or standby, and never used again in its region.")]
Cpu = Annotated[tuple[int, ...], Meta(description="CPU units for each VM of the chain.")]
Held = Annotated[dict[str, float] | None, Meta(description="What each copy holds beside CPU, if its service says so.")]
Seats = Annotated[int | None, Meta(description="For an instance of a shared service. `vehicle` is then its name.")]
Revision = Annotated[str | None, Meta(description="Of its service. A chain keeps the one that it began with.")]
OldCopy = Annotated[str | None, Meta(description="The datacenter on which the chain's old copy keeps running.")]


class Command(Message):
    """One change to one chain."""

    type: CommandType
    region: str
    seq: Seq
    window: WindowStart
    chain: ChainId
    vehicle: str
    service: str
    datacenter: Annotated[str, Meta(description="Where the chain runs from now on; for a release, where it stood.")]
    cpu: Cpu
    reason: Annotated[str, Meta(description="Why. Later releases may add reasons.")]
    source: Annotated[str | None, Meta(description="Where a migrating chain stood.")] = None
    standby_for: Annotated[str | None, Meta(description="For a standby: its vehicle's main chain.")] = None
    successor: Annotated[str | None, Meta(description="In a release: the standby that takes over.")] = None
    successor_datacenter: Annotated[str | None, Meta(description="Where that standby runs.")] = None
    keep_source: Annotated[
        bool, Meta(description="In a migration: let the old copy run until a command names it in `stop_on`.")
    ] = False
    crowded: Annotated[
        bool, Meta(description="In a start: with its old and stopping copies, the datacenter is overfull.")
    ] = False
    stop_on: Annotated[str | None, Meta(description="The datacenter on which the chain's old copy is to stop.")] = None
    old_copy: OldCopy = None
    can_wait: Annotated[
        bool, Meta(description="In a start: another copy serves the vehicle, so stop no old copy to make room.")
    ] = False
    linger: Annotated[
        bool,
        Meta(description="In a migration: the old copy must also outlast the new one's start, until `stop_on`."),
    ] = False
    resources: Held = None
    seats: Seats = None
    revision: Revision = None


class Placement(Message):
    """Where a chain runs. The record is the chain's last command, of which these fields matter."""

    region: str
    seq: Seq
    chain: ChainId
    vehicle: str
    service: str
    datacenter: str
    cpu: Cpu
    old_copy: OldCopy = None
    resources: Held = None
    seats: Seats = None
    revision: Revision = None


class Cost(Struct):
    """The cost of a whole window, by part."""

    cpu: float
    bandwidth: float
    migration: float

    @property
    def total(self) -> float:
        return self.cpu + self.bandwidth + self.migration


class LevelReport(Struct):
    """The datacenters of one level, added up."""

    chains: int
    used: Annotated[int, Meta(description="By main chains and standbys.")]
    capacity: int
    overlap: Annotated[int, Meta(description="CPU that old copies hold beside that, until the new are ready.")] = 0


class SeatsReport(Struct):
    """Of a shared service."""

    instances: Annotated[int, Meta(description="Those that run or are starting, also while they are emptied.")]
    free: Annotated[int, Meta(description="Seats that a vehicle could take at once.")]
    changes: Annotated[int, Meta(description="Changes of seat in this window. Each counts as a migration.")]


class RolloutReport(Struct):
    """While some chains have another revision than their service."""

    revision: str | None
    outdated: Annotated[int, Meta(description="The chains that are yet to be replaced.")]
    halted: Annotated[str | None, Meta(description="Why it does not go on.")] = None


class ServiceReport(Struct):
    """The vehicles of one service."""

    chains: int
    unserved: int
    violations: int
    violation_seconds: float
    vehicle_seconds: Annotated[
        float, Meta(description="The vehicles' time in the window, from when their first copy was due.")
    ] = 0
    first_services: Annotated[int, Meta(description="Vehicles that were served for the first time.")] = 0
    first_service_seconds: Annotated[float, Meta(description="The time from their arrivals until then, added up.")] = 0
    late_violation_seconds: Annotated[
        float, Meta(description="The part of `violation_seconds` that lay in earlier windows, and was found out now.")
    ] = 0
    delays: Annotated[
        list[tuple[float, float]],
        Meta(description="Pairs of a delay in ms and the vehicles' seconds with it. Delays within 1% share a pair."),
    ] = []
    seats: SeatsReport | None = None
    rollout: RolloutReport | None = None

    @property
    def availability(self) -> float | None:
        """The share of that time in which they were served."""
        own = self.violation_seconds - self.late_violation_seconds
        return 1 - own / self.vehicle_seconds if self.vehicle_seconds > 0 else None


class Shortage(Struct):
    """Chains that do not fit the capacity as it is, with no stretch."""

    datacenter: Annotated[str, Meta(description="The highest one that could serve them.")]
    poa: Annotated[str, Meta(description="Where most of their vehicles are.")]
    chains: int
    units: Annotated[int, Meta(description="The CPU that they need on that datacenter.")]
    resource: Annotated[str, Meta(description="What is lacking there: `cpu`, or a name from `resources`.")] = "cpu"
    amount: Annotated[float, Meta(description="How much of that they need.")] = 0
    priority: Annotated[int | None, Meta(description="The higher priority that has taken the room, if one has.")] = None


OUTCOMES = {
    "ready": "copies that became ready",
    "failed": "starts or running copies that failed",
    "timed-out": "starts that got no answer in time",
    "restarting": "copies that died, and that their agents start again",
    "stopped-early": "old copies stopped before the new ones were ready",
    "no-effect": "answers that were repeated, late or unknown, or for a resize that succeeded",
    "stopped": "copies that stopped as they were told",
    "stop-failed": "attempts to stop a copy that failed, or got no answer in time",
    "no-endpoint": "copies that became ready with no endpoint, though the controller has --endpoints",
    "bad-endpoint": "endpoints that were ignored, since they are not host:port",
    "resize-failed": "resizes that failed, and were taken back",
}
"""What agents' answers, or the lack of them, come to."""


class AgentsReport(Struct):
    """What is known from the agents' answers."""

    in_flight: Annotated[int, Meta(description="Starts that have been commanded and not yet answered.")]
    optional_in_flight: Annotated[int, Meta(description="Those of them that only save cost.")]
    failing_chains: Annotated[int, Meta(description="Chains whose last start has failed.")]
    agents: Annotated[int, Meta(description="Agents whose heartbeats come.")]
    silent_agents: int
    most_silent: Annotated[bool, Meta(description="Most agents are silent, or have never been heard.")]
    down: Annotated[int, Meta(description="Datacenters that are kept empty, since their agents are silent or say so.")]
    avoided: Annotated[int, Meta(description="Datacenters that get no new chain for now, since starts fail there.")]
    troubled: Annotated[
        dict[str, str], Meta(description="The first 100 that are down or avoided, or where stops fail.")
    ]
    start_seconds: Annotated[dict[str, float], Meta(description="By service: the median of the last starts.")]
    outcomes: Annotated[dict[str, int], Meta(description="Of answers since the last report, by kind.")]
    queued: Annotated[int, Meta(description="Starts that the limit on those in flight holds back.")] = 0
    waiting: Annotated[int, Meta(description="Chains that should leave a ready copy, and cannot yet.")] = 0
    stopping: Annotated[int, Meta(description="Copies that have been told to stop, and have not yet.")] = 0
    stopping_cpu: Annotated[int, Meta(description="The CPU that they hold.")] = 0
    failing_stops: Annotated[int, Meta(description="Those of them whose stop has failed.")] = 0
    served_twice: Annotated[list[str], Meta(description="The first 10 datacenters that have two agents.")] = []
    pretending: Annotated[int, Meta(description="Agents that answer, but run nothing.")] = 0
    warnings: Annotated[list[str], Meta(description="What the first 10 agents with a warning say.")] = []


class SourceReport(Struct):
    """A named source of the feed, such as a gateway."""

    vehicles: Annotated[int, Meta(description="Those that it lists.")]
    silent: Annotated[bool, Meta(description="It has said nothing for 10 s. Its vehicles stay.")]
    silent_seconds: Annotated[float, Meta(description="Since it was last heard, on the feed's clock.")]
    wrong_clock: Annotated[bool, Meta(description="Its time is far from the others', so its events count as of now.")]
    other_poas: Annotated[bool, Meta(description="Its scenario has other PoAs than the controller's.")]


REPAIRS = {
    "stale": "dropped as older than what is known, or as a repeat",
    "repeated-arrival": "arrivals of a present vehicle, taken as its position",
    "missed-arrival": "handovers of an unknown vehicle, taken as its arrival",
    "listed-twice": "events that changed nothing, since another source also lists their vehicle",
    "service-changed": "arrivals with other services, which got new chains",
    "service-assigned": "arrivals with no service, which got one by the scenario",
    "clock-ahead": "applied at once, though their time was ahead of the feed's, or their source's clock was wrong",
    "clock-set": "times that the region's clock was set anew",
    "idle": "vehicles released after the idle timeout, or after their sources' hold",
    "unasked-answer": "agents' events ignored, since --acknowledgements is not set",
    "heartbeat-unknown": "heartbeats that name a datacenter which the region lacks",
    "forecast-stale": "forecasts dropped as older than what is known, as a repeat, or as overdue when they came",
    "forecast-wrong": "forecasts whose vehicle went to another PoA",
    "forecast-overdue": "forecasts whose vehicle did not come in time",
    "forecast-surplus": "forecasts dropped, since their vehicle had 8 sooner ones",
    "forecast-unused": "forecasts ignored, since the policy keeps no standbys",
}
"""What the engine drops, repairs or expires in a feed."""


class WindowReport(Message):
    """What a window cost and did, and the state in which it left the region."""

    region: str
    window: WindowStart
    seconds: Annotated[
        float, Meta(description="T; more in a long silence; less at a trace's end; 0 for a repair on a quiet feed.")
    ]
    seq: Annotated[int, Meta(description="The seq of the last command so far, or 0.")]
    cost: Cost
    augmentation: float
    chains: Annotated[int, Meta(description="Vehicles present, served or not, once for each of their services.")]
    unserved: int
    unserved_vehicles: Annotated[list[str], Meta(description="Cut off after 200,000 bytes of JSON.")]
    violations: Annotated[int, Meta(description="SLA violations that began in this window.")]
    violation_seconds: float
    commands: Annotated[dict[str, dict[str, int]], Meta(description="Counts by type, then by reason.")]
    migrations: int
    critical_migrations: Annotated[int, Meta(description="Migrations of chains that could not stay.")]
    critical_migration_cost: float
    bounces: Annotated[int, Meta(description="Migrations back to a datacenter left only a few windows before.")]
    reshuffled: bool
    events: int
    late_events: int
    levels: list[LevelReport]
    services: dict[str, ServiceReport]
    reset: Annotated[bool, Meta(description="This window released every chain, and the clock starts anew.")] = False
    policy_fault: Annotated[str | None, Meta(description="Why the policy's answer was replaced by BUPU's.")] = None
    repairs: Annotated[
        dict[str, int], Meta(description="What was dropped, repaired or expired since the last report, by kind.")
    ] = field(default_factory=dict)
    shortages: Annotated[list[Shortage], Meta(description="The places that are most short of capacity.")] = field(
        default_factory=list
    )
    violation_cost: Annotated[float, Meta(description="What the violations were worth. It is no part of `cost`.")] = 0
    detours: Annotated[int, Meta(description="Main chains that run off their vehicles' paths.")] = 0
    standbys: int = 0
    standby_cpu: int = 0
    overlap_cpu: Annotated[int, Meta(description="CPU that old copies hold until the new ones are ready.")] = 0
    agents: Annotated[AgentsReport | None, Meta(description="With acknowledgements.")] = None
    unknown_seconds: Annotated[
        float, Meta(description="The window's length if the feed was silent. Its time then counts in no availability.")
    ] = 0
    crowded_starts: Annotated[
        int, Meta(description="Starts on a datacenter that is overfull with its old, waiting and stopping copies.")
    ] = 0
    worst_load: Annotated[
        float, Meta(description="The most that a datacenter holds, all copies counted, as a share of its capacity.")
    ] = 0
    worst_load_on: Annotated[str | None, Meta(description="That datacenter.")] = None
    needed_augmentation: Annotated[
        float | None, Meta(description="The least R at which all chains would fit. Null if no stretch would do.")
    ] = 1
    sources: dict[str, SourceReport] = field(default_factory=dict)
    unknown_vehicles: Annotated[
        int, Meta(description="Those that only silent sources list. Their time counts in no availability.")
    ] = 0
    outages: Annotated[
        list[Outage], Meta(description="Live, cut at the window's ends. Too many go on in reports of no length.")
    ] = field(default_factory=list)

    @property
    def cost_per_second(self) -> Cost:
        if not self.seconds:
            return Cost(0, 0, 0)
        return Cost(
            self.cost.cpu / self.seconds, self.cost.bandwidth / self.seconds, self.cost.migration / self.seconds
        )


DEAD_LETTER_CODES = (
    "malformed",
    "invalid",
    "too-large",
    "too-deep",
    "no-key",
    "unknown-poa",
    "unknown-service",
    "unknown-vehicle",
    "unknown-datacenter",
    "fleet-full",
    "time-jump",
    "nothing-to-withdraw",
    "schedule-full",
    "too-many-sources",
)


class DeadLetter(Message):
    """An event or a record that was refused, with its origin."""

    region: str
    code: Annotated[str, Meta(description="The kind of fault.", examples=list(DEAD_LETTER_CODES))]
    reason: str
    topic: str
    partition: int
    offset: int
    index: Annotated[int, Meta(description="The event's place in its record, from 0.")]
    payload: Annotated[str, Meta(description="The event or record as text, cut off after 10,000 characters.")]
