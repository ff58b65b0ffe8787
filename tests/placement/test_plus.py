"""bupu-plus: its guarantee, its limits on optional moves, and its cost."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bupu_controller.placement import bottom_up
from bupu_controller.placement.bupu import least_reshuffle
from bupu_controller.placement.overload import losses, serve_most
from bupu_controller.placement.plus.policy import BupuPlus
from bupu_lab import simulate
from bupu_schemas import Arrive, Handover, Leave, Tick
from bupu_schemas.outputs import Shortage
from tests.support.audit import audit
from tests.support.processes import bupu_json
from tests.support.referee import Referee
from tests.support.regions import engine_for, random_events, random_region, town, transcript, windows_of

seeds = st.integers(0, 2**32)


class Watched:
    """Notes, for each window, what BUPU's full reshuffle would have achieved."""

    def __init__(self, policy):
        self.policy, self.promises, self.needs_every_window = policy, {}, policy.needs_every_window

    def decide(self, problem):
        # Room is kept for a starving chain only where not all fit. The policy then sees less than there is.
        if not len(problem._ledger._claimed[0]) and (least := least_reshuffle(bottom_up, problem)):
            self.promises[problem.time] = len(problem.everyone), least[0]
        return self.policy.decide(problem)


@pytest.mark.parametrize("may_search", [True, pytest.param(False, marks=pytest.mark.long)])
def test_it_serves_everyone_whenever_bupus_reshuffle_would_with_no_more_augmentation(may_search, monkeypatch):
    if not may_search:
        monkeypatch.setattr("bupu_controller.placement.plus.draft._WORK_PER_CHAIN", 0)
        monkeypatch.setattr("bupu_controller.placement.plus.draft._LEAST_WORK", 0)
    stretched = reshuffled = 0
    for seed in range(120):
        region, watched = random_region(seed, size=12), Watched(BupuPlus([None, 0][seed % 2], seed % 3))
        for window in windows_of(engine_for(region, watched), random_events(seed, region, vehicles=14)):
            report = window.report
            assert report.policy_fault is None
            if promise := watched.promises.get(report.window + report.seconds):
                assert report.chains - report.unserved == promise[0] and report.augmentation <= promise[1], seed
                stretched, reshuffled = stretched + (promise[1] > 1), reshuffled + report.reshuffled
    assert stretched > 20 and reshuffled > 0, "the instances were too easy to prove anything"


def test_in_overload_it_releases_no_more_running_chains_than_bupu_would(monkeypatch):
    monkeypatch.setattr("bupu_controller.placement.plus.draft._WORK_PER_CHAIN", 0)  # as on a very wide tree
    monkeypatch.setattr("bupu_controller.placement.plus.draft._LEAST_WORK", 0)
    compared = []

    class Compared:
        def decide(self, problem):
            decision = BupuPlus().decide(problem)
            if least_reshuffle(bottom_up, problem) is None:
                running = problem.everyone.slots[problem.everyone.origin != -1]
                released = np.isin(decision.slots[decision.datacenters == -1], running).sum()
                compared.append((released, losses(serve_most(bottom_up, problem))[0]))
            return decision

    for seed in range(60):
        region = random_region(seed, size=12)
        windows = windows_of(engine_for(region, Compared()), random_events(seed, region))
        assert {window.report.policy_fault for window in windows} == {None}
    assert all(ours <= bupus for ours, bupus in compared) and sum(bupus > 0 for _, bupus in compared) > 20


@pytest.mark.parametrize(("parked", "unserved"), [(9, 0), (30, 21)])
def test_a_hot_spot_stretches_only_the_datacenters_that_could_serve_it_and_is_named(parked, unserved):
    crowd = [Arrive(0, f"parked{number}", "a", "near") for number in range(parked)]
    others = [Arrive(0, f"other{number}", "c", "far") for number in range(12)]  # more than the root holds

    def outcome(policy):
        engine = engine_for(town(policy=policy, max_augmentation=1.6))
        report = windows_of(engine, [*crowd, *others, Tick(1)])[0].report
        over = np.flatnonzero(engine.state.ledger.used > engine.state.ledger.capacity)
        assert report.unserved == unserved
        assert report.shortages == [Shortage("west", "a", parked - 6, units := (parked - 6) * 19, "cpu", units)]
        return {engine.state.tree.names[datacenter] for datacenter in over}

    assert outcome("bupu-plus") == {"a", "west"} < outcome("bupu")


