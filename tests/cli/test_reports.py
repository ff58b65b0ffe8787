"""What `simulate` and the studies say of chains that do not fit, of LBound, and of a run's last window."""

import csv
import json

import pytest

from bupu_cli.commands import status
from bupu_cli.main import run_command
from bupu_schemas import Arrive, Tick, topics
from bupu_schemas.api import RegionState, Status
from tests.support.processes import bupu, free_port
from tests.support.regions import engine_for, town, windows_of

SITES = """version = 1
name = "sites"
trace = "events.csv"
services = [{name = "teleop", target_delay_ms = 10, vms = [{load = 12, work = 64}]}]
[topology]
kind = "tree"
datacenters = [
  {name = "regional", capacity = 640},
  {name = "a", parent = "regional", capacity = 160, link_delay_ms = 3},
]
"""
"""A chain needs 19 units on `a`, and can run nowhere else."""
PARKED = """version = 1
name = "parked"
trace = "events.csv"
[topology]
kind = "tree"
datacenters = [
  {name = "cloud", capacity = 25, cpu_price = 1},
  {name = "a", parent = "cloud", capacity = 100, cpu_price = 4},
]
"""


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(scenario, events, command):
        (tmp_path / "city.toml").write_text(scenario)
        (tmp_path / "events.csv").write_text("\n".join(["time,type,vehicle,poa,service,load", *events, ""]))
        run_command([*command.split(), "--scenario", "city.toml"])
        return capsys.readouterr()

    return run


def crowd(count, service="teleop"):
    return [*(f"0,arrive,{number},a,{service}," for number in range(count)), "9,tick,,,,"]


def shortfall(figures):
    return figures["unserved"], figures["needed_augmentation"], figures["cost_comparable"]


@pytest.mark.parametrize("flags", ["", "--policy cpvnf", "--profile available --acknowledgements"])
def test_12_chains_on_room_for_8(run, tmp_path, flags):
    summary = json.loads(run(SITES, crowd(12), f"simulate {flags} --json --windows w.csv").out)
    assert shortfall(summary) == (4 * 10, 12 * 19 / 160, False)
    assert (summary["max_augmentation"], summary["worst_load"]) == (1, 8 * 19 / 160)
    *_, last = csv.DictReader((tmp_path / "w.csv").read_text().splitlines())
    assert shortfall(last) == ("4", "1.425", "0")
    text = run(SITES, crowd(12), f"simulate {flags}")
    assert "needed augmentation 1.425" in " ".join(text.out.split())
    assert "R = 1.425 would serve all" in text.err and "not comparable" in text.err


@pytest.mark.parametrize(
    ("events", "flags", "expected"),
    [
        (crowd(8), "", (0, 1, True)),
        (crowd(12), "--max-augmentation 1.425", (0, 1.425, True)),
        (crowd(12), "--max-augmentation 1.424", (10, 1.425, False)),
        (crowd(12), "--policy lbound", (40, 1.425, False)),
        ([*crowd(1), "9,traffic,0,,,5"], "", (1, None, False)),
        ([*crowd(1), "9,traffic,0,,,5"], "--policy lbound", (1, None, False)),
    ],
)
def test_the_needed_augmentation_is_the_least_that_serves(run, events, flags, expected):
    assert shortfall(json.loads(run(SITES, events, f"simulate --json {flags}").out)) == expected


@pytest.mark.long
@pytest.mark.usefixtures("real_kafka")
def test_the_demo_gives_it_too(deployment):
    (scenario := deployment.folder / "city.toml").write_text(SITES)
    (deployment.folder / "events.csv").write_text("\n".join(["time,type,vehicle,poa,service,load", *crowd(12), ""]))
    flags = "--speed", "max", "--no-browser", "--exit-when-done", "--http", f"127.0.0.1:{free_port()}"
    printed = " ".join(bupu("demo", scenario, *flags, *deployment.flags()).stdout.split())
    assert "(not comparable); unserved chain-windows 40; needed augmentation 1.425;" in printed


def test_a_stretch_that_only_the_file_asks_for_is_pointed_out(run):
    printed = run(f"{SITES}[control]\nmax_augmentation = 1.5", crowd(12), "simulate --json")
    assert shortfall(json.loads(printed.out)) == (0, 1.425, True)
    assert "capacity was stretched 1.425 times" in printed.err and "control.max_augmentation" in printed.err


