import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from bupu_lab import simulate
from bupu_lab.bounds import floor_windows, lbound_windows
from bupu_lab.linear_program import cheapest_fractions
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, Handover, Tick
from tests.placement.test_paper import random_chains
from tests.support.regions import engine_for, random_events, random_region, town, windows_of

seeds = st.integers(0, 2**32)


def test_lbound_splits_a_chain_and_pays_for_the_part_that_moves():
    events = [*(Arrive(0, name, "a", "near") for name in "xy"), Handover(1, "x", "c"), Handover(1, "y", "c"), Tick(2)]
    first, second = lbound_windows(town(leaf_cpu=17), [Step(0, events, 1)])
    assert first.cost.total == pytest.approx(34 / 19 * 44 + (2 - 34 / 19) * 68)
    assert (second.migrations, second.cost.total) == pytest.approx((2, first.cost.total + 1200))


@given(seeds)
def test_grouping_chains_gives_the_optimum_of_the_plain_programme(seed):
    chains, topology = random_chains(seed)
    chain, step = np.nonzero(chains.units)
    if not len(chain):
        return
    cost, capacity = chains.window_cost(), np.array(topology.capacity)
    load = (chains.path[chain, step] == np.arange(len(capacity))[:, None]) * chains.units[chain, step]
    plain = linprog(cost[chain, step], load, capacity, chain == np.arange(len(chains))[:, None], np.ones(len(chains)))
    shares = cheapest_fractions(chains, cost, capacity)[chain, step]
    assert (load @ shares <= capacity + 1e-5).all()
    if plain.success:
        assert (shares.sum(), shares @ cost[chain, step]) == pytest.approx((len(chains), plain.fun), abs=1e-4)
    else:
        assert shares.sum() < len(chains) - 1e-6


@settings(max_examples=60)
@given(seeds)
def test_no_policy_beats_the_floor(seed):
    region = random_region(seed, max_augmentation=1)
    events = [e for e in random_events(seed, region, vehicles=4, operator=False) if getattr(e, "load", 1) <= 1]
    reports = [window.report for window in windows_of(engine_for(region), events)]
    floor = sum(report.cost.total for report in floor_windows(region, [Step(0, events, 1)]))
    assert any(report.unserved for report in reports) or floor <= sum(report.cost.total for report in reports) + 1e-4


@pytest.mark.long
def test_lbound_and_the_floor_in_monaco(real_data):
    summary = simulate("monaco", policy="lbound", leaf_cpu=2100)
    assert summary.mean_cost == pytest.approx(819_411, rel=0.03)
    assert summary.floor_migrations / 599 == pytest.approx(6.8, abs=0.05)
    assert summary.floor <= summary.mean_cost
