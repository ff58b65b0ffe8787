"""Answers of the controller's read-only JSON API. Readers ignore fields that they do not know."""

from msgspec import Struct

from bupu_schemas.events import Action
from bupu_schemas.outputs import AgentsReport, Command, SourceReport, WindowReport


class Availability(Struct):
    """Over the windows that this instance has committed since its start, or since the feed's last reset."""

    seconds: float
    """The period's length on the feed's clock."""
    services: dict[str, float | None]
    """The share of the vehicles' time in which they were served. None for a service that had no vehicle."""


class RegionState(Struct):
    name: str
    phase: str
    """starting, standby, restoring, running, retrying or refused."""
    problem: str | None
    policy: str
    period: float
    lag_records: int
    lag_seconds: float
    report: WindowReport | None
    drained: list[str]
    capacity_changes: dict[str, int]
    dead_letters: int
    """Events refused since this instance started."""
    warnings: list[str] = []
    """What a person should mend, though the region runs."""
    repairs: dict[str, int] = {}
    """What was dropped, repaired or expired since this instance started, by kind."""
    scheduled: list[Action] = []
    """Operator events that wait for their time."""
    agents: AgentsReport | None = None
    """With acknowledgements. It is newer than the report's, and its outcomes count since this instance started."""
    crowded_starts: int = 0
    """Since this instance started."""
    worst_load: float = 0
    """The highest in any report since then."""
    worst_load_on: str | None = None
    availability: list[Availability] = []
    """Of the last five minutes, and then of the whole run if that is longer."""
    sources: dict[str, SourceReport] = {}
    unknown_vehicles: int = 0
    """These two are the last report's, unless the whole feed has fallen silent since."""
    instance: str | None = None
    """The one whose state this is. A spare gives that of the instance that runs the region, if it can ask it."""


class Status(Struct):
    ready: bool
    problem: str | None
    regions: list[RegionState]
    cluster: str | None
    """Tells the controller's Kafka cluster from any other."""
    namespace: str | None = None


class Resident(Struct):
    vehicle: str
    chain: str
    service: str
    units: int
    standby: bool = False
    in_flight: bool = False
    role: str = "main"
    """main, old or standby."""
    state: str = "ready"
    """starting, ready, failed or stopping."""
    seats: tuple[int, int] | None = None
    """Of an instance: those that are taken, and all."""


class DatacenterState(Struct):
    name: str
    level: int
    parent: str | None
    capacity: int
    """0 while it is drained."""
    used: int
    """By all its copies, old and stopping ones too."""
    drained: bool
    cpu_price: float
    chain_count: int
    chains: list[Resident]
    """The first 1000."""
    trouble: str | None = None
    """Why it is down or avoided, or that stops fail there."""
    drain_waits_because: str | None = None
    """While it is drained and not yet empty."""
    load: float | None = None
    """`used` as a share of `capacity`, if it has any."""
    leaving_cpu: int = 0
    """The part of `used` that old, waiting and stopping copies hold."""
    crowded_starts: int = 0
    """Among the region's most recent commands."""
    resources: dict[str, tuple[float, float]] = {}
    """Beside CPU: what all its copies hold, and what it has."""


class Option(Struct):
    """A datacenter on a vehicle's path, or the one off it where its chain runs."""

    datacenter: str
    level: int
    network_delay_ms: float
    cpu: tuple[int, ...] | None
    """The least that meets the target there, if any does."""
    delay_ms: float | None
    """None also where the chain runs with too little CPU to keep up with its load."""
    cost_per_second: float | None
    free: int
    ruled_out: str | None
    """too-far, cpu-limit, drained, down, avoided, failed or full."""
    verdict: str
    lacks: str | None = None
    """If it is full: `cpu`, or the name of another resource."""


class LastMove(Struct):
    time: float
    """When that window closed."""
    source: str | None
    reason: str


class Standby(Struct):
    chain: str
    datacenter: str
    cpu: tuple[int, ...]
    for_poa: str
    """Where the vehicle was expected when the standby was started."""
    chance: float
    """That the vehicle soon comes to where it needs this standby."""
    ready_at: float | None
    """None once it is ready, and with acknowledgements."""
    in_flight: bool = False


