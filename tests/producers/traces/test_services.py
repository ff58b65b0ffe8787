"""A trace of positions may name its vehicles' services."""

import io
import json

import pyarrow
import pyarrow.parquet
import pytest

from bupu_lab import simulate
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.open import open_trace
from bupu_schemas import InputError
from bupu_schemas.events import Arrive

SCENARIO = """version = 1
name = "n"
[topology]
kind = "tree"
file = "tree.csv"
[[services]]
name = "teleop"
target_delay_ms = 10
share = 1
vms = [{load = 12, work = 64}]
[[services]]
name = "hdmap"
target_delay_ms = 20
share = 0
vms = [{load = 0.2, work = 4}]
"""
ROWS = [
    {"time": time, "id": name, "lon": 10, "lat": 50, "service": service}
    for time in (0, 1)
    for name, service in (("a", "hdmap"), ("b", ""), ("c", "hdmap"))
]


def table(header="time,id,lon,lat,service", rows=ROWS):
    return "".join(f"{line}\n" for line in [header, *(",".join(map(str, row.values())) for row in rows)])


def parquet():
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(ROWS), sink := io.BytesIO())
    return sink.getvalue()


POINT = {"type": "Point", "coordinates": [10, 50]}
FCD = "".join(
    '<timestep time="0">{}</timestep>'.format(
        "".join('<vehicle id="{id}" x="10" y="50" service="{service}"/>'.format(**row) for row in ROWS[:3])
    )
)
GPX = "".join(
    "<trk><name>{id}</name><extensions><service>{service}</service></extensions>"
    '<trkseg><trkpt lon="10" lat="50"><time>0</time></trkpt></trkseg></trk>'.format(**row)
    for row in ROWS[:3]
)
FORMS = {
    "table": table(),
    "another spelling": table("time,id,lon,lat,Service Name"),
    "sumo's table": table("timestep_time,vehicle_id,lon,lat,vehicle_service"),
    "parquet": parquet(),
    "json lines": "\n".join(map(json.dumps, ROWS)),
    "geojson": json.dumps({"features": [{"geometry": POINT, "properties": row} for row in ROWS]}),
    "sumo's xml": f"<fcd-export>{FCD}</fcd-export>",
    "gpx": f"<gpx>{GPX}</gpx>",
}


@pytest.fixture
def services(tmp_path):
    (tmp_path / "tree.csv").write_text("id,parent,lon,lat\nroot,,,\nw,root,10,50\ne,root,10.02,50\n")
    (tmp_path / "s.toml").write_text(SCENARIO)

    def services(data, **overrides):
        (tmp_path / "trace").write_bytes(data.encode() if isinstance(data, str) else data)
        steps = open_trace(load_scenario(tmp_path / "s.toml", trace=tmp_path / "trace", **overrides))
        return [event.service for step in steps for event in step.events if isinstance(event, Arrive)]

    return services


@pytest.mark.parametrize("hold", [None, 30])
@pytest.mark.parametrize("form", FORMS)
def test_a_vehicle_gets_the_service_that_is_named_for_it(services, form, hold):
    assert services(FORMS[form], hold=hold) == ["hdmap", "teleop", "hdmap"]


@pytest.mark.parametrize("form", ["table", "geojson", "sumo's xml", "gpx"])
def test_an_unknown_service_is_refused_unless_the_column_means_something_else(services, form):
    text = FORMS[form].replace("hdmap", "HDmap")
    with pytest.raises(InputError, match="'HDmap' is not in the scenario, which has teleop, hdmap"):
        services(text)
    assert services(text, columns="service=none") == ["teleop"] * 3


def test_the_column_may_have_any_name(services):
    assert services(table("time,id,lon,lat,app"), columns="service=app") == ["hdmap", "teleop", "hdmap"]
    with pytest.raises(InputError, match="no service column"):
        services(table(), columns="service=app")


def test_a_vehicle_keeps_its_service(services):
    with pytest.raises(InputError, match="line 8: vehicle 'a' changes its service from 'hdmap' to 'teleop'"):
        services(table() + "2,a,10,50,teleop\n")


@pytest.mark.parametrize(
    "text",
    [
        "time,id,x,y,service\n0,v,0,0,teleop; hdmap\n1,v,1,0,hdmap;teleop\n",
        "time,type,vehicle,poa,services\n0,arrive,v,a,hdmap;teleop\n",
    ],
    ids=["positions", "events"],
)
def test_a_cell_may_list_several_services(tmp_path, text):
    (trace := tmp_path / "trace.csv").write_text(text)
    tree = {"kind": "tree", "datacenters": [{"name": "a"}], "poas": [{"name": "a", "datacenter": "a", "x": 0, "y": 0}]}
    services = [{"name": name, "target_delay_ms": 20} for name in ("teleop", "hdmap", "other")]
    run = simulate(
        {"topology": tree, "services": services},
        trace=trace,
        coordinates="metres" if ",x," in text else None,
        tables=True,
    )
    assert sorted(row["service"] for row in run.commands.to_pylist() if row["type"] == "deploy") == ["hdmap", "teleop"]
