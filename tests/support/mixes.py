"""Seeded random set-ups of a few hundred vehicles, and how `--profile available` does on each.

A seed chooses the tree, prices, link delays, services, traffic and capacity. `compare(seed)` runs the profile and plain
`bupu-plus` on it, and `far_vehicle(seed)` runs the profile without and with one more vehicle far away.
"""

import math
import random
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.spatial import KDTree

from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.model.chains import tabulate
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.tree import Tree
from bupu_lab.outputs import Outputs
from bupu_lab.scenario_check import check
from bupu_lab.simulation import run
from bupu_lab.summary import Summary
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, Handover, Leave, Tick
from bupu_schemas.scenario import Control, Datacenter, ListedTree, Poa, Scenario, Service, Vm

MOST_RATIO = 1.02
_BLOCK = 200
"""Metres between two streets."""
_SPEEDS = {"parked": (0, 0), "walkers": (0.8, 2), "city": (7, 16), "highway": (24, 38)}
_TRAFFIC = (
    {"city": 1},
    {"city": 1},
    {"walkers": 1},
    {"highway": 1},
    {"city": 3, "highway": 2},
    {"city": 1, "walkers": 2},
    {"city": 3, "highway": 1, "walkers": 2, "parked": 2},
)
_FAR = "far-away"


@dataclass(frozen=True)
class Mix:
    setup: Setup
    """With plain `bupu-plus`: on paths, with a start time and no violation cost."""
    steps: list[Step]
    description: str

    def with_profile(self, **overrides):
        start = self.setup.scenario.services[0].start_seconds
        return self.setup.overridden(profile="available", start_seconds=start, **overrides)


class Comparison(NamedTuple):
    profile: Summary
    plain: Summary
    violation_cost: float
    description: str

    def total(self, summary):
        """Cost and violation cost, a second. Windows last 1 s, and the first has no violation."""
        return summary.mean_cost + self.violation_cost * summary.violation_seconds / (summary.windows - 1)

    @property
    def ratio(self):
        return self.total(self.profile) / self.total(self.plain)


class Lived(NamedTuple):
    """What the vehicles of a set-up live through."""

    unserved: list[set[str]]
    """By window."""
    violation_seconds: float


def compare(seed, mix=None):
    mix = mix or random_mix(seed)
    profile = mix.with_profile().region
    summaries = (run(region, lambda _: mix.steps) for region in (profile, mix.setup.region))
    return Comparison(*summaries, profile.services[0].violation_cost, mix.description)


def far_vehicle(seed, mix=None, ties=0):
    """What the others live through, without and with it.

    Its datacenter hangs from the root by a link that is too slow for all others, and is its cheapest by far. For even
    seeds its target would let it run on the root, and for odd ones only where it is.
    """
    mix = mix or random_mix(seed)
    scenario = mix.with_profile(seed=ties).scenario
    tree, like = scenario.topology, scenario.services[0]
    price = max(datacenter.bandwidth_price for datacenter in tree.datacenters)
    own = Datacenter(
        name=_FAR, parent="root", capacity=100, cpu_price=0, link_delay_ms=1000, bandwidth_price=100 * price
    )
    tree = replace(tree, datacenters=(*tree.datacenters, own), poas=(*tree.poas, Poa(name=_FAR, datacenter=_FAR)))
    service = replace(like, name=_FAR, target_delay_ms=500 if seed % 2 else 10_000)
    region = Setup(replace(scenario, topology=tree, services=(*scenario.services, service)), "mix", None).region
    first, *later = mix.steps
    with_it = [first._replace(events=[*first.events, Arrive(0, _FAR, _FAR, _FAR)]), *later]
    return _lived_through(region, mix.steps), _lived_through(region, with_it)


def is_disturbed(without, with_it):
    """One more chain may break ties differently, so violations may differ by a twentieth, and by 20 s."""
    noise = 20 + 0.05 * without.violation_seconds
    return without.unserved != with_it.unserved or abs(with_it.violation_seconds - without.violation_seconds) > noise


def disturbs(seed, mix, first):
    """`first` is `far_vehicle`'s result. Another order of equal chains alone can change violations by a fifth, so a
    difference counts only if it holds over five such orders.
    """
    if not is_disturbed(*first):
        return False
    runs = [first, *(far_vehicle(seed, mix, ties) for ties in range(1, 5))]
    sides = zip(*runs, strict=True)
    return is_disturbed(
        *(Lived([r.unserved for r in side], fmean(r.violation_seconds for r in side)) for side in sides)
    )


def _lived_through(region, steps):
    reports = []
    (outputs := Outputs(region)).reports.append(reports.append)
    run(region, lambda _: steps, outputs)
    seconds = sum(one.violation_seconds for r in reports for name, one in r.services.items() if name != _FAR)
    return Lived([set(report.unserved_vehicles) - {_FAR} for report in reports], seconds)


