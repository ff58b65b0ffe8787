"""GFA's answers, kept as tables. A demand is a service under one load; chains that share one share its answers."""

from collections.abc import Sequence

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Records, distinct, lean_kernel, with_room
from bupu_controller.placement.gfa import get_feasible_allocations
from bupu_controller.placement.model.delay import NEVER, ChainDelay
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.scenario import Service

_DEMAND = np.dtype(
    [("load", "f8"), ("traffic", "f8"), ("migration", "f8"), ("service", "i4"), ("first", "i4"), ("end", "i4")],
    align=True,
)
_MINIMAL_CPU = np.dtype([("slack", "i8"), ("units", "i4"), ("allocation", "i4")], align=True)


class Demands:
    """Numbers demands and CPU vectors as they appear. No decision may depend on these numbers."""

    def __init__(self, tree: Tree, services: Sequence[Service]) -> None:
        self.services = services
        self.allocations: list[tuple[int, ...]] = []
        self._allocation_numbers: dict[tuple[int, ...], int] = {}
        self._round_trips: list[int] = distinct(tree.delay[tree.paths != NOWHERE]).tolist()
        self.forget()

    def forget(self) -> None:
        """Drop all demands; CPU vectors keep their numbers."""
        self.table: Records = np.zeros(8, _DEMAND)
        self.minimal_cpu: Records = np.zeros(8, _MINIMAL_CPU)
        """Rows `first` to `end` are a demand's minimal allocations, smallest first."""
        self.keys: list[tuple[int, float]] = []
        self._numbers: dict[tuple[int, float], int] = {}
        self._slacks: dict[tuple[int, int], int] = {}
        self._minimal_count = 0

    def number(self, service: int, load: float) -> int:
        known = self._numbers.get((service, load))
        return self._add(service, load) if known is None else known

    def allocation_number(self, cpu: tuple[int, ...]) -> int:
        if cpu not in self._allocation_numbers:
            self._allocation_numbers[cpu] = len(self.allocations)
            self.allocations.append(cpu)
        return self._allocation_numbers[cpu]

    def slack(self, demand: int, allocation: int) -> int:
        """The round trip that a chain tolerates on CPU that it was given for another demand."""
        if allocation == NOWHERE:
            return NEVER
        if (demand, allocation) not in self._slacks:
            service, load = self.keys[demand]
            cpu = self.allocations[allocation]
            allowed = sum(cpu) <= self.services[service].cpu_limit
            self._slacks[demand, allocation] = ChainDelay(self.services[service], load).slack(cpu) if allowed else NEVER
        return self._slacks[demand, allocation]

    def _add(self, service_number: int, load: float) -> int:
        service = self.services[service_number]
        first = self._minimal_count
        for cpu, slack in get_feasible_allocations(service, load, self._round_trips):
            self.minimal_cpu = with_room(self.minimal_cpu, self._minimal_count + 1)
            self.minimal_cpu[self._minimal_count] = slack, sum(cpu), self.allocation_number(cpu)
            self._minimal_count += 1
        number = self._numbers[service_number, load] = len(self.keys)
        self.keys.append((service_number, load))
        self.table = with_room(self.table, number + 1)
        traffic = (service.uplink + service.downlink) * load
        self.table[number] = load, traffic, service.migration_cost, service_number, first, self._minimal_count
        return number


@lean_kernel
def find_minimal_cpu(minimal_cpu: Records, first: int, end: int, round_trip: int) -> int:
    """The row of the minimal allocation for a round trip, or NOWHERE."""
    for minimal in range(first, end):
        if minimal_cpu[minimal]["slack"] >= round_trip:
            return minimal
    return NOWHERE
