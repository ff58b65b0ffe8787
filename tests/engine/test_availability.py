"""Start times, detours and standbys."""

import json
import random
import runpy
from collections import Counter

import pytest
from msgspec.structs import replace

from bupu_controller.engine.queries.datacenter import describe_datacenter
from bupu_controller.engine.queries.explain import explain
from bupu_controller.engine.queries.placements import all_placements
from bupu_controller.placement.plus.policy import BupuPlus
from bupu_schemas import Arrive, Drain, Handover, Leave, Reset, Tick
from tests.placement.test_plus import Watched
from tests.service.kafka.test_state_log import Topics
from tests.support.availability_referee import AvailabilityReferee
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
    with_starts,
)

NO_WEST = {"root": None, "north": "root", "east": "root", "a": "north", "b": "north", "c": "east"}


def slow_town(start=2, cost=0, **control):
    return town(services=tuple(replace(s, start_seconds=start, violation_cost=cost) for s in TOWN_SERVICES), **control)


def shuttle(until):
    """Five seconds in the west, five in the east, and so on."""
    moves = (Handover(time, "v", "ac"[time // 5 % 2]) for time in range(5, until, 5))
    return [Arrive(0, "v", "a", "near"), *(event for move in moves for event in (Tick(move.time), move)), Tick(until)]


def with_standbys(**control):
    return slow_town(cost=5000, policy="bupu-plus", routing="any", **control)


def test_a_violation_lasts_until_the_new_copy_is_ready_or_the_vehicle_is_back_with_the_old():
    moves = [Tick(5), Handover(5.25, "v", "c"), Tick(20), Handover(20, "v", "a"), Handover(21.5, "v", "c"), Tick(30)]
    reports = [w.report for w in windows_of(engine_for(slow_town()), [Arrive(0, "v", "a", "near"), *moves])]
    assert {r.window: r.violation_seconds for r in reports if r.violation_seconds} == {
        5: 0.75,
        6: 1,
        7: 1,
        20: 1,
        21: 0.5,
    }
    assert sum(r.violations for r in reports) == 2 and sum(r.services["near"].vehicle_seconds for r in reports) == 27
    assert [r.window for r in reports if r.overlap_cpu == 19] == [5, 6, 20, 21, 22]


def swap():
    """Two vehicles change places, on leaves that hold one chain each."""
    arrivals = Arrive(0, "x", "a", "edge"), Arrive(0, "y", "b", "edge")
    return [*arrivals, Tick(5), Handover(5, "x", "b"), Handover(5, "y", "a"), Tick(6)]


@pytest.mark.parametrize(("start", "crowded", "load"), [(2, 2, 2), (0, 0, 1)])
def test_old_copies_crowd_a_swap_while_the_augmentation_is_1(start, crowded, load):
    engine = engine_for(slow_town(start, leaf_cpu=17))
    report, found = windows_of(engine, swap())[-1].report, describe_datacenter(engine.state, "a")
    assert (report.crowded_starts, report.worst_load, report.augmentation) == (crowded, load, 1)
    assert (found.load, found.leaving_cpu) == (load, 17 * (load - 1))
    assert windows_of(engine, [Tick(9)])[-1].report.worst_load == 1


def test_a_stretch_alone_crowds_no_start_and_a_drained_datacenter_has_no_load():
    stretched = windows_of(
        engine_for(slow_town(leaf_cpu=16, max_augmentation=1.5)), [Arrive(0, "x", "a", "edge"), Tick(1)]
    )[0].report
    assert (stretched.crowded_starts, stretched.worst_load, stretched.worst_load_on) == (0, 17 / 16, "a")
    engine = engine_for(slow_town())
    report = windows_of(engine, [Arrive(0, "x", "a", "far"), Tick(5), Drain("root", 5), Tick(6)])[-1].report
    root = describe_datacenter(engine.state, "root")
    assert (report.worst_load, report.worst_load_on, root.load, root.leaving_cpu) == (17 / 80, "west", None, 17)


def test_with_any_routing_a_chain_stays_and_pays_for_the_longer_route():
    engine = engine_for(town(routing="any"))
    windows = windows_of(engine, [Drain("root"), Arrive(0, "v", "a", "far"), Handover(1, "v", "c"), Tick(2)])
    assert transcript(windows) == ["0 deploy v west 17 arrival"]
    assert [(w.report.cost.bandwidth, w.report.detours) for w in windows] == [(6, 0), (18, 1)]
    found = explain(engine.state, "v")
    assert (found.route, found.path[-1].network_delay_ms, found.path[-1].cost_per_second) == (
        ["c", "east", "root", "west"],
        12,
        52,
    )


def test_a_learnt_handover_finds_a_standby_ready():
    engine = engine_for(with_standbys())
    windows = windows_of(engine, shuttle(59))
    assert (
        sum(w.report.violation_seconds for w in windows[:15])
        > 0
        == sum(w.report.violation_seconds for w in windows[30:])
    )
    takeover = next(command for command in windows[55].commands if command.successor)
    assert (takeover.type, takeover.datacenter, takeover.successor_datacenter) == ("release", "west", "east")
    found = explain(engine.state, "v")
    assert (found.chain, [(s.datacenter, s.for_poa) for s in found.standbys]) == (takeover.successor, [("west", "a")])
    assert [chain.standby for chain in describe_datacenter(engine.state, "west").chains] == [True]
    assert sorted(placement.datacenter for placement in all_placements(engine.state)) == ["east", "west"]


def test_a_standby_gives_way_to_a_main_chain():
    engine = engine_for(with_standbys(leaf_cpu=17, max_augmentation=1))
    windows_of(engine, shuttle(59))
    crowd = [Arrive(59, name, "a", "near") for name in "xy"]
    (window,) = windows_of(engine, [*crowd, Tick(60)])
    assert (window.report.unserved, transcript([window])[0]) == (0, "59 release v west 19 standby")


@pytest.mark.parametrize(("warm_start", "violation_seconds"), [(False, 6), (True, 0)])
def test_what_is_learnt_survives_a_reset_if_wanted(warm_start, violation_seconds):
    engine = engine_for(with_standbys(warm_start=warm_start))
    assert windows_of(engine, [*shuttle(59), Reset()])[-1].report.standbys == 0
    assert sum(window.report.violation_seconds for window in windows_of(engine, shuttle(14))) == violation_seconds


ROOMIEST = runpy.run_path(str(ROOT / "examples/policy/roomiest.py"))["make"]


@pytest.mark.parametrize("routing", ["path", "any"])
@pytest.mark.parametrize("policy", ["bupu", pytest.param("bupu-plus", marks=pytest.mark.long), "first-fit", "roomiest"])
def test_every_rule_holds_on_random_trees(policy, routing):
    seen = Counter()
    for seed in range(60 if policy == "bupu-plus" else 15):
        region = random_region(seed, policy=policy, routing=routing, standby_budget=[None, 1][seed % 2])
        region = with_starts(region, seed) if seed % 5 else region
        events = random_events(seed, region, 200, vehicles=[5, 12][seed % 3 == 0])
        windows = windows_of(engine_for(region, ROOMIEST(region.control) if policy == "roomiest" else None), events)
        assert {window.report.policy_fault for window in windows} == {None}, seed
        seen += AvailabilityReferee(region).follow(events, windows)
        assert seed % 2 == 0 or all(w.report.commands.get("deploy", {}).get("standby", 0) <= 1 for w in windows)
    assert (seen["detours"] > 20, seen["takeovers"] > 20) == (routing == "any", policy == "bupu-plus")
    assert seen["crowded"] or policy == "bupu-plus"


@pytest.mark.long
def test_with_detours_it_serves_everyone_whenever_bupus_reshuffle_would():
    stretched = 0
    for seed in range(100):
        region = with_starts(random_region(seed, size=12, policy="bupu-plus", routing="any"), seed)
        watched = Watched(BupuPlus([None, 0][seed % 2], seed % 3))
        for window in windows_of(engine_for(region, watched), random_events(seed, region, vehicles=14)):
            report = window.report
            assert report.policy_fault is None
            assert seed % 2 == 0 or not any(command.reason == "optimise" for command in window.commands)
            if promise := watched.promises.get(report.window + report.seconds):
                assert report.chains - report.unserved >= promise[0] and report.augmentation <= promise[1], seed
                stretched += promise[1] > 1
    assert stretched > 20


@pytest.mark.parametrize("seed", range(12))
def test_a_restart_after_any_commit_changes_no_command_or_report(seed):
    region = random_region(seed, policy="bupu-plus", routing=["path", "any"][seed % 3 > 0], warm_start=True)
    region, draw, topics = with_starts(region, seed), random.Random(seed), Topics()
    events = [*random_events(seed, region, 150, 6), Reset(), *random_events(seed + 1, region, 50, 6)]
    expected = windows_of(engine_for(region), events)
    topics.send(region, events)
    while not topics.run(region, commits=draw.randint(1, 3)):
        pass
    assert [list(window.commands) for window in topics.windows] == [list(window.commands) for window in expected]
    for got, wanted in zip(topics.windows, expected, strict=True):
        assert got.report.cost.total == pytest.approx(wanted.report.cost.total)
        assert replace(got.report, cost=wanted.report.cost) == wanted.report


def stored_shuttle():
    """The fixture was made from `shuttle(59)` under `with_standbys()`."""
    topics, stored = Topics(), json.loads((ROOT / "tests/fixtures/state-v2-standbys.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored.items()}
    topics.send(town(), shuttle(59))
    return topics


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (with_standbys(), ["60 release v east 19 handover"]),
        (town(), ["59 release v west 19 standby", "60 migrate v east>west 19 handover"]),
        (
            with_standbys(links=NO_WEST, standby_budget=0),
            ["59 release v west 19 standby", "60 migrate v east>north 19 handover"],
        ),
    ],
)
def test_stored_standbys_take_over_or_are_released_as_the_new_scenario_asks(region, expected):
    topics = stored_shuttle()
    topics.send(region, [Tick(60), Handover(60, "v", "a"), Tick(61)])
    topics.run(region)
    assert transcript(topics.windows)[: len(expected)] == expected


def test_after_a_datacenter_is_removed_a_restart_still_changes_nothing():
    region, whole, broken = with_standbys(links=NO_WEST), stored_shuttle(), stored_shuttle()
    for topics in (whole, broken):
        topics.send(region, [event for event in shuttle(120) if event.time >= 60])
    whole.run(region)
    while not broken.run(region, commits=3):
        pass
    assert transcript(broken.windows) == transcript(whole.windows) and "standby" in transcript(whole.windows)[-1]


@pytest.mark.parametrize("links", [TOWN_LINKS | {"east": "west"}, {"c": None}])
def test_a_restart_in_a_tree_of_another_height_carries_on(links):
    topics, region = stored_shuttle(), with_standbys(links=links)
    topics.send(region, [Tick(61)])
    topics.run(region)
    assert [(w.report.policy_fault, w.report.chains, w.report.unserved) for w in topics.windows] == [(None, 1, 0)] * 2


def test_a_parked_vehicle_gets_no_standby_for_having_stood_long():
    events = [Arrive(0, "parked", "a", "near"), *shuttle(59), Leave(59, "v"), Tick(300)]
    windows = windows_of(engine_for(with_standbys(leaf_cpu=80)), events)
    assert [line for line in transcript(windows[70:]) if "deploy" in line] == []


def test_a_stranded_vehicles_standby_is_released_with_it():
    topics = stored_shuttle()
    topics.run(with_standbys(links={name: up for name, up in TOWN_LINKS.items() if name != "c"}), release=True)
    assert [c.datacenter for c in topics.releases] == ["east", "west"]
