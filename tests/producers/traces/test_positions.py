"""Ordinary traces of positions and of events, each with its right result, and faulty ones with their message."""

import gzip
import subprocess
import sys

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from bupu_lab.outputs import Outputs
from bupu_lab.simulation import run
from bupu_producers.nearest_poa import NearestPoa
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import InputError, Tick
from tests.support.processes import BUPU

SCENARIO = """version = 1
name = "street"
services = [{name = "s", target_delay_ms = 100}]
area.bounds = [-500, -500, 500, 500]
[topology]
kind = "tree"
datacenters = [{name = "root"}, {name = "W", parent = "root"}, {name = "E", parent = "root"}]
poas = [{name = "w", datacenter = "W", x = -100, y = 0}, {name = "e", datacenter = "E", x = 100, y = 0}]
"""
STEPS = {
    27000: [("r1#1", -90.5, -3.25)],
    27000.25: [("r1#1", 20.75, 0.5), ("flow.0", -1.5, 2)],
    27000.5: [],
    27000.75: [("r1#1", 30, 1), ("flow.0", 0, 0)],
    27001: [("r1#1", 900, 1), ("flow.0", 1.5, 0)],
    27001.25: [("r1#1", 400, 1), ("flow.0", 1.5, 0)],
}
EVENTS = [
    "27000.0 arrive r1#1 w",
    "27000.25 handover r1#1 e",
    "27000.25 arrive flow.0 w",
    "27000.5 leave r1#1",
    "27000.5 leave flow.0",
    "27000.75 arrive r1#1 e",
    "27000.75 arrive flow.0 w",
    "27001.0 leave r1#1",
    "27001.0 handover flow.0 e",
    "27001.25 arrive r1#1 e",
]
ROWS = [(time, *vehicle) for time, vehicles in STEPS.items() for vehicle in vehicles]


def xml(stamp=str, extra=""):
    steps = (
        f'<timestep time="{stamp(time)}">\n'
        + "".join(f'<vehicle id="{v}" x="{x}" y="{y}"/>\n' for v, x, y in vehicles)
        + f"{extra}</timestep>\n"
        for time, vehicles in STEPS.items()
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<fcd-export>\n{"".join(steps)}</fcd-export>\n'


def table(header="timestep_time;vehicle_id;vehicle_x;vehicle_y", separator=";", number="{:.2f}".format):
    return "".join(
        f"{line}\n" for line in [header, *(separator.join([number(t), v, number(x), number(y)]) for t, v, x, y in ROWS)]
    )


def parquet():
    sink = pyarrow.BufferOutputStream()
    names = ["timestep_time", "vehicle_id", "vehicle_x", "vehicle_y"]
    pyarrow.parquet.write_table(pyarrow.table(list(map(list, zip(*ROWS, strict=True))), names), sink)
    return sink.getvalue().to_pybytes()


EVENT_TABLE = "time,type,vehicle,poa\n" + "".join(",".join([*event.split(), ""][:4]) + "\n" for event in EVENTS)
EVENT_LINES = "".join(
    "{"
    + ",".join(
        f'"{key}":"{value}"' for key, value in zip(("time", "type", "vehicle", "poa"), event.split(), strict=False)
    )
    + "}\n"
    for event in EVENTS
)
TEXTS = {
    "xml": xml(),
    "xml with clock times": xml(lambda time: f"07:30:{time - 27000:05.2f}"),
    "xml with persons": xml(extra='<person id="p" x="1" y="1"/><person id="flow.0" x="9" y="9" vehicle="r1#1"/>\n'),
    "sumo csv": table(),
    "plain csv": table("time,id,x,y", ","),
    "other case": table("Time, ID, X (m), Y (m)", ", "),
    "title row": "Morning run, 3 May;;;\n\n" + table(),
    "decimal commas": table(number=lambda value: str(value).replace(".", ",")),
    "event table": EVENT_TABLE,
    "event lines": EVENT_LINES,
}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def setup_for(tmp_path):
    def write(data):
        (tmp_path / "s.toml").write_text(SCENARIO)
        (tmp_path / "trace").write_bytes(data.encode() if isinstance(data, str) else data)
        return load_scenario(tmp_path / "s.toml", trace=tmp_path / "trace")

    return write


def described(steps):
    events = (event for step in steps for event in step.events if not isinstance(event, Tick))
    return (f"{e.time} {type(e).__name__.lower()} {e.vehicle} {getattr(e, 'poa', '')}".strip() for e in events)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", TEXTS)
def test_an_ordinary_file(setup_for, text, saved):
    assert list(described(open_trace(setup_for(SAVED[saved](TEXTS[text]))))) == EVENTS


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_parquet(setup_for, pack):
    assert list(described(open_trace(setup_for(pack(parquet()))))) == EVENTS


def test_a_time_with_days(setup_for):
    assert next(described(open_trace(setup_for("time,id,x,y\n1:07:30:00,v,0,0\n")))) == "113400.0 arrive v w"


@pytest.mark.parametrize(
    "text",
    [
        '<fcd-export><timestep time="0"><person id="1" x="9" y="0"/>'
        '<vehicle id="1" x="-9" y="0"/></timestep></fcd-export>',
        "timestep_time;person_id;person_x;person_y;person_lane;person_edge\n0;1;9;0;;road\n0;1;-9;0;road_0;\n",
        "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y\n0;;;;1;9;0\n0;1;-9;0;;;\n",
    ],
)
def test_persons_get_a_chain_only_when_asked_for(setup_for, text):
    assert list(described(open_trace(setup_for(text)))) == ["0.0 arrive 1 w"]
    assert list(described(open_trace(setup_for(text), TraceOptions(persons=True)))) == [
        "0.0 arrive person:1 e",
        "0.0 arrive 1 w",
    ]


def test_vanishing_and_returning_leaks_no_capacity(setup_for):
    setup, reports = setup_for(xml()).overridden(period=0.25), []
    (outputs := Outputs(setup.region)).reports.append(reports.append)
    run(setup.region, lambda _: open_trace(setup), outputs)
    assert [sum(level.used for level in report.levels) for report in reports] == [17, 34, 0, 34, 17, 34]


def test_ties_go_to_the_poa_that_is_listed_first():
    corners = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 1)]
    for turn in range(4):
        assert NearestPoa(corners[turn:] + corners[:turn])(np.zeros((1, 2))).tolist() == [0]


