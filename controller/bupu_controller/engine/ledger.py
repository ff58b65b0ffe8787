"""The ledger: what each datacenter has, and who holds it. It answers every question of how much is free.

Arrays go by datacenter. CPU is counted in units, and may be stretched or crowded. The other resources have a column
each, and are never overfilled. The ledger knows no vehicle: `Copies` books each copy as it changes, and whoever gives
or takes a chain's target books that.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from bupu_controller.engine.agents.liveness import Liveness
from bupu_controller.engine.model import Model
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records
from bupu_controller.placement.augmentation import augmented, needed_augmentation
from bupu_controller.placement.model.resources import are_lacking
from bupu_schemas.events import Action, Drain, Undrain

TARGETS, WAITING, OLD_COPIES, STANDBYS, STOPS, STUCK_STOPS, RETIRED_CHAINS = ACCOUNTS = range(7)
"""Who holds room: main chains on their targets, those that wait on their hosts with no target, the other copies,
and the chains that are soon to be released.
"""


class Ledger:
    def __init__(self, model: Model, liveness: Liveness) -> None:
        self._model, self._tree, self._liveness = model, model.tree, liveness
        self.capacity: Ints = self._tree.capacity.copy()
        """With no stretch. It is 0 where a datacenter is drained or down."""
        self.capacity_by_level: Ints = np.bincount(self._tree.level, self.capacity).astype(np.int64)
        self.drained: set[int] = set()
        self.down: set[int] = set()
        self.capacity_changes: dict[int, int] = {}
        self.augmentation = 1.0
        """Above `max_augmentation` only in an inherited stretch: see `snapshot.restore`."""
        self.accounts: Ints = np.zeros((len(ACCOUNTS), len(self.capacity)), np.int64)
        self.used: Ints = self.accounts[TARGETS]
        self.resources: Ints = np.zeros((len(ACCOUNTS), *model.resources.stock.shape), np.int64)
        self.has_retired = False
        self.end_reservation()

    # What a datacenter has.

    def apply(self, action: Action) -> None:
        datacenter = self._tree.index[action.datacenter]
        if isinstance(action, Drain):
            self.drained.add(datacenter)
        elif isinstance(action, Undrain):
            self.drained.discard(datacenter)
        elif action.capacity is None:
            self.capacity_changes.pop(datacenter, None)
        else:
            self.capacity_changes[datacenter] = action.capacity
        self._refresh([datacenter])

    def set_down(self, names: list[str]) -> None:
        before, self.down = self.down, {self._tree.index[name] for name in names}
        self._refresh(before ^ self.down)

    def operator_changes(self) -> tuple[list[str], dict[str, int]]:
        """By name: the drained datacenters, and the capacities that were set."""
        names = self._tree.names
        return sorted(names[n] for n in self.drained), {names[n]: units for n, units in self.capacity_changes.items()}

    def restore_operator_changes(self, drained: list[str], capacities: dict[str, int]) -> None:
        index, exists = self._tree.index, self._model.has_datacenter
        self.drained = {index[name] for name in drained if exists(name)}
        self.capacity_changes = {index[name]: units for name, units in capacities.items() if exists(name)}
        self._refresh([*self.drained, *self.capacity_changes])

    def out_of_use(self) -> set[str]:
        """The datacenters that are drained, or have no capacity even when they are not down."""
        empty = (n for n in np.flatnonzero(self.capacity == 0).tolist() if n in self.drained or not self._nominal(n))
        return {self._tree.names[number] for number in empty}

    def _nominal(self, datacenter: int) -> int:
        return int(self.capacity_changes.get(datacenter, self._tree.capacity[datacenter]))

    def _refresh(self, datacenters: Iterable[int]) -> None:
        for datacenter in datacenters:
            capacity = 0 if datacenter in self.drained or datacenter in self.down else self._nominal(datacenter)
            self.capacity_by_level[self._tree.level[datacenter]] += capacity - self.capacity[datacenter]
            self.capacity[datacenter] = capacity

    # Who holds it.

    def load(self, hosts: Ints, units: Ints) -> Ints:
        """What these amounts add up to on each datacenter."""
        return np.bincount(hosts, units, len(self.capacity)).astype(np.int64)

    def hold(self, account: int, hosts: Ints, units: Ints, services: Ints) -> None:
        self.has_retired |= account == RETIRED_CHAINS
        np.add.at(self.accounts[account], hosts, units.astype(np.int64))
        self.resources[account] += self._model.resources.load(hosts, services)

    def free(self, account: int, hosts: Ints, units: Ints, services: Ints) -> None:
        np.subtract.at(self.accounts[account], hosts, units.astype(np.int64))
        self.resources[account] -= self._model.resources.load(hosts, services)

    def hold_what_fits(self, hosts: Ints, units: Ints, services: Ints) -> Bools:
        """As targets, in their order, and with no further stretch. Marks those that fit."""
        stretch = min(self.augmentation, self._model.control.max_augmentation)
        limits, fits = augmented(self.capacity[hosts], stretch).tolist(), np.zeros(len(hosts), np.bool_)
        (_, stock, amounts), held = self._model.resources, self.resources[TARGETS]
        for turn, (host, needed) in enumerate(zip(hosts.tolist(), units.tolist(), strict=True)):
            lacks = stock.size and are_lacking(amounts[services[turn]], stock[host] - held[host])
            if self.used[host] + needed <= limits[turn] and not lacks:
                self.used[host] += needed
                fits[turn] = True
                if stock.size:
                    held[host] += amounts[services[turn]]
        return fits

    def is_held_until_stopped(self, hosts: Ints, stuck: Bools | bool) -> Bools:
        """A copy holds its room until it has stopped, if its agent answers stops or this one has failed.

        On a datacenter that is both down and drained none does, since it may never be heard of again.
        """
        holds = stuck | (self._liveness.stopped_to(hosts, self._tree.names) != NOWHERE)
        return np.asarray(holds & ~np.isin(hosts, list(lost)) if (lost := self.down & self.drained) else holds)

    def stopping(self, *, stuck: bool) -> Ints:
        """What copies that have been told to stop still hold: those whose stops fail, or the others."""
        units = self.accounts[STUCK_STOPS if stuck else STOPS].copy()
        hosts = np.flatnonzero(units)
        units[hosts] *= self.is_held_until_stopped(hosts, stuck)
        return np.asarray(units)

    def stopping_resources(self, *, stuck: bool) -> Ints:
        amounts = self.resources[STUCK_STOPS if stuck else STOPS].copy()
        hosts = np.flatnonzero(amounts.any(axis=1) if amounts.size else ())
        amounts[hosts] *= self.is_held_until_stopped(hosts, stuck)[:, None]
        return np.asarray(amounts)

    def resources_held(self) -> Ints:
        """By all copies. While a window closes, a main chain counts on its target: see `Fleet.in_transit`."""
        stops = self.stopping_resources(stuck=False) + self.stopping_resources(stuck=True)
        return np.asarray(self.resources[[TARGETS, WAITING, OLD_COPIES, STANDBYS, RETIRED_CHAINS]].sum(axis=0) + stops)

    def leaving(self) -> Ints:
        """What old, retired and stopping copies hold, and those on which chains wait."""
        stops = self.stopping(stuck=False) + self.stopping(stuck=True)
        return np.asarray(self.accounts[OLD_COPIES] + self.accounts[WAITING] + self.accounts[RETIRED_CHAINS] + stops)

    def held_in_all(self) -> Ints:
        return np.asarray(self.used + self.accounts[STANDBYS] + self.leaving())

    def reserve(self, serving: Records, departed: Records) -> None:
        """Until the window has closed, give nobody the room of these copies, or of those that are stopping."""
        stuck = self.stopping(stuck=True)
        departed = departed[self.is_held_until_stopped(departed["host"], stuck[departed["host"]] > 0)]
        self._coming: Ints = self.load(departed["host"], departed["units"]) + self.stopping(stuck=False)
        units = self.load(serving["host"], serving["units"]) + self._coming + stuck
        hosts = np.flatnonzero(units)
        self._reserved = hosts, units[hosts], stuck[hosts] > 0
        self._reserved_resources = self._model.resources.load(serving["host"], serving["service"])
        self._reserved_resources += self.stopping_resources(stuck=True)  # a start waits for the other stops

    def end_reservation(self) -> None:
        self._reserved = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.bool_)
        self._reserved_resources = np.zeros_like(self._model.resources.stock)
        self._coming = np.zeros(len(self.capacity), np.int64)
        self._claimed: tuple[Ints, Ints] = np.zeros(0, np.int64), np.zeros((0, 1 + self.resources.shape[2]), np.int64)

    @contextmanager
    def keeping(self, hosts: Ints, sizes: Ints) -> Iterator[None]:
        """Meanwhile, keep so much of what is free on these datacenters from main chains: CPU, then the resources."""
        none, self._claimed = self._claimed, (hosts, sizes)
        yield
        self._claimed = none

    def note_stretch(self) -> None:
        self.augmentation = needed_augmentation(self.used, self.capacity)

    # How much room there is. Each gives a new array.

    def stretched(self, augmentation: float | None = None) -> Ints:
        """The capacity under this R, or under the present one."""
        return augmented(self.capacity, augmentation or self.augmentation)

    def limit(self, augmentation: float) -> Ints:
        """What main chains may use. A reservation drives none of them away, and failing stops allow no stretch."""
        limit, (hosts, units, stuck) = self.stretched(augmentation), self._reserved
        if self.augmentation > self._model.control.max_augmentation:
            limit = np.maximum(limit, self.used)
        left = np.where(stuck, self.capacity[hosts], limit[hosts]) - units
        limit[hosts] = np.maximum(left, np.minimum(limit[hosts], self.used[hosts]))
        retired = np.flatnonzero(self.accounts[RETIRED_CHAINS]) if self.has_retired else hosts[:0]
        for hosts, units in (
            (self._claimed[0], self._claimed[1][:, 0]),
            (retired, self.accounts[RETIRED_CHAINS, retired]),
        ):
            limit[hosts] = np.maximum(limit[hosts] - units, np.minimum(limit[hosts], self.used[hosts]))
        return limit

    def resource_limit(self) -> Ints:
        """The same for the other resources."""
        stock = self._model.resources.stock
        limit = stock - self._reserved_resources - self.resources[RETIRED_CHAINS]
        limit[self._claimed[0]] -= self._claimed[1][:, 1:]
        return np.asarray(np.maximum(limit, np.minimum(stock, self.resources[TARGETS])))

    def free_resources(self) -> Ints:
        free = self._model.resources.stock - self.resources_held()
        free[self._claimed[0]] -= self._claimed[1][:, 1:]
        return np.asarray(free)

    def coming_free(self) -> Ints:
        """What is reserved only until copies have stopped."""
        return np.asarray(self._coming + self.accounts[RETIRED_CHAINS])

    def free_room(self) -> Ints:
        """Beside the main chains, with no stretch."""
        return np.asarray(self.capacity - self.used)

    def spare_room(self) -> Ints:
        """For standbys, which get neither a stretch nor what is reserved."""
        room, (hosts, units, _) = self.free_room() - self.accounts[RETIRED_CHAINS], self._reserved
        room[hosts] -= units
        return np.asarray(room)

    def room_for_moves(self, augmentation: float) -> tuple[Ints, Ints]:
        """What is left of CPU under this R, and of the rest, after a window's commands. Their order goes by it."""
        resources = self._model.resources.stock - self.resources[TARGETS] - self.resources[STANDBYS]
        return self.stretched(augmentation) - self.used - self.accounts[STANDBYS], resources

    def room_beside(self, leaving: Ints, standbys: Ints) -> tuple[Ints, Ints]:
        """What is really free while these copies run too, and how much is held only until a start or stop is done."""
        leaving = leaving + self.stopping(stuck=False) + self.accounts[RETIRED_CHAINS]
        free = self.free_room() - leaving - standbys - self.stopping(stuck=True)
        free[self._claimed[0]] -= self._claimed[1][:, 0]
        return free, leaving

    def lacking(self, copies: Records, freed: Ints) -> Ints:
        """What the main chains lack, even under the largest stretch, if these copies stay and `freed` is given up."""
        beside, limit = self.load(copies["host"], copies["units"]), self.stretched(self._model.control.max_augmentation)
        return np.asarray(np.minimum(beside, self.used - freed + beside - limit))

    def overfilled_by_stops(self) -> Ints:
        """The datacenters on which failing stops leave the main chains too little."""
        hosts, units, stuck = self._reserved
        return np.asarray(hosts[stuck & (self.used[hosts] + units > self.capacity[hosts])])

    def are_crowded(self, hosts: Ints) -> Bools:
        """Whether each holds other copies than main ones, and is over its capacity with them.

        So a stretch alone, which the policy has chosen and the augmentation reports, crowds no start.
        """
        held = self.held_in_all()[hosts]
        return np.asarray((held > self.used[hosts]) & (held > self.capacity[hosts]))

    def worst_load(self, *, with_copies: bool) -> tuple[float, str | None]:
        """The most that a datacenter holds, as a share of its capacity, and its name. One with none is left out."""
        held, loads = self.held_in_all() if with_copies else self.used, np.zeros(len(self.capacity))
        fullest = np.divide(held, self.capacity, out=loads, where=self.capacity > 0).argmax()
        return float(loads[fullest]), self._tree.names[fullest] if loads[fullest] else None
