"""A file past a limit is refused with that limit, and one of real size is read."""

import gzip
import io
import json
import lzma
import zipfile

import pyarrow
import pyarrow.parquet
import pytest

from bupu_cli.main import run_command
from bupu_schemas import InputError

TRACE, SITES, TREE = (
    "trace info file --scenario tree.csv --json",
    "scenario build --antennas file",
    "scenario check file",
)
TABLE = "time,id,lon,lat\n0,a,10,50\n"
FEATURE = '{"properties":{"id":"a","time":1},"geometry":{"type":"Point","coordinates":[10,50]}}'
ARRIVAL = '{"type":"arrive","time":0,"vehicle":"a","poa":"w"}'
MILLION = 1_000_000


def zipped(text):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", text)
    return sink.getvalue()


def parquet(rows, more_columns=0):
    fix = {"time": 1, "id": "a", "lon": 10, "lat": 50} | {f"c{number}": 0 for number in range(more_columns)}
    table = pyarrow.table({name: pyarrow.repeat(value, rows) for name, value in fix.items()})
    pyarrow.parquet.write_table(table, sink := io.BytesIO())
    return sink.getvalue()


def features(more):
    return f'{{"features":[{FEATURE},{more}{{}}]}}'


TOO_LARGE = {
    "gzip": (TRACE, lambda: gzip.compress((TABLE + "\n" * 17 * MILLION).encode()), "200 times its size"),
    "xz": (TRACE, lambda: lzma.compress(b"<gpx>" + b"<trkpt/>".ljust(1000) * 17_000, preset=0), "200 times its size"),
    "zip": (TRACE, lambda: zipped(TABLE + "\n" * 17 * MILLION), "200 times its size"),
    "parquet's rows": (TRACE, lambda: parquet(5 * MILLION), "200 times its size"),
    "parquet's columns": (TRACE, lambda: parquet(1, 1000), "1,000 columns"),
    "a table's line": (TRACE, lambda: TABLE + "," * 5 * MILLION, "line 3: the line is longer than 4,000,000"),
    "a late line": (TRACE, lambda: TABLE + "\n" * 300 + "," * 6 * MILLION, "line 303: the line is longer than"),
    "a table's columns": (TRACE, lambda: TABLE.replace("lat", "lat" + ",c" * 1000), "1,000 columns"),
    "a quoted row": (SITES, lambda: "lon,lat\n" + f'"{"a" * 99}\n",' * 50_000, "row is longer than 4,000,000"),
    "geojson's values": (TRACE, lambda: features("{}," * 5 * MILLION), "10,000,000 values"),
    "geojson over lines": (TRACE, lambda: features("\n" + "{}," * 5 * MILLION), "10,000,000 values"),
    "sites": (SITES, lambda: features("{}," * 5 * MILLION), "10,000,000 values"),
    "empty objects": (TRACE, lambda: features("{}," * 100_000), "100,000 of its entries are empty"),
    "json's keys": (TRACE, lambda: features("".join(f'{{"k{n}":1}},' for n in range(1000))), "1,000 keys"),
    "events": (TRACE, lambda: f"[{ARRIVAL},{'{},' * MILLION}{{}}]", "line 1: the type is ''"),
    "xml's text": (TRACE, lambda: "<gpx><trk><name>" + "a" * 5 * MILLION, "4,000,000 characters pass without a tag"),
    ".poa": (TRACE, lambda: "t = 0\nnew_usrs: " + "(a,w)" * 5 * MILLION, "more than 5,000,000 vehicles"),
    "ns-2": (TRACE, lambda: "$node_(0) set X_ 0" + "\n" * 5 * MILLION, "4,000,000 lines"),
    "graphml": (TREE, lambda: "<graphml>" + "<a/>" * 3 * MILLION, "2,500,000 tags"),
    "gml": (TREE, lambda: "graph [\n" + "node []\n" * 2 * MILLION, "2,500,000 lines and lists"),
    "node-link values": (TREE, lambda: f'{{"links":[],"nodes":[{"{}," * 2 * MILLION}{{}}]}}', "2,500,000 values"),
    "node-link nodes": (TREE, lambda: f'{{"links":[],"nodes":[{"{}," * 500_000}{{}}]}}', "500,000 nodes"),
    "edge list": (TREE, lambda: "source,target\n" + "a,b\n" * 3 * MILLION, "2,500,000 lines"),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.csv").write_text("id,parent,lon,lat\nroot,,,\nw,root,10,50\ne,root,10.02,50\n")

    def run(line, data):
        (tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        run_command(line.split())
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_file_past_a_limit_is_refused(run, case):
    line, contents, limit = TOO_LARGE[case]
    with pytest.raises(InputError, match=limit):
        run(line, contents())


@pytest.mark.parametrize("one", [FEATURE, ARRIVAL], ids=["features", "events"])
def test_json_on_one_line_may_be_longer_than_a_row(run, one):
    text = ",".join(one.replace('"a"', f'"{number:0200}"') for number in range(20_000))
    assert json.loads(run(TRACE, gzip.compress(f"[{text}]".encode())))["arrivals"] == 20_000


def test_a_graph_on_one_line_may_be_longer_than_a_row(run):
    nodes = [{"id": name, "about": "text " * MILLION} for name in "ab"]
    text = json.dumps({"nodes": nodes, "links": [{"source": "a", "target": "b"}]})
    assert json.loads(run(f"{TREE} --json", text))["poas"] == 1
