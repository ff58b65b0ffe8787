"""The engine's state as a policy may see it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from bupu_controller.engine.agents.flights import Limits
from bupu_controller.engine.copies.spans import delays_on_paths, round_trips_ms
from bupu_controller.engine.ledger import TARGETS
from bupu_controller.engine.state import State
from bupu_controller.engine.window import room
from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records, distinct, grouped_by, kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.exclusions import Exclusions
from bupu_controller.placement.model.chains import NEVER_FITS, Chains, tabulate
from bupu_controller.placement.model.subtrees import Sizing, running_on
from bupu_controller.placement.policy import MoveLimits, Room
from bupu_schemas.scenario import Service


class WindowProblem:
    """A `Problem`, and an `Overload` too. It hands out nothing by which a policy could harm the state by mistake."""

    def __init__(self, state: State, pending: Ints, touched: Ints | None = None, *, with_failures: bool = True) -> None:
        self._state, self._model, self._fleet, self._ledger = state, state.model, state.fleet, state.ledger
        self._limits = Limits(state.copies, state.agents, state.clock)
        self._pending, self._touched = pending, pending if touched is None else touched
        self.time = state.clock.end
        self.datacenter_names, self.poa_names = state.tree.names, state.tree.poa_names
        self.paths, self.routes = state.tree.paths, state.model.routes
        self.fleet_size, self.moves_overlap = int(state.fleet.by_service.sum()), state.model.moves_overlap
        self.max_augmentation = state.region.control.max_augmentation
        self.augmentation = min(state.ledger.augmentation, self.max_augmentation)
        self._has_failures = with_failures and bool(state.agents.failures.chains or state.agents.failures.datacenters)
        self.memory: dict[str, NDArray[Any]] = state.memory

    @cached_property
    def pending(self) -> Chains:
        return self._servable(self.chains(self._pending))

    @cached_property
    def everyone(self) -> Chains:
        return self._servable(self.present if self._fleet.is_plain else self.chains(self._movable))

    @cached_property
    def present(self) -> Chains:
        return self.chains(self._fleet.chains())

    @cached_property
    def _movable(self) -> Ints:
        return self._fleet.movable(self._fleet.present())

    @cached_property
    def _hides_some(self) -> bool:
        return self.routes.detours or len(self.pinned) > 0 or len(self._state.seating.instances) > 0

    @cached_property
    def by_datacenter(self) -> Chains:
        return self._servable(self._grouped)

    def capacity(self, augmentation: float) -> Ints:
        capacity = self._augmented(augmentation)
        return np.maximum(capacity - self._held_by_others, 0) if self._hides_some else capacity

    def residual(self, augmentation: float) -> Ints:
        residual = self._augmented(augmentation)
        residual -= self._ledger.used
        return residual

    def resources(self) -> Ints:
        limit = self._ledger.resource_limit()
        if limit.size and self._hides_some:
            limit -= self._fleet.load(self._unseen, "target", self._model.resources)
        return limit

    def residual_resources(self) -> Ints:
        return np.asarray(self._ledger.resource_limit() - self._ledger.resources[TARGETS])

    def units(self, slots: Ints) -> Ints:
        return self._column("units", slots)

    def coming_free(self) -> Ints:
        return self._ledger.coming_free()

    def candidates(self, slot: int) -> tuple[Ints, Ints, Floats]:
        tree, slots, poa = self._model.tree, np.array([slot]), int(self._fleet.rows["poa"][slot])
        hosts = np.arange(len(tree.names)) if self.routes.detours else self.paths[poa, : tree.path_length[poa]]
        units, costs = running_on(self.sizing(slots), 0, poa, hosts := hosts.astype(np.int64))
        allowed = (units != NOWHERE) & ~self.exclusions(slots).cover(hosts[None])[0]
        allowed &= ~self._state.seating.are_running(slots) & (len(self._fleet.movable(slots)) > 0)
        return hosts[allowed], units[allowed], costs[allowed]

    def options(self, slot: int) -> tuple[Ints, Ints, Floats]:
        model, (hosts, units, costs), origin = self._model, self.candidates(slot), self._fleet.rows["host"][slot]
        service = model.services[self._fleet.latest["service"][slot]]
        carrying = model.tree.links.carry(np.full(len(hosts), origin), hosts, np.full(len(hosts), service.state_mb))[0]
        return hosts, units, costs * model.control.period + service.migration_cost * (hosts != origin) + carrying

    def vehicles(self, slots: Ints) -> list[str]:
        return self._fleet.vehicles.names(np.asarray(slots, np.int64)).values()

    def delays(self, chains: Chains) -> Floats:
        return delays_on_paths(
            self._state.meter.physics, chains.poa, self._column("demand", chains.slots), chains.reach
        )

    def round_trips(self, poas: Ints, datacenters: Ints) -> Floats:
        pairs = np.broadcast_arrays(np.arange(len(self.paths))[poas], np.arange(len(self._ledger.used))[datacenters])
        return round_trips_ms(self._state.meter.physics.routes, *(one.flatten() for one in pairs)).reshape(
            pairs[0].shape
        )

    def may_stay(self, slots: Ints) -> Bools:
        return self._limits.may_stay(slots)

    def standing(self, slots: Ints) -> Ints:
        return self._column("target", slots)

    def placed_at(self, slots: Ints) -> Floats:
        return self._column("placed_at", slots)

    def ids(self, slots: Ints) -> Ints:
        return self._column("id", slots)

    @property
    def services(self) -> Sequence[Service]:
        measured = self._state.agents.start_seconds()
        return [replace(s, start_seconds=measured.get(s.name, s.start_seconds)) for s in self._model.region.services]

    @cached_property
    def changed(self) -> Ints:
        return self._fleet.movable(self._touched[~self._column("gone", self._touched)])

    @cached_property
    def room(self) -> Room:
        return room.real_room(self._state.copies, self._ledger, self._touched, self.standbys)

    @cached_property
    def movable(self) -> Chains:
        chains = self._grouped
        if not self._model.routes.detours or self.by_datacenter is chains:
            return self.by_datacenter
        return chains.take(self._are_servable(chains) | ((self.standing(chains.slots) == NOWHERE) & (chains.reach > 0)))

    @cached_property
    def standbys(self) -> Records:
        return room.lasting_standbys(self._state.copies)

    def taking_over(self) -> Ints:
        return room.taking_over(self._state.copies)

    def present_slots(self) -> Ints:
        return self._by_datacenter(self._movable)

    def held(self, slots: Ints) -> Ints:
        return self._column("held", slots)

    def area(self, number: int, areas: int) -> Ints:
        ranks = self._model.tree.poa_ranks
        in_area = (ranks >= len(ranks) * number // areas) & (ranks < len(ranks) * (number + 1) // areas)
        return self._fleet.where("poa", in_area)

    def residents(self, datacenters: Ints) -> Ints:
        if not datacenters.size:
            return np.zeros(0, np.int64)
        chosen = np.zeros(len(self._ledger.used) + 1, np.bool_)  # the last stands for NOWHERE
        chosen[datacenters[datacenters != NOWHERE]] = True
        return self._fleet.where("target", chosen)

    def poas(self, slots: Ints) -> Ints:
        return self._column("poa", slots)

    def part(self, slots: Ints) -> "WindowProblem":
        return _Part(self, distinct(self._pending, slots))

    def move_limits(self) -> MoveLimits:
        return self._limits.on_moves()

    def in_flight(self, slots: Ints) -> Bools:
        return self._limits.is_unsettled(slots)

    def exclusions(self, slots: Ints) -> Exclusions:
        return self._limits.exclusions(slots)

    def sizing(self, slots: Ints) -> Sizing:
        model = self._model
        needs, units = model.demands.table.take(self._column("demand", slots)), self._column("units", slots)
        tables = model.routes, model.subtrees, model.tree.cpu_price, model.demands.minimal_cpu
        return Sizing(*tables, needs, units, model.tree.links, model.resources.amounts)

    def forecasts(self) -> Records:
        forecasts = self._fleet.forecasts
        return forecasts.live(None if self._fleet.is_plain else self._fleet.movable(forecasts.slots()))

    def chains(self, slots: Ints, *, by_cpu_alone: bool = False) -> Chains:
        """These chains in tie order, whether or not any datacenter could serve them."""
        return self._tabulate(slots[np.argsort(self._ranks(self.ids(slots), 0))], by_cpu_alone=by_cpu_alone)

    def _tabulate(self, slots: Ints, *, by_cpu_alone: bool = False) -> Chains:
        model, control = self._model, self._model.control
        ids, poa, demand, origin = _gather(self._fleet.rows, slots)
        rank = self._ranks(ids, 0)
        push_rank = self._ranks(ids, round(self.time * 1000) * 2 + 1) if control.ties == "random" else rank
        period = float(control.period)  # an int would compile the kernels that take it a second time
        chains = tabulate(model.tree, model.demands, slots, poa, demand, origin, (rank, push_rank), period)
        if self._has_failures:
            chains.units[self.exclusions(slots).cover(chains.path) & (chains.units > 0)] = NEVER_FITS
        return chains if by_cpu_alone else chains.within(model.resources.stock)

    def _augmented(self, augmentation: float) -> Ints:
        capacity = self._ledger.limit(augmentation)
        return np.minimum(capacity, NEVER_FITS - 1) if self._has_failures or self._model.resources.names else capacity

    def _ranks(self, ids: Ints, draw: int) -> Ints:
        return _scramble(ids - self._fleet.id_at_reset, self._model.region.control.seed, draw)

    def _servable(self, chains: Chains) -> Chains:
        # A chain that fits nowhere must not send the whole fleet into a reshuffle each window.
        servable = self._are_servable(chains)
        return chains if servable.all() else chains.take(servable)

    def _are_servable(self, chains: Chains) -> Bools:
        fit = chains.fit_somewhere(self._augmented(self.max_augmentation))
        return fit & ~np.isin(chains.slots, self.pinned) if len(self.pinned) else fit

    @cached_property
    def pinned(self) -> Ints:
        return self._limits.pinned(self._ledger.overfilled_by_stops())

    @cached_property
    def _unseen(self) -> Ints:
        """Instances, pinned chains, and those on a detour that would fit nowhere on their own path."""
        instances = self._state.seating.instances
        instances = instances[self.standing(instances) != NOWHERE]
        return np.append(self._grouped.slots[~self._are_servable(self._grouped)], instances)

    @cached_property
    def _held_by_others(self) -> Ints:
        return self._held_by(self._unseen)

    def _held_by(self, slots: Ints) -> Ints:
        slots = slots[self.standing(slots) != NOWHERE]
        return self._ledger.load(self.standing(slots), self._column("units", slots))

    @cached_property
    def _grouped(self) -> Chains:
        return self._group(self._movable)

    def _group(self, slots: Ints) -> Chains:
        return self._tabulate(self._by_datacenter(slots))

    def _by_datacenter(self, slots: Ints) -> Ints:
        return grouped_by(slots, self.standing(slots), len(self._ledger.used))

    def _column(self, name: str, slots: Ints) -> NDArray[Any]:
        return self._fleet.rows[name][slots]


class _Part(WindowProblem):
    def __init__(self, whole: WindowProblem, slots: Ints) -> None:
        super().__init__(whole._state, whole._pending, whole._touched)
        self._slots, self.standbys = slots, whole.standbys

    @cached_property
    def _grouped(self) -> Chains:
        return self._group(self._slots)

    @cached_property
    def _held(self) -> Ints:
        return self._held_by(self.by_datacenter.slots)

    def capacity(self, augmentation: float) -> Ints:
        return self.residual(augmentation) + self._held

    def resources(self) -> Ints:
        return self.residual_resources() + self._fleet.load(self.by_datacenter.slots, "target", self._model.resources)


@kernel
def _gather(rows: Records, slots: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    ids = np.empty(len(slots), np.int64)
    columns = np.empty((3, len(slots)), np.int32)
    for chain in range(len(slots)):
        prefetch(rows, slots[min(chain + 2 * LEAD, len(slots) - 1)])
        row = rows[slots[chain]]
        ids[chain] = row["id"]
        columns[0, chain], columns[1, chain], columns[2, chain] = row["poa"], row["demand"], row["host"]
    return ids, columns[0], columns[1], columns[2]


@kernel
def _scramble(ids: Ints, seed: int, draw: int) -> Ints:
    """SplitMix64's finaliser: a bijection, so no two chains tie, and the same on every platform and version."""
    salt = np.uint64(seed) * np.uint64(0xD1342543DE82EF95) + np.uint64(draw) * np.uint64(0x2545F4914F6CDD1D)
    ranks = np.empty(len(ids), np.int64)
    for chain in range(len(ids)):
        bits = np.uint64(ids[chain]) * np.uint64(0x9E3779B97F4A7C15) + salt
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        ranks[chain] = np.int64(bits ^ (bits >> np.uint64(31)))
    return ranks