def random_mix(seed):
    draw = random.Random(seed)
    traffic, report_every = draw.choice(_TRAFFIC), draw.choice([1, 1, 1, 5, 15])
    size = np.array([draw.uniform(5000, 9000), 400] if [*traffic] == ["highway"] else [draw.uniform(1200, 3000)] * 2)
    positions = np.random.default_rng(seed).uniform(0, size, (draw.randint(25, 140), 2))
    height, balanced = draw.randint(2, 5), draw.random() < 0.5
    tree = _random_tree(draw, positions, height, balanced)
    delays = [draw.choice([0.5, 1, 2, 2, 4]) for _ in range(height)]
    tree, prices, currency = _with_prices(draw, tree, delays)
    start = draw.choice([1, 2, 2, 2, 3, 5])
    services = tuple(_random_service(draw, f"s{n}", delays, currency, start) for n in range(draw.randint(1, 5)))
    shares = _random_shares(draw, len(services))
    vehicles, seconds = draw.randint(200, 500), draw.randint(200, 300)
    steps = _drive(draw, positions, size, traffic, shares, vehicles, seconds, report_every)
    control = Control(policy="bupu-plus", max_augmentation=draw.choice([1, 1, 1.5]))
    scenario = Scenario(version=1, name=f"mix-{seed}", topology=tree, services=services, control=control)
    headroom = draw.choice([1, 1, 1.15, 1.4, 2, 5])
    setup = Setup(_with_capacity(draw, scenario, steps, headroom), "mix", None)
    found = check(setup.region)
    reaches = " ".join(f"{share:.0%}@L{fit.highest_level}" for share, fit in zip(shares, found.services, strict=True))
    description = (
        f"{vehicles} {'+'.join(traffic)}{f' every {report_every} s' if report_every > 1 else ''}, {reaches}, "
        f"{'' if balanced else 'un'}balanced L{len(found.datacenters_by_level) - 1} with {found.poas} PoAs, "
        f"{prices} prices, room x{headroom:g}, starts {start} s"
    )
    return Mix(setup, steps, description)


def _random_tree(draw, positions, height, balanced):
    """Areas are cut along their longer side. An unbalanced tree has uneven parts, and some branches end early."""
    datacenters, poas = [Datacenter(name="root")], []
    fan_out = max(2, round(len(positions) ** (1 / height)))

    def grow(parent, members, levels_left):
        if levels_left == 1 or (not balanced and parent != "root" and draw.random() < 0.25):
            for member in members.tolist():
                datacenters.append(Datacenter(name=f"leaf{member}", parent=parent))
                poas.append(Poa(name=str(member), datacenter=f"leaf{member}"))
            return
        members = members[positions[members, np.ptp(positions[members], axis=0).argmax()].argsort()]
        cuts = fan_out if balanced else sorted(draw.randint(1, len(members)) for _ in range(draw.randint(1, fan_out)))
        for part in np.array_split(members, cuts):
            if len(part):
                datacenters.append(Datacenter(name=f"d{len(datacenters)}", parent=parent))
                grow(datacenters[-1].name, part, levels_left - 1)

    grow("root", np.arange(len(positions)), height)
    return ListedTree(datacenters=tuple(datacenters), poas=tuple(poas))


def _levels(tree):
    topology = Setup(Scenario(version=1, name="mix", topology=tree), "mix", None).region.topology
    return dict(zip(topology.names, topology.level, strict=True))


def _with_prices(draw, tree, delays):
    """Also the links' delays, which are given by level. Returns the prices' name and their currency too."""
    name, growth = draw.choice([("steep", 3), ("doubling", 2), ("doubling", 2), ("gentle", 1.3), ("flat", 1)])
    currency, bandwidth = draw.choice([0.01, 1, 1, 40]), draw.choice([0.3, 3, 3, 10])
    spread, levels = draw.choice([0, 0, 0.4]), _levels(tree)
    datacenters = tuple(
        replace(
            one,
            cpu_price=currency * growth ** (levels["root"] - levels[one.name]) * draw.uniform(1 - spread, 1 + spread),
            bandwidth_price=currency * bandwidth * draw.uniform(1 - spread, 1 + spread),
            link_delay_ms=round(delays[min(levels[one.name], len(delays) - 1)] * draw.uniform(1 - spread, 1), 2),
        )
        for one in tree.datacenters
    )
    return replace(tree, datacenters=datacenters), f"uneven {name}" if spread else name, currency


def _random_service(draw, name, delays, currency, start):
    """Its target lets it go up some number of links, from none to all, and to any datacenter for a few."""
    vms = tuple(
        Vm(load=draw.choice([0.5, 1, 2, 4, 10]), work=draw.choice([0.5, 1, 2])) for _ in range(draw.randint(1, 4))
    )
    units, extra = [math.floor(vm.load) + 1 for vm in vms], draw.randint(0, 1)
    computing = sum(vm.work / (count + extra - vm.load) for vm, count in zip(vms, units, strict=True))
    links = draw.choice([*range(len(delays) + 1), 1, 2 * len(delays)])
    return Service(
        name=name,
        target_delay_ms=round(computing + 2 * sum((delays * 2)[:links]) + 0.02, 2),
        vms=vms,
        cpu_limit=sum(units) + extra * len(vms) + draw.randint(0, 2),
        migration_cost=currency * draw.choice([0, 50, 200, 600, 600, 2000]),
        uplink=draw.choice([0.2, 1, 1, 3]),
        start_seconds=start,
    )


