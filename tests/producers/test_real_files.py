"""Small files of the kinds that people have, through the command line's own functions, each with its right result."""

import json
import shutil
from pathlib import Path

import pytest

from bupu_cli.main import run_command
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import InputError
from tests.support.processes import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """In a copy of the files, with the scenarios m.toml in metres and d.toml in degrees. Gives output and notes."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/fixtures/files", tmp_path / "files"))

    def run(line):
        run_command(line.split())
        return capsys.readouterr()

    run("scenario build sites.csv --height 2 -o m.toml")
    run("scenario build sites_deg.csv --height 2 -o d.toml")
    return run


# Arrivals, departures, handovers, most vehicles and the seconds from first to last; then words of the notes.
TRACES = {
    "01_staggered.csv m --step 60": ((2, 0, 4, 2, 23), "hold of 60 s"),
    "01_staggered.csv m": ((2, 0, 4, 2, 23), "hold of 30 s"),
    "01_staggered.csv m --hold 5": ((6, 4, 0, 2, 23), ""),
    "01_missed_ping.csv m --step 60": ((2, 0, 1, 2, 20), "hold of 60 s"),
    "01_missed_ping.csv m": ((3, 1, 0, 2, 20), "with --hold it would stay"),
    "02_row_id.csv m": ((1, 0, 2, 1, 2), "id=trajectory_id"),
    "02_ms.csv m": ((1, 0, 2, 1, 2), "time (ms)"),
    "02_km.csv m": ((1, 0, 2, 1, 2), "x (km)"),
    "10_meso.csv m": ((2, 0, 1, 2, 3), "mesoscopic"),
    "03_outside.csv d": ((1, 0, 1, 1, 2), "6 of 9 rows lie outside the area\nnote: 2 of 3 vehicles never"),
    "04_iso.csv d": ((1, 0, 1, 1, 10), ""),
    "04_epoch_ms.csv d": ((1, 0, 1, 1, 10), "in ms"),
    "04_timestamp.csv d": ((1, 0, 1, 1, 10), "time=timestamp"),
    "04_by_vehicle.csv m": ((2, 0, 2, 2, 1), ""),
    "04_headerless.txt m --columns time=1,id=2,x=3,y=4": ((1, 0, 1, 1, 1), ""),
    "04_both.csv d": ((1, 0, 1, 1, 1), ""),
    "04_same_second.csv d": ((1, 0, 1, 1, 1), "1 of 3 rows are followed by another fix"),
    "04_no_fix.csv d": ((1, 0, 1, 1, 2), "1 of 3 rows have no position"),
    "05_clock_short.xml m": ((1, 0, 1, 1, 1), ""),
    "05_clock_short.xml m --hold 9": ((1, 0, 1, 1, 1), ""),
    "06_track.gpx d": ((1, 0, 1, 1, 10), ""),
    "06_persons.xml m --persons": ((1, 0, 1, 1, 1), ""),
    "06_positions.jsonl m": ((1, 0, 1, 1, 1), ""),
    "06_trace.tr.bz2 m": ((1, 0, 1, 1, 1), ""),
}


@pytest.mark.parametrize("case", TRACES)
def test_a_trace(run, case):
    (name, scenario, *flags), (expected, words) = case.split(), TRACES[case]
    out, notes = run(f"trace info {name} --scenario {scenario}.toml --json {' '.join(flags)}")
    info = json.loads(out)
    counts = (info[key] for key in ("arrivals", "departures", "handovers", "most_vehicles"))
    assert (*counts, info["last_time"] - info["first_time"]) == expected
    assert words in notes if words else notes == ""


# The root, the datacenters and the PoAs; then words of the notes.
TREES = {
    "07_ignored_columns.csv": (("cloud", 3, 2), "not used: cpu, delay_ms."),
    "07_minus_one.csv": (("cloud", 4, 2), ""),
    "07_root_false.graphml": (("hub", 3, 2), ""),
    "07_leaf_root.graphml": (("s1", 4, 2), "the first node, a leaf, is taken: 's1'. 'hub' is the most central"),
    "07_leaf_root.graphml hub": (("hub", 4, 3), ""),
    "07_id_parent.csv": (("0", 3, 2), ""),
    "08_ring.graphml core": (("core", 5, 2), "leaves out 1 of 5 links"),
    "08_networkx.edgelist": (("core", 3, 2), ""),
    "08_weighted.edgelist": (("core", 3, 2), "not used: field 3"),
    "08_comment.edgelist": (("core", 3, 2), ""),
    "08_source_in_name.csv": (("cloud", 3, 2), ""),
    "08_src_dst.csv": (("core", 3, 2), ""),
    "08_both_ways.csv": (("core", 3, 2), "2 links repeat another"),
    "08_undirected.edgelist core": (("core", 7, 4), ""),
    "08_tree.txt": (("core", 3, 2), ""),
    "08_tree.gml": (("core", 3, 2), "first node"),
}


@pytest.mark.parametrize("case", TREES)
def test_a_topology(run, case):
    (name, *root), (expected, words) = case.split(), TREES[case]
    out, notes = run(f"scenario check {name} --json {''.join(f'--root {one}' for one in root)}")
    found, tree = json.loads(out), load_scenario(name, root=next(iter(root), None)).region.topology
    assert (tree.names[0], sum(found["datacenters_by_level"]), found["poas"]) == expected
    assert words in notes if words else notes == ""


def test_a_topologys_degrees_place_a_trace(run):
    assert json.loads(run("trace info 04_iso.csv --scenario 07_id_parent.csv --json").out)["handovers"] == 1


@pytest.mark.parametrize(
    ("name", "poas", "words"),
    [
        ("09_empty_position.csv", ["0", "1"], "left out 1 rows without a position"),
        ("09_same_name.csv", ["501", "502"], "'site_id'"),
        ("09_sites.geojson", ["A", "B"], ""),
    ],
)
def test_sites(run, name, poas, words):
    assert words in run(f"scenario build {name} --height 2 -o t.toml").err
    topology = load_scenario("t.toml").region.topology
    assert topology.poa_names == poas and topology.poa_positions[1][0] == pytest.approx(1433, abs=1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scenario build 02_xy_degrees.csv -o t.toml", "looks like degrees: name the columns lon and lat"),
        ("trace info 04_headerless.txt --scenario m.toml", "--columns time=1,id=2"),
        ("trace info 06_persons.xml --scenario m.toml", "2 of 2 rows are of persons; add --persons"),
        ("scenario check 08_ring.graphml", "cycle: core - h1 - h2 - core.*--root.*'h1' is the most central"),
        ("scenario check 08_ring.graphml --root kore", "is 'core' meant"),
        ("scenario check 08_undirected.edgelist", "two parents.*'core' is the most central"),
    ],
)
def test_a_refusal_says_how_to_go_on(run, line, message):
    with pytest.raises(InputError, match=message):
        run(line)


def test_a_log_with_a_stray_date_gets_a_scenario(run):
    rows = ("a,2000-01-01T00:00:00Z,10,50", "a,2031-03-04T08:00:00Z,10,50", "b,2031-03-04T08:00:07Z,10.01,50.01")
    Path("stray.csv").write_text("\n".join(["id,time,lon,lat", *rows, ""]))
    run("scenario build --trace stray.csv --hold 60")
    assert json.loads(run("trace info stray.toml --from 2031-03-04T00:00:00Z --json").out)["arrivals"] == 2


def test_a_parent_column_needs_a_child_column(tmp_path):
    (tmp_path / "tree.csv").write_text("site,parent,capacity\ntop,,9\na,top,5\n")
    with pytest.raises(InputError, match="none for the child"):
        _ = load_scenario(tmp_path / "tree.csv").region


def test_a_tree_may_write_missing_numbers_as_r_does(tmp_path):
    (tmp_path / "tree.csv").write_text("id,parent,lon,lat\ntop,NA,NA,NA\na,top,10,50\nb,top,10.1,50\n")
    assert len(load_scenario(tmp_path / "tree.csv").region.topology.poa_positions) == 2


@pytest.mark.parametrize(
    "text", ["0,1,1\n1,0,0\n1,0,0\n", "#make.py\n# GMT Tue Mar  4 08:00:00 2031\n# \n0 2\n1 {}\n2 {}\n1 0\n2 0\n"]
)
def test_adjacencies_are_not_taken_for_links(tmp_path, text):
    (tmp_path / "net.txt").write_text(text)
    with pytest.raises(InputError, match="adjacency"):
        _ = load_scenario(tmp_path / "net.txt").region


def test_an_edge_list_with_commas_may_have_spaces_in_its_names(tmp_path):
    (tmp_path / "net.txt").write_text("Old Town,North End,{'link_delay_ms': 1, 'kind': 'a'}\nOld Town,Port,{}\n")
    assert sorted(load_scenario(tmp_path / "net.txt").region.topology.poa_names) == ["North End", "Port"]


def test_a_gis_s_row_number_tells_sites_of_one_name_apart(run):
    Path("gis.csv").write_text("fid,name,lon,lat\n7,mast,10,50\n8,mast,10.01,50.01\n")
    run("scenario build gis.csv")
    assert sorted(load_scenario(Path("gis.toml")).region.topology.poa_names) == ["7", "8"]


def test_a_root_s_parent_may_have_a_typographic_minus(tmp_path):
    (tmp_path / "tree.csv").write_text("id,parent\n0,\u22121\n1,0\n2,0\n")
    assert list(load_scenario(tmp_path / "tree.csv").region.topology.names) == ["0", "1", "2"]


@pytest.mark.parametrize("indent", [None, 2])
def test_python_s_nan_in_json_is_no_position(run, indent):
    rows = [{"time": time, "id": 'a",NaN', "lon": lon, "lat": 50} for time, lon in enumerate([10, float("nan"), 10])]
    Path("log.json").write_text(json.dumps(rows, indent=indent))
    info = json.loads(run("trace info log.json --scenario d.toml --json").out)
    assert (info["arrivals"], info["rows_left_out"]) == (1, {"no-position": 1})


def test_events_may_be_one_indented_array(run):
    events = [{"type": "arrive", "time": 0, "vehicle": vehicle, "poa": "0"} for vehicle in "ab"]
    Path("events.json").write_text(json.dumps(events, indent=2))
    run("scenario build 09_empty_position.csv --height 2 -o t.toml")
    assert json.loads(run("trace info events.json --scenario t.toml --json").out)["arrivals"] == 2
