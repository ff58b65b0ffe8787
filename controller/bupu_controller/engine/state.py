"""Everything that the engine knows about one region."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.agents.roster import in_charge
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.life_cycle import STANDBY, WANTED, Copies
from bupu_controller.engine.feed.departures import Departures
from bupu_controller.engine.feed.forecasts import Forecasts
from bupu_controller.engine.feed.idle import IdleClock
from bupu_controller.engine.feed.listings import Listings
from bupu_controller.engine.feed.schedule import Schedule
from bupu_controller.engine.feed.silence import Silence
from bupu_controller.engine.feed.sources import Sources
from bupu_controller.engine.feed.time_guard import TimeGuard
from bupu_controller.engine.fleet import Fleet
from bupu_controller.native.arrays import Bools, Ints
from bupu_controller.native.name_index import NameIndex
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.augmentation import augmented
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.routes import Routes
from bupu_controller.placement.model.subtrees import Subtrees
from bupu_controller.placement.model.tree import Tree
from bupu_controller.placement.registry import keeps_standbys
from bupu_schemas.region import Region
from bupu_schemas.service_mix import ServiceMix

UNNAMED = -2
"""In place of a service's number, where an event names none."""
_SPARE_DEMANDS = 10_000


class FeedState(Struct):
    """What is known of the feed beside its vehicles. It is stored as it is."""

    time_guard: TimeGuard = field(default_factory=TimeGuard)
    idle_clock: IdleClock = field(default_factory=IdleClock)
    schedule: Schedule = field(default_factory=Schedule)
    silence: Silence = field(default_factory=Silence)
    sources: Sources = field(default_factory=Sources)
    repairs: dict[str, int] = {}
    """Since the last report."""


class Held(NamedTuple):
    """CPU that copies hold beside `used`, and that no policy may give away."""

    datacenters: Ints = np.zeros(0, np.int64)
    units: Ints = np.zeros(0, np.int64)
    stuck: Bools = np.zeros(0, np.bool_)
    """Stops fail there, so the datacenter gets no stretch."""