class Expected(Struct):
    """A live forecast. At the vehicle's own PoA, it says how long the vehicle stays."""

    poa: str
    at: float
    chance: float
    made: float
    """The event's `time`."""


class Requests(Struct):
    """The copy that a vehicle's requests go to."""

    endpoint: str | None
    """None if its agent has named none."""
    datacenter: str
    chain: str
    meets_target: bool
    lingering: list[str]
    """The datacenters of the copies that served before, and stay for a moment."""


class Listing(Struct):
    """A source says that the vehicle is at this PoA."""

    source: str
    poa: str | None
    """None if the scenario no longer has it."""
    silent: bool


class Seat(Struct):
    """An instance of a shared service."""

    instance: str
    seats: int
    taken: int
    is_emptied: bool
    """It takes no further vehicle, and stops once it has none."""


class Explanation(Struct):
    vehicle: str
    chain: str
    service: str
    target_delay_ms: float
    load: float
    poa: str
    datacenter: str | None
    """None while the chain is unserved."""
    cpu: tuple[int, ...] | None
    last_move: LastMove | None
    path: list[Option]
    story: list[Command]
    """Its commands among the region's most recent, oldest first."""
    route: list[str] = []
    """The datacenters from its PoA's own to its chain's."""
    detour: bool = False
    ready_at: float | None = None
    """While the chain's copy is starting."""
    old_copy: str | None = None
    """The datacenter of the copy that serves until then, if any."""
    standbys: list[Standby] = []
    in_flight: bool = False
    """Its agent has not yet said that it is ready."""
    failed_on: list[str] = []
    """The datacenters on which it has lately failed."""
    failure: str | None = None
    """The last cause."""
    waits_because: str | None = None
    """Why it does not start or move yet."""
    forecasts: list[Expected] = []
    """The soonest first. A policy without standbys keeps none."""
    requests: Requests | None = None
    """With endpoints, while a copy is ready."""
    listed_by: list[Listing] = []
    """Its named sources. The first has had the last news of it."""
    priority: int = 0
    resources: dict[str, float] = {}
    """These two are its service's."""
    unserved_because: str | None = None
    """The resource that is lacking, or the priority that has taken the room."""
    shared: bool = False
    seat: Seat | None = None
    """With a shared service: the instance that it sits in, or that it is."""
    revision: str | None = None
    phase: str = "current"
    """Or replaced, by another service; on trial, for a new revision; or retired."""
    others: list["Explanation"] = []
    """Of its further services."""


class Preview(Struct):
    """What the next window would do if an operator's event were the only one in it."""

    migrations: int
    migration_cost: float
    cost_per_second_before: float
    cost_per_second_after: float
    augmentation: float
    reshuffled: bool
    unserved_before: int
    unserved: int
    unserved_vehicles: list[str]
    command_count: int
    commands: list[Command]
    """The first 10,000."""
    detours_before: int = 0
    detours: int = 0
    standbys_before: int = 0
    standbys: int = 0
    waiting: int = 0
    """Chains that should leave their datacenter, and would stay for want of another place."""
    waiting_vehicles: dict[str, str] = {}
    """The first 10,000 of them, each with its datacenter."""
    needed_augmentation: float | None = 1


class Difference(Struct):
    """A key of the scenario that would get another value."""

    part: str
    """`datacenters`, `poas`, `services` or `control`."""
    name: str | None
    """Of the datacenter, PoA or service."""
    key: str
    before: object
    after: object


class ScenarioDiff(Struct):
    """What a restart with another scenario would do to a running region."""

    region: str
    changed: bool
    """Whether anything differs that bears on where chains run."""
    added: dict[str, list[str]]
    removed: dict[str, list[str]]
    """Both by `datacenters`, `poas` and `services`."""
    refusal: str | None
    """Why the controller would refuse it, with the way on."""
    stranded_vehicles: list[str]
    """Those whose chains `--release-stranded` would release."""
    preview: Preview
    """Those releases, and the first window after them."""
    differences: list[Difference] | None = None
    """In all that both scenarios have. None if the state was stored without its scenario's values, as before 0.4."""
