"""Stop after any commit, restore from the state topic's records alone, and carry on."""

import json
import random
from types import SimpleNamespace

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bupu_controller.service.kafka import state_log as state_log_module
from bupu_controller.service.kafka.discovery import Found, Input
from bupu_controller.service.kafka.recovery import begin, carry_on, describe_loss, load
from bupu_controller.service.kafka.state_log import StateLog
from bupu_schemas import Arrive, Drain, Handover, InputError, Leave, Reset, SetCapacity, Tick, Traffic
from bupu_schemas.scenario import Service
from tests.engine.test_properties import POLICIES
from tests.support.processes import ROOT
from tests.support.regions import (
    TOWN_LINKS,
    TOWN_SERVICES,
    engine_for,
    random_events,
    random_region,
    town,
    transcript,
    windows_of,
)

FLEET = [Arrive(0, "x", "a", "near"), Arrive(0, "y", "a", "edge"), Arrive(0, "z", "c", "far"), Tick(1)]


class Topics:
    """What the pipeline is given and what it asks to have stored. Kafka's own part is tested on Kafka."""

    def __init__(self):
        self.events, self.state, self.windows, self.dead_letters, self.first = [], {}, [], [], 0
        self.releases = []

    def send(self, region, events, sent=0):
        value = msgspec.json.encode(events)
        self.events.append(
            SimpleNamespace(
                key=region.name.encode(),
                value=value,
                topic="bupu.events",
                partition=0,
                headers=(),
                offset=len(self.events),
                timestamp=round(1000 * sent),
            )
        )

    def run(self, region, commits=None, start_over=False, release=False):
        """Whether it got to the end."""
        state_log = StateLog(region.name)
        for key, value in self.state.items():
            state_log.read(key, value)
        loaded = load(found := Found(state_log, Input(0, self.first, len(self.events)), {}))
        if loaded.head:
            pipeline, opening, _ = carry_on(
                region, found, loaded.head, loaded.stored, start_over=start_over, release=release
            )
        elif loss := describe_loss(loaded, None):
            raise InputError(loss)
        else:
            pipeline, opening, _ = begin(region, found)
        self.engine = pipeline.engine
        self._commit(opening)
        for count, transaction in enumerate(pipeline.process(self.events[pipeline.cursor.offset :], len(self.events))):
            if count == commits:
                return False
            self._commit(transaction)
        return True

    def _commit(self, transaction):
        self.state = {key: value for key, value in (self.state | dict(transaction.state)).items() if value is not None}
        self.releases += transaction.releases
        self.windows += [window.closed for window in transaction.windows]
        self.dead_letters += transaction.dead_letters


def after_fleet():
    topics = Topics()
    topics.send(town(), FLEET)
    topics.run(town())
    topics.windows.clear()
    return topics


@pytest.mark.parametrize("policy", [name for name in POLICIES if name.startswith("bupu")])
@settings(max_examples=30)
@given(seed=st.integers(0, 2**32))
def test_a_restart_after_any_commit_changes_no_command_report_or_dead_letter(policy, seed):
    region, draw = random_region(seed, policy=policy, ties="random"), random.Random(seed)
    events = [*random_events(seed, region, 60), Reset(), *random_events(seed + 1, region, 40)]
    expected, topics = windows_of(engine_for(region), events), Topics()
    for _ in range(5):
        events.insert(draw.randrange(len(events)), {"type": "nonsense"})
    while events:
        topics.send(region, [events.pop(0) for _ in range(min(len(events), draw.randint(1, 30)))])
    while not topics.run(region, commits=draw.randint(1, 3)):
        pass
    assert [list(window.commands) for window in topics.windows] == [list(window.commands) for window in expected]
    for got, wanted in zip(topics.windows, expected, strict=True):
        assert got.report.cost.total == pytest.approx(wanted.report.cost.total)
        assert msgspec.structs.replace(got.report, cost=wanted.report.cost) == wanted.report
    assert len({(letter.offset, letter.index) for letter in topics.dead_letters}) == len(topics.dead_letters) == 5


