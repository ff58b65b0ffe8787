"""GPS logs: their columns, times and files, and vehicles that report at their own times."""

import bz2
import io
import json
import lzma
import random
import zipfile
from datetime import UTC, datetime

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bupu_lab import simulate
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.open import open_trace
from bupu_schemas import InputError
from tests.producers.traces.test_positions import SAVED, SCENARIO, described
from tests.support.processes import bupu, bupu_json

BEGIN = int(datetime(2031, 3, 24, 13, tzinfo=UTC).timestamp())
FIXES = [(0, "a", 10.0, 50.0), (3, "b", 10.02, 50.001), (10, "a", 10.02, 50.0), (14, "b", 10.0, 50.001)]
EVENTS = [
    f"{BEGIN + t}.0 {e}" for t, e in [(0, "arrive a w"), (3, "arrive b e"), (10, "handover a e"), (14, "handover b w")]
]


def stamped(form):
    return lambda time: datetime.fromtimestamp(time, UTC).strftime(form)


def table(header="time,id,lon,lat", row="{t},{id},{lon},{lat}", time=str, fixes=FIXES):
    rows = (
        row.format(t=time(BEGIN + t), id=name, lon=lon, lat=lat, n=n) for n, (t, name, lon, lat) in enumerate(fixes)
    )
    return "".join(f"{line}\n" for line in (header, *rows) if line)


