"""Forecasts from headings, on a straight road with borders at 100 m and 300 m. A standby needs 4 s of notice."""

import math

import numpy as np
import pytest

from bupu_lab import simulate
from bupu_producers.heading import HeadingForecaster
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import Forecast, Handover, InputError, Tick

ROAD = """
version = 1
name = "road"
services = [{name = "edge", target_delay_ms = 3}]
levels.leaf_cpu = 400
area.bounds = [-500, -500, 900, 500]
[topology]
kind = "tree"
datacenters = [
    {name = "root"},
    {name = "a", parent = "root"},
    {name = "b", parent = "root"},
    {name = "c", parent = "root"},
]
poas = [
    {name = "a", datacenter = "a", x = 0, y = 0},
    {name = "b", datacenter = "b", x = 200, y = 0},
    {name = "c", datacenter = "c", x = 400, y = 0},
]
"""


@pytest.fixture
def road(tmp_path):
    (path := tmp_path / "road.toml").write_text(ROAD)
    return path


@pytest.fixture
def forecaster(road):
    return HeadingForecaster(load_scenario(road, start_seconds=2).region)


def brief(events):
    return [(event.time, event.poa, event.seconds) for event in events if isinstance(event, Forecast)]


def drive(forecaster, xs, gap=1):
    times, poas = np.arange(len(xs)) * gap, np.searchsorted([100, 300], xs)
    return forecaster.forecasts(["v"] * len(xs), times, [(x, 0) for x in xs], poas)


def test_a_steady_vehicle_gets_each_forecast_once(forecaster):
    assert brief(drive(forecaster, range(5, 125, 10))) == [(1, "a", 30), (5, "b", 5), (10, "b", 30)]


def test_a_reported_heading_counts_from_the_first_report_and_may_cross_two_borders(forecaster):
    events = forecaster.forecasts(
        ["east", "north", "west", "unknown"], 7, [(90, 0)] * 2 + [(135, 0)] * 2, [0, 0, 1, 1],
        [90, 0, 270, math.nan], [60, 60, 10, math.nan],
    )  # fmt: skip
    assert events == [
        *[Forecast(7, "east", "b", 1, 0.8), Forecast(7, "east", "c", 4, 0.8)],
        *[Forecast(7, "north", "a", 30, 0.8), Forecast(7, "west", "a", 4, 0.8)],
    ]


def test_a_turn_takes_the_forecast_back(forecaster):
    assert brief(drive(forecaster, [65, 75, 65])) == [(1, "b", 3), (2, "a", 30)]


def test_rare_reports_forecast_the_next_report_and_never_a_stay(forecaster):
    events = drive(forecaster, [-150, -50, 50, 20, -10], gap=10)
    assert events == [Forecast(20, "v", "b", 10, 0.8), Forecast(30, "v", "a", 0, 0)]


def test_a_standing_vehicle_may_pull_away_until_it_counts_as_parked(forecaster):
    events = brief(drive(forecaster, [75] + [85] * 160))
    assert events == [*((time, "b", 2) for time in range(1, 122, 2)), (122, "a", 30), (152, "a", 30)]


def test_a_walker_is_not_expected_to_drive_off(forecaster):
    assert brief(drive(forecaster, [80, 81, 82, 82])) == [(1, "a", 30)]


def test_repeated_and_late_reports_are_ignored(forecaster):
    drive(forecaster, [65, 75])
    assert forecaster.forecasts(["v", "v"], [1, 0.5], [(0, 0), (0, 0)], [0, 0]) == []
    assert forecaster.forecasts(["v"], 2, [(85, 0)], [0]) == []
    assert forecaster.forecasts([], 3, [], []) == []


@pytest.mark.parametrize("how", ["forgotten", "outside", "silent"])
def test_a_vehicle_that_was_away_starts_anew(forecaster, how):
    drive(forecaster, [-400, -390])
    if how == "forgotten":
        forecaster.forget("v")
    elif how == "outside":
        forecaster.forecasts(["v"], 2, [(-600, 0)], [-1])
    assert forecaster.forecasts(["v"], 62 if how == "silent" else 3, [(95, 0)], [0]) == []


def test_memory_is_bounded_though_nobody_is_said_to_leave(forecaster):
    for time in range(0, 3000, 30):
        forecaster.forecasts([f"{time}-{n}" for n in range(100)], time, np.zeros((100, 2)), np.zeros(100))
        assert len(forecaster) <= 1024 + 100


def trace_file(folder, form):
    random = np.random.default_rng(0)
    speeds, starts = random.uniform(8, 14, 10), random.uniform(-60, 0, 10)
    places = [list(enumerate((starts + speeds * time).round(2))) for time in range(50)]
    if form == "csv":
        text = "time,id,x,y\n" + "".join(f"{t},{n},{x},0\n" for t, step in enumerate(places) for n, x in step)
    else:
        steps = ("".join(f'<vehicle id="{n}" x="{x}" y="0"/>\n' for n, x in step) for step in places)
        text = "".join(f'<timestep time="{t}">\n{step}</timestep>\n' for t, step in enumerate(steps))
        text = f"<fcd-export>\n{text}</fcd-export>\n"
    (path := folder / f"trace.{form}").write_text(text)
    return path


@pytest.mark.parametrize(("form", "hold"), [("xml", None), ("csv", None), ("csv", 5)])
def test_a_trace_gains_true_forecasts_and_is_otherwise_the_same(road, form, hold):
    setup = load_scenario(road, trace=trace_file(road.parent, form), hold=hold, start_seconds=2, surge_rate=0.05)
    plain, events = (
        [event for step in open_trace(setup, TraceOptions(forecast=kind)) for event in step.events]
        for kind in (None, "heading")
    )
    told = [event for event in events if isinstance(event, Forecast) and event.seconds < 30]
    handovers = {(event.vehicle, event.poa, event.time) for event in plain if isinstance(event, Handover)}
    assert len(handovers) == 20
    assert {(one.vehicle, one.poa, one.time + one.seconds) for one in told} == handovers
    assert [e for e in events if not isinstance(e, Forecast | Tick)] == [e for e in plain if not isinstance(e, Tick)]
    assert {e.time for e in events if isinstance(e, Tick)} >= {e.time for e in plain if isinstance(e, Tick)}


def test_on_a_straight_road_no_violation_is_left(road):
    settings = {"trace": trace_file(road.parent, "xml"), "profile": "available"}
    assert simulate(road, **settings).violation_seconds > 0
    assert simulate(road, forecast="heading", **settings).violation_seconds == 0


def test_traces_with_no_positions_are_refused(road):
    (trace := road.parent / "events.jsonl").write_text('{"type":"arrive","time":0,"vehicle":"v","poa":"a"}\n')
    for setup in load_scenario(road, trace=trace), load_scenario("grid"):
        with pytest.raises(InputError, match="needs a trace of positions"):
            next(open_trace(setup, TraceOptions(forecast="heading")))
