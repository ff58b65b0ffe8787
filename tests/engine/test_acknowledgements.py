"""Agents' answers and heartbeats, as transcripts. Real time is counted from 1000."""

import random
from collections import Counter

import pytest
from msgspec.structs import replace

from bupu_controller.engine.agents.report import describe_agents
from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.engine.queries.explain import explain
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.placement import Decision
from bupu_schemas import Arrive, Done, Drain, Failed, Handover, Heartbeat, Leave, Tick
from tests.support.regions import engine_for, town, transcript

POLICIES = "bupu", "bupu-plus", "first-fit", "cpvnf"
AGENTS = ("root",), ("west",), ("a", "b", "c", "east")


class Loop:
    def __init__(self, policy=None, leaf_cpu=60, **control):
        named = {"policy": policy} if isinstance(policy, str) else {}
        self.engine = engine_for(town(leaf_cpu, acknowledgements=True, **named, **control), None if named else policy)
        self.now, self.windows, self.last = 1000, [], {}

    def send(self, *events, skew=0):
        """Returns the new commands as a transcript."""
        windows = list(self.engine.feed(events, sent=self.now + skew))
        assert all(isinstance(w, ClosedWindow) and w.report.policy_fault is None for w in windows), windows
        self.windows += windows
        self.last |= {command.vehicle: command for window in windows for command in window.commands}
        return [line.partition(" ")[2] for line in transcript(windows)]

    def answer(self, kind, *vehicles, **more):
        commands = [self.last[vehicle] for vehicle in vehicles]
        return self.send(*(kind(c.seq, c.chain, c.vehicle, c.datacenter, **more) for c in commands))

    def wait(self, seconds, agents=AGENTS):
        lines = []
        for _ in range(seconds // 2):
            self.now += 2
            for number, names in enumerate(agents):
                lines += self.send(
                    Heartbeat(names, self.engine.state.tally.seq), skew=3600 * AGENTS.index(names) - number
                )
        return lines

    def start(self, vehicles, time=0, service="far"):
        return self.send(*(Arrive(time, vehicle, "a", service) for vehicle in vehicles), Tick(time + 1))

    def serve(self, vehicles, service="far"):
        self.start(vehicles, service=service)
        self.answer(Done, *vehicles)
        self.wait(2)
        return self

    @property
    def agents(self):
        state = self.engine.state
        return describe_agents(state.copies, state.ledger, state.agents)


@pytest.mark.parametrize("routing", ["path", "any"])
@pytest.mark.parametrize("policy", POLICIES)
def test_failed_chains_go_elsewhere_at_once_and_the_feeds_clock_stays(policy, routing):
    loop = Loop(policy, routing=routing)
    loop.start("wxyz")
    assert {command.datacenter for command in loop.last.values()} == {"root"} and loop.agents.in_flight == 4
    assert sorted(loop.answer(Failed, *"wxyz")) == [f"migrate {v} root>west 17 failed" for v in "wxyz"]
    assert (loop.engine.state.clock.start, loop.windows[-1].report.seconds, loop.agents.avoided) == (1, 0, 1)
    assert loop.answer(Done, *"wxyz") == [] and loop.agents.in_flight == 0
    assert loop.start("n", 1) == ["deploy n west 17 arrival"] and loop.windows[-1].report.late_events == 0


def test_a_failing_datacenter_is_tried_again_after_a_wait_that_doubles():
    loop, tried = Loop(leaf_cpu=600), []
    loop.start("xyz")
    loop.answer(Failed, *"xyz")
    for second in range(1, 40):
        loop.wait(2)
        if loop.start([vehicle := str(second)], second) == [f"deploy {vehicle} root 17 arrival"]:
            tried.append(2 * second)
            loop.answer(Failed if len(tried) < 3 else Done, vehicle)
    assert tried[:5] == [12, 32, 72, 74, 76]


def test_chains_that_fail_everywhere_condemn_no_datacenter_and_are_tried_again():
    loop = Loop()
    loop.start("xyz")
    assert [loop.answer(Failed, *"xyz")[0].split()[2] for _ in range(3)] == ["root>west", "west>a", "a"]
    assert (loop.agents.avoided, loop.agents.failing_chains, loop.windows[-1].report.shortages) == (0, 3, [])
    assert loop.start("g", 1) == ["deploy g root 17 arrival"] and loop.windows[-1].report.violation_seconds == 3
    assert explain(loop.engine.state, "x").failed_on == ["root", "west", "a"]
    assert loop.wait(8) == [] and len(loop.wait(2)) == 3


def test_repeated_late_and_unknown_answers_change_nothing():
    loop = Loop()
    loop.start("v", service="edge")
    first = loop.last["v"]
    for time, poa in ((1, "b"), (2, "a")):
        loop.send(Handover(time, "v", poa), Tick(time + 1))
    good = Done(3, "1", "v", "a")
    wrong = [{"seq": first.seq}, {"seq": 4}, {"chain": "2"}, {"chain": "²x"}, {"vehicle": "w"}, {"datacenter": "mars"}]
    for change in wrong:
        answer = replace(good, **change)
        assert loop.send(answer, Failed(answer.seq, answer.chain, answer.vehicle, answer.datacenter)) == []
    assert loop.agents.in_flight == 1 and loop.send(good, good) == [] and loop.send(Failed(1, "1", "v", "a")) == []
    assert loop.agents.outcomes == {"no-effect": 14, "ready": 1} and loop.engine.state.clock.start == 3


def test_a_start_times_out_but_not_while_it_is_unread_or_earlier_ones_are_answered():
    loop = Loop(start_timeout=30)
    loop.start("xy")
    earlier, later = sorted("xy", key=lambda vehicle: loop.last[vehicle].seq)
    for _ in range(50):  # as when the controller catches up on a backlog
        loop.now += 2
        assert loop.send(Heartbeat(AGENTS[0], 0)) == []
    assert loop.wait(26) == [] and loop.answer(Done, earlier) == [] and loop.wait(28) == []
    assert loop.wait(6) == [f"migrate {later} root>west 17 failed"]


def test_a_copy_that_keeps_restarting_holds_up_no_timeout():
    loop, lines = Loop(start_timeout=30).serve("x"), []
    loop.start("y", 1)
    for _ in range(4):
        lines += loop.answer(Failed, "x", restarting=True) + loop.answer(Done, "x") + loop.wait(10)
    assert lines == ["migrate y root>west 17 failed"]


def test_a_start_where_no_agent_was_ever_heard_fails_sooner():
    loop = Loop()
    loop.start("v")
    assert loop.wait(20, AGENTS[1:]) == [] and loop.wait(4, AGENTS[1:]) == ["migrate v root>west 17 failed"]
    assert explain(loop.engine.state, "v").failure == "no agent sends heartbeats for it"


def test_a_chain_with_nowhere_else_to_go_may_try_an_avoided_datacenter():
    loop = Loop()
    loop.start("xyz", service="edge")
    loop.answer(Failed, *"xyz")
    assert loop.agents.avoided == 1 and loop.start("n", 1, "edge") == []
    assert loop.wait(2) == ["deploy n a 17 retry"]


def test_a_silent_agents_datacenter_is_emptied_and_used_again_when_it_returns():
    loop = Loop().serve("xy")
    assert loop.wait(18, AGENTS[1:]) == [] and loop.agents.silent_agents == 1
    assert loop.wait(4, AGENTS[1:]) == ["migrate x root>west 17 down", "migrate y root>west 17 down"]
    assert not loop.last["x"].keep_source and loop.agents.troubled == {"root": "down: its agent is silent"}
    loop.wait(2)
    assert loop.start("n", 1) == ["deploy n root 17 arrival"]


def test_an_outage_of_the_broker_or_of_most_agents_empties_nothing():
    loop = Loop(start_timeout=30).serve("x")
    loop.now += 600
    assert loop.wait(16, AGENTS[1:]) + loop.wait(4) == []  # they come back one by one
    loop.start("y", 1)
    assert loop.wait(200, AGENTS[2:]) == [] and loop.agents.most_silent
    assert loop.wait(16, AGENTS[1:]) + loop.wait(4) == [] and not loop.agents.most_silent


def test_an_old_copy_stops_when_the_new_one_is_ready_even_after_a_failure_between():
    loop = Loop().serve("v")
    assert loop.send(Drain("root"), Tick(2)) == ["migrate v root>west 17 drain"] and loop.last["v"].keep_source
    assert loop.answer(Failed, "v") == ["migrate v west>a 17 failed"]
    assert (loop.last["v"].keep_source, loop.last["v"].stop_on) == (False, None)
    loop.send(Tick(5))
    assert loop.answer(Done, "v") == ["resize v a 17 ready"] and loop.last["v"].stop_on == "root"
    loop.send(Tick(9))
    assert sum(window.report.violation_seconds for window in loop.windows) == 0


def test_a_departure_stops_the_old_copy_too():
    loop = Loop().serve("v")
    loop.send(Drain("root"), Tick(2), Leave(2, "v"), Tick(3))
    assert (loop.last["v"].type, loop.last["v"].datacenter, loop.last["v"].stop_on) == ("release", "west", "root")


def test_a_swap_is_marked_as_crowded():
    loop = Loop(leaf_cpu=17)
    loop.send(Arrive(0, "x", "a", "edge"), Arrive(0, "y", "b", "edge"), Tick(1))
    loop.answer(Done, *"xy")
    loop.send(Handover(1, "x", "b"), Handover(1, "y", "a"), Tick(2))
    assert [(command.keep_source, command.crowded) for command in loop.last.values()] == [(True, True)] * 2
    assert (loop.windows[-1].report.crowded_starts, loop.windows[-1].report.worst_load) == (2, 2)


@pytest.mark.parametrize(("stopped_early", "violation"), [(False, 0), (True, 2.25)])
def test_availability_and_start_times_are_measured(stopped_early, violation):
    loop = Loop("bupu-plus")
    loop.start("v")
    loop.answer(Done, "v")
    for second in (2, 3, 4):
        loop.now += 1
        loop.send(*[Drain("root")] * (second == 2), Tick(second))
        if stopped_early:
            loop.send(Done(2, "1", "v", "root"))
    loop.now += 0.25
    loop.answer(Done, "v")
    loop.send(Tick(9))
    assert sum(window.report.violation_seconds for window in loop.windows) == violation
    services = WindowProblem(loop.engine.state, loop.engine.state.fleet.unplaced).services
    assert [service.start_seconds for service in services] == [0, 0, (0 + 2.25) / 2]


def test_a_copy_that_its_agent_starts_again_stays_and_counts_as_a_violation():
    loop = Loop().serve("v")
    loop.send(Tick(2))
    assert loop.answer(Failed, "v", restarting=True) + loop.send(Tick(4)) + loop.answer(Done, "v") == []
    loop.send(Tick(9))
    assert sum(window.report.violation_seconds for window in loop.windows) == 2


class Restless:
    """It wants every chain somewhere else, in every window."""

    def decide(self, problem):
        chains = problem.everyone
        standing = chains.steps(problem.standing(chains.slots))
        return Decision(chains.slots, chains.datacenters((standing + 1) % 3), optional=standing >= 0)


@pytest.mark.parametrize(
    ("limits", "most"), [({}, 6), ({"moves_in_flight": 2}, 2), ({"moves_in_flight_per_datacenter": 1}, 1)]
)
def test_any_policys_optional_moves_are_limited_and_spare_chains_in_flight(limits, most):
    loop, draw = Loop(Restless(), leaf_cpu=600, **limits), random.Random(1)
    loop.start("uvwxyz")
    waiting, peak = set("uvwxyz"), 0
    for time in range(1, 20):
        done = {vehicle for vehicle in sorted(waiting) if time == 2 or (time > 2 and draw.random() < 0.4)}
        loop.answer(Done, *done)
        moved = {line.split()[1] for line in loop.send(Handover(time, "u", "a"), Tick(time + 1)) if "migrate" in line}
        assert not moved & (waiting - done)
        waiting = waiting - done | moved
        by_place = Counter(
            loop.last[vehicle].datacenter if "moves_in_flight_per_datacenter" in limits else 0 for vehicle in waiting
        )
        peak = max([peak, *by_place.values()]) if time > 1 else 0
    assert peak == most


def test_without_acknowledgements_answers_are_counted_and_ignored():
    engine = engine_for(town())
    (window,) = engine.feed([Arrive(0, "v", "a", "far"), Failed(1, "1", "v", "root"), Heartbeat(), Tick(1)])
    assert (window.report.repairs, window.report.agents) == ({"unasked-answer": 2}, None)
