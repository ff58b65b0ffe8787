"""No chain stays unserved while stopping chains of a lower priority would make room for it.

The unserved chains take their turns by priority, then running ones first, then by arrival. One that gives way takes its
own turn later, so it moves if it can.
"""

import heapq
from collections import defaultdict
from typing import Protocol

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.admission.claims import Claims
from bupu_controller.placement.admission.victims import Kind, fewest_victims, harm
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.policy import Decision, Problem

_COMPARED = 8
"""Of the datacenters on which others could give way: the cheapest so many."""


class Overload(Problem, Protocol):
    @property
    def present(self) -> Chains: ...

    def units(self, slots: Ints) -> Ints:
        """What each of these chains counts for where it stands."""

    def options(self, slot: int) -> tuple[Ints, Ints, Floats]:
        """The datacenters on which the chain may start and would meet its target, its units there, and its cost."""

    def coming_free(self) -> Ints:
        """By datacenter: the CPU of copies that are stopping."""


def admit(problem: Overload, claims: Claims, pinned: Ints, served: Ints) -> Decision:
    """For a problem in which the policy has had its say. The `pinned` chains stay.

    Nobody gives way to the `served` ones, which have no target but a copy that still works.
    """
    admission = _Admission(problem, claims)
    admission.run(pinned, served)
    changed = np.flatnonzero(admission.hosts != problem.standing(problem.present.slots))
    return Decision(problem.present.slots[changed], admission.hosts[changed])


class _Admission:
    def __init__(self, problem: Overload, claims: Claims) -> None:
        self._problem, self._chains, self._claims = problem, problem.present, claims
        self.hosts, self._ids = problem.standing(self._chains.slots), problem.ids(self._chains.slots)
        self._sizes = np.column_stack([problem.units(self._chains.slots), self._chains.resources])
        self._room = np.column_stack([problem.residual(problem.max_augmentation), problem.residual_resources()])
        self._coming = np.zeros_like(self._room)
        self._coming[:, 0] = problem.coming_free()
        self._turns: list[tuple[int, bool, int, int]] = []

    def run(self, pinned: Ints, served: Ints) -> None:
        chains, claims = self._chains, self._claims
        has_claim, may_give_way = np.isin(chains.slots, claims.slots), ~np.isin(chains.slots, pinned)
        outranks = (chains.priority > chains.priority.min()) | ((chains.origin != NOWHERE) & (len(claims.slots) > 0))
        is_unserved = (self.hosts == NOWHERE) & (chains.reach > 0) & ~np.isin(chains.slots, served)
        for row in np.flatnonzero(is_unserved & (outranks | has_claim)).tolist():
            self._queue(row)
        while self._turns:
            priority, hopeless = -self._turns[0][0], set[bytes]()
            self._survey(np.flatnonzero((self.hosts != NOWHERE) & (chains.priority < priority) & may_give_way))
            kept = np.zeros_like(self._room)
            kept[claims.datacenters] = claims.sizes * (claims.priorities >= priority)[:, None]
            while self._turns and self._turns[0][0] == -priority:
                _, is_new, _, row = heapq.heappop(self._turns)
                # Within one priority the room only shrinks, so a chain fails where its like has.
                like = chains.units[row].tobytes() + np.array([chains.service[row], chains.poa[row]]).tobytes()
                if like not in hopeless or has_claim[row]:
                    own = claims.slots == chains.slots[row]
                    kept[claims.datacenters[own]] = 0
                    if not self._place(row, kept if is_new else None):
                        hopeless.add(like)
                        kept[claims.datacenters[own]] = claims.sizes[own]

    def _queue(self, row: int) -> None:
        is_new = bool(self._chains.origin[row] == NOWHERE)
        heapq.heappush(self._turns, (-int(self._chains.priority[row]), is_new, int(self._ids[row]), row))

    def _survey(self, rows: Ints) -> None:
        """Note these residents, which may give way."""
        self._below = np.zeros_like(self._room)
        np.add.at(self._below, self.hosts[rows], self._sizes[rows])
        self._lower = rows[np.lexsort((self._ids[rows], self.hosts[rows]))]
        self._bounds = self.hosts[self._lower].searchsorted(np.arange(len(self._room) + 1))

    def _residents(self, datacenter: int) -> dict[Kind, list[int]]:
        """The youngest of each kind is last."""
        rows = self._lower[self._bounds[datacenter] : self._bounds[datacenter + 1]]
        chains = self._chains.take(rows := rows[self.hosts[rows] == datacenter]).within(self._room[:, 1:])
        elsewhere = (chains.units > 0) & (chains.units <= self._room[chains.path, 0]) & (chains.path != datacenter)
        runs, kinds = chains.origin == datacenter, defaultdict[Kind, list[int]](list)
        must_stop = (chains.origin != NOWHERE) & ~elsewhere.any(axis=1)
        columns = (column.tolist() for column in (rows, chains.priority, must_stop, runs, self._sizes[rows]))
        for row, priority, stops, is_running, size in zip(*columns, strict=True):
            kinds[Kind(priority, stops, is_running, tuple(size))].append(row)
        return kinds

    def _place(self, row: int, kept: Ints | None) -> bool:
        """Returns whether it has room now, or will have once the copies that are stopping have stopped."""
        hosts, units, costs = self._problem.options(int(self._chains.slots[row]))
        sizes = np.column_stack([units, np.tile(self._chains.resources[row], (len(hosts), 1))])
        lacking, below = np.where(sizes > 0, sizes - self._room[hosts], 0), self._below[hosts]
        if kept is not None:  # a claim does not shield lower priorities: the chain takes their room before the kept one
            with_kept = lacking + kept[hosts] * (sizes > 0)
            lacking = np.where((below > 0) & (lacking <= below), np.minimum(with_kept, below), with_kept)
        order = np.argsort(costs, kind="stable")
        if len(free := order[(lacking[order] <= 0).all(axis=1)]):
            self._take(row, hosts[free[0]], sizes[free[0]])
            return True
        lacking -= self._coming[hosts]
        order = order[(lacking[order] <= below[order]).all(axis=1)]
        if not len(order):
            return False
        soon = order[(lacking[order] <= 0).all(axis=1)]
        option = int(soon[0]) if len(soon) else self._make_way(hosts, lacking, order[:_COMPARED].tolist())
        self._take(row, hosts[option], sizes[option])
        if (short := -self._room[hosts[option], 0]) > 0:  # it waits for the stops, and nobody else gets that room
            self._coming[hosts[option], 0] -= short
            self._room[hosts[option], 0], self.hosts[row] = 0, NOWHERE
        return True

    def _make_way(self, hosts: Ints, lacking: Ints, options: list[int]) -> int:
        """On the one of these options where that does least harm, which it returns."""
        residents = {option: self._residents(hosts[option]) for option in options}
        victims = {
            option: fewest_victims({kind: len(rows) for kind, rows in kinds.items()}, lacking[option].tolist()) or []
            for option, kinds in residents.items()
        }
        option = min(options, key=lambda option: harm(victims[option]))
        for kind in victims[option]:
            row = residents[option][kind].pop()
            self._room[self.hosts[row]] += self._sizes[row]
            self._below[self.hosts[row]] -= self._sizes[row]
            self.hosts[row] = NOWHERE
            self._queue(row)
        return option

    def _take(self, row: int, datacenter: int, size: Ints) -> None:
        self._room[datacenter] -= size
        self.hosts[row], self._sizes[row] = datacenter, size
