"""With acknowledgements, no working copy is given up, and a copy holds its CPU until it has stopped."""

import pytest

from bupu_controller.engine.queries.datacenter import describe_datacenter
from bupu_controller.engine.queries.explain import explain
from bupu_lab import simulate
from bupu_schemas import Arrive, Done, Drain, Failed, Handover, Heartbeat, Leave, Tick, Traffic, Undrain
from tests.engine.test_acknowledgements import AGENTS, POLICIES, Loop
from tests.support.processes import ROOT

CASES = ROOT / "tests/fixtures/copies"


def case(scenario, name, **settings):
    return simulate(
        CASES / f"{scenario}.toml", trace=CASES / f"{name}.jsonl", agents=CASES / f"{name}.agents.toml", **settings
    )


def residents(loop, name):
    return [(one.vehicle, one.role, one.state) for one in describe_datacenter(loop.engine.state, name).chains]


def test_after_a_failed_optional_move_the_chain_stays_and_others_back_off():
    summary = case("failed_move", "failed_move", profile="available")
    assert (summary.violation_seconds, summary.unserved, summary.answers["failed"]) == (0, 0, 2)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_drain_waits_until_its_destination_works(policy):
    summary = case("pair", "drain", policy=policy)
    assert (summary.violation_seconds, summary.unserved, summary.answers["ready"]) == (0, 0, 2)


def test_a_first_copy_that_is_late_is_a_violation():
    summary = case("pair", "slow_start")
    assert (summary.violation_seconds, summary.first_service_seconds) == (50, {"far": 53})


def test_a_drain_shows_each_copy_until_it_has_stopped_and_says_why_it_waits():
    loop = Loop()
    loop.send(Heartbeat(stopped_to=0), Drain("west"), Drain("root"), Arrive(0, "v", "a", "far"), Tick(1))
    loop.answer(Done, "v")
    assert loop.send(Drain("a"), Tick(2)) == [] and residents(loop, "a") == [("v", "main", "ready")]
    assert "no other datacenter" in describe_datacenter(loop.engine.state, "a").drain_waits_because
    assert (loop.windows[-1].report.unserved, loop.agents.waiting) == (0, 1)
    loop.send(Undrain("west"), Tick(3))
    assert residents(loop, "a") == [("v", "old", "ready")]
    assert loop.answer(Failed, "v", cause="no disk") == ["migrate v west>a 17 failed"]
    assert "has failed on west (no disk)" in explain(loop.engine.state, "v").waits_because
    assert loop.wait(4) == ["migrate v a>west 17 drain"]
    loop.send(Heartbeat(AGENTS[2], stopped_to=0))
    assert loop.answer(Done, "v") == ["resize v west 17 ready"]
    assert residents(loop, "a") == [("v", "old", "stopping")]
    loop.send(Done(loop.last["v"].seq, "1", "v", "a"))
    assert residents(loop, "a") == []
    assert sum(window.report.violation_seconds for window in loop.windows) == 0


def test_a_stop_that_fails_keeps_its_room_even_with_an_agent_that_answers_few_stops():
    loop = Loop(leaf_cpu=34, max_augmentation=2).serve("xy", "edge")
    loop.send(Leave(1, "x"), Tick(2))
    assert residents(loop, "a") == [("y", "main", "ready")]
    loop.answer(Failed, "x", cause="busy")
    assert residents(loop, "a") == [("y", "main", "ready"), ("x", "main", "stopping")]
    assert loop.agents.troubled == {"a": "short of 17 units: 1 copies do not stop there (busy)"}
    assert loop.start("n", 2, "edge") == [] and loop.windows[-1].report.unserved == 1
    assert loop.answer(Done, "x") + loop.send(Tick(4)) == ["deploy n a 17 retry"] and not loop.agents.failing_stops


