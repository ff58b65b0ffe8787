"""Feeds that name their sources."""

import json
import random

import msgspec
import pytest

from bupu_controller.engine.queries.explain import explain
from bupu_schemas import Arrive, Drain, Handover, Leave, Tick
from bupu_schemas.api import Listing
from tests.service.kafka.test_state_log import Topics
from tests.support.processes import ROOT
from tests.support.regions import engine_for, town, transcript, windows_of


def seconds(first, stop, ahead=0, hold=8, **lists):
    """Each source repeats its list once a second, and ticks. `ahead` is how wrong source A's clock is."""
    events = []
    for second in range(first, stop):
        for number, (source, listed) in enumerate(lists.items()):
            time = second + 0.2 * (number + 1) + ahead * (source == "A")
            events += [Arrive(time, vehicle, poa, "edge", source) for vehicle, poa in listed.items()]
            events.append(Tick(time, source, hold))
    return events


def run(events, **control):
    return windows_of(engine_for(town(**control)), events)


def test_a_silent_sources_vehicles_stay_and_their_time_is_unknown():
    both = {"A": {"x": "a"}, "B": {"y": "b"}}
    windows = run([*seconds(0, 5, **both), *seconds(5, 60, B={"y": "b"}), *seconds(60, 63, **both)], idle_timeout=2)
    assert transcript(windows) == ["0 deploy x a 17 arrival", "0 deploy y b 17 arrival"]
    reports = {window.report.window: window.report for window in windows}
    assert [label for label, report in reports.items() if report.unknown_vehicles] == list(range(14, 60))
    assert [reports[label].services["edge"].vehicle_seconds for label in (13, 14, 59, 60)] == [2, 1, 1, 2]
    assert [(one.vehicles, one.silent) for one in reports[30].sources.values()] == [(1, True), (1, False)]


def test_a_source_that_never_returns_is_given_up():
    events = [*seconds(0, 5, A={"x": "a"}, B={}), *(Tick(time, "B") for time in range(5, 3800, 5))]
    windows = run(events, period=10)
    assert transcript(windows)[1:] == ["3610 release x a 17 idle"] and list(windows[-1].report.sources) == ["B"]


def test_an_outage_of_all_sources_releases_nobody():
    both = {"A": {"x": "a"}, "B": {"y": "b"}}
    engine = engine_for(town())
    for events in (seconds(0, 5, **both), seconds(9000, 9003, A={"x": "a"}), seconds(9003, 9030, **both)):
        windows = list(engine.feed(events, sent=events[0].time))
    assert windows[-1].report.chains == 2 and engine.state.tally.seq == 2


def test_a_vehicle_that_its_living_source_no_longer_names_leaves_after_the_hold():
    events = [*seconds(0, 5, A={"x": "a", "y": "a"}), *seconds(100, 120, A={"y": "a"})]
    assert transcript(run(events))[2:] == ["106 release x a 17 idle"]


def test_two_sources_that_disagree_move_a_vehicle_once_and_keep_it_while_either_lists_it():
    events = [*seconds(0, 3, A={"v": "a"}, B={}), *seconds(3, 20, A={"v": "a"}, B={"v": "b"})]
    events += [Leave(20, "v", "A"), *seconds(20, 40, A={}, B={"v": "b"}), Leave(40, "v", "B"), Tick(41)]
    assert transcript(run(events)) == [
        "0 deploy v a 17 arrival",
        "3 migrate v a>b 17 handover",
        "40 release v b 17 departure",
    ]


def test_news_counts_at_once_from_either_source_though_its_clock_is_a_little_behind():
    events = [*seconds(0, 3, A={"v": "a"}, B={"v": "a"}), Arrive(3.5, "v", "a", "edge", "B")]
    events += [Handover(3.4, "v", "c", "edge", "A"), Handover(3.3, "v", "b", "edge", "A"), Tick(4)]
    assert transcript(run(events))[1:] == ["3 migrate v a>c 17 handover"]


def test_sources_that_name_different_services_do_not_take_turns():
    events = [Arrive(time / 2, "v", "a", *[("edge", "A"), ("far", "B")][time % 2]) for time in range(12)]
    assert transcript(run([*events, Tick(6)])) == ["0 deploy v root 17 arrival"]


