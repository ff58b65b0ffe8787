"""The stored form of the state, version 4. See docs/guarantees.md.

It is a list of parts: the scenario, and then for each window some `StoredRows` and a `StateChange`.
"""

import cramjam
import msgspec
import numpy as np
from msgspec import Struct, field

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.rollouts import Rollouts
from bupu_controller.engine.snapshot.version_2 import CopiesOfVersion2
from bupu_schemas.settings import Settings

STORED_ROW = np.dtype(
    [
        ("slot", "<i4"),
        ("id", "<i8"),  # 0: the slot is free now
        ("poa", "<i4"),
        ("service", "<i4"),
        ("load", "<f8"),
        ("host", "<i4"),
        ("allocation", "<i4"),
        ("previous_host", "<i4"),
        ("placed_at", "<f8"),
        ("reason", "<i1"),
        ("place_time", "<f8"),
        ("traffic_time", "<f8"),
        ("reported_load", "<f8"),
        ("place_marks", "<i8"),
        ("traffic_marks", "<i8"),
        ("heard_at", "<f8"),
        ("chain", "<i8"),  # 0 or missing: the same as id
        ("start_seq", "<i8"),  # only with acknowledgements
        ("kind", "<i1"),  # these three only if any is not 0
        ("phase", "<i1"),
        ("version", "<u1"),
    ]
)
COPIED = ("id", "chain", "poa", "host", "previous_host", "placed_at", "reason")
"""Fields that are the same in a stored row and a live one."""
FROM_LATEST = {name: name for name in ("place_time", "traffic_time", "place_marks", "traffic_marks", "heard_at")} | {
    "reported_load": "load"
}
"""Fields that come from `Fleet.latest`, with their names there."""
OF_SLOT = ("kind", "phase", "version")
OF_PLACE = ("poa", "place_time", "place_marks", "heard_at")
"""All that a handover changes, if the chain can stay as it is."""
OF_WATCHED = ("cause", "counted_to", "in_violation", "arrived_at", "was_served", "waits")
"""Fields of the fleet's rows that matter only for vehicles that are unserved, or have rows among the copies."""
NOT_IN_VERSION_1 = {"place_time": -np.inf, "traffic_time": -np.inf, "reported_load": np.nan}
"""What such a field is taken to be, where that is not 0."""


class StoredScenario(Struct):
    """What the numbers in rows stand for, and the scenario under which they were written."""

    datacenters: list[str]
    poas: list[str]
    services: list[str]
    policy: str
    model: str
    """A digest of all that a placement's validity depends on."""
    shape: str | None = None
    """A digest of the links, and of where the PoAs are attached. Version 1 has none."""
    max_augmentation: float | None = None
    """Since version 4."""
    settings: bytes | None = None
    """Since version 4. `bupu_schemas.settings`, as compressed MessagePack."""

    def read_settings(self) -> Settings | None:
        if self.settings is None:
            return None
        return msgspec.msgpack.decode(bytes(cramjam.zstd.decompress(self.settings)), type=Settings)

    def is_same_as(self, other: "StoredScenario") -> bool:
        return (self.policy, self.model) == (other.policy, other.model)

    def has_same_memory_as(self, other: "StoredScenario") -> bool:
        """Whether what a policy has learnt under one still holds under the other."""
        same_names = (self.policy, self.datacenters, self.poas) == (other.policy, other.datacenters, other.poas)
        return same_names and (self.model == other.model or self.shape == other.shape)


class StoredArray(Struct):
    dtype: str
    length: int
    values: bytes
    changed: bytes | None = None
    """One bit for each element; `values` holds those that are set. None: it holds all."""
    is_new: bool = False
    """The other elements are 0, whatever earlier changes say."""


class StoredRows(Struct):
    columns: dict[str, bytes]
    """One for each field of STORED_ROW. With no `vehicles`, only for `slot` and those OF_PLACE."""
    vehicles: bytes = b""
    """As JSON Lines."""
    allocations: list[tuple[int, ...]] = []


class StoredCopies(Struct):
    copies: dict[str, bytes] = {}
    """A column for each field of COPY but `slack` and `service`."""
    allocations: list[tuple[int, ...]] = []
    slots: list[int] = []
    vehicles: dict[str, bytes] = {}
    """For those slots, a column for each field OF_WATCHED."""
    departed: dict[int, tuple[str, str]] = {}


class StoredForecasts(Struct):
    """It replaces all that earlier changes say of these slots."""

    slots: bytes
    columns: dict[str, bytes]
    """For the fields OF_VEHICLE an entry for each slot, and for those OF_FORECAST `count` entries."""


class StoredListings(Struct):
    """It replaces all that earlier changes say of these slots."""

    slots: bytes
    rows: bytes
    """`PLACES` times a LISTING for each slot."""


class StoredEndpoints(Struct):
    chains: list[int]
    hosts: list[int]
    endpoints: list[str | None]
    """None ends what earlier changes say."""


class StoredSeats(Struct):
    memory: dict[str, StoredArray]
    unserved: list[int]
    cut_short: list[int]


class StateChange(Struct, omit_defaults=True):
    """What a window has changed. A `name` below is the key in the stored format, and must stay."""

    seq: int
    last_id: int
    id_at_reset: int
    window: float | None
    """The start of the open window, unless the clock is stopped."""
    augmentation: float
    drained: list[str]
    capacities: dict[str, int]
    memory: dict[str, StoredArray]
    rows: dict[str, bytes] = {}
    vehicles: list[str] = []
    allocations: list[tuple[int, ...]] = []
    scenario: StoredScenario | None = field(default=None, name="legend")
    """Version 1 has these four here, and no other parts. Its first change holds the scenario and every row."""
    feed: FeedState | None = None
    """Version 1 has neither this nor the departures."""
    departed: bytes = b""
    """Their ids, as JSON Lines."""
    departures: bytes = b""
    """A DEPARTURE_ROW for each of those."""
    copies: StoredCopies | None = field(default=None, name="life_cycle")
    """It replaces that of the change before."""
    copies_of_version_2: CopiesOfVersion2 | None = field(default=None, name="copies")
    agents: AgentsState | None = None
    """With acknowledgements."""
    forecasts: StoredForecasts | None = None
    listings: StoredListings | None = None
    endpoints: StoredEndpoints | None = field(default=None, name="endpoint_columns")
    endpoints_of_version_3: dict[tuple[int, int], str | None] = field(default={}, name="endpoints")
    """By chain and datacenter."""
    rollouts: Rollouts | None = None
    """If any service has a revision or seats."""
    seats: StoredSeats | None = None
    is_plain: bool = True
    """Every row is the only one of its vehicle."""


Part = StoredScenario | StoredRows | StateChange