@pytest.fixture
def read(tmp_path):
    (tmp_path / "tree.csv").write_text("id,parent,lon,lat\nroot,,,\nw,root,10,50\ne,root,10.02,50\n")

    def read(data, notes=None, name="trace", **overrides):
        if data is not None:
            (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        setup = load_scenario(tmp_path / "tree.csv", trace=tmp_path / name, **overrides)
        return list(described(open_trace(setup, None, notes)))

    return read


GPX = "".join(
    f"<trk><name>{name}</name><trkseg>"
    + "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><name>p</name><time>{stamped("%FT%TZ")(BEGIN + t)}</time></trkpt>\n'
        for t, own, lon, lat in FIXES
        if own == name
    )
    + "</trkseg></trk>"
    for name in "ab"
)
GTFS = '{{"id":"{n}","vehicle":{{"vehicle":{{"id":"{id}"}},"position":{{"latitude":{lat},"longitude":{lon}}},"timestamp":"{t}"}}}}'  # noqa: E501
FORMS = {
    "camel case": table("VehicleID,BaseDateTime,Latitude,Longitude", "{id},{t},{lat},{lon}", stamped("%FT%T")),
    "gtfs-realtime": table(
        "id,header.timestamp,vehicle.trip.trip_id,vehicle.vehicle.id,vehicle.position.latitude,"
        "vehicle.position.longitude,vehicle.timestamp",
        "1,1930000000,9,{id},{lat},{lon},{t}",
    ),
    "gtfs-realtime as json": table("", GTFS),
    "geojson lines": table(
        "",
        '{{"type":"Feature","properties":{{"id":"{id}","time":{t}}},'
        '"geometry":{{"type":"Point","coordinates":[{lon},{lat}]}}}}',
    ),
    "row numbers": table(",id,taxi_id,ts,lng,lat", "{n},{n},{id},{t},{lon},{lat}"),
    "wkt": table("id;time;geom", "{id};{t};POINT ({lon} {lat})"),
    "units": table("timestamp_ms,id,Longitude (deg),Latitude [°]", time=lambda t: t * 1000),
    "date and time": table("Date,Time,id,lon,lat", time=stamped("%Y-%m-%d,%I:%M:%S %p")),
    "gpx": f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><wpt lat="1" lon="1"/>{GPX}</gpx>\n',
    "backwards": table(fixes=FIXES[::-1]),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", FORMS)
def test_a_usual_form(read, form, saved):
    assert read(SAVED[saved](FORMS[form])) == EVENTS


@pytest.mark.parametrize(
    "time",
    [
        *map(stamped, ["%F %T", "%FT%T.000Z", "%Y/%m/%d %T", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%F %T +0000 UTC"]),
        *map(stamped, ["%d.%m.%Y %T", "%-m/%-d/%Y %-I:%M:%S %p", "%a, %d %b %Y %T GMT", "%b %d, %Y %-H:%-M:%-S"]),
        lambda time: stamped("%F %T+01")(time + 3600),
        lambda time: stamped("%FT%T-05:30")(time - 19800),
        *(lambda time, zeros=zeros: f"{time}{zeros}" for zeros in ("000", "000000", "000000000", ".0")),
    ],
)
def test_a_usual_time(read, time):
    assert read(table("time;id;lon;lat", "{t};{id};{lon};{lat}", time)) == EVENTS


def test_columns_for_the_hemispheres(read, tmp_path):
    (tmp_path / "tree.csv").write_text("id,parent,lon,lat\nroot,,,\nw,root,-10,-50\ne,root,-10.02,-50\n")
    assert read(table("time,id,lat,N/S,lon,E/W", "{t},{id},{lat},S,{lon},W")) == EVENTS


def test_parquet_with_timestamps(read):
    times, *others = map(list, zip(*FIXES, strict=True))
    column = pyarrow.array([(BEGIN + time) * 1000 for time in times], pyarrow.timestamp("ms", "Europe/Rome"))
    pyarrow.parquet.write_table(
        pyarrow.table([column, *others], ["timestamp", "id", "lon", "lat"]), sink := io.BytesIO()
    )
    assert read(sink.getvalue()) == EVENTS


@pytest.mark.parametrize("unit", ["ms", "ns"])
def test_parquet_with_durations(read, unit):
    times, *others = map(list, zip(*FIXES, strict=True))
    column = pyarrow.array(times, pyarrow.duration("s")).cast(pyarrow.duration(unit))
    pyarrow.parquet.write_table(pyarrow.table([column, *others], ["time", "id", "lon", "lat"]), sink := io.BytesIO())
    assert read(sink.getvalue()) == read(table("time,id,lon,lat", time=lambda time: time - BEGIN))


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        (table("T,track no,A,B"), {"columns": "time=T,id=track no,lon=A,lat=B"}),
        (table("T,V,A,B"), {"columns": "time=1,id=2,lon=3,lat=4"}),
        (table("t,id,X,Y"), {"columns": "lon=X,lat=Y"}),
        (table("", "{id};{t};POINT({lat} {lon})", stamped("%F %T+00")), {"columns": "id=1,time=2,lat=3,lon=3"}),
        (
            table("A title\n0,2,255,My Track,0", "{lat},{lon},{id},{t}", stamped("%F,%T")),
            {"columns": "lat=1,lon=2,id=3,time=4+5"},
        ),
        (table(time=stamped("%y-%d-%m %T")), {"time_format": "%y-%d-%m %H:%M:%S"}),
    ],
)
def test_the_user_settles_a_doubt(read, text, overrides):
    assert read(text, **overrides) == EVENTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(time=stamped("04/03/%Y %T")), "line 2: .*which number is the day.*--time-format"),
        (table(time=stamped("%F %T EST")), "known zone"),
        (table(time=stamped("%F")), "time of day"),
        (table(time=stamped("%M:%S.0")), "neither seconds"),
        (table(time=lambda time: f"{time * 1000:.5E}"), "lost its last digits"),
        (table(time=lambda time: time / 86400 + 25569), "day numbers"),
        (table(time=lambda time: stamped("%F %T" + "Z" * (time % 2))(time)), "with a zone, but earlier"),
        (table("time (frames),id,lon,lat"), "unit is not known"),
        (table("time,id,x (px),y (px)"), r"unit of 'x \(px\)'"),
        (table("when,id,lon,lat"), "no time column among when, id, lon, lat"),
        (table("time,cab_no,lon,lat"), "no id column among time, cab_no, lon, lat"),
        (table("time,id,lon,lat,cab_no", "{t},{n},{lon},{lat},{id}"), "'id' never repeats.*cab_no"),
        (table("date,time,id,lon,lat", "2031-03-0{n},{n},{id},{lon},{lat}"), "'date' changes"),
    ],
)
def test_a_doubt_is_named_and_not_guessed(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def zipped(files):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return sink.getvalue()


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, lambda data: zipped({"t.csv": data, "__MACOSX/t": "x"})])
def test_a_packed_file(read, pack):
    packed = pack(table().encode())
    assert read(packed) == EVENTS
    with pytest.raises(InputError, match="cut off or damaged"):
        read(packed[:-20])


