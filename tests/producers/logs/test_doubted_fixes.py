"""A log with a few fixes that cannot be right gives the result of the log without them, and counts them."""

import json
from pathlib import Path

import pytest

from bupu_producers.doubt import Course, Fix
from bupu_schemas import InputError

BEGIN, DAY = 1931241600, 86_400
DRIVE = [
    (BEGIN + 10 * step + van, f"van{van}", 8 + step / 700, 50 + van / 200) for step in range(20) for van in range(3)
]


def table(rows, header="time,id,lon,lat"):
    return "".join(f"{line}\n" for line in [header, *(",".join(map(str, row)) for row in rows)])


def result(info):
    return info.arrivals, info.departures, info.handovers, info.poas, info.area_km2


@pytest.fixture
def log(build, monkeypatch):
    monkeypatch.setattr("bupu_producers.traces.gps.fixes._CHUNK", 7)
    return lambda text, flags="": build(f"--trace log --layout grid {flags}", {"log": text})


STRAYS = {
    "far": ([(BEGIN + 55, "van1", 8.6, 50.4)], "too-far"),
    "far, and repeated": ([(BEGIN + 55, "van1", 8.6, 50.4)] * 2, "too-far"),
    "far, by turns": ([(BEGIN + time, "van1", 8.6, 50.4) for time in (55, 65, 75)], "too-far"),
    "two far ones in a row": ([(BEGIN + 55, "van1", 8.6, 50.4), (BEGIN + 56, "van1", 7.5, 49.7)], "too-far"),
    "a far first fix": ([(BEGIN, "van1", 8.6, 50.4)], "too-far"),
    "a far last fix": ([(BEGIN + 192, "van1", 8.6, 50.4)], "too-far"),
    "a month ahead": ([(BEGIN + 30 * DAY, "van1", 8, 50)], "wrong-time"),
    "hours ahead": ([(BEGIN + DAY // 2, "van1", 8, 50)], "wrong-time"),
    "a receiver's week rolls over": ([(BEGIN - 7168 * DAY + n, "van1", 8, 50) for n in range(3)], "wrong-time"),
    "on both sides": ([(BEGIN + days * DAY, "van1", 8, 50) for days in (-400, 3)], "wrong-time"),
    "no fix and no date yet": ([(315_964_800 + n, "van1", "", "") for n in range(30)], "no-position"),
}


@pytest.mark.parametrize("case", STRAYS)
def test_a_stray_changes_nothing(log, case):
    (strays, cause), clean = STRAYS[case], log(table(DRIVE))
    info = log(table([*DRIVE, *strays]))
    assert (result(info), info.seconds, info.rows_left_out) == (result(clean), 192, {cause: len(strays)})


def test_a_row_at_0_0_is_no_departure_from_common_steps(log):
    info = log(
        table((BEGIN + n, bus, *((0, 0) if (n, bus) == (2, "a") else (8, 50))) for n in range(5) for bus in "ab")
    )
    assert (info.arrivals, info.departures, info.rows_left_out) == (2, 0, {"at-0-0": 1})


def test_a_log_leaves_out_the_fixes_that_the_gateway_would(log):
    fixes = [Fix(BEGIN + n, 8.6 if n in (3, 5, 11) else 8, 50) for n in range(15)]
    course = Course(degrees=True)
    doubted = [fix for fix in fixes if not course.believes(fix)]
    assert log(table((time, "a", x, y) for time, x, y in fixes)).rows_left_out == {"too-far": len(doubted)}
    assert len(doubted) == 3


@pytest.mark.parametrize(
    "rows",
    [
        [(BEGIN + n, "ferried", 8 if n < 5 else 8.2, 50) for n in range(10)],
        [(BEGIN + 60 * n, "plane", 8 + n / 5, 50) for n in range(10)],
        [*DRIVE, *((time + DAY, *rest) for time, *rest in DRIVE[:12:3])],
    ],
    ids=["a jump that lasts", "a flight", "a short trip on the next day"],
)
def test_fixes_that_bear_each_other_out_are_kept(log, rows):
    info = log(table(rows), "--area 7.9,49.9,10,50.1 --poas 4")
    assert (info.rows_left_out, info.seconds) == ({}, rows[-1][0] - BEGIN)


@pytest.mark.parametrize(
    ("column", "good", "bad", "cause"),
    [
        ("valid", "true", "FALSE", "invalid"),
        ("VALID", "SPS", "NO FIX", "invalid"),
        ("fix_quality", "1", "0", "invalid"),
        ("position.outdated", "", "True", "invalid"),
        ("accuracy", "0", "5000", "inaccurate"),
        ("acc", "good", "5e3", "inaccurate"),
        ("horizontal_accuracy (cm)", "900", "90000", "inaccurate"),
    ],
)
def test_a_log_s_own_verdict_on_a_fix_counts(log, column, good, bad, cause):
    text = table(
        [*((*row, good) for row in DRIVE), (BEGIN + 55, "van1", 8.05, 50.02, bad)], f"time,id,lon,lat,{column}"
    )
    clean, info = log(table(DRIVE)), log(text)
    assert (result(info), info.rows_left_out) == (result(clean), {cause: 1})
    assert log(text, "--columns valid=none,outdated=none,accuracy=none").rows_left_out == {}


def test_gpx_marks_a_point_that_has_no_fix(log):
    point = '<trkpt lon="8" lat="50"><time>{}</time><fix>{}</fix></trkpt>'
    points = "".join(point.format(BEGIN + n, fix) for n, fix in enumerate(["3d", "none", "2d"]))
    assert log(f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>").rows_left_out == {"invalid": 1}


@pytest.mark.parametrize("buses", [1, 3])
def test_a_break_between_uneven_steps_is_a_departure(log, buses):
    times = [begin + time for begin in (BEGIN, BEGIN + 36_003) for time in (0, 6, 11, 17, 23, 29, 34)]
    info = log(table((time, f"bus{bus}", 8 + bus / 100, 50) for time in times for bus in range(buses)))
    assert (info.arrivals, info.departures) == (2 * buses, buses)
    assert info.mean_vehicles == pytest.approx(buses * 2 * 39 / 36_042)
    assert f"{buses} times one is missing" in info.notes


@pytest.mark.parametrize(
    ("header", "row", "middle"),
    [
        ("INDEX,TAG,timestamp,LATITUDE N/S,LONGITUDE E/W", "{n},T,{time},50.00{n}N,008.00{n}E", (8, 50)),
        ("time,Latitude (N/S),Longitude (E/W)", "{time},33.00{n}° S,70.00{n}° W", (-70, -33)),
        ("time,lat,lon,accuracy,valid", "{time},S33.00{n},E151.00{n},5,1", (151, -33)),
    ],
)
def test_degrees_may_carry_their_hemisphere(build, header, row, middle):
    info = build("log", {"log": table(([row.format(n=n, time=BEGIN + 60 * n)] for n in range(3)), header)})
    assert (info.arrivals, info.middle) == (1, pytest.approx(middle, abs=0.01))


def test_a_tracker_s_geojson_is_one_vehicle(build):
    features = [
        {"geometry": {"type": "Point", "coordinates": place}, "properties": {"timestamp": time, "tracker_id": "v1"}}
        for time, _, *place in DRIVE[::3]
    ]
    info = build("log", {"log": json.dumps({"features": features})})
    assert (info.arrivals, info.seconds) == (1, 190)


@pytest.mark.parametrize(("x", "is_noted"), [(400, True), (0, False)])
def test_a_move_with_no_speed_is_noted_and_a_pause_is_not(build, x, is_noted):
    text = f'$node_(0) set X_ 0\n$node_(0) set Y_ 0\n$ns_ at 1 "$node_(0) setdest {x} 0 0"\n'
    assert ("speed 0" in build("moves", {"moves": text}).notes) == is_noted


def test_a_snapshot_of_gtfs_realtime_is_named(build):
    from google.transit.gtfs_realtime_pb2 import FeedMessage

    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": BEGIN}, entity=[{"id": "a"}])
    Path("feed.pb").write_bytes(feed.SerializeToString())
    with pytest.raises(InputError, match=r"GTFS-realtime.*--format gtfs-realtime --poll URL"):
        build("feed.pb")
