"""Forecasts: what a policy is shown, what is counted, and that nothing else changes."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from bupu_controller.engine.feed.dispatch import Refusal
from bupu_controller.engine.queries.explain import explain
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.placement.bupu import BUPU
from bupu_controller.service import pipeline
from bupu_schemas import Arrive, Forecast, Handover, Leave, Reset, Tick
from bupu_schemas.api import Expected
from tests.engine.feed.test_properties import closed
from tests.service.kafka.test_state_log import Topics
from tests.support.real_feeds import damaged
from tests.support.regions import (
    TOWN_LINKS,
    TOWN_SERVICES,
    engine_for,
    random_events,
    random_region,
    town,
    transcript,
    with_starts,
)

SERVICES = tuple(replace(service, violation_cost=5000) for service in TOWN_SERVICES)
seeds = st.integers(0, 2**32)


class Watching:
    """BUPU, which notes the forecasts that it is shown in each window."""

    def __init__(self):
        self.shown = {}

    def needs_every_window(self, services):
        return True

    def decide(self, problem):
        self.shown[problem.time] = problem.forecasts().tolist()
        return BUPU.decide(problem)


def at(time, poa, seconds, chance=1.0):
    return Forecast(time, "v", poa, seconds, chance)


def run(*events, **control):
    engine = engine_for(town(services=SERVICES, policy="bupu-plus", **control), policy := Watching())
    outcomes = list(engine.feed([Tick(0), Arrive(0, "v", "a", "far"), Arrive(0, "w", "c", "far"), *events]))
    names = engine.state.tree.poa_names
    shown = [(names[poa], due, chance) for _, due, chance, poa in policy.shown[max(policy.shown)]]
    return engine, shown, outcomes


@pytest.mark.parametrize(
    ("events", "shown", "counts"),
    [
        ([at(0, "c", 9), at(0, "b", 6, 0.5)], [("b", 6, 0.5), ("c", 9, 1)], {}),
        ([at(0, "b", 6), at(0, "b", 6)], [("b", 6, 1)], {"stale": 1}),
        ([at(0, "b", 6), at(0, "b", 6, 0.5)], [("b", 6, 0.5)], {}),
        ([at(0, "b", 6), at(1, "c", 6), at(0.5, "b", 6)], [("c", 7, 1)], {"stale": 1}),
        ([at(0, "b", due) for due in (*range(14, 5, -1), 20)], [("b", due, 1) for due in range(6, 14)], {"surplus": 2}),
        ([at(0, "b", 1), at(0, "c", 6), Handover(1, "v", "b"), at(0, "b", 1)], [("c", 6, 1)], {"stale": 1}),
        ([at(0, "b", 4), at(0, "c", 5), at(0, "b", 6), Handover(1, "v", "c")], [("b", 6, 1)], {"wrong": 1}),
        ([at(0, "b", 6), at(0, "a", 9), Handover(1, "v", "c")], [], {"wrong": 2}),
        ([at(1, "c", 6), Handover(1, "v", "b")], [("c", 7, 1)], {}),
        ([at(0, "a", 9), Arrive(1, "v", "a"), at(0, "b", 9)], [("a", 9, 1), ("b", 9, 1)], {}),
        ([Handover(1, "v", "b"), at(0.5, "b", 9)], [], {"stale": 1}),
        ([at(0, "a", 0.5), at(0, "b", 1.5), at(0, "c", 2)], [("c", 2, 1)], {"overdue": 1}),
        ([Tick(3), at(0, "b", 0.5)], [], {"stale": 1}),
        ([at(0, "b", 6), Leave(1, "v"), Arrive(2, "v", "a", "far"), at(0, "b", 6)], [], {"stale": 1}),
        ([at(0, "b", 6), Arrive(1, "v", "a", "near")], [], {}),
        ([at(0, "b", 6), Reset(), Arrive(0, "v", "a", "far")], [], {}),
        ([at(900, "b", 6), Handover(1, "w", "b"), at(2, "c", 6)], [("c", 8, 1)], {}),
    ],
)
def test_what_the_policy_is_shown_at_time_4(events, shown, counts):
    engine, found, outcomes = run(*events, Tick(4))
    repairs = engine.window.all_repairs
    assert found == shown and not any(isinstance(outcome, Refusal) for outcome in outcomes)
    assert {name.removeprefix("forecast-"): n for name, n in repairs.items() if "forecast" in name} == counts


def test_a_forecast_is_not_shown_before_it_was_made():
    engine = engine_for(town(services=SERVICES, policy="bupu-plus"), policy := Watching())
    closed(engine, [Arrive(0, "v", "a", "far"), at(5, "b", 1), Tick(7)])
    assert [time for time, shown in policy.shown.items() if shown] == [6, 7]


def test_a_forecast_neither_brings_a_vehicle_nor_keeps_one():
    events = [event for time in range(1, 6) for event in (Tick(time), at(time, "b", 9))]
    _, _, outcomes = run(at(0, "nowhere", 1), *events, idle_timeout=3, default_service="far")
    assert [o.event.code for o in outcomes if isinstance(o, Refusal)] == ["unknown-poa", *["unknown-vehicle"] * 2]
    assert [line.split()[1:3] for line in transcript(o for o in outcomes if not isinstance(o, Refusal))][2:] == [
        ["release", "v"],
        ["release", "w"],
    ]


def test_explain_shows_those_that_a_changed_scenario_still_has_a_poa_for():
    state = run(at(0, "b", 6), at(0, "c", 9, 0.3), Tick(1))[0].state
    stored = StoredState(SnapshotWriter(state, describe_scenario(state.region)).snapshot())
    links = {name: parent for name, parent in TOWN_LINKS.items() if name != "b"}
    smaller = restore(stored, town(services=SERVICES, links=links, policy="bupu-plus"))
    assert explain(smaller, "v").forecasts == [Expected("c", 9, 0.3, 0)] and not explain(smaller, "w").forecasts


def with_forecasts(seed, region, events):
    """Of any vehicle and PoA, and with any time."""
    draw, mixed, now = random.Random(seed), [], 0
    for event in events:
        now, vehicle = getattr(event, "time", None) or now, getattr(event, "vehicle", "0")
        mixed.append(event)
        time = now + draw.choice([0] * 12 + [-9000, -1, 1, 30, 1e6])
        for _ in range(draw.choice([0, 1, 1, 2, 10])):
            poa = draw.choice(region.topology.poa_names)
            mixed.append(Forecast(time, vehicle, poa, draw.choice([0, 1, 4, 60, 1e5]), draw.choice([1, 0.5])))
    return mixed


@settings(max_examples=12)
@given(seed=seeds)
@pytest.mark.long
def test_without_standbys_no_forecast_changes_a_command_or_a_report(seed):
    region = random_region(seed, idle_timeout=6, default_service="s0")
    events = [*damaged(seed, random_events(seed, region), wrong_clock=0.1), Tick(300)]

    def outcome(engine, events):
        windows = [*closed(engine, events), *(w for w in engine.time_out() if not isinstance(w, Refusal))]
        return [(list(window.commands), replace(window.report, repairs={})) for window in windows]

    engine = engine_for(region)
    assert outcome(engine, with_forecasts(seed, region, events)) == outcome(engine_for(region), events)
    assert engine.window.all_repairs["forecast-unused"]


@settings(max_examples=15)
@given(seed=seeds)
@pytest.mark.long
def test_a_restart_after_any_commit_changes_no_forecast(seed):
    region = with_starts(random_region(seed, idle_timeout=20, default_service="s0"), seed, policy="bupu-plus")
    events = [*with_forecasts(seed, region, damaged(seed, random_events(seed, region, 80))), Tick(90)]

    def outcome(commits):
        topics, policy = Topics(), Watching()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pipeline, "make_policy", lambda _: policy)
            for first in range(0, len(events), 25):
                topics.send(region, events[first : first + 25])
                while commits and not topics.run(region, commits):
                    pass
            topics.run(region)
        return policy.shown, [(list(w.commands), w.report.repairs) for w in topics.windows], topics.dead_letters

    whole = outcome(None)
    assert outcome(1) == whole and any(whole[0].values())


def test_a_forecast_outlasts_the_change_that_first_stored_it(monkeypatch):
    region, topics, policy = town(services=SERVICES, policy="bupu-plus"), Topics(), Watching()
    monkeypatch.setattr(pipeline, "make_policy", lambda _: policy)
    for events in ([Arrive(0, "v", "a", "far"), Tick(1), at(1, "b", 59), Tick(40)], [Tick(41)]):
        topics.send(region, events)
        topics.run(region)
    assert policy.shown[41] == [(0, 60, 1, region.topology.poa_names.index("b"))]
