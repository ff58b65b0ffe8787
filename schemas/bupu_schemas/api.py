"""Answers of the controller's read-only JSON API. Readers ignore fields that they do not know."""

from msgspec import Struct

from bupu_schemas.events import Action
from bupu_schemas.outputs import Command, WindowReport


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


class DatacenterState(Struct):
    name: str
    level: int
    parent: str | None
    capacity: int
    """0 while it is drained."""
    used: int
    drained: bool
    cpu_price: float
    chain_count: int
    chains: list[Resident]
    """The first 1000."""


class Option(Struct):
    """A datacenter on a vehicle's path."""

    datacenter: str
    level: int
    network_delay_ms: float
    cpu: tuple[int, ...] | None
    """The least that meets the target there, if any does."""
    delay_ms: float | None
    cost_per_second: float | None
    free: int
    ruled_out: str | None
    """too-far, cpu-limit, drained or full."""
    verdict: str


class LastMove(Struct):
    time: float
    """When that window closed."""
    source: str | None
    reason: str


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
