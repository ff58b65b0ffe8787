import csv
import json
import subprocess
import sys
from operator import truediv
from statistics import fmean

import msgspec
import pytest

from bupu_lab import simulate
from bupu_lab.studies.capacity import least_that_serves
from bupu_lab.studies.cost import policy_summary
from bupu_lab.studies.results import estimate
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from tests.support.processes import ROOT, bupu, bupu_json, refusal
from tests.support.regions import arrive, tick, town_file

pytestmark = pytest.mark.long
_ONE_DATACENTER = """version = 1
name = "one"
[topology]
kind = "tree"
datacenters = [{name = "root", capacity = 900}]
poas = [{name = "a", datacenter = "root", x = 0, y = 0}, {name = "b", datacenter = "root", x = 500, y = 500}]
[synthetic]
vehicles = 5
"""

SMALL = "grid", "--vehicles", "200", "--until", "40", "--seeds", "2"


def simulate_small(*flags):
    return bupu_json("simulate", *SMALL[:-2], *flags)


def test_the_search_ends_on_a_value_that_serves_above_one_that_does_not():
    assert [least_that_serves(lambda units, n=n: units >= n, 5, 1000) for n in range(5, 60)] == list(range(5, 60))
    assert least_that_serves(lambda units: units in (7, 9) or units > 10, 5, 1000) == 7
    assert least_that_serves(lambda _: False, 5, 1000) is None


def test_the_interval_is_students():
    assert estimate("x", [1, 2, 3]) == {"x": 2, "x_ci": pytest.approx(4.3027 / 3**0.5, rel=1e-4)}
    assert estimate("x", [1, None]) == {"x": None, "x_ci": None}


def test_the_capacity_study_finds_the_edge_and_resumes(tmp_path):
    arguments = "study", "capacity", *SMALL, "--policy", "lbound,bupu", "--rt-share", "0.3", "--out", tmp_path
    rows = bupu_json(*arguments)
    assert rows[0]["leaf_cpu"] <= rows[1]["leaf_cpu"]
    runs_file = (tmp_path / "runs.jsonl").read_text()
    run = next(run for run in map(json.loads, runs_file.splitlines()) if run["settings"]["policy"] == "bupu")
    edge, flags = run["result"]["leaf_cpu"], [*SMALL[:-2], "--seed", run["settings"]["seed"]]
    assert [bupu_json("simulate", *flags, "--leaf-cpu", units)["unserved"] > 0 for units in (edge - 1, edge)] == [
        True,
        False,
    ]

    (tmp_path / "runs.jsonl").write_text(runs_file[:-20])
    resumed = bupu(*arguments, "--json")
    assert resumed.stderr.startswith("3 of 4 runs done") and json.loads(resumed.stdout) == rows
    assert bupu(*arguments, "--until", "5").stderr.startswith("0 of 4 runs done")
    assert json.loads((tmp_path / "capacity.settings.json").read_text())["scenario"]["control"]["max_augmentation"] == 1


def test_the_cost_study_is_normalised_to_lbound(tmp_path):
    rows = bupu_json("study", "cost", *SMALL, "--policy", "bupu", "--leaf-cpu", "20,300", "--out", tmp_path)
    assert [row["mean_cost"] for row in rows[:3]] == [None] * 3
    lbound, floor, policy = rows[3:]
    runs = {
        name: [simulate_small("--policy", name, "--leaf-cpu", 300, "--seed", seed) for seed in (0, 1)]
        for name in ("lbound", "bupu")
    }
    costs, papers = ([run["mean_cost"] for run in runs[name]] for name in ("bupu", "lbound"))
    floors = [run["floor"] for run in runs["lbound"]]
    assert [row["mean_cost"] for row in (lbound, floor, policy)] == pytest.approx(
        list(map(fmean, (papers, floors, costs)))
    )
    assert policy["normalised"] == pytest.approx(fmean(map(truediv, costs, papers)))
    assert policy["over_floor"] == pytest.approx(fmean(map(truediv, costs, floors)))
    assert len(list(csv.DictReader((tmp_path / "cost.csv").read_text().splitlines()))) == 6
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG") and "<svg" in (tmp_path / "cost.svg").read_text()


