"""Questions about copies, as they are or as they would be after some changes. Nothing here changes one.

A copy is named by its row. NOWHERE may stand in a row's place, and is in no state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.ranking import rank
from bupu_controller.engine.copies.rows import MAIN, OLD, READY, STANDBY, STARTING, STOPPING, WANTED, new_copies
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.model import Model
from bupu_controller.native.arrays import (
    NOWHERE,
    Bools,
    Floats,
    Ints,
    Records,
    distinct,
    joined,
    kernel,
    widened,
)
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.native.row_index import Buckets, RowIndex, last_row
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import Routes, round_trip
from bupu_controller.placement.policy import NO_LIMIT

_NONE: Ints = np.zeros(0, np.int64)
_ANYWHERE = 1 << 40


class Changes(NamedTuple):
    """To the copies, in the order in which they are made."""

    stops: Ints = _NONE
    new_mains: Ints = _NONE
    """Standbys that take over, and old copies to which their chains return."""
    new_olds: Ints = _NONE
    resizes: Ints = _NONE
    resized: Records = new_copies(0)
    """The same copies, with their new `allocation`, `units` and `slack`."""
    starts: Records = new_copies(0)
    rated: Ints = _NONE
    chances: Floats = np.zeros(0)
    """Standbys that stay by the policy's wish, and the chances that it now gives them."""

    def and_then(self, *others: "Changes") -> "Changes":
        return Changes(*map(joined, zip(self, *others, strict=True)))


class CopyTable:
    def __init__(self, model: Model, fleet: Fleet, rows: Records) -> None:
        self.model, self.fleet, self._rows = model, fleet, rows
        self.in_use = model.moves_overlap or any(service.violation_cost for service in model.services)
        """False while starts take no time and there are no standbys, so that no copy ever needs a row."""
        self._by_slot, self._by_chain = RowIndex(), RowIndex()

    def after(self, changes: Changes) -> "CopyTable":
        """The table with the roles, states and slacks that these would give it. Row numbers stay."""
        rows = joined([self._rows, changes.starts])
        rows["state"][changes.stops], rows["slack"][changes.resizes] = STOPPING, changes.resized["slack"]
        rows["role"][changes.new_mains], rows["role"][changes.new_olds] = MAIN, OLD
        return CopyTable(self.model, self.fleet, rows)

    def __getitem__(self, rows: Ints) -> Records:
        return self._rows.take(rows)

    def __len__(self) -> int:
        return len(self._rows)

    def all(self) -> Records:
        """By slot."""
        return self._rows.take(np.argsort(self._rows["slot"], kind="stable"))

    def column(self, field: str, rows: Ints) -> Records:
        return self._rows[field][rows]

    def where(self, *states: int, role: int | None = None) -> Ints:
        return _where(self._rows, _bits(states), NOWHERE if role is None else role)

    def slots_where(self, *states: int, role: int | None = None) -> Ints:
        """The vehicle of each such copy."""
        return self.column("slot", self.where(*states, role=role))

    def slots(self) -> Ints:
        """In order: the vehicles that have any row."""
        slots = self._rows["slot"].copy()
        return distinct(slots[slots != NOWHERE])

    def of(self, slots: Ints, role: int) -> Ints:
        """Each vehicle's main or old copy, or NOWHERE if it has no such row."""
        return self.on(slots, np.full(len(slots), _ANYWHERE), *WANTED, role=role)

    def on(self, slots: Ints, hosts: Ints, *states: int, role: int) -> Ints:
        """For each vehicle: its last such copy on its one of `hosts`, or NOWHERE."""
        return _find(self._rows, self._slot_buckets(), _int64(slots), _int64(hosts), False, _bits(states), role)

    def find(self, chains: Ints, hosts: Ints, *states: int) -> Ints:
        """The same for chains, in any role."""
        buckets = self._by_chain.over(self._rows["chain"])
        return _find(self._rows, buckets, _int64(chains), _int64(hosts), True, _bits(states), NOWHERE)

    def are(self, rows: Ints, *states: int) -> Bools:
        return _are(self._rows, _int64(rows), _bits(states))

    def standbys(self) -> Records:
        """By vehicle and number."""
        standbys = self[self.where(*WANTED, role=STANDBY)]
        return standbys.take(np.lexsort((standbys["number"], standbys["slot"])))

    def load(self, rows: Ints) -> Ints:
        """The resources of these copies, by datacenter. Their vehicles must have slots."""
        return self.model.resources.load(self._rows["host"][rows], self.fleet.services(self._rows["slot"][rows]))

    def starts_left(self) -> int:
        """How many more may be in flight."""
        if (limit := self.model.control.starts_in_flight) is None:
            return NO_LIMIT
        return max(0, limit - int((~self.fleet.rows["gone"][self.slots_where(STARTING)]).sum()))

    def chosen(self, slots: Ints, poas: Ints) -> Records:
        """For each of these distinct vehicles, if it is at this PoA: the CHOICE of the copy that requests go to."""
        tables = self._rows, self._slot_buckets(), self.fleet.rows
        return rank(*tables, slots, poas, self.model.routes, for_requests=True)

    def best(self, slots: Ints, *, with_standbys: bool = True) -> Records:
        """For each of these distinct vehicles: the CHOICE of the ready copy that must not be given up."""
        poas, routes = self.fleet.rows["poa"][slots], self.model.routes
        return rank(self._rows, self._slot_buckets(), self.fleet.rows, slots, poas, routes, with_standbys=with_standbys)

    def least_sizes(self, copies: Records) -> tuple[Records, Ints, Ints]:
        """To serve from the PoAs which these are for: the least CPU, its allocation or NOWHERE, and the round trip."""
        demands = self.model.demands
        needs = demands.table.take(self.fleet.rows["demand"][copies["slot"]])
        allocations, delays = _least_allocations(copies, needs, demands.minimal_cpu, self.model.routes)
        return demands.minimal_cpu.take(allocations), allocations, delays

    def linger(self, rows: Ints, since: float = -np.finfo(float).max) -> Bools:
        """Whether each of these copies serves, or has lately. With an infinite `since`, only whether it serves."""
        marks = self.are(rows, READY) & (self.model.control.linger_seconds > 0)
        marks[marks] = self._rows["served_until"][rows[marks]] >= since
        marks[marks] = ~self.fleet.rows["gone"][self._rows["slot"][rows[marks]]]
        return np.asarray(marks)

    def lingering_vehicles(self) -> Ints:
        """Those with a copy that has just stopped serving."""
        if not len(ready := self.where(READY)):
            return ready
        ready = ready[self._rows["served_until"][ready] < np.inf]
        return distinct(self._rows["slot"][ready[self.linger(ready)]])

    def _slot_buckets(self) -> Buckets:
        return self._by_slot.over(self._rows["slot"], len(self.fleet.rows))


