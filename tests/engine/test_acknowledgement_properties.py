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
from bupu_lab.run_engine import closed_windows
from bupu_producers.traces.step import Step
from bupu_schemas import Done, Tick
from tests.service.kafka.test_state_log import Topics
from tests.support.processes import ROOT
from tests.support.regions import random_events, random_region, town, transcript, with_starts

pytestmark = pytest.mark.long
CALM = 400
"""By then every backoff has passed."""


class Recording(Engine):
    def __init__(self, region):
        super().__init__(State(region), make_policy(region.control))
        self.records = []

    def feed(self, events, *, sent=None):
        self.records.append((events, sent))
        return super().feed(events, sent=sent)


def troubled_run(seed, policy, routing, until=CALM):
    limits = {"moves_in_flight": [None, 2][seed % 2], "moves_in_flight_per_datacenter": [None, None, 1][seed % 3]}
    settings = {"acknowledgements": True, "start_timeout": 8, "agent_timeout": 6, "period": 1} | limits
    region, draw = (
        with_starts(random_region(seed, policy=policy, routing=routing), seed, **settings),
        random.Random(seed),
    )
    events, names = random_events(seed, region, 250, vehicles=16), region.topology.names
    largest = max(zip(region.topology.capacity, names, strict=True))[1]
    rules = (
        Rule(spread=0.5, fail=0.1, hang=0.15, until=40),
        Rule(datacenter=draw.choice(names), fail=1, since=5, until=30),
        Rule(vehicle="3", fail=1, until=40),
    )
    script = AgentScript(starts=rules, outages=(Outage(datacenters=(largest,), since=10, until=35),))
    steps = [Step(time, list(alike), 0) for time, alike in groupby([*events, Tick(until)], lambda event: event.time)]
    engine = Recording(region)
    return region, engine, list(closed_windows(engine, steps, script=script))


@pytest.mark.parametrize("routing", ["path", "any"])
@pytest.mark.parametrize("policy", ["bupu", "bupu-plus", "cpvnf"])
def test_every_old_copy_is_stopped_the_limits_hold_and_all_ends_well(policy, routing):
    seen = Counter()
    for seed in range(10):
        region, engine, windows = troubled_run(seed, policy, routing)
        hosts, kept = {}, {}
        for window in windows:
            for command in window.commands:
                seen[command.reason] += 1
                assert hosts.get(command.chain) == (
                    None if command.type == "deploy" else command.source or command.datacenter
                )
                assert command.stop_on in (None, kept.get(command.chain)), seed
                if command.stop_on or kept.get(command.chain) == command.datacenter:
                    del kept[command.chain]
                if command.keep_source:
                    assert kept.setdefault(command.chain, command.source) == command.source, seed
                hosts[command.chain] = None if command.type == "release" else command.datacenter
                assert hosts[command.chain] or command.chain not in kept, seed
            agents = window.report.agents
            assert not {name for name, why in agents.troubled.items() if "down" in why} & set(hosts.values()), seed
            assert agents.optional_in_flight <= (region.control.moves_in_flight or 99), seed
            assert all(
                0 <= one.violation_seconds <= one.vehicle_seconds + 1e-9 for one in window.report.services.values()
            )
            seen.update(agents.outcomes)
        last = windows[-1].report
        assert (last.agents.down, last.agents.avoided, last.violation_seconds) == (0, 0, last.unserved), seed
        assert not kept or last.agents.in_flight, seed
        assert not any(chain.avoids for chain in engine.state.agents.failures.chains.values()), seed
    assert min(seen[name] for name in ("failed", "down", "ready", "timed-out", "retry")) > 3, seen


@pytest.mark.parametrize("seed", range(12))
def test_a_restart_after_any_commit_changes_no_command_or_report(seed):
    region, engine, expected = troubled_run(seed, ["bupu", "bupu-plus"][seed % 3 > 0], ["path", "any"][seed % 2], 90)
    topics, draw = Topics(), random.Random(seed)
    for events, sent in engine.records:
        topics.send(region, events, sent)
    while not topics.run(region, commits=draw.randint(1, 4)):
        pass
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


@pytest.mark.parametrize(("acknowledgements", "expected"), [(True, ["2 resize v a 17 ready"]), (False, [])])
def test_a_stored_flight_ends_with_its_answer_or_with_acknowledgements(acknowledgements, expected):
    topics, region = stored_flight(), town(acknowledgements=acknowledgements)
    topics.send(region, [Done(3, "1", "v", "a"), Tick(5)])
    topics.run(region)
    assert transcript(topics.windows) == expected
    assert (topics.windows[-1].report.violation_seconds, topics.windows[-1].report.overlap_cpu) == (0, 0)