def test_a_stop_holds_its_room_until_its_answer_or_a_heartbeat_and_can_time_out():
    loop = Loop(leaf_cpu=17, max_augmentation=1, start_timeout=10)
    loop.start("x", service="edge")
    loop.answer(Done, "x")

    def beat(seconds, stopped_to):
        for _ in range(seconds // 2):
            loop.now += 2
            lines = loop.send(Heartbeat(None, loop.engine.state.tally.seq, stopped_to=stopped_to))
        return lines

    beat(2, 1)
    assert loop.send(Leave(1, "x"), Arrive(1, "n", "a", "edge"), Tick(2)) == ["release x a 17 departure"]
    assert beat(8, 1) == [] and (loop.agents.stopping_cpu, loop.agents.failing_stops) == (17, 0)
    assert beat(4, 1) == [] and loop.agents.failing_stops == 1
    assert beat(2, 2) == ["deploy n a 17 retry"] and not loop.agents.stopping


def test_a_failed_resize_leaves_the_chain_running_unless_it_misses_its_target():
    loop = Loop().serve("v")
    assert loop.send(Traffic(1, "v", 0.5), Tick(2)) == ["resize v root 10 traffic"]
    smaller = loop.last["v"]
    assert loop.answer(Failed, "v") == ["resize v root 17 failed"] and loop.answer(Failed, "v") == []
    assert loop.send(Failed(smaller.seq, "1", "v", "root"), Handover(2, "v", "b"), Tick(3)) + loop.wait(50) == []
    assert sum(window.report.violation_seconds for window in loop.windows) == 0
    assert loop.wait(12) == ["resize v root 10 retry"] and loop.answer(Done, "v") == []
    assert loop.send(Traffic(3, "v", 1), Tick(4)) == ["resize v root 17 traffic"]
    assert loop.answer(Failed, "v") == ["migrate v root>west 17 failed"] and loop.last["v"].keep_source


def test_a_copy_that_dies_after_a_resize_is_not_taken_for_a_failed_resize():
    loop = Loop().serve("v")
    loop.send(Traffic(1, "v", 0.5), Tick(2))
    assert loop.answer(Failed, "v", died=True) == ["migrate v root>west 10 failed"] and not loop.last["v"].keep_source


def test_a_return_to_an_old_copy_that_had_just_stopped_is_a_start():
    loop = Loop().serve("v", "edge")
    loop.send(Handover(1, "v", "b"), Tick(2))
    away = loop.last["v"]
    assert loop.send(Handover(2, "v", "a"), Tick(3)) == ["migrate v b>a 17 handover"] and not loop.agents.in_flight
    loop.send(Done(away.seq, "1", "v", "a"))
    assert loop.agents.in_flight == 1 and loop.answer(Done, "v") == [] and not loop.agents.in_flight


def test_a_datacenter_that_no_heartbeat_names_is_down_unless_most_are_so():
    loop = Loop()
    loop.start("v")
    loop.answer(Done, "v")
    assert loop.wait(60, AGENTS[1:2]) == [] and loop.agents.most_silent
    assert loop.wait(18, AGENTS[1:]) == [] and loop.wait(4, AGENTS[1:]) == ["migrate v root>west 17 down"]
    assert loop.agents.troubled == {"root": "down: no agent has sent a heartbeat for it"}


def test_the_agent_of_a_drained_datacenter_may_stop_unnoticed():
    loop = Loop().serve("v", "edge")
    loop.send(Drain("root"), Tick(2))
    loop.wait(60, AGENTS[1:])
    assert (loop.agents.down, loop.agents.silent_agents, loop.agents.troubled) == (0, 0, {})
    loop.send(Undrain("root"), Tick(3))
    assert (loop.agents.down, loop.agents.silent_agents) == (1, 1)


@pytest.mark.parametrize("policy", POLICIES)
def test_with_a_limit_on_starts_those_in_violation_go_first(policy):
    loop = Loop(policy, starts_in_flight=1)
    for time, (vehicle, service) in enumerate((("drained", "far"), ("moved", "edge"))):
        loop.start([vehicle], time, service)
        loop.answer(Done, vehicle)
    lines = loop.send(Drain("root"), Arrive(2, "new", "a", "far"), Handover(2, "moved", "b"), Tick(3))
    assert lines == ["migrate moved a>b 17 handover"] and loop.agents.queued == 2
    assert "the limit" in explain(loop.engine.state, "new").waits_because and not loop.windows[-1].report.shortages
    assert loop.answer(Done, "moved")[-1] == "deploy new west 17 retry"
    assert loop.answer(Done, "new") == ["migrate drained root>west 17 drain"]