def test_a_file_for_each_vehicle(read, tmp_path):
    own = {name: [fix for fix in FIXES if fix[1] == name] for name in "ab"}
    files = {f"logs/{name}.csv": table("time,lon,lat,note", "{t},{lon},{lat},", fixes=own[name]) for name in own}
    files |= {"logs/README.txt": "Two taxis", "logs/c.csv": "", "logs/.DS_Store": "\0"}
    (tmp_path / "logs").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert read(None, name="logs") == read(None, name="logs/*.csv") == read(zipped(files)) == EVENTS


def test_rows_that_cannot_be_used_are_counted_and_do_not_end_a_trip(read):
    faulty = ["2,a,,", "4,a,NaN,NaN", "6,a,0,0", "8,a,181,91", "9,,10,50", "10,a,10,50", "11,far,11,51"]
    rows = "".join(f"{BEGIN + int(row.partition(',')[0])},{row.partition(',')[2]}\n" for row in faulty)
    assert read(table(f"time,id,lon,lat\n{rows},a,10,50\n0,a,10,50"), notes := TraceNotes()) == EVENTS
    assert notes.rows_left_out == {
        "no-position": 3,
        "at-0-0": 1,
        "no-id": 1,
        "same-instant": 1,
        "outside": 1,
        "no-time": 2,
    }
    assert (notes.rows, notes.vehicles_left_out) == (13, 1)


@pytest.mark.long
def test_a_night_without_a_row_releases_all_and_refuses_nothing(read, tmp_path):
    read(table(fixes=[*FIXES, *((time + 50_000, *rest) for time, *rest in FIXES)]))
    summary = simulate(tmp_path / "tree.csv", trace=tmp_path / "trace", hold=60)
    assert (summary.windows, summary.refused, summary.repairs, summary.hold) == (50_015, {}, {}, 60)
    assert summary.commands - summary.migrations == 6


@settings(max_examples=30)
@given(seed=st.integers(0, 2**32), hold=st.sampled_from([1, 4, 30]), untidy=st.booleans())
def test_any_log_in_any_order_gives_the_events_of_a_plain_loop(tmp_path_factory, seed, hold, untidy):
    draw, folder = random.Random(seed), tmp_path_factory.mktemp("log")
    rows = [(draw.randrange(120) / 2, f"v{draw.randrange(6)}", draw.choice([-90, 90, 90, 900])) for _ in range(150)]
    lines = [f"{time};{vehicle};{x},5;0\n" for time, vehicle, x in rows]
    for extra in ("\n", ";;;\n", "# a comment\n", "time;id;x;y\n") * untidy:
        lines.insert(draw.randrange(len(lines)), extra)
    (folder / "log").write_text("time;id;x;y\n" + "".join(lines).replace(".", ","))
    (folder / "s.toml").write_text(SCENARIO)

    expected, end = [], max(rows)[0]
    for vehicle in {vehicle for _, vehicle, _ in rows}:
        fixes, at, heard = {time: x for time, own, x in rows if own == vehicle}, None, 0
        for time, x in sorted(fixes.items()):
            poa = None if x > 500 else "we"[x > 0]
            if at and (time - heard > hold or not poa):
                expected.append(f"{min(time, heard + hold)} leave {vehicle}")
                at = None
            if poa != at:
                expected.append(f"{time} {'handover' if at else 'arrive'} {vehicle} {poa}")
            at, heard = poa, time
        expected += [f"{heard + hold} leave {vehicle}"] * bool(at and heard + hold <= end)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bupu_producers.files.records._BLOCK_CHARACTERS", 200)
        patch.setattr("bupu_producers.traces.gps.fixes._CHUNK", 16)
        found = list(
            described(open_trace(load_scenario(folder / "s.toml", trace=folder / "log", hold=hold), TraceOptions()))
        )
    assert sorted(found) == sorted(expected)
    assert found == sorted(found, key=lambda event: float(event.split()[0]))


