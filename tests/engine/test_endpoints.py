"""Each vehicle's answer, and the copy that lingers after a switch."""

import json
from collections import Counter

import pytest
from msgspec.structs import replace

from bupu_controller.engine.queries.datacenter import describe_datacenter
from bupu_controller.engine.queries.explain import explain
from bupu_controller.engine.queries.placements import all_placements
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_controller.service.endpoints.delay import Delay
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import (
    Arrive,
    Done,
    Drain,
    Failed,
    Forecast,
    Handover,
    Heartbeat,
    InputError,
    Leave,
    Reset,
    SetCapacity,
    Tick,
    Traffic,
)
from tests.engine.test_acknowledgement_properties import CALM, Refereed, replayed_with_restarts, troubled_run
from tests.engine.test_acknowledgements import AGENTS, Loop
from tests.engine.test_availability import with_standbys
from tests.service.kafka.test_state_log import Topics
from tests.support import plain, stored_endpoints
from tests.support.processes import ROOT
from tests.support.regions import engine_for, transcript


class Serving(Loop):
    def __init__(self, *, standbys=False, **control):
        super().__init__(endpoints=True, **control)
        if standbys:
            self.engine = engine_for(with_standbys(acknowledgements=True, endpoints=True, **control))
        self.answers = VehicleAnswers(self.engine, {})

    def ready(self, endpoint):
        return self.answer(Done, "v", endpoint=endpoint)

    def changes(self):
        found = self.answers.changes(self.now).items()
        return {name: one and (one.endpoint, one.datacenter, one.meets_target, one.previous) for name, one in found}

    def tick(self, time):
        self.now = 1000 + time
        return self.send(Tick(time))


def served_in_the_west(**control):
    loop = Serving(**control)
    loop.send(Arrive(0, "v", "a", "near"))
    assert loop.changes() == {"v": (None, None, False, None)}
    loop.tick(1)
    assert loop.changes() == {}
    loop.ready("west:1")
    assert loop.changes() == {"v": ("west:1", "west", True, None)}
    return loop


def with_a_standby_in_the_east(**control):
    loop = served_in_the_west(standbys=True, **control)
    loop.send(Forecast(1, "v", "c", 4))
    assert loop.tick(3) == ["deploy v east 19 standby"]
    loop.ready("east:1")
    loop.tick(5)
    assert loop.changes() == {}
    return loop


def test_the_answer_follows_a_migration_and_the_old_copy_lingers():
    loop = served_in_the_west()
    loop.send(Handover(1.2, "v", "b"))
    assert loop.changes() == {}
    loop.send(Handover(1.5, "v", "c"))
    assert loop.changes() == {"v": ("west:1", "west", False, None)}
    assert loop.tick(2) == ["migrate v west>east 19 handover"] and loop.last["v"].linger and loop.changes() == {}
    loop.now += 0.25
    assert loop.ready("east:1") == [] and loop.changes() == {"v": ("east:1", "east", True, "west:1")}
    assert explain(loop.engine.state, "v").requests.lingering == ["west"]
    assert loop.tick(3) == [] and describe_datacenter(loop.engine.state, "west").used == 19
    assert loop.tick(4) == ["resize v east 19 ready"] and loop.last["v"].stop_on == "west" and loop.changes() == {}
    loop.send(Leave(4.5, "v"))
    assert loop.changes() == {"v": None}


@pytest.mark.parametrize(("linger", "released_at"), [(0, 6), (None, 7), (2.5, 9)])
def test_a_standby_answers_from_the_handover_on_and_takes_over_after_the_linger(linger, released_at):
    loop = with_a_standby_in_the_east(linger=linger)
    assert loop.send(Handover(5.5, "v", "c")) == [] and loop.changes() == {"v": ("east:1", "east", True, "west:1")}
    releases = {time: [line for line in loop.tick(time) if "release" in line] for time in range(6, 10)}
    assert {time: lines for time, lines in releases.items() if lines} == {released_at: ["release v west 19 handover"]}
    assert loop.changes() == {} and not any(w.report.violation_seconds or w.report.unserved for w in loop.windows[2:])


@pytest.mark.parametrize("ticks", [(), (6, 7, 8, 9)])
def test_the_time_until_an_answer_is_published_counts_as_a_violation(ticks):
    loop = with_a_standby_in_the_east()
    loop.now += 0.5
    loop.send(Handover(5.5, "v", "c"))
    for time in ticks:  # a new owner reads all this at once
        loop.tick(time)
    assert loop.answers.changes(loop.now, Delay(1005.5, loop.now, 0.25))["v"].endpoint == "east:1"
    loop.tick(10)
    late = sum(window.report.services["near"].late_violation_seconds for window in loop.windows)
    assert late == sum(window.report.violation_seconds for window in loop.windows) == (3.75 if ticks else 0.25)


