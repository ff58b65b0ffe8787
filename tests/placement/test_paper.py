"""The paper, section by section."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.placement import bottom_up, push_up
from bupu_controller.placement.augmentation import augmented, least_augmentation
from bupu_controller.placement.gfa import get_feasible_allocations
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import Arrive, Tick
from bupu_schemas.scenario import Service
from tests.support import plain
from tests.support.regions import engine_for, random_events, random_region, random_service, windows_of

seeds = st.integers(0, 2**32)


def random_chains(seed, **sizes):
    """Chains of which some stand somewhere already, and the tree that they are on."""
    region = random_region(seed)
    engine = engine_for(region)
    windows_of(engine, random_events(seed, region, operator=False, **sizes))
    return WindowProblem(engine.state, engine.state.fleet.unplaced).everyone, region.topology


def test_the_presets_allocations_and_costs_by_level():
    engine = engine_for(load_scenario("grid").region)
    windows_of(engine, [Arrive(0, "rt", "0", "realtime"), Arrive(0, "std", "0", "standard"), Tick(1)])
    realtime, standard = (
        WindowProblem(engine.state, engine.state.fleet.unplaced).chains(np.array([slot])) for slot in (0, 1)
    )
    assert realtime.units.tolist() == [[17, 17, 19, 0, 0, 0]]
    assert standard.units.tolist() == [[17] * 6]
    assert standard.cost.tolist() == [[544, 278, 148, 86, 58, 47]]
    assert realtime.cost[0, :3].tolist() == [544, 278, 164]


@pytest.mark.parametrize(("load", "least"), [(1.2, (3, 13, 3)), (1.1, (3, 12, 3)), (0.7, (2, 8, 2))])
def test_a_load_that_sits_on_a_whole_number_gets_one_unit_more(load, least):
    service = Service(name="s", target_delay_ms=100)
    assert [allocation.cpu for allocation in get_feasible_allocations(service, load, [0])] == [least]


@given(seeds)
def test_gfa_is_minimal_against_brute_force(seed):
    draw = random.Random(seed)
    service, load = random_service(draw, "s"), draw.choice([0, 0.3, 1, 1.2, 2])
    round_trips = sorted(draw.sample(range(0, 12_000_000, 250_000), 5))
    allocations = get_feasible_allocations(service, load, round_trips)
    for round_trip in round_trips:
        network = Fraction(round_trip, 10**6)
        cpu = next((allocation.cpu for allocation in allocations if allocation.slack >= round_trip), None)
        assert (cpu and sum(cpu)) == plain.least_units(service, load, network)
        assert cpu is None or plain.meets_target(service, load, cpu, network)


@given(seeds)
def test_the_kernels_agree_with_the_algorithms_as_printed(seed):
    chains, topology = random_chains(seed)
    residual, plain_residual, choices = np.array(topology.capacity), list(topology.capacity), plain.options(chains)
    steps, plain_steps = bottom_up(chains, residual), plain.bottom_up(topology.parent, choices, plain_residual)
    assert steps.tolist() == plain_steps
    push_up(chains, steps, residual)
    assert steps.tolist() == plain.push_up(choices, chains.window_cost(), plain_steps, plain_residual)
    assert residual.tolist() == plain_residual


@given(seeds)
def test_bu_passes_only_datacenters_that_are_too_full(seed):
    chains, topology = random_chains(seed)
    residual = np.array(topology.capacity)
    for choice, step in zip(plain.options(chains), bottom_up(chains, residual), strict=True):
        assert all(residual[datacenter] < units for datacenter, units in (choice if step == -1 else choice[:step]))


@given(seeds)
def test_pu_never_raises_a_chains_cost_or_overfills(seed):
    chains, topology = random_chains(seed)
    residual = np.array(topology.capacity)
    steps = bottom_up(chains, residual)
    placed = np.flatnonzero(steps >= 0)
    before = chains.window_cost()[placed, steps[placed]]
    push_up(chains, steps, residual)
    assert (chains.window_cost()[placed, steps[placed]] <= before).all()
    assert (residual >= 0).all() and np.array_equal(np.flatnonzero(steps >= 0), placed)


def test_the_augmentation_theorem_against_exhaustive_search():
    """R is the largest allocation over the smallest. As in the paper, R x capacity is a multiple of the largest."""
    needed_augmentation = 0
    for seed in range(500):
        chains, topology = random_chains(seed, count=12, vehicles=8)
        if not len(chains):
            continue
        sizes = chains.units[chains.units > 0]
        smallest, largest = int(sizes.min()), int(sizes.max())
        capacity = [math.ceil(units / 2 / smallest) * smallest for units in topology.capacity]
        if plain.can_place_all(plain.options(chains), capacity):
            assert (bottom_up(chains, np.array(capacity) * largest // smallest) >= 0).all(), seed
            needed_augmentation += (bottom_up(chains, np.array(capacity)) < 0).any()
    assert needed_augmentation, "no instance put the theorem to the test"


@pytest.mark.parametrize(("units", "expected"), [(100, 1), (101, 1.01), (137, 1.37), (150, 1.5), (151, None)])
def test_the_search_finds_the_least_augmentation(units, expected):
    assert least_augmentation(lambda r: augmented(np.array([100]), r)[0] >= units, 1.5) == expected
