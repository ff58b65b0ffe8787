"""The scenario file, version 1. Unknown keys are refused, since they are usually misspelt ones."""

from collections.abc import Container
from math import floor
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import asdict

from bupu_schemas.events import Capacity, Load, Name
from bupu_schemas.limits import MAX_CAPACITY, MAX_FLEET, MAX_RESOURCE_NAME_LENGTH, MAX_RESOURCES, MAX_SEATS

Amount = Annotated[float, Meta(ge=0, le=1e9)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
Share = Annotated[float, Meta(ge=0, le=1)]
Coordinate = Annotated[float, Meta(ge=-1e9, le=1e9)]
Count = Annotated[int, Meta(ge=0, le=10**9)]
ResourceName = Annotated[str, Meta(min_length=1, max_length=MAX_RESOURCE_NAME_LENGTH)]
Resources = Annotated[dict[ResourceName, Amount], Meta(max_length=MAX_RESOURCES)]
Ties = Literal["stable", "random"]
UNITS_A_VCPU = 10
OPERATOR_KEYS = {
    "capacity": ("vcpus", 1 / UNITS_A_VCPU),
    "cpu_price": ("price_per_vcpu_hour", UNITS_A_VCPU * 3600),
    "link_delay_ms": ("link_rtt_ms", 2),
}
"""A datacenter's key in the paper's units: the one that may take its place, and the factor from the first to that."""
_OF_A_QUEUE = "vms", "cpu_limit"


class Section(Struct, forbid_unknown_fields=True, frozen=True, kw_only=True, omit_defaults=True):
    """A table of the scenario file."""


class Vm(Section, frozen=True, kw_only=True):
    """One VM of a chain. Its delay is work / (units - load), in ms."""

    load: Annotated[Amount, Meta(description="CPU units that the nominal traffic keeps busy.")]
    work: Annotated[Positive, Meta(description="Work for one data unit, in CPU units x ms.")] = 1


_PAPER_VMS, _PAPER_CPU_LIMIT = (Vm(load=2), Vm(load=10), Vm(load=2)), 20


def refuse_two_sizes(service: str, stated: Container[str]) -> None:
    """A service is a queueing model or has a fixed size. `stated` are its keys."""
    for key in _OF_A_QUEUE:
        if key in stated and "vcpus" in stated:
            raise ValueError(f"service {service!r} has both `vcpus` and `{key}`; with a fixed size, leave out `{key}`")


def _check_amounts(whose: str, vcpus: float | None, resources: dict[str, float]) -> None:
    """What is finer than the engine counts is refused, since rounding it would change how many copies fit."""
    if vcpus is not None and round(vcpus, 1) != vcpus:
        below = floor(vcpus * UNITS_A_VCPU)
        nearest = " or ".join(f"{units / UNITS_A_VCPU:.12g}" for units in (below, below + 1))
        raise ValueError(f"`vcpus` of {whose} is {vcpus}, but CPU counts in tenths of a vCPU: write {nearest}")
    for name, amount in resources.items():
        if name.lower() in ("cpu", "vcpus"):
            raise ValueError(f"{whose} has a resource named {name!r}: state its CPU as `vcpus`, outside `resources`")
        if not name.isprintable() or name != name.strip():
            raise ValueError(f"{whose} has a resource named {name!r}: leave out control characters and outer spaces")
        if round(amount, 3) != amount:
            raise ValueError(
                f"{name!r} of {whose} is {amount}, but resources count in thousandths: round it, or use a smaller unit"
            )


class Service(Section, frozen=True, kw_only=True):
    """A kind of chain."""

    name: Name
    target_delay_ms: Annotated[Positive, Meta(description="The most that computing and network may take together.")]
    vms: Annotated[tuple[Vm, ...], Meta(min_length=1, max_length=64, description="The VMs, in order.")] = _PAPER_VMS
    cpu_limit: Annotated[int, Meta(ge=1, le=10_000, description="The most CPU units that one chain may hold.")] = (
        _PAPER_CPU_LIMIT
    )
    migration_cost: Annotated[
        Amount,
        Meta(description="The cost of one migration. With `price_per_vcpu_hour`, by default a minute of its CPU."),
    ] = 600
    uplink: Annotated[Amount, Meta(description="Nominal traffic into the chain, in bandwidth units.")] = 1
    downlink: Annotated[Amount, Meta(description="Nominal traffic back to the PoA.")] = 1
    burst: Annotated[
        Amount, Meta(description="Bandwidth units x ms; adds burst / nominal traffic in each direction.")
    ] = 0
    share: Annotated[
        Share | None, Meta(description="The share of a trace's vehicles. Services without one split the rest.")
    ] = None
    start_seconds: Annotated[
        float, Meta(ge=0, le=86_400, description="From a window's close until a deployed or migrated copy is ready.")
    ] = 0
    violation_cost: Annotated[
        float,
        Meta(
            ge=0,
            le=1e24,  # above all that a profile can make of the highest prices
            description="What a second of violation is worth. Above 0, bupu-plus keeps standbys that pay.",
        ),
    ] = 0
    vcpus: Annotated[
        Annotated[float, Meta(ge=0.1, le=1000)] | None,
        Meta(description="In place of `vms`: one VM of this fixed size, whatever its load. In steps of 0.1."),
    ] = None
    compute_ms: Annotated[Amount | None, Meta(description="With `vcpus`: the measured time to handle a request.")] = (
        None
    )
    resources: Annotated[Resources, Meta(description="What each copy holds beside CPU, by any names.")] = {}
    priority: Annotated[
        int, Meta(ge=-(10**9), le=10**9, description="Where room is short, chains of a lower priority give way.")
    ] = 0
    state_mb: Annotated[Amount, Meta(description="Megabytes that a migration carries over each link on its way.")] = 0
    seats: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_SEATS)] | None,
        Meta(description="Makes the service shared: one instance serves up to so many vehicles."),
    ] = None
    revision: Annotated[
        Name | None, Meta(description="Any text. When it changes, the copies are replaced, a few at a time.")
    ] = None

    def __hash__(self) -> int:
        """The usual one would fail on `resources`."""
        return hash(self.name)

    def __post_init__(self) -> None:
        if self.vcpus is not None:
            differs = {"vcpus": True, "vms": self.vms != _PAPER_VMS, "cpu_limit": self.cpu_limit != _PAPER_CPU_LIMIT}
            refuse_two_sizes(self.name, [key for key in differs if differs[key]])
        if self.vcpus is not None and self.compute_ms is None:
            raise ValueError(f"service {self.name!r} has `vcpus`, so it needs `compute_ms`, the time for one request")
        if self.vcpus is None and self.compute_ms is not None:
            raise ValueError(f"service {self.name!r} has `compute_ms`, which needs `vcpus` in place of `vms`")
        _check_amounts(f"service {self.name!r}", self.vcpus, self.resources)

    @property
    def fixed_units(self) -> int | None:
        return None if self.vcpus is None else round(self.vcpus * UNITS_A_VCPU)

    @property
    def least_units(self) -> int:
        """That keep up with the nominal traffic, whatever the delay."""
        return self.fixed_units or sum(floor(vm.load) + 1 for vm in self.vms)

    @property
    def most_units(self) -> int:
        return self.fixed_units or self.cpu_limit


