"""Resources and priorities on random trees: with instant starts, with timed ones, and with agents that fail."""

from collections import Counter
from itertools import groupby

import pytest
from msgspec.structs import replace

from bupu_lab.agent_script import AgentScript, Outage, Rule
from bupu_lab.run_engine import with_agents
from bupu_lab.simulated_agents import SimulatedAgents
from bupu_producers.traces.step import Step
from bupu_schemas import Tick
from tests.engine.test_acknowledgement_properties import Refereed, replayed_with_restarts
from tests.engine.test_properties import POLICIES
from tests.support.referee import Referee
from tests.support.regions import engine_for, random_events, random_region, windows_of, with_sites, with_starts
from tests.support.sites_referee import SitesReferee

FAULTS = AgentScript(
    starts=(Rule(spread=0.5, fail=0.1, hang=0.05, until=30),),
    stops=(Rule(seconds=0.7, spread=1, fail=0.1, until=30),),
    resizes=(Rule(fail=0.3, until=30),),
)
SLOW = AgentScript(stops=(Rule(seconds=0.7),))


def instant_run(seed, policy):
    region = with_sites(random_region(seed, policy=policy), seed)
    windows = windows_of(engine_for(region), events := random_events(seed, region))
    Referee(region).follow(events, windows)
    return SitesReferee(region, grace=0).follow_run(events, windows)


def timed_run(seed, policy):
    region = with_sites(random_region(seed, policy=policy, routing=("path", "any")[seed % 2]), seed, slow_links=True)
    region = with_starts(region, seed)
    windows = windows_of(engine_for(region), events := random_events(seed, region, 200))
    return SitesReferee(region, grace=9).follow_run(events, windows)


def answered_run(seed, policy):
    settings = {"acknowledgements": True, "start_timeout": 8, "agent_timeout": 6, "period": 1}
    settings |= {"routing": ("path", "any")[seed % 2], "linger": (0, 0, 2)[seed % 3]}
    region = with_starts(with_sites(random_region(seed, policy=policy), seed, slow_links=True), seed, **settings)
    script, calm_from, until = (FAULTS, 120, 140) if seed % 4 < 2 else (SLOW, 0, 90)
    if seed % 4 == 1:
        script = replace(script, outages=(Outage(datacenters=(region.topology.names[-1],), since=10, until=25),))
    events, agents = [*random_events(seed, region, 200, vehicles=16), Tick(until)], SimulatedAgents(region, script)
    steps = [Step(time, list(alike), 0) for time, alike in groupby(events, lambda event: event.time)]
    engine = Refereed(region, SitesReferee(region, 12, agents, calm_from))
    return region, engine, list(with_agents(engine, steps, agents))


def has_seen(seen, *more):
    expected = "full", "unserved beside lower priorities", ("release", "unserved"), ("migrate", "drain"), *more
    return [one for one in expected if not seen[one]] == []


@pytest.mark.parametrize("policy", POLICIES)
def test_with_instant_starts_every_window_keeps_every_rule(policy):
    assert has_seen(sum((instant_run(seed, policy) for seed in range(15)), Counter()), ("migrate", "make-room"))


@pytest.mark.long
@pytest.mark.parametrize("policy", POLICIES)
def test_old_copies_and_standbys_hold_their_resources_too(policy):
    seen = sum((timed_run(seed, policy) for seed in range(20)), Counter())
    assert has_seen(seen, "beside old or stopping copies", *[("deploy", "standby")] * (policy == "bupu-plus"))


@pytest.mark.long
@pytest.mark.parametrize("policy", ["bupu", "bupu-plus"])
def test_agents_that_fail_never_run_too_much_and_a_restart_changes_no_command(policy):
    seen = Counter()
    for seed in (*range(6), 41):
        region, engine, windows = answered_run(seed, policy)
        again, seen = replayed_with_restarts(region, engine.records, seed).windows, seen + engine.referee.seen
        assert [list(window.commands) for window in again] == [list(window.commands) for window in windows], seed
    assert has_seen(seen, "beside old or stopping copies", ("migrate", "failed"))
