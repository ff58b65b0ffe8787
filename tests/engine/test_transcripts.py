"""Events in, commands out, on a town of three leaves."""

import pytest

from bupu_schemas import Arrive, Handover, Leave, Reset, SetCapacity, Tick, Traffic
from tests.support.regions import engine_for, town, transcript, windows_of


def play(*events, **settings):
    return windows_of(engine_for(town(**settings)), events)


def test_a_life_from_arrival_to_departure():
    windows = play(Arrive(0, "v", "a", "near"), Handover(1, "v", "b"), Handover(2.25, "v", "c"), Leave(3, "v"), Tick(4))
    assert transcript(windows) == [
        "0 deploy v west 19 arrival",
        "2 migrate v west>east 19 handover",
        "3 release v east 19 departure",
    ]
    assert [window.report.cost.total for window in windows] == [44, 44, 644, 0]
    assert [window.report.violation_seconds for window in windows] == [0, 0, 0.75, 0]


def test_an_id_that_leaves_and_arrives_in_one_window_is_a_new_chain():
    windows = play(Arrive(0, "v", "a", "far"), Leave(1, "v"), Arrive(1, "v", "c", "far"), Tick(2))
    assert [(c.type, c.chain) for w in windows for c in w.commands] == [
        ("deploy", "1"),
        ("release", "1"),
        ("deploy", "2"),
    ]


def test_a_visit_inside_one_window_gets_no_command():
    assert transcript(play(Arrive(0, "v", "a", "far"), Leave(0.5, "v"), Tick(1))) == []


def test_a_violation_ends_when_its_cause_goes_away():
    windows = play(Arrive(0, "v", "a", "near"), Handover(5, "v", "c"), Handover(7, "v", "b"), Tick(10), period=5)
    assert transcript(windows) == ["0 deploy v west 19 arrival"]
    assert (windows[1].report.violations, windows[1].report.violation_seconds) == (1, 2)


def test_traffic_resizes_migrates_and_past_the_cpu_limit_leaves_unserved():
    loads = [Traffic(1, "v", 0.5), Traffic(2, "v", 1.2), Traffic(3, "v", 2), Traffic(6.5, "v", 1)]
    windows = play(Arrive(0, "v", "a", "near"), *loads, Tick(8))
    assert transcript(windows) == [
        "0 deploy v west 19 arrival",
        "1 resize v west 12 traffic",
        "2 migrate v west>a 19 traffic",
        "3 release v a 19 unserved",
        "6 deploy v west 19 retry",
    ]
    assert [window.report.unserved_vehicles for window in windows[2:7]] == [[], ["v"], ["v"], ["v"], []]
    assert [window.report.violation_seconds for window in windows] == [0, 0, 1, 1, 1, 1, 1, 0]
    assert not any(window.report.reshuffled for window in windows)


def test_augmentation_is_the_least_that_fits_and_comes_back_down():
    windows = play(*(Arrive(0, name, "a", "edge") for name in "xyz"), Leave(2, "x"), Tick(3), max_augmentation=1.5)
    assert [window.report.augmentation for window in windows] == [1.275, 1.275, 1]  # 51 units on 40


def test_past_the_limit_running_chains_come_first_and_the_rest_are_tried_again():
    late = [Arrive(1, str(number), "a", "edge") for number in range(5)]
    windows = play(
        Arrive(0, "x", "a", "edge"), Arrive(0, "y", "a", "edge"), *late, Leave(2, "x"), Tick(3), max_augmentation=1
    )
    assert (len(windows[1].commands), sorted(windows[1].report.unserved_vehicles)) == (0, list("01234"))
    assert [(c.type, c.reason) for c in windows[2].commands] == [("release", "departure"), ("deploy", "retry")]


def test_past_the_limit_running_chains_are_moved_to_serve_more():
    far = [Arrive(0, f"far{number}", "c", "far") for number in range(3)]  # they fill the root
    crowd = [Arrive(1, str(number), "a", "far") for number in range(9)]
    windows = play(*far, *crowd, Tick(2), leaf_cpu=17, max_augmentation=1)
    assert windows[1].report.unserved == 3 and not any(
        name.startswith("far") for name in windows[1].report.unserved_vehicles
    )


@pytest.mark.parametrize(
    ("period", "time", "start"), [(0.1, 0.3, 0.3), (0.1, 0.7, 0.7), (7, 30000, 29995), (2.5, -1, -2.5), (0.3, 0.9, 0.9)]
)
def test_windows_start_on_multiples_of_the_period(period, time, start):
    assert play(Arrive(time, "v", "a", "far"), Tick(time + 2 * period), period=period)[0].report.window == start


def test_a_late_event_joins_the_open_window():
    windows = play(Arrive(5, "v", "a", "near"), Tick(6), Handover(5.5, "v", "c"), Tick(7))
    assert transcript(windows)[1:] == ["6 migrate v west>east 19 handover"]
    assert (windows[1].report.late_events, windows[1].report.violation_seconds) == (1, 1)


def test_a_long_silence_is_one_report_that_costs_all_its_seconds():
    windows = play(Arrive(0, "v", "a", "far"), Tick(3000))
    assert [(w.report.window, w.report.seconds, w.report.cost.total) for w in windows] == [
        (0, 1, 29),
        (1, 2999, 29 * 2999),
    ]


def test_a_reset_releases_everything_and_seq_runs_on():
    windows = play(Reset(), Arrive(50, "v", "a", "far"), Reset(), Arrive(0, "v", "a", "far"), Tick(1))
    assert transcript(windows) == [
        "50 deploy v root 17 arrival",
        "51 release v root 17 reset",
        "0 deploy v root 17 arrival",
    ]
    assert [(c.seq, c.chain) for w in windows for c in w.commands] == [(1, "1"), (2, "1"), (3, "2")]


def test_a_quiet_window_touches_only_what_changed():
    fleet = [Arrive(0, str(number), "a", "near") for number in range(500)]
    windows = play(*fleet, Handover(1, "7", "c"), Tick(3), leaf_cpu=10_000)
    assert [len(window.changed.places) for window in windows] == [500, 1, 0]


def test_ever_new_loads_do_not_pile_up(monkeypatch):
    monkeypatch.setattr("bupu_controller.engine.state._SPARE_DEMANDS", 5)
    engine = engine_for(town())
    loads = [Traffic(second, "v", 1 + second / 1000) for second in range(1, 101)]
    windows = windows_of(engine, [Arrive(0, "v", "a", "far"), *loads, Tick(101)])
    assert engine.state.model.demands.count < 10
    assert transcript(windows)[1:] == ["99 resize v root 18 traffic"]  # 1 / (11 - 10.99) ms is the whole target


def test_a_shrunk_datacenter_whose_chains_cannot_leave_is_reported_as_stretched():
    windows = play(
        Arrive(0, "x", "a", "edge"), Arrive(0, "y", "a", "edge"), SetCapacity("a", 30, 1), Tick(2), max_augmentation=1.5
    )
    assert (len(windows[1].commands), windows[1].report.augmentation) == (0, 1.134)