@pytest.mark.long
@pytest.mark.parametrize(
    "study", ["cost --policy bupu", "period --period 1", "availability --start-seconds 1 --violation-cost 0"]
)
def test_a_study_marks_a_cost_with_unserved_chains(run, study):
    printed = run(SITES, crowd(12), f"study {study} --seeds 1 --jobs 1 --json")
    assert {shortfall(row) for row in json.loads(printed.out)} == {(40, 1.425, False)}
    assert "not comparable" in printed.err


@pytest.mark.long
def test_lbound_is_not_called_a_bound_and_has_the_floor_beside_it(run):
    events, fits = crowd(2, "standard"), 25 / 17
    floor = fits * (17 + 6) + (2 - fits) * 68
    assert "the paper's figure and not a bound" in run(PARKED, events, "simulate --policy lbound").err
    printed = run(PARKED, events, "study cost --policy bupu --seeds 1 --jobs 1 --json")
    rows = {row["policy"]: row for row in json.loads(printed.out)}
    assert rows["floor"]["mean_cost"] == pytest.approx(floor) and rows["bupu"]["mean_cost"] == 23 + 68
    assert rows["bupu"]["normalised"] < 1 < rows["bupu"]["over_floor"] == pytest.approx(91 / floor)
    assert "the paper's figure and not a bound" in printed.err


APART = """version = 1
name = "town"
trace = "events.csv"
[topology]
kind = "tree"
datacenters = [
  {name = "root", capacity = 100},
  {name = "a", parent = "root", capacity = 100, link_delay_ms = 10},
  {name = "b", parent = "root", capacity = 100, link_delay_ms = 10},
]
"""
CROSSING = ["0,arrive,1,a,realtime,", "10,handover,1,b,,"]
"""The chain misses its target from 10 until the window's end, at 20."""
LEAVING = [*CROSSING, "30,leave,1,,,"]


@pytest.mark.parametrize(("mode", "first_start"), [("", 0), ("--acknowledgements", 0), ("--start-seconds 2", 2)])
@pytest.mark.parametrize(
    ("events", "until", "left"),
    [(LEAVING, 11, 1), (LEAVING, 14.5, 4.5), (LEAVING, 20, 10), (CROSSING, 18, 1), (CROSSING, 10.25, 0.25)],
)
def test_the_last_window_counts_only_as_far_as_the_run(run, mode, first_start, events, until, left):
    summary = json.loads(run(APART, events, f"simulate --json --period 10 --until {until} {mode}").out)
    assert (summary["windows"], summary["measured_seconds"]) == (2, left)
    assert summary["violation_seconds"] == max(0, left - first_start)
    assert (summary["mean_cpu_cost"], summary["mean_migration_cost"]) == pytest.approx((17 * 2, 600 / left))


def test_so_it_does_in_a_recording_that_is_cut(run, tmp_path):
    events = [
        {"type": "arrive", "time": 0, "vehicle": 1, "poa": "a", "service": "realtime"},
        {"type": "handover", "time": 10, "vehicle": 1, "poa": "b"},
        {"type": "leave", "time": 15, "vehicle": 1},
    ]
    lines = [{"bupu_recording": 1, "region": "town"}, *({"sent": 1e9 + one["time"], "events": one} for one in events)]
    (tmp_path / "day.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    summary = json.loads(run(APART, [], "simulate --json --trace day.jsonl --period 10 --until 13").out)
    assert (summary["measured_seconds"], summary["violation_seconds"]) == (3, 3)


@pytest.mark.long
@pytest.mark.usefixtures("real_kafka")
def test_so_it_does_in_a_replay(deployment):
    (scenario := deployment.folder / "city.toml").write_text(APART)
    (deployment.folder / "events.csv").write_text("\n".join(["time,type,vehicle,poa,service,load", *LEAVING, ""]))
    deployment.controller(scenario, "--period", 10).ready()
    deployment.replay(scenario, "--period", 10, "--until", 14)
    deployment.committed(10)
    last = json.loads(deployment.records(topics.WINDOWS)[-1].value)
    assert (last["window"], last["seconds"], last["violation_seconds"]) == (10, 4, 4)


def test_the_status_does_not_round_the_needed_augmentation(monkeypatch, capsys):
    """Only the leaf is near enough for these. It has 40 units, and 25 chains of 17 need 425. R = 10.62 would not do."""
    events = [*(Arrive(0, str(number), "a", "edge") for number in range(25)), Tick(1)]
    (window,) = windows_of(engine_for(town()), events)
    region = RegionState("town", "running", None, "bupu", 1, 0, 0, window.report, [], {}, 0)
    monkeypatch.setattr(status, "ask", lambda *_: Status(True, None, [region], None))
    run_command(["status"])
    assert "needed augmentation 10.625" in " ".join(capsys.readouterr().out.split())