def test_the_period_study_counts_each_violation_and_migration(tmp_path):
    """Three vehicles cross from `a` to `c`, which costs each a migration. The violation lasts to the window's end."""
    events = [f"0,arrive,{number},a,near" for number in range(3)]
    events += ["9,handover,0,c,", "14,handover,1,c,", "20,handover,2,c,", "23,tick,,,"]
    (trace := tmp_path / "events.csv").write_text("\n".join(["time,type,vehicle,poa,service", *events]))
    flags = "--trace", trace, "--leaf-cpu", 100, "--period", "1,8", "--seeds", 1, "--jobs", 1, "--out", tmp_path
    short, long = bupu_json("study", "period", town_file(tmp_path), *flags)
    names = "violation_length", "critical_total", "critical_per_decision", "pessimistic_per_decision"
    assert [short[name] for name in names] == pytest.approx([1, 1800, 1800 / 23, 1800 / 23])
    assert [long[name] for name in names] == pytest.approx([(7 + 2 + 4) / 3, 1800, 1800 / 2, 8 * 1800 / 23])
    assert short["non_critical_total"] == long["non_critical_total"] == 0


@pytest.mark.parametrize(("policy", "least"), [("lbound", 89), ("bupu", 94), ("cpvnf", 215)])
def test_the_least_leaf_cpu_in_luxembourg(real_data, tmp_path, policy, least):
    """The first two are the published figures. CPVNF's is that of seed 0, within the published 201 to 223."""
    flags = "--policy", policy, "--rt-share", "0.3", "--seeds", "1", "--out", tmp_path
    (row,) = bupu_json("study", "capacity", "luxembourg", *flags)
    assert (row["leaf_cpu"], row["floor"]) == (least, 89)


@pytest.mark.parametrize(
    ("city", "leaf_cpu", "published", "with_stable_ties"),
    [("luxembourg", 134, 1_182_876, 701_833), ("monaco", 842, 1_917_672, 1_500_484)],
)
def test_random_ties_reproduce_the_paper_and_stable_ones_beat_it(
    real_data, city, leaf_cpu, published, with_stable_ties
):
    """Within 4% of the paper with one seed, and close to the mean over several seeds in docs/results.md."""
    random, stable = (simulate(city, leaf_cpu=leaf_cpu, ties=ties) for ties in ("random", "stable"))
    assert random.unserved == stable.unserved == 0
    assert random.mean_cost == pytest.approx(published, rel=0.04)
    assert stable.mean_cost == pytest.approx(with_stable_ties, rel=0.005)


@pytest.mark.parametrize(
    ("city", "expected"),
    [("luxembourg", (7405, 4493, 206_370, 2860, 2977)), ("monaco", (10_216, 1822, 27_674, 7953, 8395))],
)
def test_trace_info_on_the_real_cities(real_data, city, expected):
    info = bupu_json("trace", "info", city)
    assert (
        tuple(info[name] for name in ("arrivals", "departures", "handovers", "least_vehicles", "most_vehicles"))
        == expected
    )


def test_trace_info_counts_departures_by_level_and_draws_maps(tmp_path):
    (tmp_path / "t.poa").write_text(
        "t = 0\nnew_usrs: (x,a)(y,a)\nt = 1\nold_usrs: (x,b)(y,c)\nt = 2\nusrs_that_left: x\n"
    )
    arguments = "trace", "info", tmp_path / "t.poa", "--scenario", town_file(tmp_path)
    assert bupu_json(*arguments)["departures_per_second_by_level"] == [1.5, 1, 0.5]
    assert "maps need" in refusal(*arguments, "--out", tmp_path)
    bupu("trace", "info", "grid", "--until", "5", "--out", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"cells", "density", "departures"}