def _random_shares(draw, count):
    """Often one service has nearly all vehicles, or none."""
    weights = [draw.choice([0, 0.02, draw.random(), draw.random(), 1]) for _ in range(count)]
    weights[draw.randrange(count)] += not any(weights)
    return [weight / sum(weights) for weight in weights]


def _drive(draw, positions, size, traffic, shares, vehicles, seconds, report_every):
    """One step a second. A vehicle that ends its trip makes way for a new one."""
    nearest, trip = KDTree(positions), draw.choice([100, 300, 1000])
    steps = [Step(time, [], time / seconds) for time in range(seconds)]
    names = iter(range(10**9))
    for _ in range(vehicles):
        kind, begin = draw.choices([*traffic], traffic.values())[0], 0
        while begin < seconds:
            name, service = str(next(names)), f"s{draw.choices(range(len(shares)), shares)[0]}"
            track = _track(draw, kind, size, min(seconds - begin, 10 + int(draw.expovariate(1 / trip))))
            reports = np.union1d(0, np.arange(draw.randrange(report_every), len(track), report_every))
            poas = nearest.query(track[reports])[1]
            steps[begin].events.append(Arrive(begin, name, str(poas[0]), service))
            for change in np.flatnonzero(np.diff(poas)) + 1:
                time = begin + int(reports[change])
                steps[time].events.append(Handover(time, name, str(poas[change])))
            if (begin := begin + len(track)) < seconds:
                steps[begin].events.append(Leave(begin, name))
    return [*steps, Step(seconds, [Tick(seconds)], 1, closing=True)]


def _track(draw, kind, size, seconds):
    """A position for each second. A trip on the highway ends with the road; others turn back at the area's edge."""
    speed, start = draw.uniform(*_SPEEDS[kind]), np.array([draw.uniform(0, side) for side in size])
    if kind == "highway":
        east = start[0] + draw.choice([-1, 1]) * speed * np.arange(seconds)
        east = east[(east >= 0) & (east <= size[0])]
        return np.column_stack([east, size[1] * (0.5 + 0.2 * np.sin(east / 700))])
    moves, heading = [], draw.randrange(4) * math.pi / 2
    while len(moves) < seconds:
        if kind == "city":
            heading += draw.choice([0, 0, 0, 1, -1]) * math.pi / 2
            leg, wait = round(_BLOCK / speed), draw.choice([0, 0, 0, draw.randint(3, 30)])
            speed, start = _BLOCK / leg, start // _BLOCK * _BLOCK
        else:
            heading, leg, wait = heading + draw.gauss(0, 1), draw.randint(10, 60), draw.choice([0, 0, 20])
        moves += [(speed * math.cos(heading), speed * math.sin(heading))] * leg + [(0, 0)] * wait
    edge = size // _BLOCK * _BLOCK
    return edge - abs((start + np.cumsum(moves[:seconds], axis=0)) % (2 * edge) - edge)


def _with_capacity(draw, scenario, steps, headroom):
    """With a headroom of 1, bottom-up can just place all chains in the busiest second."""
    tree = Tree(Setup(scenario, "mix", None).region.topology)
    growth, spread = draw.choice([tree.level + 1, tree.level + 1, 2.0**tree.level, 1]), draw.choice([0, 0.5])
    shape = growth * np.array([draw.uniform(1 - spread, 1 + spread) for _ in tree.names])
    demands, numbers = Demands(tree, scenario.services), {name: n for n, name in enumerate(tree.poa_names)}
    present, fleets = {}, []
    for step in steps[:-1]:
        for event in step.events:
            if isinstance(event, Leave):
                del present[event.vehicle]
            else:
                service = int(event.service[1:]) if isinstance(event, Arrive) else present[event.vehicle][1]
                present[event.vehicle] = numbers[event.poa], service
        poa, demand = np.array([*present.values()], np.int32).T.copy()
        fleets.append(tabulate(tree, demands, poa, poa, demand, poa, (poa, poa), 1))
    scale = max(service.cpu_limit for service in scenario.services) / shape.min()
    for chains in fleets * 2:
        while (bottom_up(chains, np.ceil(shape * scale).astype(np.int64)) < 0).any():
            scale *= 1.02
    capacity = dict(zip(tree.names, np.ceil(shape * scale * headroom).astype(int).tolist(), strict=True))
    datacenters = tuple(replace(one, capacity=capacity[one.name]) for one in scenario.topology.datacenters)
    return replace(scenario, topology=replace(scenario.topology, datacenters=datacenters))
