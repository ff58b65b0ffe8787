"""Shared instances and several services on random trees, with agents that fail."""

import random
from collections import Counter
from itertools import groupby

import pytest
from msgspec.structs import replace

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_lab.run_engine import with_agents
from bupu_lab.simulated_agents import SimulatedAgents
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, Handover, Tick
from bupu_schemas.scenario import Service
from tests.engine.test_acknowledgement_properties import replayed_with_restarts
from tests.engine.test_sites_properties import FAULTS, SLOW
from tests.service.kafka.test_state_log import Topics
from tests.support.regions import engine_for, random_events, random_region, windows_of, with_sites, with_starts
from tests.support.seats_referee import SeatsReferee


def with_seats(region, seed):
    draw = random.Random(seed)
    fixed = Service(name="map", target_delay_ms=draw.choice([4, 7, 50]), vcpus=draw.choice([0.4, 1]), compute_ms=2)
    shared = replace(fixed, seats=draw.choice([1, 2, 3, 1000]), priority=draw.choice([0, 0, 5, -5]))
    first, *rest = region.services
    return replace(region, services=(shared, replace(first, seats=draw.choice([None, None, 2])), *rest))


def with_lists(events, region, seed, *, changes):
    """Some arrivals name several services. With `changes`, some handovers become arrivals with other ones."""
    draw, names = random.Random(seed), [service.name for service in region.services]

    def listed(event):
        if isinstance(event, Arrive) or (changes and isinstance(event, Handover) and draw.random() < 0.2):
            some = tuple(draw.sample(names, draw.choice([1, 1, 2])))
            return Arrive(event.time, event.vehicle, event.poa, services=some)
        return event

    times = Counter((getattr(event, "vehicle", None), event.time) for event in events)
    return [
        event if isinstance(event, Handover) and times[event.vehicle, event.time] > 1 else listed(event)
        for event in events
    ]


def case(seed, policy, **settings):
    region = random_region(seed, policy=policy, routing=("path", "any")[seed % 2], period=1)
    region = with_starts(with_seats(with_sites(region, seed) if seed % 5 == 4 else region, seed), seed, **settings)
    return region, with_lists(random_events(seed, region, 200, vehicles=14), region, seed, changes=seed % 3 == 0)


class Told(Engine):
    def __init__(self, region, referee):
        super().__init__(State(region), make_policy(region.control))
        self.records, self.referee, self.told = [], referee, VehicleAnswers(self, {})

    def feed(self, events, *, sent, paced):
        self.records.append((events, sent))
        windows = list(super().feed(events, sent=sent, paced=paced))
        assert not any(window.report.policy_fault for window in windows)
        self.referee.follow(events, sent, windows, self.told.changes(sent))
        return windows


def answered_run(seed, policy):
    region, events = case(seed, policy, acknowledgements=True, endpoints=True, start_timeout=8, agent_timeout=6)
    script, until = (FAULTS, 200) if seed % 4 < 2 else (SLOW, 100)
    steps = [Step(time, list(alike), 0) for time, alike in groupby([*events, Tick(until)], lambda event: event.time)]
    engine = Told(region, SeatsReferee(region, agents := SimulatedAgents(region, script)))
    windows = list(with_agents(engine, steps, agents))
    engine.referee.check_the_end()
    for service in (service for service in region.services if service.seats and seed % 3):
        reported = sum(window.report.services[service.name].violation_seconds for window in windows)
        must, may = (engine.referee.violated[service.name, how] for how in ("must", "may"))
        assert must - 1e-4 <= reported <= must + may + 1e-4
    return region, engine, windows


def assert_alike(windows, expected):
    assert [list(window.commands) for window in windows] == [list(window.commands) for window in expected]
    for got, wanted in zip(windows, expected, strict=True):
        assert got.report.cost.total == pytest.approx(wanted.report.cost.total, abs=1e-6)
        assert replace(got.report, cost=wanted.report.cost) == wanted.report


def restarted_answered_run(seed, policy):
    region, engine, windows = answered_run(seed, policy)
    assert_alike(replayed_with_restarts(region, engine.records, seed).windows, windows)
    return engine.referee.seen


def restarted_timed_run(seed, policy):
    (region, events), topics, draw = case(seed, policy), Topics(), random.Random(seed)
    region = (
        replace(region, services=tuple(replace(s, start_seconds=0, violation_cost=0) for s in region.services))
        if seed % 4 == 0
        else region
    )
    events += map(Tick, range(int(events[-1].time) + 1, 80, 3))
    expected = windows_of(engine_for(region), events)
    assert not any(window.report.policy_fault for window in expected)
    for first in range(0, len(events), 9):
        topics.send(region, events[first : first + 9])
    while not topics.run(region, commits=draw.randint(1, 4)):
        pass
    assert_alike(topics.windows, expected)


@pytest.mark.parametrize(
    "policy", ["bupu", *(pytest.param(p, marks=pytest.mark.long) for p in ("bupu-plus", "first-fit", "cpvnf"))]
)
def test_no_instance_is_overfull_or_stopped_too_soon_and_the_report_is_what_vehicles_are_told(policy):
    seen = sum((answered_run(seed, policy)[1].referee.seen for seed in range(8)), Counter())
    assert all(seen[one] for one in ("full", ("deploy", "seats"), ("release", "seats"), ("release", "drain")))


@pytest.mark.parametrize("run", [restarted_timed_run, pytest.param(restarted_answered_run, marks=pytest.mark.long)])
def test_a_restart_after_any_commit_changes_no_seat(run):
    for seed in (0, 1, 3, 13, 26, 36):
        run(seed, "bupu-plus" if seed == 36 else "bupu")
