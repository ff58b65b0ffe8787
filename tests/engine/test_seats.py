"""Shared instances, several services and rollouts, case by case."""

import json
from collections import Counter
from itertools import groupby

import pytest
from msgspec.structs import replace

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.explain import explain
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.placement.registry import make_policy
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_lab import simulate
from bupu_lab.agent_script import AgentScript, Rule
from bupu_lab.run_engine import with_agents
from bupu_lab.simulated_agents import SimulatedAgents
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, Drain, Failed, Handover, Leave, Tick
from bupu_schemas.scenario import Service
from tests.engine.test_properties import POLICIES
from tests.service.kafka.test_state_log import Topics
from tests.support import stored_seats
from tests.support.processes import ROOT
from tests.support.regions import engine_for, town, transcript, windows_of
from tests.support.seats_referee import count_seats

MAP = Service(name="map", target_delay_ms=6, vcpus=1, compute_ms=2, seats=3, start_seconds=2)
"""From a leaf or its parent."""
OWN = Service(name="own", target_delay_ms=6, vcpus=1, compute_ms=2, start_seconds=2)
TRIAL = {"name": "map", "target_delay_ms": 10, "vcpus": 4, "compute_ms": 2, "seats": 25}


def crowd(time, count, poa="a", service="map", first=0):
    return [Arrive(time, str(number), poa, service) for number in range(first, first + count)]


def violation_seconds(windows):
    return sum(window.report.violation_seconds for window in windows)


class Town:
    """With agents that start everything but revision `broken`, and with the answers that vehicles get."""

    is_waiting = False

    def __init__(self, *services, **control):
        self.region = town(100, services, acknowledgements=True, endpoints=True, **control)
        self.engine, self.agents = engine_for(self.region), Picky(self.region, AgentScript(starts=(Rule(),)))
        self.told, self.windows, self.answers, self.now = VehicleAnswers(self.engine, {}), [], [], 0
        self.state = self.engine.state

    def feed(self, events, **options):
        windows = list(self.engine.feed(events, **options))
        self.answers += self.told.changes(options["sent"]).values()
        return windows

    def run(self, *events, until):
        """Returns the commands meanwhile."""
        events = Tick(self.now), *events, Tick(until)
        steps = [Step(time, list(alike), 0) for time, alike in groupby(events, lambda event: getattr(event, "time", 0))]
        windows, self.now = list(with_agents(self, steps, self.agents)), until
        self.windows += windows
        return [command for window in windows for command in window.commands]

    def change(self, *services):
        stored = StoredState(SnapshotWriter(self.state, describe_scenario(self.region)).snapshot())
        self.region = replace(self.region, services=services)
        self.engine = Engine(restore(stored, self.region), make_policy(self.region.control))
        self.state, self.told = self.engine.state, VehicleAnswers(self.engine, self.told.records)
        self.engine.window.check_all_chains = True

    def running(self, field):
        return Counter(getattr(copy.start, field) for copy in self.agents.copies.values())


class Picky(SimulatedAgents):
    def restart_at(self, time):
        if not self._seq:
            super().restart_at(time)

    def _luck(self, rules, command, *more):
        return (command.revision == "broken", *super()._luck(rules, command, *more)[1:])


@pytest.mark.parametrize("policy", POLICIES)
def test_a_move_to_a_free_seat_waits_for_nothing_and_counts_as_a_migration(policy):
    engine = engine_for(town(100, (MAP,), policy=policy))
    first = windows_of(engine, [*crowd(0, 1), *crowd(0, 1, "c", first=1), Tick(5)])
    assert sorted(transcript(first)) == ["0 deploy map-3 west 10 seats", "0 deploy map-4 east 10 seats"]
    assert {command.seats for command in first[0].commands} == {3}
    (window,) = windows_of(engine, [Handover(5.5, "0", "c"), Tick(6)])
    assert (window.report.violation_seconds, window.report.migrations, window.report.cost.migration) == (0, 1, 600)
    assert window.report.violations == 0
    assert (explain(engine.state, "0").seat.instance, explain(engine.state, "map-4").seat.taken) == ("map-4", 2)
    assert not any(command.type == "migrate" for command in window.commands)


def test_a_vehicle_that_finds_no_seat_is_in_violation_until_an_instance_is_ready():
    windows = windows_of(engine_for(town(100, (MAP,))), [*crowd(0, 1), Handover(5.5, "0", "c"), Tick(20)])
    assert violation_seconds(windows) == 0.5 + 2