def test_snapshots_are_chunked_and_keep_the_state_bounded(monkeypatch):
    monkeypatch.setattr(state_log_module, "_CHUNK_BYTES", 100)
    topics, sizes = after_fleet(), []
    for second in range(1, 60):
        topics.send(town(), [Handover(second, "x", "ac"[second % 2]), Tick(second + 1)])
        topics.run(town())
        sizes.append(len(topics.state))
    assert len(transcript(topics.windows)) == 59 and max(sizes[40:]) <= max(sizes[:40]) + 16 < 250
    assert max(len(value) for key, value in topics.state.items() if not key.endswith(b"head")) == 101


def test_restoring_needs_no_old_input_but_refuses_lost_input():
    topics = after_fleet()
    topics.first = 1
    topics.send(town(), [Handover(1, "x", "c"), Tick(2)])
    topics.run(town())
    assert transcript(topics.windows) == ["1 migrate x west>east 19 handover"]
    topics.send(town(), [Tick(3)])
    topics.first = 3
    with pytest.raises(InputError, match=r"retention has removed the events at offsets 2 to 2.*--start-over"):
        topics.run(town())


WITHOUT_A = {name: parent for name, parent in TOWN_LINKS.items() if name != "a"}


@pytest.mark.parametrize(
    ("region", "cause", "released"),
    [
        (town(links=WITHOUT_A), "2 vehicles are at PoA 'a'", "xy"),
        (town(services=TOWN_SERVICES[:2]), "1 vehicles use service 'far'", "z"),
    ],
)
def test_only_a_change_that_strands_chains_is_refused_and_those_alone_can_be_released(region, cause, released):
    topics = after_fleet()
    topics.send(region, [Arrive(2, "w", "b", "edge"), Tick(3)])
    with pytest.raises(InputError, match=f"{cause}.*--release-stranded.*--start-over"):
        topics.run(region)
    topics.run(region, release=True)
    assert [(c.seq, c.type, c.vehicle, c.reason) for c in topics.releases] == [
        (seq, "release", vehicle, "scenario") for seq, vehicle in enumerate(released, 4)
    ]
    assert [(c.seq, c.vehicle) for window in topics.windows for c in window.commands] == [(4 + len(released), "w")]
    assert topics.windows[-1].report.chains == 4 - len(released) and topics.run(region)


def test_starting_over_releases_all_chains_and_seq_runs_on():
    topics, region = after_fleet(), town(services=TOWN_SERVICES[:2])
    topics.send(region, [Arrive(5, "x", "a", "edge"), Tick(6)])
    topics.run(region, start_over=True)
    commands = [(c.seq, c.type, c.chain, c.datacenter) for window in topics.windows for c in window.commands]
    assert commands == [
        (4, "release", "1", "west"),
        (5, "release", "2", "a"),
        (6, "release", "3", "root"),
        (7, "deploy", "4", "a"),
    ]
    assert topics.run(region)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (town(policy="first-fit"), []),
        (town(links=TOWN_LINKS | {"d": "east"}), []),
        (town(links={name: parent for name, parent in TOWN_LINKS.items() if name != "b"}), []),
        (town(services=(*TOWN_SERVICES, Service(name="new", target_delay_ms=50))), []),
        (town(links=TOWN_LINKS | {"a": "east"}), ["1 migrate x west>east 19 scenario"]),
        (
            town(links={"root": None, "north": "root", "east": "root", "a": "north", "c": "east"}),
            ["1 migrate x west>north 19 scenario"],
        ),
        (town(links=dict(reversed(TOWN_LINKS.items())), services=TOWN_SERVICES[::-1]), []),
        (town(leaf_cpu=9, max_augmentation=2), []),
        (town(leaf_cpu=9, max_augmentation=1), ["1 release x west 19 unserved", "1 release y a 17 unserved"]),
        (
            town(services=(*TOWN_SERVICES[:2], Service(name="far", target_delay_ms=3))),
            ["1 migrate z root>c 17 scenario"],
        ),
    ],
)
def test_another_scenario_carries_on_and_moves_only_the_chains_that_must_move(region, expected):
    topics = after_fleet()
    for time in (2, 3):
        topics.send(region, [Tick(time)])
        topics.run(region)
    assert transcript(topics.windows) == expected


