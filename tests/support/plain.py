"""The model and the paper's algorithms, short and slow, sharing no code with the product's kernels."""

import itertools
import math
from fractions import Fraction

from bupu_schemas import Arrive, Drain, Handover, Leave, SetCapacity, Traffic, Undrain


def exact(number):
    return Fraction(str(number))


def path(topology, poa):
    datacenters = [topology.poa_datacenter[topology.poa_names.index(poa)]]
    while topology.parent[datacenters[-1]] >= 0:
        datacenters.append(topology.parent[datacenters[-1]])
    return datacenters


def round_trip(topology, poa, step):
    links = path(topology, poa)[:step]
    return access_delay(topology, poa) + sum(2 * exact(topology.link_delay_ms[below]) for below in links)


def access_delay(topology, poa):
    return exact(topology.access_rtt_ms[topology.poa_names.index(poa)]) if topology.access_rtt_ms else 0


def meets_target(service, load, cpu, network_ms):
    if service.vcpus:
        has_its_size = list(cpu) == [10 * exact(service.vcpus)]
        return has_its_size and exact(service.compute_ms) + network_ms <= exact(service.target_delay_ms)
    spare = [units - exact(vm.load) * exact(load) for vm, units in zip(service.vms, cpu, strict=True)]
    if min(spare) <= 0 or sum(cpu) > service.cpu_limit:
        return False
    computing = sum(exact(vm.work) / room for vm, room in zip(service.vms, spare, strict=True))
    rates = [exact(nominal) for nominal in (service.uplink, service.downlink)]
    burst = sum(exact(service.burst) / rate for rate in rates if rate)
    return computing + burst + network_ms <= exact(service.target_delay_ms)


def least_units(service, load, network_ms):
    """By trying every allocation, smallest first. None if none meets the target."""
    if service.vcpus:
        units = round(10 * service.vcpus)
        return units if meets_target(service, load, [units], network_ms) else None
    base = [math.floor(exact(vm.load) * exact(load)) + 1 for vm in service.vms]
    for extra in range(service.cpu_limit - sum(base) + 1):
        for given in itertools.combinations_with_replacement(range(len(base)), extra):
            if meets_target(service, load, [units + given.count(vm) for vm, units in enumerate(base)], network_ms):
                return sum(base) + extra
    return None


def running_cost(topology, service, load, poa, step, units):
    """A second: for CPU, and for bandwidth."""
    datacenters = path(topology, poa)
    link_prices = sum(topology.bandwidth_price[below] for below in datacenters[:step])
    return units * topology.cpu_price[datacenters[step]], (service.uplink + service.downlink) * load * link_prices


def options(chains):
    """For each chain, its delay-feasible (datacenter, units), lowest first."""
    return [
        list(zip(chains.path[row, :reach].tolist(), chains.units[row, :reach].tolist(), strict=True))
        for row, reach in enumerate(chains.reach)
    ]


def bottom_up(parent, choices, residual):
    """Algorithm 2 as printed: datacenters depth first, and at each the chains with the fewest options above."""
    steps = [-1] * len(choices)

    def visit(here):
        for child in (number for number, above in enumerate(parent) if above == here):
            visit(child)
        waiting = [
            (len(choice) - step, chain, step, units)
            for chain, choice in enumerate(choices)
            for step, (datacenter, units) in enumerate(choice)
            if datacenter == here and steps[chain] == -1
        ]
        for _, chain, step, units in sorted(waiting):
            if residual[here] >= units:
                residual[here] -= units
                steps[chain] = step

    visit(0)
    return steps


def push_up(choices, cost, steps, residual):
    """Algorithm 3, with the order of the paper's text."""
    pushed = True
    while pushed:
        pushed = False
        placed = [chain for chain, step in enumerate(steps) if step != -1]
        for chain in sorted(placed, key=lambda chain: -choices[chain][steps[chain]][1]):
            here = steps[chain]
            for step in reversed(range(here + 1, len(choices[chain]))):
                datacenter, units = choices[chain][step]
                if residual[datacenter] >= units and cost[chain][step] < cost[chain][here]:
                    residual[choices[chain][here][0]] += choices[chain][here][1]
                    residual[datacenter] -= units
                    steps[chain], pushed = step, True
                    break
    return steps


def can_place_all(choices, residual):
    """Exhaustive search."""
    if not choices:
        return True
    for datacenter, units in choices[0]:
        rest = [*residual[:datacenter], residual[datacenter] - units, *residual[datacenter + 1 :]]
        if rest[datacenter] >= 0 and can_place_all(choices[1:], rest):
            return True
    return False


def route(topology, poa, datacenter):
    """The datacenters whose link to their parent lies on the route, and whether any leads down."""
    up, down = path(topology, poa), [topology.names.index(datacenter)]
    while down[-1] not in up:
        down.append(topology.parent[down[-1]])
    return up[: up.index(down[-1])] + down[:-1], len(down) > 1


def route_delay(region, poa, datacenter):
    links, is_detour = route(region.topology, poa, datacenter)
    if is_detour and region.control.routing == "path":
        return float("inf")
    return access_delay(region.topology, poa) + sum(2 * exact(region.topology.link_delay_ms[link]) for link in links)


def carrying(topology, service, source, target):
    """The cost and the seconds of a migration's state."""
    ways = []
    for name in (source, target):
        ways.append([topology.names.index(name)])
        while ways[-1][-1] > 0:
            ways[-1].append(topology.parent[ways[-1][-1]])
    links, zeros = set(ways[0]) ^ set(ways[1]), [0] * len(topology.names)
    prices, speeds = topology.link_price_per_gb or zeros, topology.link_mbit_per_s or zeros
    seconds = max((8 * service.state_mb / speeds[link] for link in links if speeds[link]), default=0)
    return service.state_mb / 1000 * sum(prices[link] for link in links), seconds


def by_window(events, windows):
    """Each window with its end, and the events before that which no earlier one has had."""
    events = list(events)
    for window in windows:
        end, own = window.report.window + window.report.seconds, []
        while events and events[0].time < end:
            own.append(events.pop(0))
        yield window, end, own


def follow_vehicle(event, vehicles, region, new_vehicle):
    """Note a vehicle's event in this dict. `new_vehicle` is given a PoA and a service."""
    match event:
        case Arrive():
            service = next(service for service in region.services if service.name == event.service)
            vehicles[event.vehicle] = new_vehicle(event.poa, service)
        case Handover():
            vehicles[event.vehicle].poa = event.poa
        case Traffic():
            vehicles[event.vehicle].load = event.load
        case Leave():
            del vehicles[event.vehicle]


def follow_operator(event, drained, capacities):
    """Note an operator's event in this set and this dict."""
    match event:
        case Drain():
            drained.add(event.datacenter)
        case Undrain():
            drained.discard(event.datacenter)
        case SetCapacity():
            capacities[event.datacenter] = event.capacity