def test_a_drained_instance_is_emptied_before_it_stops():
    city = Town(MAP)
    city.run(*crowd(0, 2), *crowd(0, 2, "b", first=2), until=10)
    commands = city.run(Drain("west", 10), until=30)
    assert violation_seconds(city.windows) == 0 and set(city.running("datacenter")) == {"a", "b"}
    assert all(answer.meets_target for answer in city.answers if answer.previous)
    assert {(c.type, c.reason) for c in commands if c.datacenter == "west"} == {("release", "drain")}


def test_when_an_instance_dies_its_vehicles_take_free_seats_at_once():
    city = Town(MAP)
    deploys = city.run(*crowd(0, 3), until=10)
    before = city.told.records["0"]
    (dead,) = (command for command in deploys if command.chain == before.chain)
    city.feed([Failed(dead.seq, dead.chain, dead.vehicle, dead.datacenter, died=True)], sent=10.3, paced=True)
    after = city.told.records["0"]
    assert after.meets_target and after.chain != before.chain and after.previous == before.endpoint


@pytest.mark.parametrize(("priorities", "served"), [((1, 0), "map"), ((0, 1), "own")])
def test_instances_and_chains_give_way_to_each_other_by_priority(priorities, served):
    services = [
        replace(one, priority=rank, target_delay_ms=2) for one, rank in zip((MAP, OWN), priorities, strict=True)
    ]
    engine, other = engine_for(town(10, tuple(services))), ({"map", "own"} - {served}).pop()
    report = windows_of(engine, [*crowd(0, 1, service=other), *crowd(5, 1, service=served, first=1), Tick(12)])[
        -1
    ].report
    assert (report.services[served].unserved, report.services[other].unserved) == (0, 1)
    assert [(one.datacenter, one.priority) for one in report.shortages] == [("a", 1)]


def test_a_crowd_is_seated_after_one_start_and_an_empty_city_runs_nothing():
    engine = engine_for(town(2000, (MAP,)))
    windows = windows_of(engine, [*crowd(0, 1), *crowd(50, 300, first=1), Tick(60)])
    assert violation_seconds(windows) == 0 and 101 <= windows[-1].report.services["map"].seats.instances <= 105
    windows = windows_of(engine, [*(Leave(60, str(number)) for number in range(301)), Tick(600)])
    assert windows[-1].report.services["map"].seats.instances == 0


def test_one_event_moves_all_services_and_each_has_its_own_answer():
    city = Town(MAP, OWN)
    city.run(Arrive(0, "v", "a", services=("own", "map")), Handover(5, "v", "c"), until=15)
    record = city.told.records["v"]
    assert [(one.service, one.datacenter) for one in (record, *record.others)] == [("map", "east"), ("own", "east")]
    assert all(one.previous for one in (record, *record.others))
    city.run(Leave(15, "v"), until=17)
    assert city.told.records == {} and "own" not in city.running("service")


@pytest.mark.parametrize("new", [replace(OWN, name="new"), replace(MAP, name="new")], ids=["own", "shared"])
def test_a_change_of_service_leaves_no_gap(new):
    city = Town(OWN, new)
    city.run(Arrive(0, "v", "a", "own"), until=5)
    old, city.answers = city.told.records["v"].endpoint, []
    commands = city.run(Arrive(5, "v", "a", "new"), until=15)
    assert all(answer.endpoint for answer in city.answers) and city.answers[-1].previous == old
    assert [(c.window, c.type) for c in commands if c.service == "own"] == [(8, "release")]  # ready at 8, and a linger


def test_a_vehicle_that_keeps_changing_back_is_served():
    flips = [Arrive(second + lag, "v", "a", name) for second in range(9) for lag, name in ((0, "other"), (0.01, "own"))]
    windows = windows_of(engine_for(town(100, (OWN, replace(OWN, name="other")))), [*flips, Tick(9)])
    assert transcript(windows) == ["0 deploy v west 10 arrival"]
    assert sum(window.report.services["own"].vehicle_seconds for window in windows) == pytest.approx(6)