@given(seeds, st.integers(0, 2), st.sampled_from([0, 3]))
def test_optional_moves_keep_to_the_budget_and_the_least_stay(seed, budget, stay):
    region = random_region(seed, policy="bupu-plus", migration_budget=budget, least_stay=stay)
    events, placed_at = random_events(seed, region), {}
    windows = windows_of(engine_for(region), events)
    Referee(region).follow(events, windows)
    for window in windows:
        optional = [command for command in window.commands if command.reason == "optimise"]
        assert len(optional) <= budget and all(c.window - placed_at[c.chain] >= stay for c in optional)
        placed_at |= {command.chain: command.window for command in window.commands if command.type != "resize"}


def test_one_chain_moves_to_make_room_even_with_no_budget():
    crowd = [Arrive(0, str(number), "a", "far") for number in range(6)]  # they fill the root, west and a
    region = town(leaf_cpu=17, policy="bupu-plus", migration_budget=0, least_stay=100, max_augmentation=1)
    first = windows_of(engine := engine_for(region), [*crowd, Tick(1)])[0]
    on_root = next(command.vehicle for command in first.commands if command.datacenter == "root")
    last = windows_of(engine, [Leave(1, on_root), Arrive(2, "urgent", "a", "edge"), Tick(3)])[-1]
    assert [(c.type, c.source, c.datacenter, c.reason) for c in last.commands] == [
        ("migrate", "a", "root", "make-room"),
        ("deploy", None, "a", "arrival"),
    ]


def test_a_chain_that_returns_at_once_is_a_bounce():
    moves = [Handover(1, "v", "c"), Handover(2, "v", "a"), Handover(20, "v", "c")]
    windows = windows_of(engine_for(town()), [Arrive(0, "v", "a", "near"), *moves, Tick(21)])
    assert len(transcript(windows)) == 4 and np.flatnonzero([window.report.bounces for window in windows]).tolist() == [
        2
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"surge_rate": 0.01},
        {"period": 5},
        {"vehicles": 500, "leaf_cpu": 70},
        {"vehicles": 500, "leaf_cpu": 400, "rt_share": 0.8},
    ],
    ids=str,
)
def test_it_costs_no_more_than_bupu_on_the_grid_city(settings):
    plain, plus = (simulate("grid", policy=policy, **settings) for policy in ("bupu", "bupu-plus"))
    assert plus.mean_cost <= plain.mean_cost and plus.violation_seconds <= plain.violation_seconds
    assert plus.unserved <= plain.unserved and plus.max_augmentation <= plain.max_augmentation


def test_in_a_small_city_with_room_to_spare_it_is_level_with_bupu_and_better_without_optional_moves():
    plain, plus, cautious = (
        simulate("grid", vehicles=500, **settings).mean_cost
        for settings in ({}, {"policy": "bupu-plus"}, {"policy": "bupu-plus", "migration_budget": 0})
    )
    assert cautious < plain and plus == pytest.approx(plain, rel=0.005)


@pytest.mark.parametrize(
    ("city", "leaf_cpu", "limit"), [("luxembourg", 94, 0.98 * 802_844), ("monaco", 842, 1.01 * 1_409_125)]
)
def test_the_tightest_published_points(real_data, tmp_path, city, leaf_cpu, limit):
    flags = "--policy", "bupu-plus", "--leaf-cpu", leaf_cpu, "--max-augmentation", 1, "--commands", tmp_path / "log"
    summary = bupu_json("simulate", city, *flags)
    assert summary["unserved"] == 0 and summary["mean_cost"] <= limit
    assert audit(city, tmp_path / "log", leaf_cpu)["mean_cost"] == pytest.approx(summary["mean_cost"])
