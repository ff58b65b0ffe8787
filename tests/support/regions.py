"""Small regions and event streams: a fixed one for transcripts, and seeded random ones for properties."""

import random

import msgspec
from msgspec.structs import replace

from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_producers.scenario.topology import build_topology
from bupu_schemas import Arrive, Drain, Handover, Leave, SetCapacity, Tick, Traffic, Undrain
from bupu_schemas.region import Region
from bupu_schemas.scenario import Control, Datacenter, Levels, Poa, Service, Vm

TOWN_LINKS = {"root": None, "west": "root", "east": "root", "a": "west", "b": "west", "c": "east"}
TOWN_SERVICES = (
    Service(name="edge", target_delay_ms=3),  # its own leaf only, on 17 units
    Service(name="near", target_delay_ms=6),  # its leaf on 17 units, or one level up on 19
    Service(name="far", target_delay_ms=100),  # anywhere, on 17 units
)


def town(leaf_cpu=40, services=TOWN_SERVICES, links=TOWN_LINKS, **control):
    datacenters = [Datacenter(name=name, parent=parent) for name, parent in links.items()]
    return Region("town", build_topology(datacenters, (), Levels(leaf_cpu=leaf_cpu)), services, Control(**control))


def town_file(folder, leaf_cpu=40, links=TOWN_LINKS, name="town.toml"):
    datacenters = ", ".join(
        f'{{name = "{child}"' + (f', parent = "{parent}"}}' if parent else "}") for child, parent in links.items()
    )
    services = ", ".join(f'{{name = "{s.name}", target_delay_ms = {s.target_delay_ms}}}' for s in TOWN_SERVICES)
    (folder / name).write_text(
        f'version = 1\nname = "town"\nservices = [{services}]\nlevels.leaf_cpu = {leaf_cpu}\n'
        f'[topology]\nkind = "tree"\ndatacenters = [{datacenters}]\n'
    )
    return folder / name


def engine_for(region, policy=None):
    return Engine(State(region), policy or make_policy(region.control))


def windows_of(engine, events):
    outcomes = list(engine.feed(events))
    assert all(isinstance(outcome, ClosedWindow) for outcome in outcomes), outcomes
    assert msgspec.json.encode([outcome.report for outcome in outcomes])  # which refuses numpy's numbers
    return outcomes


def transcript(windows):
    return [
        f"{c.window} {c.type} {c.vehicle} {c.source + '>' if c.source else ''}{c.datacenter} {sum(c.cpu)} {c.reason}"
        for window in windows
        for c in window.commands
    ]


def random_service(draw, name):
    vms = tuple(
        Vm(load=draw.choice([0, 0.5, 1, 2, 2.5]), work=draw.choice([0.5, 1, 3])) for _ in range(draw.randint(1, 3))
    )
    return Service(
        name=name,
        target_delay_ms=draw.choice([3, 5, 8, 12.5, 100]),
        vms=vms,
        cpu_limit=draw.randint(6, 13),
        migration_cost=draw.choice([0, 10, 100]),
        uplink=draw.choice([0, 1, 2]),
        downlink=draw.choice([0.5, 1]),
        burst=draw.choice([0, 0, 0.4]),
    )


def random_region(seed, size=9, **control):
    """An unbalanced tree, with PoAs on inner datacenters too, and prices that need not fall towards the root."""
    draw = random.Random(seed)
    datacenters = [
        Datacenter(
            name=f"d{number}",
            parent=f"d{draw.randrange(number)}" if number else None,
            capacity=draw.choice([0, 5, 9, 13, 17, 22, 30, 45]),
            cpu_price=draw.choice([0, 1, 2, 4.5, 16]),
            link_delay_ms=draw.choice([0, 0.3, 1, 2]),
            bandwidth_price=draw.choice([0, 1, 3]),
        )
        for number in range(draw.randint(1, size))
    ]
    poas = [
        Poa(name=f"p{number}", datacenter=draw.choice(datacenters[number // 2 :] or datacenters).name)
        for number in range(6)
    ]
    services = tuple(random_service(draw, f"s{number}") for number in range(draw.randint(1, 3)))
    defaults = {"period": draw.choice([0.5, 1, 2]), "max_augmentation": draw.choice([1, 1.3, 2]), "seed": seed % 1000}
    return Region("random", build_topology(datacenters, poas, Levels()), services, Control(**(defaults | control)))


def with_starts(region, seed, **control):
    """Its services get start times and violation costs; the first one both."""
    draw = random.Random(seed)
    services = tuple(
        replace(
            service,
            start_seconds=draw.choice([0.25, 1, 2.5, *[0] * number]),
            violation_cost=draw.choice([500, 50_000, *[0] * number]),
        )
        for number, service in enumerate(region.services)
    )
    return replace(region, services=services, control=replace(region.control, **control))


def with_sites(region, seed, *, slow_links=False):
    """Its sites get two or three resources, and three services of three priorities compete for them."""
    draw, tree = random.Random(seed), region.topology
    names = ["memory", "gpu", "disk"][: draw.randint(2, 3)]

    def column(*choices, of=tree.names):
        return [draw.choice(choices) for _ in of]

    tree = replace(
        tree,
        resources={name: column(0, 2, 4, 7.5, 12, 12) for name in names},
        link_price_per_gb=column(0, 20, 300),
        link_mbit_per_s=column(0, 400, 1600) if slow_links else None,
        access_rtt_ms=column(0, 0, 1, 2.5, of=tree.poa_names),
    )
    services = [
        *region.services,
        *(Service(name=f"f{n}", target_delay_ms=draw.choice([6, 9, 50]), compute_ms=2, vcpus=n / 2) for n in (1, 3)),
    ]
    services = tuple(
        replace(
            service,
            priority=draw.choice([-1, 0, 10]),
            resources={name: draw.choice([0.1, 1, 2, 2.5]) for name in draw.sample(names, draw.randint(0, 2))},
            state_mb=draw.choice([0, 50, 100]),
        )
        for service in draw.sample(services, 3)
    )
    return replace(region, topology=tree, services=services)


def random_events(seed, region, count=120, vehicles=22, operator=True):
    """A clean feed. Events often share a time, but none repeats a vehicle's event of the same kind and time."""
    draw, present, time, events, seen = random.Random(seed), set(), 0.0, [], set()
    topology = region.topology
    for _ in range(count):
        time += draw.choice([0, 0, 0, 0, 0.25, 0.5, 3 * (draw.random() < 0.2)])
        vehicle, poa, luck = str(draw.randrange(vehicles)), draw.choice(topology.poa_names), draw.random()
        if operator and luck < 0.04:
            name = draw.choice(topology.names)
            capacity = SetCapacity(name, draw.choice([None, 7, 40]), time)
            events.append(draw.choice([Drain(name, time), Undrain(name, time), capacity]))
            continue
        if vehicle not in present:
            event = Arrive(time, vehicle, poa, draw.choice(region.services).name)
        elif luck < 0.6:
            event = Handover(time, vehicle, poa)
        else:
            event = Traffic(time, vehicle, draw.choice([0, 0.5, 1, 1.2, 2, 9])) if luck < 0.85 else Leave(time, vehicle)
        if (kind := (type(event), vehicle, time)) not in seen:
            seen.add(kind)
            present ^= {vehicle} if isinstance(event, Arrive | Leave) else set()
            events.append(event)
    return [*events, Tick(time + region.control.period)]


def arrive(time, vehicle, poa="a", service="near"):
    return {"type": "arrive", "time": time, "vehicle": vehicle, "poa": poa, "service": service}


def tick(time):
    return {"type": "tick", "time": time}