@pytest.mark.parametrize("service", [OWN, MAP], ids=["own", "shared"])
def test_a_rollout_replaces_a_few_at_a_time_and_leaves_no_gap(service):
    city = Town(replace(service, revision="1"))
    city.run(*crowd(0, 9, service=service.name), until=10)
    copies, city.answers = city.running("revision")["1"], []
    city.change(replace(service, revision="2"))
    commands = city.run(until=70)
    assert set(city.running("revision")) == {"2"} and violation_seconds(city.windows) == 0
    assert all(answer.meets_target and answer.previous for answer in city.answers) and len(city.answers) >= 9
    assert max(Counter(c.window for c in commands if c.reason == "revision" and c.type == "deploy").values()) == 1
    assert sum(c.type == "release" and c.revision == "1" for c in commands) == copies
    assert {window.report.chains for window in city.windows} == {9}
    assert city.windows[-1].report.services[service.name].rollout is None


@pytest.mark.parametrize("service", [OWN, MAP], ids=["own", "shared"])
def test_a_revision_that_cannot_start_halts_and_newcomers_get_the_old_one(service):
    city = Town(replace(service, revision="1"))
    city.run(*crowd(0, 6, service=service.name), until=10)
    city.change(replace(service, revision="broken"))
    commands = city.run(*crowd(40, 3, "c", service.name, first=6), until=100)
    assert sum(c.type == "deploy" and c.revision == "broken" for c in commands) == 3
    assert set(city.running("revision")) == {"1"} and violation_seconds(city.windows) == 0
    report = city.windows[-1].report
    assert "do not start" in report.services[service.name].rollout.halted and report.agents.avoided == 0
    city.change(replace(service, revision="2"))
    city.run(until=170)
    assert set(city.running("revision")) == {"2"}


@pytest.mark.parametrize(("before", "after"), [(None, 3), (3, None), (3, 2)])
def test_a_service_can_get_other_seats_while_it_runs(before, after):
    city = Town(replace(MAP, seats=before))
    city.run(*crowd(0, 5), until=10)
    city.answers = []
    city.change(replace(MAP, seats=after))
    city.run(until=60)
    assert set(city.running("seats")) == {after} and violation_seconds(city.windows) == 0
    assert all(answer.meets_target for answer in city.answers)


def test_a_stored_state_opens_with_its_seats_and_finishes_its_rollouts():
    topics, region = Topics(), stored_seats.region("2")
    stored = json.loads((ROOT / "tests/fixtures/state-v4-seats.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored["state"].items()}
    for events in (*[[]] * stored["records"], [Tick(40)]):
        topics.send(region, events)
    topics.run(region)
    first, last = topics.windows[0].report.services.values(), topics.windows[-1].report.services.values()
    assert all(one.rollout.revision == "2" for one in first) and not any(one.rollout for one in last)
    assert [(one.chains, one.violation_seconds) for one in last] == [(3, 0), (3, 0)]
    assert explain(topics.engine.state, "x").seat.taken == 2


def counted(scenario, **flags):
    run = simulate(scenario, tables=True, profile="available", **flags)
    setup = load_scenario(scenario, profile="available", **flags)
    found = count_seats(setup.region, open_trace(setup), run.commands.to_pylist(), run.intervals.to_pylist())
    assert found[0] == pytest.approx(run.violation_seconds, abs=0.01 * run.violation_seconds + 1e-6)
    assert found[2] == run.instance_starts and found[1] == pytest.approx(run.mean_instances, rel=0.02)
    return run


@pytest.mark.long
@pytest.mark.parametrize("seats", [1, 4, 25, 1000])
def test_any_number_of_seats(seats):
    city = {"topology": {"kind": "grid", "vehicles": 300, "seconds": 120}, "services": [TRIAL | {"seats": seats}]}
    on_paths, with_detours = (counted(city, routing=routing, leaf_cpu=1000) for routing in ("path", "any"))
    assert on_paths.availability["map"] > 0.995 and with_detours.mean_cost <= on_paths.mean_cost


@pytest.mark.long
@pytest.mark.parametrize(("city", "instances", "starts"), [("luxembourg", 180, 300), ("monaco", 370, 150)])
def test_four_nines_in_the_real_cities(real_data, city, instances, starts):
    setup = load_scenario(city)
    tree = {"kind": "cells", "cells": setup.path(setup.scenario.topology.cells)}
    scenario = {"topology": tree, "trace": setup.path(setup.scenario.trace), "services": [TRIAL]}
    run = counted(scenario, routing="path", leaf_cpu=setup.scenario.levels.leaf_cpu)
    assert run.availability["map"] >= 0.9999 and run.mean_instances <= instances and run.instance_starts <= starts