def _int64(numbers: Ints) -> Ints:
    return np.ascontiguousarray(numbers, np.int64)


def _bits(states: Sequence[int]) -> int:
    return sum(1 << state for state in states)


@kernel
def _where(copies: Records, states: int, role: int) -> Ints:
    rows, count = np.empty(len(copies), np.int64), 0
    for row, copy in enumerate(copies):
        rows[count] = row
        count += (states >> copy["state"] & 1) and (role == NOWHERE or copy["role"] == role)
    return rows[:count]


@kernel
def _find(copies: Records, buckets: Buckets, keys: Ints, hosts: Ints, by_chain: bool, states: int, role: int) -> Ints:
    found = np.empty(len(keys), np.int64)
    for turn, key in enumerate(keys):
        prefetch(copies, last_row(buckets, keys[min(turn + LEAD, len(keys) - 1)]))
        row, host = last_row(buckets, key), hosts[turn]
        while row != NOWHERE:
            copy = copies[row]
            has_key = (copy["chain"] if by_chain else copy["slot"]) == key
            is_there = has_key and host in (widened(copy["host"]), _ANYWHERE)
            if is_there and states >> copy["state"] & 1 and (role == NOWHERE or copy["role"] == role):
                break
            row = buckets.before[row]
        found[turn] = row
    return found


@kernel
def _are(copies: Records, rows: Ints, states: int) -> Bools:
    marks = np.empty(len(rows), np.bool_)
    for turn, row in enumerate(rows):
        marks[turn] = row != NOWHERE and states >> copies[row]["state"] & 1
    return marks


@kernel
def _least_allocations(copies: Records, demands: Records, minimal_cpu: Records, routes: Routes) -> tuple[Ints, Ints]:
    allocations, delays = np.full(len(copies), NOWHERE), np.zeros(len(copies), np.int64)
    for number, copy in enumerate(copies):
        if copy["for_poa"] != NOWHERE:  # or the scenario no longer has it
            demand, delays[number] = demands[number], round_trip(routes, copy["for_poa"], copy["host"])
            allocations[number] = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], delays[number])
    return allocations, delays