FAULTY = {
    "xml cut": (xml()[: xml().index('<vehicle id="flow.0" x="1.5"') + 9], "line 18: the file is cut off"),
    "xml cut between tags": (xml()[: xml().index('<vehicle id="flow.0" x="1.5"')], "line 18: the file is cut off"),
    "csv cut": (table()[: table().index("900.00") + 2], "line 7: the file is cut off"),
    "csv cut in the last field": (table()[: table().index("900.00") + 8], "line 7: the file is cut off"),
    "gzip cut": (gzip.compress(table().encode())[:-12], "packed data is cut off"),
    "parquet cut": (parquet()[:-20], "cut off or damaged"),
    "metres for degrees": (
        "time,id,lon,lat\n0,v,4689.5,3848\n",
        "line 2: degrees were promised, but (4689.5, 3848) looks like metres",
    ),
    "degrees for metres": (
        "time,id,x,y\n0,v,7.42,43.73\n1,v,7.43,43.73\n",
        "line 2: all positions lie within (7.42, 43.73)",
    ),
    "outside": (
        "time,id,x,y\n0,v,9000,9000\n",
        "line 2: the trace spans (9000, 9000) to (9000, 9000) metres, wholly outside",
    ),
    "no vehicles": (
        '<fcd-export>\n<timestep time="0"/>\n</fcd-export>',
        "line 2: the trace ends with no vehicles at all",
    ),
    "backwards": (xml(lambda time: -time), "line 6: time runs backwards"),
    "far ahead": ("time,id,x,y\n5,v,0,0\n99999999,v,0,0\n", "by over a year"),
    "entities": ('<!DOCTYPE a [\n<!ENTITY b "c">]><a>&b;</a>', "line 2: XML entity declarations"),
    "deep": ("<a>" * 40, "line 1: elements nest deeper than 32"),
    "long id": (f"time,id,x,y\n0,{'v' * 257},0,0\n", "line 2: the id is longer than 256"),
    "not a number": ("time,id,x,y\n0,v,east,0\n", "line 2: x is 'east', not a number"),
    "thousands or not": ('time,id,x,y\n0,v,"1,234",0\n', "line 2: x is '1,234', which may or may not be thousands"),
    "grouped time": ("time;id;x;y\n27.000;v;1,5;0\n", "line 2: x is '1,5', but earlier numbers have '.'"),
    "persons unmarked": ("timestep_time;person_id;person_x;person_y\n0;p;0;0\n", "line 1: it holds persons"),
    "code page": ("time,id,x,y\n0,такси,0,0\n".encode("cp1251"), "line 2: this is not UTF-8"),
    "no header": ("0,v,0,0\n", "line 1: found no header"),
    "unknown poa": (EVENT_TABLE.replace(",e\n", ",z\n"), "line 3: PoA 'z' is not in the scenario"),
    "only a departure": ('{"type":"leave","time":0,"vehicle":7}', "line 1: the trace ends with no vehicles"),
    "half a character": (r'{"type":"arrive","time":0,"vehicle":"\ud800","poa":"e","service":"far"}', "surrogates"),
    "no type": ('{"time":0,"vehicle":7}', "line 1: the type is '', and must be one of arrive, handover, traffic"),
    "json cut": (EVENT_LINES[:-9], "line 10: this line is not JSON"),
}


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_file_is_named_with_its_line(setup_for, tmp_path, fault, monkeypatch):
    monkeypatch.setattr("bupu_producers.traces.frames._LOOK_AHEAD", 2)
    (data, message), seen = FAULTY[fault], []
    with pytest.raises(InputError) as error:
        for event in described(open_trace(setup_for(data))):
            seen.append(event)
    assert str(error.value).startswith(str(tmp_path / "trace")) and message in str(error.value)
    assert "cut" not in fault or seen == EVENTS[: len(seen)], "something was inferred from the partial step"


@pytest.mark.long
@pytest.mark.parametrize("form", ["xml", "csv"])
def test_peak_memory_is_flat_when_a_file_grows_tenfold(tmp_path, form):
    def peak(seconds):
        with (tmp_path / "trace").open("w") as file:
            file.write("<fcd-export>" if form == "xml" else "time,id,x,y\n")
            for second in range(seconds):
                rows = [(f"v{second // 20}.{n}", (n + 7 * second) % 400 - 200) for n in range(500)]
                if form == "xml":
                    file.write(
                        f'<timestep time="{second}">'
                        + "".join(f'<vehicle id="{v}" x="{x}" y="0"/>' for v, x in rows)
                        + "</timestep>"
                    )
                else:
                    file.writelines(f"{second},{v},{x},0\n" for v, x in rows)
            file.write("</fcd-export>" if form == "xml" else "")
        command = [*BUPU, "trace", "info", str(tmp_path / "trace"), "--scenario", str(tmp_path / "s.toml")]
        measure = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        measure += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        return int(subprocess.check_output([sys.executable, "-c", measure, *command]).split()[-1])

    (tmp_path / "s.toml").write_text(SCENARIO)
    assert peak(2000) < 1.15 * peak(200)
