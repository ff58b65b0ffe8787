"""Feeds with lost, repeated and late events, wrong clocks and measured loads: events in, commands out."""

from collections import Counter

import pytest

from bupu_controller.engine.feed.dispatch import Refusal
from bupu_schemas import Arrive, Drain, Handover, Leave, Tick, Traffic, Undrain, Withdraw
from bupu_schemas.scenario import Service
from tests.support.regions import engine_for, town, transcript

EPOCH = 1_797_000_000


class Run:
    def __init__(self, *events, leaf_cpu=400, **settings):
        self.engine, self.windows, self.refused = engine_for(town(leaf_cpu, **settings)), [], []
        self.take(self.engine.feed(events))

    def take(self, outcomes):
        for outcome in outcomes:
            self.refused.append(outcome.event.code) if isinstance(outcome, Refusal) else self.windows.append(outcome)
        return self

    @property
    def commands(self):
        return transcript(self.windows)

    @property
    def repairs(self):
        return sum((Counter(window.report.repairs) for window in self.windows), Counter())

    @property
    def late(self):
        return sum(window.report.late_events for window in self.windows)


def edge(time, vehicle, poa="a"):
    return Arrive(time, vehicle, poa, "edge")


GHOST = edge(0, "v"), Tick(3000), Tick(6000), edge(9000, "v", "c"), Handover(9001, "new", "b"), Tick(9003)


def test_an_arrival_of_a_present_vehicle_moves_its_chain():
    run = Run(*GHOST)
    assert run.commands == ["0 deploy v a 17 arrival", "9000 migrate v a>c 17 handover"]
    assert (run.repairs, run.refused) == ({"repeated-arrival": 1}, ["unknown-vehicle"])


def test_an_idle_vehicle_is_released_and_a_default_service_admits_an_unknown_one():
    run = Run(*GHOST, idle_timeout=600, default_service="far")
    assert run.commands[1:] == [
        "5999 release v a 17 idle",
        "9000 deploy v c 17 arrival",
        "9001 deploy new root 17 arrival",
    ]
    assert run.repairs == {"idle": 1, "missed-arrival": 1, "service-assigned": 1}


def test_another_service_is_a_new_chain_and_none_keeps_the_old_one():
    run = Run(edge(0, "v"), Arrive(1, "v", "b"), Arrive(2, "v", "b", "far"), Handover(3, "w", "c", "edge"), Tick(4))
    assert run.commands[1:] == [
        "1 migrate v a>b 17 handover",
        "2 release v b 17 departure",
        "2 deploy v root 17 arrival",
        "3 deploy w c 17 arrival",
    ]


@pytest.mark.parametrize("resumes_with", [[], [Tick(2000)]], ids=["events", "a tick"])
def test_an_outage_of_the_whole_feed_releases_nobody_but_a_silent_vehicle_goes(resumes_with):
    def reports(start, silent=None):
        return [edge(t, str(t % 10)) for t in range(start, start + 60) if str(t % 10) != silent]

    run = Run(*reports(0), *resumes_with, *reports(2000, silent="3"), Tick(2060), idle_timeout=30)
    (release,) = [command for command in run.commands if "release" in command]
    assert release.endswith("3 a 17 idle") and 2020 <= int(release.split()[0]) <= 2030


def test_older_events_that_come_again_change_nothing():
    first = edge(0, "v"), Handover(1, "v", "b"), Handover(2, "v", "c"), Tick(3), Handover(1, "v", "b")
    second = edge(4, "w"), Leave(5, "w"), edge(6, "w"), Tick(7), Leave(5, "w"), Handover(8, "w", "c"), Tick(100)
    run = Run(*first, *second)
    assert run.commands[2:] == [
        "2 migrate v b>c 17 handover",
        "4 deploy w a 17 arrival",
        "5 release w a 17 departure",
        "6 deploy w a 17 arrival",
        "8 migrate w a>c 17 handover",
    ]
    assert run.repairs == {"stale": 2}


def test_a_departed_vehicle_is_remembered_for_a_bounded_time():
    trip = edge(0, "v"), Leave(1, "v"), Tick(5), edge(0, "v"), Handover(0.5, "v", "b"), Tick(30), edge(0, "v"), Tick(31)
    run = Run(*trip, departure_memory=10, default_service="edge")
    assert run.commands[2:] == ["30 deploy v a 17 arrival"] and run.repairs == {"stale": 2}


def test_an_arrival_that_comes_after_its_departure_starts_no_chain():
    assert Run(Tick(0), Leave(0.5, "v"), edge(0, "v"), Tick(1)).commands == []


def test_a_late_load_is_not_made_stale_by_a_newer_handover_nor_the_reverse():
    late = Traffic(1, "v", 0.5), Tick(4), Traffic(4, "v", 0.5), Traffic(0.5, "v", 1.1), Handover(3, "v", "c"), Tick(5)
    run = Run(edge(0, "v"), Handover(2, "v", "b"), Tick(3), *late)
    assert run.commands[2:] == ["3 resize v b 10 traffic", "4 migrate v b>c 10 handover"]
    assert run.repairs == {"stale": 1}