@pytest.mark.parametrize("ahead", [1800, -1800, 100_000])
def test_one_sources_stepped_clock_moves_neither_the_regions_nor_a_drain(ahead):
    fleet = dict.fromkeys("12345678", "a")
    events = [*seconds(0, 5, A=fleet, B={"y": "b"}), Drain("b", 600), *seconds(5, 10, ahead, A=fleet, B={"y": "b"})]
    windows = run([*events, *seconds(10, 30, A=fleet | {"1": "c"}, B={"y": "c"})], leaf_cpu=200)
    assert [window.report.window for window in windows] == list(range(29))
    assert transcript(windows)[9:] == ["10 migrate 1 a>c 17 handover", "10 migrate y b>c 17 handover"]
    assert [w.report.window for w in windows if w.report.sources["A"].wrong_clock] == list(range(4, 10))


def test_a_source_whose_clock_stays_wrong_is_still_followed():
    events = [
        *seconds(0, 2, B={}),
        *seconds(2, 30, 1800, A={"x": "a"}, B={}),
        *seconds(30, 33, 1800, A={"x": "c"}, B={}),
    ]
    assert transcript(run(events)) == ["1 deploy x a 17 arrival", "29 migrate x a>c 17 handover"]


def test_the_region_follows_its_only_source_back():
    events = [*seconds(0, 5, A={"x": "a"}), *seconds(5, 10, 1800, A={"x": "a"}), *seconds(10, 14, A={"x": "c"})]
    windows = run(events)
    assert transcript(windows)[1:] == ["11 migrate x a>c 17 handover"] and windows[-1].report.window == 12


def test_a_source_with_other_poas_is_reported():
    digest = town().topology.poa_digest()
    sources = run([Tick(0, "A", poas=digest), Tick(0, "B", poas="other"), Tick(1)])[0].report.sources
    assert {name: one.other_poas for name, one in sources.items()} == {"A": False, "B": True}


def test_the_sources_of_a_region_are_limited():
    outcomes = list(engine_for(town()).feed([Arrive(0, "v", "a", "edge", str(number)) for number in range(66)]))
    assert [outcome.event.code for outcome in outcomes] == ["too-many-sources"] * 2


@pytest.mark.parametrize("seed", range(6))
def test_a_restart_after_any_commit_changes_no_command_or_report(seed):
    draw, events, lists = random.Random(seed), [], {name: {} for name in "ABC"}
    for second in range(0, 120, 4):
        for name, listed in lists.items():
            listed[draw.choice("uvwxyz")] = draw.choice("abc")
            if listed.pop(vehicle := draw.choice("uvwxyz"), None) and draw.random() < 0.5:
                events.append(Leave(second, vehicle, name))
        alive = {name: listed for name, listed in lists.items() if name != "C" or not 40 < second < 80}
        events += seconds(second, second + 4, draw.choice([0, 0, 0, 500]), hold=3, **alive)
    region, topics = town(200), Topics()
    expected = [outcome for outcome in engine_for(region).feed(events, sent=0) if hasattr(outcome, "report")]
    while events:
        topics.send(region, [events.pop(0) for _ in range(min(len(events), draw.randint(1, 60)))])
    while not topics.run(region, commits=1):
        topics.send(region, [])
    assert transcript(topics.windows) == transcript(expected) and "idle" in " ".join(transcript(expected))
    for got, wanted in zip(topics.windows, expected, strict=True):
        assert msgspec.structs.replace(got.report, cost=wanted.report.cost) == wanted.report


def test_a_stored_state_opens_with_its_sources_and_explain_names_them():
    topics, stored = Topics(), json.loads((ROOT / "tests/fixtures/state-v4.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored["state"].items()}
    topics.send(town(), [])
    topics.run(town())
    assert explain(topics.engine.state, "v").listed_by == [Listing("B", "b", False), Listing("A", "a", False)]
    topics.send(town(), seconds(6, 20, B={}))
    topics.run(town())
    assert transcript(topics.windows) == []
    assert explain(topics.engine.state, "v").listed_by == [Listing("A", "a", True)]
