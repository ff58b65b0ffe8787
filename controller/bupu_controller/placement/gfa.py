"""GetFeasibleAllocations, the paper's Algorithm 1."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from math import floor
from typing import NamedTuple

from bupu_controller.placement.model.delay import ChainDelay
from bupu_schemas.scenario import Service


class Allocation(NamedTuple):
    cpu: tuple[int, ...]
    slack: int
    """The longest round trip that it serves, in ns."""


Skip = Callable[[ChainDelay, list[int], int], list[int]]
"""Takes an allocation further along the same climb, but not so far that it would serve a given round trip."""


def get_feasible_allocations(
    service: Service, load: float, round_trips: Sequence[int], skip: Skip | None = None
) -> list[Allocation]:
    """The minimal allocations (mu) for the given ascending round trips, smallest first.

    A datacenter's allocation is the first whose slack covers its round trip; with none it is not delay-feasible.
    The paper starts afresh for each datacenter. Its greedy steps do not depend on the datacenter, so one climb
    passes through all their answers.
    """
    delay = ChainDelay(service, load)
    cpu = [floor(busy) + 1 for busy in delay.busy]
    allocations: list[Allocation] = []
    served = 0
    while served < len(round_trips) and delay.within_reach(round_trips[served]) and sum(cpu) <= service.cpu_limit:
        slack = delay.slack(cpu)
        if slack >= round_trips[served]:
            allocations.append(Allocation(tuple(cpu), slack))
            served = bisect_right(round_trips, slack)
        gains = [delay.of_vm(vm, units) - delay.of_vm(vm, units + 1) for vm, units in enumerate(cpu)]
        cpu[gains.index(max(gains))] += 1
        if skip and served < len(round_trips):
            cpu = skip(delay, cpu, round_trips[served])
    return allocations