def test_a_late_answer_costs_nothing_while_the_old_copy_meets_the_target():
    loop = served_in_the_west()
    loop.send(Drain("west"))
    loop.tick(2)
    loop.ready("a:1")
    assert loop.answers.changes(loop.now, Delay(loop.now, loop.now, 5))["v"].endpoint == "a:1"
    loop.tick(3)
    assert not any(window.report.violation_seconds for window in loop.windows)


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_state_opens_with_its_endpoints_its_linger_and_its_forecast(version):
    topics, region = Topics(), stored_endpoints.region()
    stored = json.loads((ROOT / f"tests/fixtures/state-v{version}-endpoints.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored["state"].items()}
    for _ in range(stored["records"]):
        topics.send(region, [])
    topics.run(region)
    answers = VehicleAnswers(topics.engine, {}).changes(0)
    assert {vehicle: answer.endpoint for vehicle, answer in answers.items()} == {"v": "east:3", "w": "west:2"}
    topics.send(region, stored_endpoints.LATER, 40)
    topics.run(region)
    assert transcript(topics.windows)[:2] == ["10 release v west 19 handover", "27 deploy w east 19 standby"]


@pytest.mark.parametrize("load", [1.2, 1.3, 5])
def test_explain_gives_no_delay_for_a_chain_that_cannot_keep_up_with_its_load(load):
    """Its middle VM has 12 units, which a load of 1.2 keeps wholly busy."""
    loop = served_in_the_west()
    loop.send(*map(Drain, ("root", "a")), SetCapacity("west", 19), Traffic(1.5, "v", load))
    loop.tick(2)
    (here,) = (option for option in explain(loop.engine.state, "v").path if option.datacenter == "west")
    assert (here.cpu, here.delay_ms) == ((4, 12, 3), None)


def test_a_linger_ends_on_a_quiet_feed_too():
    loop = with_a_standby_in_the_east(linger=3)
    loop.send(Handover(5.5, "v", "c"))
    loop.tick(6)
    assert loop.wait(2) == [] and loop.wait(2) == ["release v west 19 handover"]


def test_a_drain_starts_a_new_copy_beside_the_one_that_serves():
    loop = served_in_the_west()
    loop.send(Drain("west"))
    assert loop.tick(2) == ["migrate v west>a 17 drain"] and loop.changes() == {}
    loop.ready("a:1")
    assert loop.changes() == {"v": ("a:1", "a", True, "west:1")}


def test_a_dead_copy_is_no_answer_and_a_restarted_one_may_have_another_endpoint():
    loop = served_in_the_west()
    loop.answer(Failed, "v", restarting=True)
    assert loop.changes() == {"v": (None, None, False, "west:1")}
    loop.ready("west:2")
    assert loop.changes() == {"v": ("west:2", "west", True, "west:1")}
    loop.tick(2)
    loop.ready("west:3")
    assert loop.changes() == {"v": ("west:3", "west", True, "west:2")}


@pytest.mark.parametrize(
    ("endpoint", "outcome"), [(None, "no"), ("http://a/", "bad"), ("a:0", "bad"), ("::1:80", "bad")]
)
def test_a_start_with_no_usable_endpoint_is_counted(endpoint, outcome):
    loop = Serving()
    loop.start("v", service="near")
    loop.ready(endpoint)
    assert loop.agents.outcomes == {"ready": 1, f"{outcome}-endpoint": 1}
    assert loop.changes() == {"v": (None, "west", True, None)}


def test_a_new_trip_under_the_same_id_has_no_previous_copy():
    loop = served_in_the_west()
    loop.send(Leave(1, "v"), Tick(2), Arrive(2, "v", "a", "near"), Tick(3))
    loop.ready("west:2")
    assert loop.changes() == {"v": ("west:2", "west", True, None)}
    loop.send(Reset())
    assert loop.changes() == {"v": None}


def test_a_new_owner_writes_only_what_differs_with_higher_versions():
    loop = served_in_the_west()
    (record,) = loop.answers.records.values()
    assert VehicleAnswers(loop.engine, {"v": record}).changes(0) == {}
    stale = {"v": replace(record, endpoint="a:9", datacenter="a"), "gone": replace(record, vehicle="gone")}
    changes = VehicleAnswers(loop.engine, stale).changes(0)
    assert changes == {"gone": None, "v": replace(record, previous="a:9", version=record.version + 1)}


def test_a_linger_needs_acknowledgements():
    with pytest.raises(InputError, match="--linger needs --acknowledgements"):
        load_scenario("grid", linger=2).region  # noqa: B018


def with_a_silent_agent(service):
    loop = Serving()
    loop.start("v", service=service)
    loop.ready("first:1")
    loop.wait(2)
    loop.changes()
    host = loop.last["v"].datacenter
    return loop, loop.wait(24, [names for names in AGENTS if host not in names])


def test_a_silent_agents_copy_stays_the_answer_until_a_better_one_is_ready():
    loop, commands = with_a_silent_agent("far")
    assert commands == ["migrate v root>west 17 down"] and loop.changes() == {"v": ("first:1", "root", False, None)}
    loop.ready("west:1")
    assert loop.changes() == {"v": ("west:1", "west", True, "first:1")}


@pytest.mark.parametrize("end", [Heartbeat(AGENTS[2]), Drain("a")], ids=["the agent returns", "the site is given up"])
def test_with_no_other_place_it_stays_the_answer_as_long_as_it_may_run(end):
    loop, commands = with_a_silent_agent("edge")
    assert commands == ["release v a 17 unserved"] and loop.changes() == {"v": ("first:1", "a", False, None)}
    assert VehicleAnswers(loop.engine, dict(loop.answers.records)).changes(0) == {}
    loop.send(end, Tick(2))
    assert loop.changes() == {"v": (None, None, False, "first:1")}


class Asked(Refereed):
    """After every record, the answers are held against the simulated agents' own list of what runs."""

    def __init__(self, region, referee):
        super().__init__(region, referee)
        self.book, self.known, self.served_until, self.seen = VehicleAnswers(self, {}), {}, {}, Counter()
        self.commanded = {}

    def feed(self, events, *, sent, paced):
        events = [replace(e, endpoint=f"{e.datacenter}:{e.chain}") if isinstance(e, Done) else e for e in events]
        self.served_until |= {(one.chain, one.datacenter): sent for one in self.known.values() if one.endpoint}
        ready = self.referee.ready.keys() - self.referee.told_to_stop
        windows = super().feed(events, sent=sent, paced=paced)
        for vehicle, record in self.book.changes(sent).items():
            last = self.known.pop(vehicle, None)
            assert record or last
            if record:
                assert not last or record.version > last.version
                self.known[vehicle] = record
        assert self.known.keys() == self.referee.vehicles.keys()
        self.commanded |= {command.vehicle: sent for window in windows for command in window.commands}
        self._check_answers(but={vehicle for vehicle, time in self.commanded.items() if time == sent})
        self._check_stops(ready & self.referee.told_to_stop, sent)
        return windows

    def _check_answers(self, but):
        """The agents have yet to carry out the commands of this instant."""
        referee = self.referee
        for name, vehicle in referee.vehicles.items() if not referee.outages else ():
            record, copies = self.known[name], referee._ready_copies(vehicle)
            row = self.state.fleet.rows[self._slot(name)]
            if name in but or vehicle.load != self.state.model.demands.table["load"][row["demand"]]:
                continue  # a new load counts from the window's close
            assert (record.chain, record.datacenter) in copies if copies else record.endpoint is None
            assert record.meets_target == referee._is_served(vehicle, hopeful=False)
            if copies:
                assert record.endpoint == f"{record.datacenter}:{record.chain}"
                self.seen["standby"] += record.chain != vehicle.main
            if copies and not record.meets_target and referee.region.control.routing == "any":
                delays = {place: plain.route_delay(referee.region, vehicle.poa, place[1]) for place in copies}
                assert delays[record.chain, record.datacenter] == pytest.approx(min(delays.values()))
                self.seen["nearest"] += len(copies) > 1

    def _slot(self, name):
        return self.state.fleet.vehicles.numbers(TextColumn.of([name]))[0]

    def _check_stops(self, stopped, now):
        referee = self.referee
        for place in stopped if not referee.outages else ():
            vehicle = referee.owners[place[0]]
            if not vehicle.gone and place in self.served_until:
                if now - self.served_until[place] >= referee.region.control.linger_seconds - 1e-6:
                    self.seen["lingered"] += 1
                else:
                    assert not referee._is_served(vehicle, hopeful=False), (place, now, self.served_until[place])


@pytest.mark.parametrize(("policy", "routing"), [("bupu", "path"), ("bupu-plus", "path"), ("bupu-plus", "any")])
@pytest.mark.long
def test_answers_name_running_copies_and_those_that_served_linger(policy, routing):
    seen = Counter()
    for seed in range(8):
        _, engine, windows = troubled_run(
            seed, policy, routing, engine_type=Asked, endpoints=True, linger=[None, 3][seed % 2]
        )
        if not any(len(window.commands) for window in windows[-8:]):  # an optional move may come at any time
            engine.referee.check_the_end()
        seen += engine.seen
    assert seen["lingered"] > 20 and (seen["standby"] > 0) == (policy == "bupu-plus"), seen


@pytest.mark.parametrize("seed", [0, 1, 3, 4])  # 2 ends with its only datacenter drained
@pytest.mark.long
def test_a_restart_after_any_commit_changes_no_command_and_loses_no_endpoint(seed):
    policy, routing = ["bupu", "bupu-plus"][seed > 0], ["path", "any"][seed % 2]
    region, engine, expected = troubled_run(seed, policy, routing, CALM, Asked, endpoints=True, linger=1 + seed)
    topics = replayed_with_restarts(region, engine.records, seed)
    assert [list(window.commands) for window in topics.windows] == [list(window.commands) for window in expected]
    restored, kept = (set(zip(*one.state.copies.endpoints.all(), strict=True)) for one in (topics.engine, engine))
    assert restored == kept
    running = {(int(one.chain), region.topology.names.index(one.datacenter)) for one in all_placements(engine.state)}
    assert running and running <= {(chain, host) for chain, host, _ in restored}