def test_a_newer_or_damaged_state_is_named():
    topics = after_fleet()
    del topics.state[b"town/0"]
    with pytest.raises(InputError, match="damaged"):
        topics.run(town())
    topics.state[b"town/head"] = b'{"version": 99}'
    with pytest.raises(InputError, match="version 99"):
        topics.run(town())


def version_1_events():
    """What the fixture was made from, under `town(policy="bupu-plus")`."""
    return [*FLEET, Traffic(1, "x", 0.5), Traffic(1, "y", 9), Drain("root", 1), Handover(2, "z", "b"), Tick(3)]


def test_state_of_version_1_opens_whole():
    topics, region = Topics(), town(policy="bupu-plus")
    stored = json.loads((ROOT / "tests/fixtures/state-v1.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored.items()}
    topics.send(region, version_1_events())
    topics.send(region, [Traffic(3, "y", 1), Arrive(3, "w", "c", "far"), Reset()])
    topics.run(region)
    assert transcript(topics.windows) == [
        "3 deploy y a 17 retry",
        "3 deploy w east 17 arrival",
        "4 release x west 12 reset",
        "4 release y a 17 reset",
        "4 release z west 17 reset",
        "4 release w east 17 reset",
    ]
    assert [(c.seq, c.chain) for c in topics.windows[0].commands] == [(8, "2"), (9, "4")]


def test_a_rewrite_needs_nothing_that_was_written_before_it():
    topics = Topics()
    topics.send(town(), FLEET)
    pipeline = begin(town(), Found(StateLog("town"), Input(0, 0, 1), {})).pipeline
    list(pipeline.process(topics.events, 1))
    pipeline.rewrite_due = True
    rewrite = pipeline.checkpoint()
    assert [(p.vehicle, p.datacenter, p.seq) for p in rewrite.placements] == [
        ("x", "west", 3),
        ("y", "a", 3),
        ("z", "root", 3),
    ]
    topics.state = dict(rewrite.state)
    topics.send(town(), [Handover(1, "x", "c"), Tick(2)])
    topics.run(town())
    assert transcript(topics.windows) == ["1 migrate x west>east 19 handover"]


VERSION_2_REGION = town(policy="bupu-plus", idle_timeout=4, load_hysteresis=0.2)


def version_2_events():
    """What the fixture was made from: a departure, a waiting drain and a held event are in the state."""
    later = [Traffic(1, "x", 0.5), Leave(1, "y"), Drain("west", 4), Handover(2, "x", "b"), Handover(900, "x", "c")]
    return [*FLEET, *later, Arrive(3, "w", "c", "edge")]


def test_state_of_version_2_opens_whole():
    topics = Topics()
    stored = json.loads((ROOT / "tests/fixtures/state-v2.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored.items()}
    topics.send(VERSION_2_REGION, version_2_events())
    topics.send(VERSION_2_REGION, [Arrive(0, "y", "a", "edge"), Traffic(0.5, "x", 1), Tick(4), Tick(5), Tick(6)])
    topics.run(VERSION_2_REGION)
    whole = Topics()
    whole.events = topics.events
    whole.run(VERSION_2_REGION)
    assert transcript(topics.windows) == transcript(whole.windows[3:]) != []
    assert topics.windows[0].report.repairs == {"stale": 2, "clock-ahead": 1}
    assert {command.reason for window in topics.windows for command in window.commands} >= {"idle", "handover"}


def test_a_removed_datacenter_is_emptied_though_its_capacity_had_been_set():
    topics, links = Topics(), {name: parent for name, parent in TOWN_LINKS.items() if name != "east"} | {"c": "root"}
    events = [Drain("root"), SetCapacity("east", 500), Arrive(0, "z", "c", "far"), Tick(1)]
    topics.send(town(routing="any"), events)
    topics.run(town(routing="any"))
    topics.send(town(), [SetCapacity("east", 600), Arrive(1, "n", "c", "far"), Tick(2)])
    topics.run(town(links=links, routing="any"))
    assert transcript(topics.windows) == [
        "0 deploy z east 17 arrival",
        "1 migrate z east>c 17 scenario",
        "1 deploy n c 17 arrival",
    ]
    assert [letter.code for letter in topics.dead_letters] == ["unknown-datacenter"]
