"""The compiled GFA against the plain one, in fractions."""

import random

import numpy as np
import pytest

from bupu_controller.placement.gfa import get_feasible_allocations
from bupu_controller.placement.model.delay import ChainDelay
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.scenario import Service, Vm
from tests.support.regions import random_region, town


def compare(region, loads):
    tree = Tree(region.topology)
    demands, round_trips = Demands(tree, region.services), sorted(set(tree.delay.ravel().tolist()))

    def served(slack):
        return sum(slack >= trip for trip in round_trips)

    for number, service in enumerate(region.services):
        added, held = demands.add(np.full(len(loads), number), np.array(loads, float)), []
        for demand, load in zip(added, loads, strict=True):
            rows = np.arange(demands.table["first"][demand], demands.table["end"][demand])
            found = [
                (demands.allocations(rows[[n]])[0][0], served(demands.minimal_cpu["slack"][row]))
                for n, row in enumerate(rows)
            ]
            assert found == [
                (cpu, served(slack)) for cpu, slack in get_feasible_allocations(service, load, round_trips)
            ]
            held += [(row, cpu) for row, (cpu, _) in zip(rows, found, strict=True)]
        for (row, cpu), demand, load in zip(held, added[::-1], loads[::-1], strict=False):
            (slack,) = demands.slacks(np.array([demand]), np.array([row]))
            assert served(slack) == served(ChainDelay(service, load).slack(cpu))


def loads_of_all_kinds(draw, count):
    awkward = [0, 1, 0.5, 1.2, 0.1 + 0.2, 1 + 1e-15, 1 - 1e-16, 1e-300, 1e6]
    return awkward + [round(draw.uniform(0, 1.5), draw.choice([1, 2, 3, 17])) for _ in range(count)]


def test_on_random_services_and_trees():
    for seed in range(60):
        compare(random_region(seed), loads_of_all_kinds(random.Random(seed), 15))


def test_on_the_papers_chain():
    compare(town(services=(Service(name="realtime", target_delay_ms=10),)), loads_of_all_kinds(random.Random(0), 400))


@pytest.mark.parametrize("works", [(100, 100, 100), (3, 100, 0.25, 40, 40)])
def test_in_millicores(works):
    vms = tuple(Vm(load=100 + 50 * (number % 3), work=work) for number, work in enumerate(works))
    service = Service(name="fine", target_delay_ms=10, cpu_limit=8000, vms=vms)
    compare(town(services=(service,)), loads_of_all_kinds(random.Random(1), 8))