class Datacenter(Section, frozen=True, kw_only=True):
    """A datacenter and the link to its parent. What is left out comes from `[levels]`."""

    name: Name
    parent: Annotated[Name | None, Meta(description="Left out for the root.")] = None
    capacity: Capacity | None = None
    cpu_price: Annotated[Amount | None, Meta(description="Cost a second of one CPU unit.")] = None
    link_delay_ms: Annotated[Amount | None, Meta(description="One way.")] = None
    bandwidth_price: Annotated[Amount | None, Meta(description="Cost a second of one bandwidth unit.")] = None
    vcpus: Annotated[
        Annotated[float, Meta(ge=0, le=MAX_CAPACITY // UNITS_A_VCPU)] | None,
        Meta(description="In place of `capacity`, in steps of 0.1. One vCPU is 10 units."),
    ] = None
    price_per_vcpu_hour: Annotated[
        Amount | None, Meta(description="In place of `cpu_price`. Then none of the paper's prices applies.")
    ] = None
    link_rtt_ms: Annotated[Amount | None, Meta(description="In place of `link_delay_ms`: the round trip.")] = None
    resources: Annotated[Resources, Meta(description="What it has beside CPU. It has none of any other.")] = {}
    link_price_per_gb: Annotated[Amount | None, Meta(description="Cost of a gigabyte of a migration's state.")] = None
    link_mbit_per_s: Annotated[
        Annotated[float, Meta(ge=0.001, le=1e9)] | None,
        Meta(description="How fast a migration's state crosses the link. If left out, it takes no time."),
    ] = None

    def __post_init__(self) -> None:
        for key, (other, _) in OPERATOR_KEYS.items():
            if getattr(self, other) is not None and getattr(self, key) is not None:
                raise ValueError(f"datacenter {self.name!r} has both `{other}` and `{key}`; keep one of them")
        if self.vcpus or self.resources:
            _check_amounts(f"datacenter {self.name!r}", self.vcpus, self.resources)

    @property
    def states_capacity(self) -> bool:
        return self.capacity is not None or self.vcpus is not None


class Poa(Section, frozen=True, kw_only=True):
    """A point of access."""

    name: Name
    datacenter: Annotated[Name, Meta(description="The datacenter that it is attached to.")]
    x: Annotated[Coordinate | None, Meta(description="Metres east.")] = None
    y: Annotated[Coordinate | None, Meta(description="Metres north.")] = None
    access_rtt_ms: Annotated[Amount | None, Meta(description="The round trip from a vehicle to that datacenter.")] = (
        None
    )


class ListedTree(Section, frozen=True, kw_only=True, tag_field="kind", tag="tree"):
    """Any tree, listed here or in a file."""

    datacenters: tuple[Datacenter, ...] = ()
    file: Annotated[str | None, Meta(description="A tree or a mesh in a file, in place of `datacenters`.")] = None
    root: Annotated[Name | None, Meta(description="The node of that file that is the root.")] = None
    poas: Annotated[tuple[Poa, ...], Meta(description="If left out, each leaf is a PoA of the same name.")] = ()

    def __post_init__(self) -> None:
        if bool(self.datacenters) == bool(self.file):
            raise ValueError("a tree needs either `datacenters` or `file`")
        if self.root is not None and not self.file:
            raise ValueError("a root can be chosen only for a tree in a file")


class CellTree(Section, frozen=True, kw_only=True, tag_field="kind", tag="cells"):
    """The paper's quadrant tree, from its own files."""

    cells: Annotated[str, Meta(description="A .poa2cell file.")]
    antennas: Annotated[str | None, Meta(description="An .antloc file, for maps and for traces of positions.")] = None
    height: Annotated[int, Meta(ge=2, le=16, description="The level of the root.")] = 5


class Drivers(Section, frozen=True, kw_only=True):
    """Seeded synthetic vehicles on a grid of roads."""

    vehicles: Annotated[int, Meta(ge=1, le=MAX_FLEET, description="Vehicles present at any time.")] = 2000
    seconds: Annotated[int, Meta(ge=1, le=10**7, description="The length of the trace.")] = 600
    speed: Annotated[float, Meta(ge=0, le=100, description="Mean speed while driving, in m/s.")] = 20
    mean_trip: Annotated[Positive, Meta(description="Mean seconds from arrival to departure.")] = 400


class GridCity(Drivers, frozen=True, kw_only=True, tag_field="kind", tag="grid"):
    """A synthetic city with its own traffic: a grid of roads under a quadrant tree."""

    poas: Annotated[int, Meta(ge=0, le=1_500_000, description="With 0, one for two vehicles.")] = 0
    layout_seed: Annotated[Count, Meta(description="Seeds the PoAs' positions.")] = 0


class Area(Section, frozen=True, kw_only=True):
    """Where the PoAs' x and y lie, for traces of positions."""

    bounds: Annotated[
        tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None,
        Meta(description="West, south, east, north. A vehicle outside has left. By default a margin around the PoAs."),
    ] = None
    projection: Annotated[str | None, Meta(description="A PROJ definition, from degrees to metres.")] = None
    offset: Annotated[tuple[Coordinate, Coordinate], Meta(description="Added after projecting.")] = (0, 0)
    network_metres: Annotated[
        bool, Meta(description="Projection and offset are those of the trace's SUMO network.")
    ] = False

    def __post_init__(self) -> None:
        if self.bounds and not (self.bounds[0] < self.bounds[2] and self.bounds[1] < self.bounds[3]):
            raise ValueError("bounds are west, south, east and north, in that order")


class Positions(Section, frozen=True, kw_only=True):
    """How to read a trace of positions. What is left out is told from the file."""

    columns: Annotated[
        str | None,
        Meta(
            description="By name or number: `time=t,id=track,lon=X,lat=Y`; `x`, `y` for metres, `end` for stays. "
            "Also `service`, `valid` and `accuracy`, or `service=none` to ignore one."
        ),
    ] = None
    time_format: Annotated[
        str | None, Meta(description="A unit (s, ms, us, ns, min, h, days), or a pattern such as `%d/%m/%Y %H:%M`.")
    ] = None
    hold: Annotated[Positive | None, Meta(description="Seconds of silence after which a vehicle has left.")] = None


class Levels(Section, frozen=True, kw_only=True):
    """Defaults for datacenters and links. The prices are the paper's."""

    leaf_cpu: Annotated[int, Meta(ge=1, le=10**10, description="Level l holds (l + 1) x this many CPU units.")] = 134
    cpu_price: Annotated[
        Amount, Meta(description="Cost a second of one CPU unit on the root. It doubles with each level below.")
    ] = 1
    link_delay_ms: Annotated[Amount, Meta(description="One way, on each link.")] = 2
    bandwidth_price: Annotated[Amount, Meta(description="Cost a second of one bandwidth unit on each link.")] = 3


class Surges(Section, frozen=True, kw_only=True):
    """Seeded surges and lulls, laid over the trace."""

    rate: Annotated[Amount, Meta(description="Surges and lulls a second, for each vehicle.")] = 0
    loads: Annotated[tuple[Load, ...], Meta(min_length=1, description="Each takes one of these.")] = (
        0.5,
        0.8,
        1.1,
        1.2,
    )
    mean_seconds: Annotated[Positive, Meta(description="Mean time until the load is 1 again.")] = 20


class Control(Section, frozen=True, kw_only=True):
    """How the controller decides."""

    policy: Annotated[
        Name,
        Meta(
            description="Built in, installed or `module:make`. If none is named, `bupu-plus` with `acknowledgements`."
        ),
    ] = "bupu"
    policy_options: Annotated[dict[str, Any], Meta(description="Keywords for the `make` of a policy of your own.")] = {}
    period: Annotated[float, Meta(ge=0.001, le=86_400, description="The window T, in seconds.")] = 1
    max_augmentation: Annotated[
        float, Meta(ge=1, le=100, description="The most that capacity is stretched. At 1, stated capacity is real.")
    ] = 1
    ties: Annotated[Ties, Meta(description="With `random`, push-up draws its own order each window.")] = "stable"
    seed: Annotated[Count, Meta(description="Seeds ties, synthetic traffic, surges and hashed services.")] = 0
    max_time_jump: Annotated[Positive, Meta(description="Events further ahead, in seconds, are refused.")] = 3600
    migration_budget: Annotated[Count | None, Meta(description="bupu-plus: the most optional migrations a window.")] = (
        None
    )
    least_stay: Annotated[Amount, Meta(description="bupu-plus: seconds in one place before an optional move.")] = 0
    bounce_windows: Annotated[Count, Meta(description="A return within so many windows is a bounce.")] = 5
    default_service: Annotated[
        Name | None,
        Meta(description="For an event that names none. With it, an unknown vehicle's handover is an arrival."),
    ] = None
    idle_timeout: Annotated[
        Amount, Meta(description="Seconds of silence after which a vehicle is released; 0 is never.")
    ] = 0
    departure_memory: Annotated[
        Amount, Meta(description="Seconds for which a departed vehicle's older events are still known to be stale.")
    ] = 300
    load_step: Annotated[Amount, Meta(description="Loads are rounded up to a multiple of this; 0 leaves them.")] = 0
    load_hysteresis: Annotated[
        Share, Meta(description="A chain keeps its CPU until its load has fallen by more than this share.")
    ] = 0
    routing: Annotated[
        Literal["path", "any"], Meta(description="With `any`, a chain may run wherever its target is met.")
    ] = "path"
    standby_budget: Annotated[Count | None, Meta(description="bupu-plus: the most standby starts a window.")] = None
    warm_start: Annotated[bool, Meta(description="What the policy has learnt survives a `reset`.")] = False
    acknowledgements: Annotated[bool, Meta(description="A copy is ready only when its agent says so.")] = False
    endpoints: Annotated[
        bool, Meta(description="Publish where each vehicle is to send its requests. It implies `acknowledgements`.")
    ] = False
    linger: Annotated[
        Annotated[float, Meta(ge=0, le=3600)] | None,
        Meta(description="Seconds for which the copy that served last stays. By default 1 with `endpoints`, else 0."),
    ] = None
    start_timeout: Annotated[
        Positive, Meta(description="Real seconds after which an unacknowledged start has failed.")
    ] = 120
    agent_timeout: Annotated[
        float, Meta(ge=6, le=1e9, description="Real seconds of silence after which an agent's datacenters are emptied.")
    ] = 20
    starts_in_flight: Annotated[
        Annotated[int, Meta(ge=1, le=10**9)] | None,
        Meta(description="The most unacknowledged starts of any kind."),
    ] = None
    moves_in_flight: Annotated[Count | None, Meta(description="The most unacknowledged optional moves.")] = None
    moves_in_flight_per_datacenter: Annotated[
        Count | None, Meta(description="The same, for the moves into each datacenter.")
    ] = None

    @property
    def linger_seconds(self) -> float:
        return float(self.endpoints if self.linger is None else self.linger)


_PAPER_SERVICES = (
    Service(name="realtime", target_delay_ms=10, share=0.3),
    Service(name="standard", target_delay_ms=100),
)


class Scenario(Section, frozen=True, kw_only=True):
    """One region: its tree, services, traffic and settings."""

    version: Literal[1]
    name: Annotated[str, Meta(min_length=1, max_length=128, description="The region's name.")]
    topology: ListedTree | CellTree | GridCity
    trace: Annotated[
        str | None, Meta(description="The file, folder or pattern that is replayed when `--trace` is not given.")
    ] = None
    synthetic: Annotated[
        Drivers | None, Meta(description="Traffic over the PoAs' area for when there is no trace.")
    ] = None
    area: Area = field(default_factory=Area)
    positions: Positions = field(default_factory=Positions)
    levels: Levels = field(default_factory=Levels)
    services: Annotated[tuple[Service, ...], Meta(min_length=1, max_length=256)] = _PAPER_SERVICES
    surges: Surges = field(default_factory=Surges)
    control: Control = field(default_factory=Control)

    def __post_init__(self) -> None:
        names = [service.name for service in self.services]
        if len(set(names)) < len(names):
            raise ValueError(f"two services are named {max(names, key=names.count)!r}")
        if self.control.default_service not in (None, *names):
            raise ValueError(f"the default service {self.control.default_service!r} is not among the services")
        shares = [service.share for service in self.services if service.share is not None]
        if sum(shares) > 1 + 1e-9 or (len(shares) == len(names) and sum(shares) < 1 - 1e-9):
            raise ValueError(f"the services' shares add up to {sum(shares):g}, not 1")


def in_full(value: object) -> Any:
    """A scenario or a part of one as plain tables, with its defaults written out."""
    if isinstance(value, Struct):
        config = value.__struct_config__
        kind = {config.tag_field: config.tag} if config.tag else {}
        unused = _OF_A_QUEUE if isinstance(value, Service) and value.fixed_units else ()
        parts = asdict(value).items()
        return kind | {key: in_full(part) for key, part in parts if part not in (None, {}) and key not in unused}
    return [in_full(part) for part in value] if isinstance(value, tuple) else value