def test_the_example_policy_is_found_through_its_entry_point(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-build-isolation", "--target", tmp_path]
    subprocess.run([*install, ROOT / "examples/policy"], check=True)
    flags = *SMALL[:-2], "--json", "--policy", "roomiest"
    summary = json.loads(bupu("simulate", *flags, env={"PYTHONPATH": str(tmp_path)}).stdout)
    assert summary["unserved"] == 0 and summary["mean_cost"] != bupu_json("simulate", *SMALL[:-2])["mean_cost"]
    assert "unknown policy 'roomiest'" in refusal("simulate", *flags)


def test_the_capacity_study_says_which_site_needs_how_much_more_of_what(tmp_path):
    """West has 2 GPUs for 5 shuttles, and east has none for its one. 21 maps take 84 of the 16 + 64 - 2 vCPUs left."""
    fleet = [("w1", "teleop")] * 5 + [("e1", "teleop")] + [("e1", "map")] * 21
    rows = [f"0,arrive,{number},{poa},{service}" for number, (poa, service) in enumerate(fleet)]
    (trace := tmp_path / "crowd.csv").write_text("\n".join(["time,type,vehicle,poa,service", *rows, "3,tick,,,"]))
    study = "study", "capacity", ROOT / "examples/pilot.toml", "--seeds", 1, "--jobs", 1, "--out", tmp_path / "out"
    found = [
        (row["datacenter"], row["resource"], row["has"], row["more"], row["still_unserved"])
        for row in bupu_json(*study, "--trace", trace)
    ]
    assert found == [("east", "gpu", 0, 1, 0), ("metro", "vcpus", 64, 8, 0), ("west", "gpu", 2, 3, 0)]
    assert [(row["datacenter"], row["more"]) for row in bupu_json(*study)] == [(None, 0)]


@pytest.mark.parametrize("place", ["a tree file", "the scenario"])
def test_the_cost_and_period_studies_use_stated_capacities(tmp_path, place):
    if place == "a tree file":
        scenario = ROOT / "examples/tree/harbour.toml", "--until", 5
        assert "--leaf-cpu changes nothing" in bupu("simulate", *scenario, "--leaf-cpu", 1).stderr
    else:
        (tmp_path / "root.toml").write_text(_ONE_DATACENTER)
        scenario = tmp_path / "root.toml", "--until", 5
    plain, flags = bupu_json("simulate", *scenario), ("--seeds", 1, "--jobs", 1, "--out", tmp_path / "out")
    rows = bupu_json("study", "cost", *scenario, "--policy", "bupu", *flags)
    assert [(row["leaf_cpu"], row["mean_cost"]) for row in rows if row["policy"] == "bupu"] == [
        (None, plain["mean_cost"])
    ]
    (row,) = bupu_json("study", "period", *scenario, "--period", 1, *flags)
    assert (row["leaf_cpu"], row["unserved"]) == (None, plain["unserved"])


def test_recorded_answers_to_other_commands_are_counted_and_studies_do_without_them(tmp_path):
    def recording(datacenter):
        done = {"type": "done", "seq": 1, "chain": "1", "vehicle": "v", "datacenter": datacenter}
        records = [arrive(0, "v", "a", "far"), tick(1)], [done], [tick(n) for n in range(2, 6)]
        lines = {"bupu_recording": 1, "region": "town"}, *({"sent": 1.0, "events": events} for events in records)
        (path := tmp_path / f"{datacenter}.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(lines))
        return town_file(tmp_path), "--trace", path, "--acknowledgements"

    assert bupu_json("simulate", *recording("root"))["answers"] == {"ready": 1}
    other = bupu("simulate", *recording("west"), "--json")
    assert json.loads(other.stdout)["answers"] == {"no-effect": 1, "to-other-commands": 1}
    assert "1 of the recording's answers fit no command" in other.stderr
    setup = load_scenario(town_file(tmp_path), trace=recording("west")[2], acknowledgements=True)
    assert policy_summary(setup, TraceOptions())["answers"] == {"ready": 1}


def test_a_recording_of_version_1_is_simulated_and_studied(tmp_path):
    scenario, trace = town_file(tmp_path), ("--trace", ROOT / "tests/fixtures/recording-v1.jsonl")
    summary = bupu_json("simulate", scenario, *trace, "--commands", log := tmp_path / "log")
    assert [(c["window"], c["type"], c["vehicle"]) for c in map(json.loads, log.read_text().splitlines())] == [
        (0, "deploy", "17"),
        (1, "migrate", "17"),  # late, after the timeout
        (1, "deploy", "v"),
    ]
    assert (summary["repairs"], summary["refused"]) == ({"stale": 1}, {"malformed": 1})
    study = "study", "capacity", scenario, *trace, "--policy", "bupu", "--seeds", 1, "--out", tmp_path / "study"
    assert bupu_json(*study)[0]["leaf_cpu"] == 17
