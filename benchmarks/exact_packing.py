"""Small overloaded regions as plain numbers, and the most chains that any placement serves in them.

It imports nothing of bupu, so that a fault in the controller cannot hide in its own yardstick.
"""

import math
import random
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, milp

CPU_LIMIT = 40
_AMOUNTS = {"memory": (0.5, 1, 2, 3, 4, 8), "gpu": (0, 0, 0.5, 1, 2)}


class Site(NamedTuple):
    parent: int | None
    link_delay_ms: int
    cpu_price: float
    has: dict[str, float]
    """`cpu` in units, and the other resources."""


class Kind(NamedTuple):
    """A service. It has a fixed size and takes 1 ms, or is one queue that needs more CPU the further away it runs."""

    priority: int
    target_delay_ms: int
    is_fixed: bool
    units: int
    """The size, or the queue's load."""
    work: int
    holds: dict[str, float]


class Vehicle(NamedTuple):
    site: int
    kind: int


class Case(NamedTuple):
    sites: list[Site]
    kinds: list[Kind]
    vehicles: list[Vehicle]

    def options(self, vehicle: Vehicle) -> Iterator[tuple[int, dict[str, float]]]:
        """The sites on its path that meet its target, and what it needs on each."""
        kind, site = self.kinds[vehicle.kind], vehicle.site
        left = kind.target_delay_ms
        while left >= 1:
            units = kind.units if kind.is_fixed else kind.units + math.ceil(Fraction(kind.work, left))
            if units <= CPU_LIMIT:
                yield site, {"cpu": units, **kind.holds}
            if (parent := self.sites[site].parent) is None:
                return
            site, left = parent, left - 2 * self.sites[site].link_delay_ms

    def by_priority(self, served: list[Vehicle]) -> list[int]:
        """How many these are of each priority that some vehicle has, from the highest down."""
        counts = Counter(self.kinds[vehicle.kind].priority for vehicle in served)
        return [counts[priority] for priority in self.priorities()]

    def priorities(self) -> list[int]:
        return sorted({self.kinds[vehicle.kind].priority for vehicle in self.vehicles}, reverse=True)


def random_case(seed: int) -> Case:
    """3 to 10 sites, 3 to 6 services of 2 or 3 priorities, and 15 to 50 vehicles.

    CPU and one or two more resources are each 25% to 90% of what all vehicles need, and are spread unevenly.
    """
    draw = random.Random(seed)
    names, priorities = list(_AMOUNTS)[: draw.randint(1, 2)], draw.randint(2, 3)
    kinds = [
        Kind(
            priority=number % priorities,
            target_delay_ms=draw.choice([3, 6, 10, 100]),
            is_fixed=draw.random() < 0.5,
            units=draw.choice([3, 5, 10, 15, 20, 30]),
            work=draw.choice([2, 6, 12]),
            holds={name: draw.choice(_AMOUNTS[name]) for name in names},
        )
        for number in range(draw.randint(3, 6))
    ]
    parents = [None, *(draw.randrange(number) for number in range(1, draw.randint(3, 10)))]
    leaves = [number for number in range(len(parents)) if number not in parents]
    vehicles = [Vehicle(draw.choice(leaves), draw.randrange(len(kinds))) for _ in range(draw.randint(15, 50))]
    needs = [{"cpu": kinds[vehicle.kind].units, **kinds[vehicle.kind].holds} for vehicle in vehicles]
    mean = {name: draw.uniform(0.25, 0.9) * sum(need[name] for need in needs) / len(parents) for name in needs[0]}
    sites = [
        Site(
            parent,
            draw.randint(1, 2),
            draw.choice([1, 2, 4]),
            {name: round(amount * draw.uniform(0.3, 1.7)) for name, amount in mean.items()},
        )
        for parent in parents
    ]
    return Case(sites, kinds, vehicles)


def most_served(case: Case) -> list[int]:
    """By priority: the most of the highest, then the most of the next beside those, and so on. HiGHS finds each."""
    alike = Counter(case.vehicles)
    choices = [(vehicle, site, needs) for vehicle in alike for site, needs in case.options(vehicle)]
    rows = [[float(vehicle == own) for own, _, _ in choices] for vehicle in alike]
    most = [float(count) for count in alike.values()]
    for number, site in enumerate(case.sites):
        rows += [[needs[name] * (host == number) for _, host, needs in choices] for name in site.has]
        most += site.has.values()
    rules, served = [LinearConstraint(np.array(rows), ub=np.array(most))], []
    for priority in case.priorities():
        counted = np.array([case.kinds[vehicle.kind].priority == priority for vehicle, _, _ in choices], float)
        solution = milp(-counted, constraints=rules, integrality=1, options={"mip_rel_gap": 0})
        assert solution.success and solution.fun is not None, solution.message
        served.append(round(-solution.fun))
        rules.append(LinearConstraint(counted[None], lb=served[-1]))
    return served
