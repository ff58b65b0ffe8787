"""What bupu-plus and the stored state do for a large fleet, with the sizes turned down to suit a small one."""

import random

import numpy as np
import pytest

from bupu_controller.engine.snapshot import write
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.placement.plus import draft, review
from bupu_controller.placement.plus.policy import BupuPlus
from bupu_controller.placement.plus.routed import standbys
from bupu_lab import simulate
from bupu_schemas import Arrive, Leave, Tick
from tests.placement.test_plus import Watched
from tests.service.kafka.test_state_log import Topics
from tests.support.availability_referee import AvailabilityReferee
from tests.support.regions import engine_for, random_events, random_region, town, transcript, windows_of, with_starts

ROUTED = pytest.param(True, marks=pytest.mark.long)


@pytest.fixture
def tiny_shares(monkeypatch):
    monkeypatch.setattr(review, "_CHAINS_AN_AREA", 3)
    monkeypatch.setattr(draft, "_MOST_WORK", 20)
    monkeypatch.setattr(standbys, "_WORK_A_WINDOW", 8)
    monkeypatch.setattr(write, "_BLOCK", 1)
    monkeypatch.setattr(write, "_ROWS_A_PART", 3)


def region_of(seed, routed):
    region = random_region(seed, size=12, policy="bupu-plus", routing="any" if routed and seed % 3 else "path")
    return with_starts(region, seed) if routed else region


@pytest.mark.parametrize("routed", [False, ROUTED])
def test_the_guarantee_and_every_rule_hold(tiny_shares, routed):
    promised = 0
    for seed in range(60):
        region, watched = region_of(seed, routed), Watched(BupuPlus())
        events = random_events(seed, region, vehicles=14)
        windows = windows_of(engine_for(region, watched), events)
        AvailabilityReferee(region).follow(events, windows)
        for report in (window.report for window in windows):
            assert report.policy_fault is None, seed
            if promise := watched.promises.get(report.window + report.seconds):
                assert report.chains - report.unserved >= promise[0] and report.augmentation <= promise[1], seed
                promised += 1
    assert promised > 300


@pytest.mark.long
@pytest.mark.parametrize("routed", [False, True])
def test_a_restart_changes_nothing_long_after_the_first_changes_were_deleted(tiny_shares, routed):
    for seed in range(6):
        region, draw, topics = region_of(seed, routed), random.Random(seed), Topics()
        events = random_events(seed, region, 500, vehicles=60)
        topics.send(region, events)
        while not topics.run(region, commits=draw.choice([1, 3, 20])):
            pass
        assert transcript(topics.windows) == transcript(windows_of(engine_for(region), events))
        assert len(topics.windows) > 2 * write.SHARES and b"random/1" not in topics.state


def test_departures_are_remembered_through_restarts_that_renumber_them(tiny_shares):
    region, topics = town(10**6, departure_memory=30), Topics()
    for second in range(100):
        repeats = [Arrive(old, str(old), "a", "far") for old in range(max(0, second - 25), second)]
        trip = Arrive(second, str(second), "a", "far"), Leave(second + 0.5, str(second))
        topics.send(region, [*repeats, *trip, Tick(second + 1)])
        topics.run(region)
    assert len(topics.windows) == 100 and transcript(topics.windows) == []


def test_a_window_values_a_share_of_the_fleet_at_little_more_cost(monkeypatch):
    flags, valued, group = {"vehicles": 2000, "policy": "bupu-plus"}, [], WindowProblem._group
    whole = simulate("grid", **flags)
    monkeypatch.setattr(review, "_CHAINS_AN_AREA", 200)
    monkeypatch.setattr(WindowProblem, "_group", lambda self, slots: valued.append(len(slots)) or group(self, slots))
    shared = simulate("grid", **flags)
    assert sum(valued) < 0.35 * 2000 * shared.windows and shared.unserved == 0
    assert shared.mean_cost < min(1.015 * whole.mean_cost, simulate("grid", vehicles=2000).mean_cost)


@pytest.mark.long
def test_giving_up_on_vehicles_that_will_stay_served_loses_next_to_no_standby(monkeypatch):
    flags = {"vehicles": 4000, "profile": "available", "until": 60}
    monkeypatch.setattr(review, "_CHAINS_AN_AREA", 2000)
    quick = simulate("grid", **flags)
    monkeypatch.setattr(standbys, "_lowest_prices", lambda problem: np.zeros(len(problem.services)))
    thorough = simulate("grid", **flags)
    assert quick.standby_starts == pytest.approx(thorough.standby_starts, rel=0.01) and quick.standby_starts > 1000
    assert quick.availability["realtime"] == pytest.approx(thorough.availability["realtime"], abs=0.0005)
