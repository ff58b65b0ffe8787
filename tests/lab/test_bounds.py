import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from bupu_lab import simulate
from bupu_lab.bounds import floor_windows, lbound_windows
from bupu_lab.linear_program import cheapest_fractions
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, Handover, Tick
from tests.placement.test_paper import random_chains
from tests.support.pilot import PILOT
from tests.support.regions import engine_for, random_events, random_region, town, windows_of

seeds = st.integers(0, 2**32)


def test_lbound_splits_a_chain_and_pays_for_the_part_that_moves():
    events = [*(Arrive(0, name, "a", "near") for name in "xy"), Handover(1, "x", "c"), Handover(1, "y", "c"), Tick(2)]
    first, second = lbound_windows(town(leaf_cpu=17), [Step(0, events, 1)])
    assert first.cost.total == pytest.approx(34 / 19 * 44 + (2 - 34 / 19) * 68)
    assert (second.migrations, second.cost.total) == pytest.approx((2, first.cost.total + 1200))


@pytest.mark.parametrize("bound", [lbound_windows, floor_windows])
def test_a_bound_that_cannot_serve_all_says_what_would(bound):
    """The leaf holds one chain of 17 units, and its parent's 34 units hold 34/19. So four need R = 76/53."""
    (report,) = bound(town(leaf_cpu=17), [Step(0, [*(Arrive(0, name, "a", "near") for name in "wxyz"), Tick(1)], 1)])
    assert (report.unserved, report.needed_augmentation) == (2, 1.434)


@pytest.mark.parametrize("bound", [lbound_windows, floor_windows])
def test_a_bound_keeps_to_the_resources(bound):
    """West has two GPUs, and no stretch of CPU gives it a third."""
    events = [*(Arrive(0, name, "w1", "teleop") for name in "xyz"), Tick(1)]
    (report,) = bound(load_scenario(PILOT).region, [Step(0, events, 1)])
    assert (report.unserved, report.needed_augmentation) == (1, None)
    assert report.cost.total == pytest.approx(2 * 2 * 0.11 / 3600)


@given(seeds)
def test_grouping_chains_gives_the_optimum_of_the_plain_programme(seed):
    chains, topology = random_chains(seed)
    chain, step = np.nonzero(chains.units)
    if not len(chain):
        return
    cost, capacity = chains.window_cost(), np.array(topology.capacity)
    load = (chains.path[chain, step] == np.arange(len(capacity))[:, None]) * chains.units[chain, step]
    plain = linprog(cost[chain, step], load, capacity, chain == np.arange(len(chains))[:, None], np.ones(len(chains)))
    shares = cheapest_fractions(chains, cost, capacity, np.zeros((len(capacity), 0)))[chain, step]
    assert (load @ shares <= capacity + 1e-5).all()
    if plain.success:
        assert (shares.sum(), shares @ cost[chain, step]) == pytest.approx((len(chains), plain.fun), abs=1e-4)
    else:
        assert shares.sum() < len(chains) - 1e-6


def test_the_floor_pays_only_for_a_migration_that_no_placement_avoids():
    """`near` can run up to `west` or `east`, and `far` on the root."""
    events = [Arrive(0, "x", "a", "near"), Arrive(0, "y", "a", "far"), Handover(1, "x", "b")]
    events += [Handover(2, "x", "c"), Handover(2, "y", "c"), Tick(3)]
    running = (19 * 2 + 6) + (17 + 12)
    costs = [report.cost.total for report in floor_windows(town(), [Step(0, events, 1)])]
    assert costs == pytest.approx([running, running, running + 600])


@pytest.mark.parametrize("policy", ["bupu", "bupu-plus", "first-fit", "cpvnf"])
def test_no_policy_beats_the_floor(policy):
    """An unserved chain costs nothing, so only runs that serve all can be compared. Enough of them must."""
    ratios = []
    for seed in range(80):
        region = random_region(seed, policy=policy, max_augmentation=1)
        events = [e for e in random_events(seed, region, 40, vehicles=4, operator=False) if getattr(e, "load", 1) <= 1]
        reports = [window.report for window in windows_of(engine_for(region), events)]
        if not any(report.unserved for report in reports) and (cost := sum(report.cost.total for report in reports)):
            ratios.append(sum(report.cost.total for report in floor_windows(region, [Step(0, events, 1)])) / cost)
    assert len(ratios) >= 10
    assert max(ratios) == pytest.approx(1, abs=1e-6), "none is below the floor, and some run reaches it"


@pytest.mark.long
def test_lbound_and_the_floor_in_monaco(real_data):
    summary = simulate("monaco", policy="lbound", leaf_cpu=2100)
    assert summary.mean_cost == pytest.approx(819_411, rel=0.01)
    assert summary.floor_migrations / 599 == pytest.approx(6.8, abs=0.05)
    assert summary.floor == pytest.approx(816_582, abs=1)
