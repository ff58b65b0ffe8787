"""GFA's answers, kept as tables. A demand is a service under one load, and an allocation a row of CPU for each VM."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bupu_controller.native.arrays import (
    NOWHERE,
    Floats,
    Ints,
    Records,
    distinct,
    kernel_part,
    whole_rows,
    with_room,
)
from bupu_controller.placement.gfa import Allocation
from bupu_controller.placement.model import fast_gfa
from bupu_controller.placement.model.delay import NEVER, ChainDelay
from bupu_controller.placement.model.resources import Resources
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.scenario import Service

_DEMAND = np.dtype(
    [("load", "f8"), ("traffic", "f8"), ("migration", "f8"), ("service", "i4"), ("first", "i4"), ("end", "i4")],
    align=True,
)
_MINIMAL_CPU = np.dtype([("slack", "i8"), ("units", "i4")], align=True)
_CACHED = 4096


class Demands:
    """Numbers demands and allocations as they come. Equal ones may get several numbers, and no decision depends on
    those. The first demands are the services under their nominal load.
    """

    def __init__(self, tree: Tree, services: Sequence[Service], round_trips: Ints | None = None) -> None:
        """`round_trips` are those to size chains for; by default, the ones on the tree's paths."""
        self.services, self._arrays = services, fast_gfa.ServiceArrays.of(services)
        self._round_trips = distinct(tree.delay.ravel()) if round_trips is None else round_trips
        self.table: Records = np.zeros(0, _DEMAND)
        self.minimal_cpu: Records = np.zeros(0, _MINIMAL_CPU)
        """A row for each allocation. Rows `first` to `end` are a demand's minimal ones, smallest first."""
        self.cpu: Ints = np.zeros((0, self._arrays.work.shape[1]), np.int16)
        """The same rows: each VM's units, padded with 0."""
        self.count = self._rows = 0
        self._traffic = np.array([0 if one.seats else one.uplink + one.downlink for one in services], np.float64)
        """An instance has none of its own: see `engine.seats`."""
        self._migration = np.array([service.migration_cost for service in services], np.float64)
        self.resources = Resources.of(tree, services)
        self.priority: Ints = np.array([service.priority for service in services], np.int64)
        self.state_mb: Floats = np.array([service.state_mb for service in services], np.float64)
        """These three are by service."""
        self._is_fixed = self._arrays.cpu_limit == 0
        self._exact_allocations = lru_cache(_CACHED)(self._find_exact_allocations)
        self._exact_slack = lru_cache(_CACHED)(self._find_exact_slack)
        self.add(np.arange(len(services)), np.ones(len(services)))

    def add(self, services: Ints, loads: Records) -> Ints:
        """The number of a demand for each service and load."""
        values, load_numbers = np.unique(loads, return_inverse=True)
        kinds, kind_numbers = _ranks_among(
            load_numbers * len(self.services) + services, len(values) * len(self.services)
        )
        first, self.count = self.count, self.count + len(kinds)
        self.table = with_room(self.table, self.count)
        new, unsure, done = self.table[first : self.count], np.zeros(len(kinds), np.bool_), 0
        new["load"], new["service"] = values[kinds // len(self.services)], kinds % len(self.services)
        new["traffic"], new["migration"] = self._traffic[new["service"]] * new["load"], self._migration[new["service"]]
        while done < len(new):
            self._make_room(len(new) - done + len(self._round_trips))
            more, self._rows = fast_gfa.allocate(
                self._arrays, self._round_trips, new[done:], unsure[done:], self.minimal_cpu, self.cpu, self._rows
            )
            done += more
        for number in np.flatnonzero(unsure | self._is_fixed[new["service"]]).tolist():
            service = int(new["service"][number])
            found = self._exact_allocations(service, 1.0 if self._is_fixed[service] else float(new["load"][number]))
            new["first"][number], rows = self._rows, self.add_allocations([allocation.cpu for allocation in found])
            new["end"][number], self.minimal_cpu["slack"][rows] = self._rows, [allocation.slack for allocation in found]
        return np.asarray(first + kind_numbers)

    def add_allocations(self, allocations: Sequence[tuple[int, ...]]) -> Ints:
        self._make_room(len(allocations))
        if (wider := max(map(len, allocations), default=0) - self.cpu.shape[1]) > 0:  # stored under another scenario
            self.cpu = np.pad(self.cpu, ((0, 0), (0, wider)))
        rows, width = np.arange(self._rows, self._rows + len(allocations)), self.cpu.shape[1]
        self.cpu[rows] = np.reshape([(*cpu, *[0] * (width - len(cpu))) for cpu in allocations], (-1, width))
        self.minimal_cpu["units"][rows], self._rows = self.cpu[rows].sum(axis=1), self._rows + len(rows)
        return rows

    def allocations(self, numbers: Ints) -> tuple[list[tuple[int, ...]], Ints]:
        """The different ones among these, and each one's place in that list."""
        used, places = _ranks_among(numbers, self._rows)
        order = np.lexsort(self.cpu[used].T)
        cpu, is_first, kinds = self.cpu[used[order]], np.ones(len(used), np.bool_), np.empty(len(used), np.int32)
        is_first[1:] = (cpu[1:] != cpu[:-1]).any(axis=1)
        kinds[order] = is_first.cumsum() - 1
        return [tuple(row[: len(row) - row.count(0)]) for row in cpu[is_first].tolist()], kinds[places]

    def slacks(self, demands: Ints, allocations: Ints) -> Ints:
        """The round trips that chains tolerate on CPU that they were given for another demand."""
        rows = self.table.take(demands)
        found = fast_gfa.slacks(self._arrays, self._round_trips, rows, self.cpu[allocations])
        is_fixed = self._is_fixed[rows["service"]]
        found[is_fixed], rows["load"][is_fixed] = fast_gfa.UNSURE, 1
        found[allocations == NOWHERE] = NEVER
        if len(unsure := np.flatnonzero(found == fast_gfa.UNSURE)):
            listed, places = self.allocations(allocations[unsure])
            cases = rows["service"][unsure].tolist(), rows["load"][unsure].tolist(), map(listed.__getitem__, places)
            found[unsure] = list(map(self._exact_slack, *cases))
        return found

    def keep_only(self, demands: Ints, allocations: Ints) -> tuple[Ints, Ints]:
        """Drop all others. Returns the new numbers of these; an allocation may be NOWHERE."""
        kept, places = _ranks_among(np.concatenate([np.arange(len(self.services)), demands]), self.count)
        self.count = len(kept)
        table = self.table[: self.count]
        whole_rows(table)[:] = whole_rows(self.table).take(kept)
        edges = np.bincount(table["first"], minlength=self._rows + 1) - np.bincount(
            table["end"], minlength=self._rows + 1
        )
        is_used = edges.cumsum() > 0
        is_used[allocations[allocations != NOWHERE]] = True
        rows, before = np.flatnonzero(is_used), (is_used.cumsum() - is_used).astype(np.int32)
        table["first"], table["end"] = before[table["first"]], before[table["end"]]
        self.minimal_cpu, self.cpu, self._rows = self.minimal_cpu.take(rows), self.cpu[rows], len(rows)
        self._make_room(1)
        return places[len(self.services) :], np.where(allocations == NOWHERE, NOWHERE, before[allocations])

    def _make_room(self, rows: int) -> None:
        self.minimal_cpu, self.cpu = (with_room(array, self._rows + rows) for array in (self.minimal_cpu, self.cpu))

    def _find_exact_allocations(self, service: int, load: float) -> list[Allocation]:
        return fast_gfa.exact_allocations(self.services[service], load, self._round_trips.tolist())

    def _find_exact_slack(self, service: int, load: float, cpu: tuple[int, ...]) -> int:
        return ChainDelay(self.services[service], load).slack(cpu)


def _ranks_among(numbers: Ints, limit: int) -> tuple[Ints, Ints]:
    """As `np.unique` with its inverse, for numbers below the limit. Many are marked, which is quicker than sorting."""
    if 20 * len(numbers) < limit:
        return np.unique(numbers, return_inverse=True)
    is_used = np.zeros(limit, np.bool_)
    is_used[numbers] = True
    return np.flatnonzero(is_used), (is_used.cumsum(dtype=np.int32) - 1)[numbers]


@kernel_part
def find_minimal_cpu(minimal_cpu: Records, first: int, end: int, round_trip: int) -> int:
    """The row of the minimal allocation for a round trip, or NOWHERE."""
    for minimal in range(first, end):
        if minimal_cpu[minimal]["slack"] >= round_trip:
            return minimal
    return NOWHERE