@pytest.mark.parametrize("layout", ["density", "grid"])
def test_a_log_alone_makes_a_scenario_that_serves_it(tmp_path, layout):
    draw = random.Random(1)
    fixes = [
        (time + draw.randrange(9), f"taxi {n}", 10 + n % 7 * 0.002 + time * 2e-5, 50 + draw.random() * 0.002 * (n % 5))
        for n in range(150)
        for time in range(0, 200, 20)
    ]
    (tmp_path / "log.txt").write_text(table("", fixes=[*fixes, (9, "taxi 0", 0, 0), (9, "abroad", 2.3, 48.8)]))
    flags = "--columns", "time=1,id=2,lon=3,lat=4", "--layout", layout
    assert "bupu demo log.toml" in bupu("scenario", "build", "log.txt", *flags, cwd=tmp_path).stdout
    summary = bupu_json(
        "simulate", tmp_path / "log.toml", "--max-augmentation", 1, "--commands", tmp_path / "simulated"
    )
    assert (summary["unserved"], summary["rows_left_out"]) == (0, {"at-0-0": 1, "outside": 1})
    leaf_cpu = load_scenario(tmp_path / "log.toml").scenario.levels.leaf_cpu
    assert simulate(tmp_path / "log.toml", leaf_cpu=leaf_cpu // 2, max_augmentation=1).unserved > 0
    if layout == "density":
        flags = "--speed", "max", "--max-augmentation", 1, "--exit-when-done", "--no-browser", "--commands", "live"
        assert "1 of 1,502 rows lie outside" in bupu("demo", "log.toml", *flags, cwd=tmp_path).stderr
        live, simulated = ((tmp_path / name).read_text().splitlines() for name in ("live", "simulated"))
        assert live == simulated and sum(json.loads(line)["type"] == "deploy" for line in live) == 150


def first_and_last(events):
    return [float(event.split()[0]) for event in (events[0], events[-1])]


def drive_east(header, row, count=30):
    """One vehicle, which changes its PoA at its last fix."""
    return "\n".join([header, *(f"a,{10.02 if n == count - 1 else 10},50,{row(n)}" for n in range(count)), ""])


def test_a_time_of_day_in_bare_digits_is_not_taken_for_seconds(read):
    log = drive_east("id,lon,lat,date,time", lambda n: f"20310324,{int(stamped('%H%M%S')(3600 + 7 * n))}")
    with pytest.raises(InputError, match="--time-format %H%M%S"):
        read(log)
    assert first_and_last(read(log, time_format="%H%M%S")) == [3600, 3803]
    assert first_and_last(read(log, columns="time=date+time")) == [BEGIN - 12 * 3600, BEGIN - 12 * 3600 + 203]


def test_a_date_in_bare_digits_is_not_taken_for_seconds(read):
    with pytest.raises(InputError, match="20310324 looks like a date"):
        read(drive_east("id,lon,lat,date,heure", lambda n: f"20310324,08:00:{n:02}"))


def test_frame_numbers_need_their_length(read):
    log = drive_east("id,lon,lat,frame", str, 26)
    with pytest.raises(InputError, match=r"--time-format 0\.04"):
        read(log, columns="time=frame")
    assert first_and_last(read(log, columns="time=frame", time_format="0.04")) == [0, 1]


def test_a_null_id_is_no_vehicle(read):
    assert read(table(fixes=[*FIXES, (5, "NULL", 10.0, 50.0)]), notes := TraceNotes()) == EVENTS
    assert notes.rows_left_out["no-id"] == 1


def test_one_slow_vehicle_among_fast_ones_stays_between_its_reports(read):
    fixes = [(t, f"fast{n}", 10.0, 50.0) for n in range(20) for t in range(400)]
    events = read(table(fixes=fixes + [(t, "slow", 10.0, 50.0) for t in range(7, 400, 60)]))
    assert [event for event in events if "slow" in event] == [f"{BEGIN + 7}.0 arrive slow w"]


def test_vehicles_that_share_an_id_get_a_note(read):
    read(table(fixes=[(3 * n, "line 1", 10 + n % 2 / 50, 50.0) for n in range(60)]), notes := TraceNotes())
    assert "faster than 360 km/h" in repr(vars(notes))


def test_a_phone_logger_s_file_is_one_vehicle(read):
    log = table("time,lat,lon,provider,activity,time_offset", "{t},{lat},{lon},gps,,", fixes=FIXES[::2])
    assert read(log, name="a.csv") == EVENTS[::2]


def test_a_stray_file_in_a_folder_is_named_with_the_cure(read, tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/a.csv").write_text(table())
    (tmp_path / "logs/modes.txt").write_text("start,end,mode\n")
    with pytest.raises(InputError, match=r"modes\.txt.*quoted pattern"):
        read(None, name="logs")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_gpx_that_declares_a_code_page(read, encoding):
    text = f'<?xml version="1.0" encoding="windows-1252"?><gpx>{GPX}</gpx>'.replace(">a<", ">ü<")
    assert read(text.encode(encoding)) == [event.replace(" a ", " ü ") for event in EVENTS]