def test_one_slow_clock_costs_nobody_else_an_event():
    old = [Handover(EPOCH - 7200 + n, "slow", "ab"[n % 2]) for n in range(5)]
    good = [edge(EPOCH + 1, f"good{n}", "c") for n in range(5)]
    run = Run(
        edge(EPOCH, "slow"),
        edge(EPOCH, "leaver"),
        Tick(EPOCH + 1),
        *old,
        Leave(EPOCH + 1, "leaver"),
        *good,
        Tick(EPOCH + 3),
    )
    assert [window.report.window - EPOCH for window in run.windows] == [0, 1, 2] and not run.refused
    assert [line.split()[1:3] for line in run.commands[2:]] == [
        ["release", "leaver"],
        *(["deploy", e.vehicle] for e in good),
    ]


@pytest.mark.parametrize("wrong", [lambda t: t + 10, lambda t: t + 1800, lambda t: t - 7200, lambda t: 7 * t + 10])
def test_a_vehicle_with_a_wrong_clock_is_served_and_changes_nothing_for_the_others(wrong):
    others = [[edge(t, "x", "abc"[t % 3]), edge(t + 0.5, "y", "abc"[t % 2])] for t in range(20)]
    mixed = [e for t, own in enumerate(others) for e in (*own, *(edge(wrong(t + n / 8), "bad", "c") for n in range(8)))]
    alone, run = Run(*(e for own in others for e in own), Tick(20)), Run(*mixed, Tick(20))
    assert [line for line in run.commands if " bad " not in line] == alone.commands
    assert len(run.commands) == len(alone.commands) + 1 and len(run.windows) == 20


def test_a_vehicle_whose_clock_was_ahead_once_is_heard_again():
    run = Run(edge(0, "v"), edge(0, "w"), Handover(1800, "v", "b"), Tick(1), Tick(2), Handover(2, "v", "c"), Tick(3))
    assert run.commands[2:] == ["1 migrate v a>b 17 handover", "2 migrate v b>c 17 handover"]
    assert (run.repairs, run.late) == ({"clock-ahead": 1}, 0)


@pytest.mark.parametrize(("others", "window"), [([], 1800), ([edge(0, "w")], 1)])
def test_a_timeout_believes_a_lone_jump_only_if_nobody_else_is_there(others, window):
    run = Run(edge(0, "v"), *others, Tick(1), Handover(1800, "v", "b"))
    assert run.engine.is_waiting
    assert run.take(run.engine.time_out()).commands[-1] == f"{window} migrate v a>b 17 handover"


def test_a_vehicle_may_move_the_clock_as_far_as_real_time_has_passed():
    run = Run()
    run.take(run.engine.feed([edge(0, "v"), edge(0, "w")], sent=EPOCH))
    run.take(run.engine.feed([Handover(600, "v", "b")], sent=EPOCH + 600))
    assert len(run.windows) == 600


def test_an_operators_event_waits_for_its_time_and_can_be_withdrawn():
    waiting = Drain("root", 1800), Drain("root", 1800), Drain("west", 1e6), Drain("west", 2000), Withdraw("west", 2000)
    run = Run(Arrive(0, "v", "a", "far"), *waiting, Handover(1, "v", "b"), Tick(3000))
    assert run.commands == ["0 deploy v root 17 arrival", "1800 migrate v root>west 17 drain"] and run.late == 0
    assert run.engine.state.feed.schedule.waiting == [Drain("west", 1e6)]


def test_an_older_operators_event_does_not_override_a_newer():
    run = Run(Arrive(0, "v", "a", "far"), Drain("east", 1), Undrain("east", 2), Tick(3), Drain("east", 1), Tick(4))
    assert not run.engine.state.ledger.drained and run.repairs == {"stale": 1}


def test_less_traffic_never_costs_a_chain_its_service():
    loads = [Traffic(time, "v", load) for time, load in enumerate((1.1, 1, 0.1, 0.001, 0), 1)]
    run = Run(Arrive(0, "v", "a", "s"), *loads, Tick(6), services=(Service(name="s", target_delay_ms=10, burst=1),))
    assert len(run.commands) > 2 and not any(window.report.unserved for window in run.windows)


@pytest.mark.parametrize(
    ("settings", "resizes"),
    [
        ({}, 21),
        ({"load_step": 0.25}, 2),
        ({"load_hysteresis": 0.2}, 2),
        ({"load_step": 0.8, "load_hysteresis": 0.5}, 1),
    ],
)
def test_a_step_or_hysteresis_keeps_noise_from_resizing_but_not_a_real_fall(settings, resizes):
    noise = [Traffic(time, "v", (0.69, 0.61 if settings else 0.59)[time % 2 == 0]) for time in range(1, 21)]
    run = Run(Arrive(0, "v", "a", "far"), *noise, Traffic(21, "v", 0), Tick(22), **settings)
    assert sum("resize" in line for line in run.commands) == resizes and run.commands[-1].startswith(
        "21 resize v root 3"
    )


def test_rounding_a_load_up_does_not_take_it_past_the_cpu_limit():
    run = Run(Arrive(0, "v", "a", "far"), Traffic(1, "v", 1.1), Tick(2), load_step=1)
    assert run.commands[1:] == ["1 resize v root 18 traffic"]