class State:
    def __init__(self, region: Region, tree: Tree | None = None) -> None:
        self.region = region
        self.tree = tree or Tree(region.topology)
        self.routes = Routes.of(self.tree, detours=region.control.routing == "any")
        self.demands = Demands(self.tree, region.services, self.routes.round_trips())
        self.fleet = Fleet()
        starts_count = any(service.start_seconds or service.violation_cost for service in region.services)
        control = region.control
        follows_requests = control.acknowledgements and (control.endpoints or control.linger_seconds > 0)
        self.copies = Copies(
            self.fleet, in_use=starts_count or control.acknowledgements, follows_requests=follows_requests
        )
        self.agents = AgentsState()
        self.clock = Clock(region.control.period)
        self.seq = 0
        self.last_id = 0
        self.id_at_reset = 0
        """Ties are ranked by ids counted from here, so that a trace replayed after a reset is placed as before."""
        self.feed = FeedState()
        self.departures = Departures()
        self.listings = Listings()
        self.forecasts = Forecasts(in_use=keeps_standbys(region))
        self.memory: dict[str, NDArray[Any]] = {}
        self.augmentation = 1.0
        """Above `max_augmentation` only in an inherited stretch: see `snapshot.restore`."""
        self.unplaced: Ints = np.zeros(0, np.int64)
        """In order: the chains with no target. They are unserved, or wait on a ready copy."""
        self.drained: set[int] = set()
        self.capacity_changes: dict[int, int] = {}

        # Derived from the above, and kept up to date window by window.
        self.down: set[int] = set()
        self.held = Held()
        self.capacity = self.tree.capacity.copy()
        self.used: Ints = np.zeros(len(self.capacity), np.int64)
        """By the main chains alone."""
        self.bandwidth_cost, self.detours = 0.0, 0
        self.chains_by_level: Ints = np.zeros(self.tree.levels, np.int64)
        self.used_by_level: Ints = np.zeros(self.tree.levels, np.int64)
        self.capacity_by_level: Ints = np.bincount(self.tree.level, self.capacity).astype(np.int64)
        self.cpu_cost = 0.0
        self.chains_by_service: Ints = np.zeros(len(region.services), np.int64)

    @cached_property
    def poa_index(self) -> NameIndex:
        return NameIndex(self.tree.poa_names)

    @cached_property
    def poa_digest(self) -> str:
        return self.region.topology.poa_digest()

    @cached_property
    def service_numbers(self) -> dict[str, int]:
        return {service.name: number for number, service in enumerate(self.region.services)}

    @cached_property
    def service_index(self) -> NameIndex:
        return NameIndex(list(self.service_numbers))

    @cached_property
    def service_mix(self) -> ServiceMix:
        return ServiceMix(self.region.services, self.region.control.seed)

    @cached_property
    def datacenter_names(self) -> TextColumn:
        return TextColumn.of(self.tree.names)

    @cached_property
    def subtrees(self) -> Subtrees:
        return Subtrees.of(self.tree, self.routes, self.demands)

    @property
    def bounce_after(self) -> float:
        """A return in the open window to a datacenter that was left after this time is a bounce."""
        return self.clock.end - (self.region.control.bounce_windows + 0.5) * self.region.control.period

    @property
    def command_time(self) -> float:
        """When the open window's commands are given. On a quiet feed, the answer that calls for them tells."""
        return self.clock.end if self.clock.seconds else max(self.clock.end, self.agents.heard_at)

    def limit(self, augmentation: float) -> Ints:
        """A new array of what main chains may use on each datacenter. What is `held` drives none of them away."""
        limit, (where, units, stuck) = augmented(self.capacity, augmentation), self.held
        if self.augmentation > self.region.control.max_augmentation:
            limit = np.maximum(limit, self.used)
        if len(where):
            left = np.where(stuck, self.capacity[where], limit[where]) - units
            limit[where] = np.maximum(left, np.minimum(limit[where], self.used[where]))
        return limit

    def has_datacenter(self, name: str) -> bool:
        return name in self.tree.index and name not in self.region.removed

    def out_of_use(self) -> set[str]:
        """The datacenters that are drained, or have no capacity even when they are not down."""
        empty = (n for n in np.flatnonzero(self.capacity == 0).tolist() if n in self.drained or not self._nominal(n))
        return {self.tree.names[number] for number in empty}

    def unheard(self) -> set[str]:
        """The datacenters that are down only because their agents are silent. What ran there may well run on."""
        agents = in_charge(self.agents.liveness.agents.values(), self.agents.down)
        return {
            name
            for name, agent in agents.items()
            if name not in agent.unusable and self.has_datacenter(name) and self.tree.index[name] not in self.drained
        }

    def _nominal(self, datacenter: int) -> int:
        return int(self.capacity_changes.get(datacenter, self.tree.capacity[datacenter]))

    def used_with_standbys(self) -> Ints:
        standbys = self.copies.where(*WANTED, role=STANDBY)
        return self.used + self.copies.load(standbys, len(self.used)) if len(standbys) else self.used

    def refresh_capacity(self, datacenter: int) -> None:
        capacity = 0 if datacenter in self.drained or datacenter in self.down else self._nominal(datacenter)
        self.capacity_by_level[self.tree.level[datacenter]] += capacity - self.capacity[datacenter]
        self.capacity[datacenter] = capacity

    def set_down(self, names: list[str]) -> None:
        self.agents.down = [name for name in names if name in self.tree.index]
        before, self.down = self.down, {self.tree.index[name] for name in self.agents.down}
        for datacenter in before ^ self.down:
            self.refresh_capacity(datacenter)

    def operator_changes(self) -> tuple[list[str], dict[str, int]]:
        """By name: the drained datacenters, and the capacities that were set."""
        names = self.tree.names
        return sorted(names[n] for n in self.drained), {names[n]: units for n, units in self.capacity_changes.items()}

    def restore_operator_changes(self, drained: list[str], capacities: dict[str, int]) -> None:
        tree = self.tree
        self.drained = {tree.index[name] for name in drained if self.has_datacenter(name)}
        self.capacity_changes = {
            tree.index[name]: units for name, units in capacities.items() if self.has_datacenter(name)
        }
        for datacenter in (*self.drained, *self.capacity_changes):
            self.refresh_capacity(datacenter)

    def forget_the_unused(self) -> None:
        """Old departures, and the demands of earlier loads, would fill memory. Only call between windows."""
        self.departures.forget_before(self.clock.start - self.region.control.departure_memory, self.clock.start)
        if self.demands.count > 1.25 * len(self.fleet.vehicles) + _SPARE_DEMANDS:
            slots, rows, copies = self.fleet.present(), self.fleet.rows, self.copies
            held = np.concatenate([rows["allocation"][slots], copies.allocations()])
            rows["demand"][slots], held = self.demands.keep_only(rows["demand"][slots], held)
            rows["allocation"][slots] = held[: len(slots)]
            copies.renumber_allocations(held[len(slots) :])
