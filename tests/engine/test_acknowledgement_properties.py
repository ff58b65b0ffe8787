"""Simulated agents that are slow, fail, hang and fall silent, on random trees."""

import json
import random
from collections import Counter
from itertools import groupby

import pytest
from msgspec.structs import replace

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_lab.agent_script import AgentScript, Outage, Rule
from bupu_lab.run_engine import with_agents
from bupu_lab.simulated_agents import SimulatedAgents
from bupu_producers.traces.step import Step
from bupu_schemas import Done, Handover, Tick
from tests.service.kafka.test_state_log import Topics
from tests.support import stored_flights
from tests.support.acknowledgement_referee import AcknowledgementReferee
from tests.support.processes import ROOT
from tests.support.regions import random_events, random_region, town, transcript, with_starts

CALM = 160
"""By then every backoff has passed."""


class Refereed(Engine):
    def __init__(self, region, referee):
        super().__init__(State(region), make_policy(region.control))
        self.records, self.referee = [], referee

    def feed(self, events, *, sent, paced):
        self.records.append((events, sent))
        windows = list(super().feed(events, sent=sent, paced=paced))
        assert not any(window.report.policy_fault for window in windows)
        self.referee.follow(events, sent, windows)
        return windows


def troubled_run(seed, policy, routing, until=CALM, engine_type=Refereed, **more):
    limits = {
        "moves_in_flight": [None, 2][seed % 2],
        "moves_in_flight_per_datacenter": [None, None, 1][seed % 3],
        "starts_in_flight": [None, None, None, 1, 4][seed % 5],
    }
    settings = {"acknowledgements": True, "start_timeout": 8, "agent_timeout": 6, "period": 1} | limits | more
    region = with_starts(random_region(seed, policy=policy, routing=routing), seed, **settings)
    events, names = random_events(seed, region, 250, vehicles=16), region.topology.names
    largest = max(zip(region.topology.capacity, names, strict=True))[1]
    script = AgentScript(
        starts=(
            Rule(spread=0.5, fail=0.1, hang=0.1, until=40),
            Rule(datacenter=random.Random(seed).choice(names), fail=1, since=5, until=30),
            Rule(vehicle="3", fail=1, until=40),
        ),
        stops=(Rule(seconds=0.7, spread=1, fail=0.1, hang=0.02, until=40),),
        resizes=(Rule(fail=0.3, until=40),),
        outages=(Outage(datacenters=(largest,), since=10, until=35),) * (seed % 4 == 1),
    )
    steps = [Step(time, list(alike), 0) for time, alike in groupby([*events, Tick(until)], lambda event: event.time)]
    agents = SimulatedAgents(region, script)
    engine = engine_type(region, AcknowledgementReferee(region, agents, script.outages))
    return region, engine, list(with_agents(engine, steps, agents))


@pytest.mark.parametrize("routing", ["path", pytest.param("any", marks=pytest.mark.long)])
@pytest.mark.parametrize("policy", ["bupu", *(pytest.param(p, marks=pytest.mark.long) for p in ("bupu-plus", "cpvnf"))])
def test_the_referee_finds_no_fault_and_all_ends_well(policy, routing):
    seen = Counter()
    for seed in range(10):
        _, engine, windows = troubled_run(seed, policy, routing)
        engine.referee.check_the_end()
        last, seen = windows[-1].report, seen + engine.referee.seen
        assert (last.agents.down, last.agents.avoided, last.agents.stopping, last.agents.in_flight) == (0, 0, 0, 0)
        assert last.violation_seconds == last.unserved, seed
    rare = (
        "down",
        "timed-out",
        "returns",
        "waiting",
        "queued",
        "crowded",
        "stop-failed",
        "resize-failed",
        "exact overloads",
    )
    assert min(seen[name] for name in (*rare, "starts beside stopping copies", "windows with exact violations")), seen


def replayed_with_restarts(region, records, seed):
    topics, draw = Topics(), random.Random(seed)
    for events, sent in records:
        topics.send(region, events, sent)
    while not topics.run(region, commits=draw.randint(1, 4)):
        pass
    return topics


@pytest.mark.parametrize("seed", range(12))
def test_a_restart_after_any_commit_changes_no_command_or_report(seed):
    region, engine, expected = troubled_run(seed, ["bupu", "bupu-plus"][seed % 3 > 0], ["path", "any"][seed % 2], 90)
    topics = replayed_with_restarts(region, engine.records, seed)
    assert [list(window.commands) for window in topics.windows] == [list(window.commands) for window in expected]
    for got, wanted in zip(topics.windows, expected, strict=True):
        assert replace(got.report, cost=wanted.report.cost) == wanted.report


def stored_flight():
    """Vehicle v's chain 1 left the drained root at seq 2, failed on west, and is in flight to a by seq 3."""
    topics, stored = Topics(), json.loads((ROOT / "tests/fixtures/state-v2-acknowledgements.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored.items()}
    for _ in range(4):
        topics.send(town(), [])
    return topics


@pytest.mark.parametrize("acknowledgements", [True, False])
def test_a_stored_flight_ends_with_its_answer_or_with_acknowledgements(acknowledgements):
    topics, region = stored_flight(), town(acknowledgements=acknowledgements)
    topics.send(region, [Done(3, "1", "v", "a"), Tick(5)])
    topics.run(region)
    assert transcript(topics.windows) == ["2 resize v a 17 ready"]
    assert (topics.windows[-1].report.violation_seconds, topics.windows[-1].report.overlap_cpu) == (0, 0)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_state_opens_with_its_starts_in_flight_and_its_standbys(version):
    topics, region = Topics(), stored_flights.region()
    stored = json.loads((ROOT / f"tests/fixtures/state-v{version}-flights.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored["state"].items()}
    for _ in range(stored["records"]):
        topics.send(region, [])
    topics.send(region, [Tick(60)], 60)
    topics.send(region, [*(Done(*flight) for flight in stored["flights"]), Handover(60, "v", "a"), Tick(61)], 60)
    topics.run(region)
    first, *_, last = (window.report for window in topics.windows)
    assert (first.agents.in_flight, first.standbys, first.overlap_cpu, last.agents.in_flight) == (2, 1, 17, 0)
    commands = [command for window in topics.windows for command in window.commands]
    assert [(c.vehicle, c.stop_on, c.successor_datacenter) for c in commands if c.reason != "standby"] == [
        ("m", "root", None),
        ("v", None, "west"),
    ]
    assert sum(window.report.violation_seconds for window in topics.windows) == 0
