"""GFA's answers in about a microsecond, for feeds in which every load is a new one.

GFA gives one CPU unit at a time to the VM that gains most. So all units that gain more than some threshold can be given
at once, and only the last few need its loop. This runs in floating point, and knows its own rounding error. Where that
could change the answer, as when a target is met with equality, it says so, and `gfa` decides in exact fractions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import Bools, Floats, Ints, Record, Records, kernel, kernel_part, lean_kernel
from bupu_controller.placement.gfa import Allocation, get_feasible_allocations
from bupu_controller.placement.model.delay import NEVER, ChainDelay
from bupu_controller.placement.model.routes import MOST_ROUND_TRIPS
from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_schemas.scenario import Service

UNSURE = -2
"""In place of a slack."""
_LOAD_SCALE, _VM_SCALE = 10**10, 10**4
"""Loads with so few decimals are multiplied as whole numbers."""
_MOST_UNITS = 20_000


class ServiceArrays(NamedTuple):
    """A row for each service, and a column for each VM."""

    vms: Ints
    cpu_limit: Ints
    """0 for a service of a fixed size, which has no queue to size."""
    allowed: Floats
    """What is left of the target for computing and links, in ms."""
    vm_load: Floats
    work: Floats

    @classmethod
    def of(cls, services: Sequence[Service]) -> "ServiceArrays":
        vms = np.array([len(service.vms) for service in services])
        vm_load, work = np.zeros((2, len(services), vms.max()))
        for row, service in enumerate(services):
            vm_load[row, : vms[row]], work[row, : vms[row]] = zip(
                *((vm.load, vm.work) for vm in service.vms), strict=True
            )
        allowed = np.array([float(ChainDelay(service, 1).allowed) for service in services])
        limits = np.array([0 if service.fixed_units else service.cpu_limit for service in services])
        return cls(vms, limits, allowed, vm_load, work)


def exact_allocations(service: Service, load: float, round_trips: Sequence[int]) -> list[Allocation]:
    """GFA in fractions, with the same head start."""
    if units := service.fixed_units:
        return [Allocation((units,), slack)] if (slack := ChainDelay(service, load).slack([units])) != NEVER else []
    work = np.array([vm.work for vm in service.vms], np.float64)

    def skip(delay: ChainDelay, cpu: list[int], round_trip: int) -> list[int]:
        least = np.array([math.floor(busy) + 1 for busy in delay.busy])
        spare = np.array([float(math.floor(busy) + 1 - busy) for busy in delay.busy])
        extra = np.array(cpu) - least
        _skip_ahead(work, spare, float(delay.allowed) - round_trip / NS_PER_MS, extra)
        skipped: list[int] = (least + extra).tolist()
        return skipped

    return get_feasible_allocations(service, load, round_trips, skip)


@kernel
def allocate(
    services: ServiceArrays, round_trips: Ints, demands: Records, unsure: Bools, minimal: Records, cpu: Ints, row: int
) -> tuple[int, int]:
    """Write the demands' minimal allocations from `row` on, while they surely fit. Returns how many demands are done,
    and the next free row. An `unsure` one gets none. Close loads often have the same ones, and share their rows.
    """
    all_least, all_extra = np.empty((2, cpu.shape[1]), np.int64)
    all_spare = np.empty(cpu.shape[1])
    last = np.full(len(services.vms), -1)
    for number in range(len(demands)):
        demand = demands[number]
        service = demand["service"]
        vms, limit, allowed = services.vms[service], services.cpu_limit[service], services.allowed[service]
        if row + min(len(round_trips), limit) > len(minimal):
            return number, row
        work, vm_load = services.work[service, :vms], services.vm_load[service, :vms]
        least, spare, extra = all_least[:vms], all_spare[:vms], all_extra[:vms]
        error = _split_loads(vm_load, demand["load"], least, spare)
        extra[:] = 0
        demand["first"], served, aimed_at, sure = row, 0, -1, error >= 0
        while sure and served < len(round_trips):
            if aimed_at != served:
                aimed_at, budget = served, allowed - round_trips[served] / NS_PER_MS
                if budget <= 0:
                    break
                _skip_ahead(work, spare, budget, extra)
            units = least.sum() + extra.sum()
            if units > limit:
                break
            slack = _slack(work, spare, extra, allowed, error, round_trips)
            if slack >= round_trips[served]:
                minimal[row]["slack"], minimal[row]["units"] = slack, units
                for vm in range(cpu.shape[1]):
                    cpu[row, vm] = least[vm] + extra[vm] if vm < vms else 0
                row, served = row + 1, int(np.searchsorted(round_trips, slack, side="right"))
            else:
                sure = slack != UNSURE and _give_one_unit(work, vm_load, spare, extra, error)
        row = row if sure else demand["first"]
        demand["end"], unsure[number] = row, not sure
        if sure and last[service] >= 0 and _are_alike(demands[last[service]], demand, minimal, cpu, round_trips):
            row, other = demand["first"], demands[last[service]]
            demand["first"], demand["end"] = other["first"], other["end"]
        last[service] = number if sure else -1
    return len(demands), row


@kernel_part
def _are_alike(one: Record, other: Record, minimal: Records, cpu: Ints, round_trips: Ints) -> bool:
    """Slacks are only ever compared with the round trips, unless there were too many of those to list."""
    shift = other["first"] - one["first"]
    alike = other["end"] - one["end"] == shift and len(round_trips) < MOST_ROUND_TRIPS
    for row in range(one["first"], one["end"] if alike else 0):
        served = np.searchsorted(round_trips, minimal[row]["slack"], side="right")
        alike = alike and served == np.searchsorted(round_trips, minimal[row + shift]["slack"], side="right")
        for vm in range(cpu.shape[1]):
            alike = alike and cpu[row, vm] == cpu[row + shift, vm]
    return bool(alike)


@kernel
def slacks(services: ServiceArrays, round_trips: Ints, demands: Records, cpu: Ints) -> Ints:
    """The round trip that each demand tolerates on its row of CPU, or NEVER, or UNSURE."""
    found = np.full(len(demands), NEVER, np.int64)
    all_least, all_extra = np.empty((2, cpu.shape[1]), np.int64)
    all_spare = np.empty(cpu.shape[1])
    for number in range(len(demands)):
        service, held = demands[number]["service"], cpu[number]
        vms = services.vms[service]
        if np.count_nonzero(held) != vms or held.sum() > services.cpu_limit[service]:
            continue
        least, spare, extra = all_least[:vms], all_spare[:vms], all_extra[:vms]
        error = _split_loads(services.vm_load[service, :vms], demands[number]["load"], least, spare)
        for vm in range(vms):
            extra[vm] = held[vm] - least[vm]
        if error < 0:
            found[number] = UNSURE
        elif extra.min() >= 0:
            work, allowed = services.work[service, :vms], services.allowed[service]
            found[number] = _slack(work, spare, extra, allowed, error, round_trips)
    return found


@kernel_part
def _split_loads(vm_load: Floats, load: float, least: Ints, spare: Floats) -> float:
    """Fill in each VM's least units, and what they leave above its load. Returns a bound on the error of that, or -1
    if a load is too close to a whole number to tell.
    """
    error, scale = 0.0, _LOAD_SCALE * _VM_SCALE
    for vm in range(len(vm_load)):
        busy, whole_load, whole_vm = vm_load[vm] * load, np.rint(load * _LOAD_SCALE), np.rint(vm_load[vm] * _VM_SCALE)
        if busy == 0 or busy > _MOST_UNITS:
            least[vm], spare[vm] = 1 + int(min(busy, _MOST_UNITS)), 1.0
        elif load < 1e5 and whole_load / _LOAD_SCALE == load and whole_vm / _VM_SCALE == vm_load[vm]:
            product = np.int64(whole_load) * np.int64(whole_vm)
            least[vm], spare[vm] = product // scale + 1, (scale - product % scale) / scale
        else:
            least[vm] = int(busy) + 1
            spare[vm], error = least[vm] - busy, max(error, 1e-15 * (1 + busy))
            if not 1e-6 < spare[vm] < 1 - 1e-6:
                return -1.0
    return error


@kernel_part
def _slack(work: Floats, spare: Floats, extra: Ints, allowed: float, error: float, round_trips: Ints) -> int:
    """Exact enough to compare with each of the round trips, or else UNSURE."""
    slack, doubt = allowed, 1e-14 * abs(allowed)
    for vm in range(len(work)):
        delay = work[vm] / (spare[vm] + extra[vm])
        slack, doubt = slack - delay, doubt + delay * (1e-14 + 2 * error / (spare[vm] + extra[vm]))
    low, high = (slack - doubt) * NS_PER_MS, (slack + doubt) * NS_PER_MS
    if high < 0:
        return NEVER
    nearest = np.searchsorted(round_trips, low)
    return UNSURE if nearest < len(round_trips) and round_trips[nearest] <= high else int(max(low, NEVER))


@kernel_part
def _give_one_unit(work: Floats, vm_load: Floats, spare: Floats, extra: Ints, error: float) -> bool:
    """To the VM that gains most, and of equal ones the first. False if rounding hides which that is."""
    best, most = 0, 0.0
    for vm in range(len(work)):
        room = spare[vm] + extra[vm]
        gain = work[vm] / (room * (room + 1))
        if gain > most:
            best, most = vm, gain
    for vm in range(len(work)):
        room = spare[vm] + extra[vm]
        doubt = 1e-13 + 8 * error / min(room, spare[best] + extra[best])
        equal = work[vm] == work[best] and spare[vm] == spare[best] and extra[vm] == extra[best]
        if work[vm] / (room * (room + 1)) > most * (1 - doubt) and not (
            equal and (error == 0 or vm_load[vm] == vm_load[best])
        ):
            return False
    extra[best] += 1
    return True


@lean_kernel
def _skip_ahead(work: Floats, spare: Floats, budget: float, extra: Ints) -> None:
    """Give all units that gain more than 1 / scale ** 2, for a scale at which computing still takes over `budget` ms.

    With fractions of units, the best allocation gives each VM room in proportion to the square root of its work.
    """
    roots = most_root = 0.0
    for vm in range(len(work)):
        roots, most_root = roots + math.sqrt(work[vm]), max(most_root, math.sqrt(work[vm]))
    scale, back = (roots / budget if budget > 0 else 0.0), 0.25 / most_root
    while scale > back:
        scale, back, computing = scale - back, 2 * back, 0.0
        for vm in range(len(work)):
            computing += work[vm] / (spare[vm] + max(extra[vm], _units_at(work[vm], spare[vm], scale)))
        if computing > budget * (1 + 1e-6):
            for vm in range(len(work)):
                extra[vm] = max(extra[vm], _units_at(work[vm], spare[vm], scale))
            return


@kernel_part
def _units_at(work: float, spare: float, scale: float) -> int:
    """A unit that is added to `room` gains work / (room * (room + 1))."""
    return math.ceil(min(math.sqrt(0.25 + work * scale * scale) - 0.5 - spare, _MOST_UNITS))
