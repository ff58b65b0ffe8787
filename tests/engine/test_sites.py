"""Who gets room that is short: resources, priorities and large chains, under every policy."""

import random
from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from benchmarks.resources import compare, overloaded_cases
from benchmarks.state_routes import told_and_blind, total_cost
from bupu_controller.engine.queries.explain import explain
from bupu_controller.placement import Decision, Reshuffling
from bupu_controller.placement.admission.victims import Kind, fewest_victims
from bupu_producers.scenario.topology import build_topology
from bupu_schemas import Arrive, Leave, Tick
from bupu_schemas.region import Region
from bupu_schemas.scenario import Control, Datacenter, Levels, Service
from tests.engine.test_properties import POLICIES
from tests.support.regions import engine_for, transcript, windows_of


def service(name, vcpus, target=100, **keys):
    return Service(name=name, target_delay_ms=target, vcpus=vcpus, compute_ms=1, **keys)


def sites(services, root, edge, gpus=0, **control):
    """A target of 2 ms allows only `edge`, which is the cheaper one."""
    datacenters = [
        Datacenter(name="root", vcpus=root, cpu_price=100),
        Datacenter(name="edge", parent="root", vcpus=edge, cpu_price=1, resources={"gpu": gpus}),
    ]
    return Region("sites", build_topology(datacenters, (), Levels()), tuple(services), Control(**control))


def arrivals(time, kind, *vehicles):
    return [Arrive(time, str(vehicle), "edge", kind) for vehicle in vehicles]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_premium_chain_takes_a_full_site_from_the_one_chain_that_suffices(policy):
    kinds = service("small", 1, 2), service("large", 2, 2), service("premium", 2, 2, priority=10)
    engine = engine_for(sites(kinds, 0, 4, policy=policy))
    windows_of(engine, [*arrivals(0, "small", "s1", "s2"), *arrivals(0, "large", "l"), Tick(1)])
    (window,) = windows_of(engine, [*arrivals(1, "premium", "p"), Tick(2)])
    assert transcript([window]) == ["1 release l edge 20 unserved", "1 deploy p edge 20 arrival"]
    assert [(one.datacenter, one.resource, one.priority) for one in window.report.shortages] == [("edge", "cpu", 10)]
    assert "priority 10 has taken the room" in explain(engine.state, "l").unserved_because


@pytest.mark.parametrize("policy", POLICIES)
def test_a_chain_that_gives_way_moves_if_it_can(policy):
    kinds = service("loose", 2), service("premium", 2, 2, priority=1)
    engine = engine_for(sites(kinds, 2, 2, policy=policy))
    windows = windows_of(engine, [*arrivals(0, "loose", "l"), *arrivals(1, "premium", "p"), Tick(2)])
    assert [explain(engine.state, name).datacenter for name in "lp"] == ["root", "edge"]
    assert "release" not in {command.type for window in windows for command in window.commands}


@pytest.mark.parametrize("policy", POLICIES)
def test_small_newcomers_do_not_keep_a_large_chain_out(policy):
    """Each second the oldest small one leaves and another comes, so never is there room for `big` by chance."""
    engine = engine_for(sites([service("small", 0.5), service("big", 1.5)], 2, 1, policy=policy))
    events = [*arrivals(0, "small", *range(6)), *arrivals(1, "big", "big")]
    for second in range(2, 30):
        events += [Leave(second, str(second - 2)), *arrivals(second, "small", second + 4)]
    commands = [command for window in windows_of(engine, events) for command in window.commands]
    (start,) = (command for command in commands if command.vehicle == "big" and command.type != "migrate")
    assert start.type == "deploy" and start.window < 10


def test_a_missing_resource_is_named():
    engine = engine_for(sites([service("vision", 1, resources={"gpu": 1})], 10, 10, gpus=1))
    window = windows_of(engine, [*arrivals(0, "vision", "x"), *arrivals(1, "vision", "y"), Tick(2)])[-1]
    assert [(one.datacenter, one.resource, one.amount) for one in window.report.shortages] == [("edge", "gpu", 1)]
    assert "edge is short of gpu: 1 needed, 0 of 1 free" in explain(engine.state, "y").unserved_because


def at_the_edge(chains, residual):
    """A user's rule that knows only CPU."""
    np.subtract.at(residual, chains.path[:, 0], (fits := chains.units[:, 0] <= 10) * chains.units[:, 0])
    return np.where(fits, 0, -1)


class AllAtTheEdge:
    def decide(self, problem):
        return Decision.of(problem.pending, np.zeros(len(problem.pending), int))


@pytest.mark.parametrize(
    ("policy", "fault"), [(Reshuffling(at_the_edge), None), (AllAtTheEdge(), "edge would hold 3 gpu of 2")]
)
def test_a_policy_that_knows_only_cpu_overfills_no_resource(policy, fault):
    engine = engine_for(sites([service("vision", 1, resources={"gpu": 1})], 10, 10, gpus=2), policy)
    (window,) = windows_of(engine, [*arrivals(0, "vision", *"xyz"), Tick(1)])
    assert (window.report.policy_fault, len(window.commands), window.report.unserved) == (fault, 2, 1)


def test_no_smaller_set_of_victims_would_do():
    for seed in range(300):
        draw = random.Random(seed)
        kinds = [Kind(0, False, True, (draw.randint(1, 9), draw.randint(0, 4))) for _ in range(4)]
        residents, lacking = draw.choices(kinds, k=7), [draw.randint(1, 25), draw.randint(-2, 9)]
        enough = [
            Counter(some)
            for number in range(1, 8)
            for some in combinations(residents, number)
            if (np.sum([kind.size for kind in some], axis=0) >= lacking).all()
        ]
        victims = fewest_victims(Counter(residents), lacking)
        assert (Counter(victims) in enough and len(victims) == enough[0].total()) if enough else victims is None


@pytest.mark.long
def test_bupu_plus_serves_nearly_as_many_as_an_exact_solution():
    highest, in_all = compare(overloaded_cases(60), "bupu-plus", 1)
    assert highest.overall >= 0.98 and in_all.overall >= 0.95


@pytest.mark.long
def test_bupu_plus_costs_less_if_it_knows_what_a_migrations_route_costs():
    told, blind = told_and_blind(1000, vehicles=300, **{"topology.seconds": 120})
    assert total_cost(told) < 0.99 * total_cost(blind)
