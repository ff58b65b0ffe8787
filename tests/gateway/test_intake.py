"""Messages in, events out, on a clock that the test moves."""

import json
import random

import pytest

from bupu_producers.gateway.sender import merged
from bupu_schemas import Arrive, Handover, InputError, Leave
from tests.gateway.samples import EAST, FAR, METRE, NOW, WEST, buses, devices, fix, notification
from tests.support.processes import ROOT


def awareness(longitude, latitude):
    place = {"reference_position": {"longitude": longitude, "latitude": latitude}}
    return {"type": "cam", "timestamp": 1000 * NOW, "message": {"station_id": 7, "basic_container": place}}


OWN = ROOT / "tests/fixtures/mapping-v1.toml"
HSL = "/hfp/v2/journey/ongoing/vp/bus/0022/00869/1069/1"


@pytest.mark.parametrize(
    ("form", "body", "topic", "event"),
    [
        ("open5gs", devices(car=40961), "", "arrive car 40961"),
        ("open5gs", {"items": [{"supi": "1", "enb": {"cell_id": 40961}}]}, "", "arrive 1 40961"),
        ("mec013", {"userList": {"user": [{"address": "a:1", "accessPointId": "west"}]}}, "", "arrive a:1 west"),
        ("nef", notification("00000a001"), "", "arrive car 40961"),
        ("nef", {"monitoringEventReports": [notification("00000A001")]}, "", "arrive car 40961"),
        ("gtfs-realtime", buses(0, bus=EAST), "", "arrive bus east"),
        ("owntracks", fix("ab", WEST), "owntracks/me/phone", "arrive owntracks/me/phone west"),
        (
            "traccar",
            {"device": {"uniqueId": "9"}, "position": {"longitude": 6.1, "latitude": 49.6}},
            "",
            "arrive 9 west",
        ),
        ("hsl", {"VP": {"long": 6.12, "lat": 49.6, "tst": "2027-01-15T08:00:00.1Z"}}, HSL, "arrive 0022/00869 east"),
        (OWN, awareness(61200000, 496000000), "", "arrive 7 east"),
    ],
)
def test_each_format_gives_its_vehicle_and_its_poa(gateway, form, body, topic, event):
    one = gateway(form)
    assert one.send(body, topic) == [event] and one.counted() == {}


def test_what_gives_no_event_is_counted_by_its_cause(gateway):
    own, phones, core = gateway(OWN), gateway("owntracks"), gateway("nef")
    assert own.send(awareness(1800000001, 900000001)) == [] and own.counted() == {"no-place": 1}
    phones.send(fix("a", WEST, "yesterday"))
    for body in (fix("b", (0, 0)), fix("c", FAR), fix("d", (1e300, 5)), fix(None, WEST), fix("x" * 257, WEST)):
        assert phones.send(body) == []
    for body in ({"_type": "lwt"}, b"{", b"", b"[" * 40 + b"]" * 40, [1, None], fix("\ud800", WEST)):
        assert phones.send(body) == []
    assert phones.counted() == {
        "bad-time": 1,
        "no-place": 1,
        "outside": 2,
        "no-id": 2,
        "filtered": 1,
        "unreadable": 3,
        "empty": 1,
        "too-large": 1,
    }
    core.send(notification("A001"))
    assert core.send(notification("FFF")) == [] and core.counted() == {"unknown-cell": 1}


def test_a_byte_order_mark_is_passed_over_and_a_nan_is_named(gateway):
    one = gateway("owntracks")
    assert one.send(json.dumps(fix("a", WEST)).encode("utf-8-sig")) == ["arrive a west"]
    assert one.send(fix("a", EAST) | {"cog": float("nan")}) == [] and "no NaN" in str(one.result)


def test_brackets_in_a_text_are_no_nesting(gateway):
    assert gateway("owntracks").send(fix("a", WEST) | {"note": '\\"' + "[" * 99}) == ["arrive a west"]


def test_the_hold_runs_only_while_others_report(gateway):
    one = gateway("owntracks", "--hold", 10)
    one.send([fix("a", WEST), fix("b", EAST)])
    assert one.send(fix("a", WEST), after=3600) == []
    assert [second for second in range(1, 12) if one.send(fix("a", WEST)) == ["leave b"]] == [8]


def test_a_source_of_changes_keeps_a_parked_vehicle_until_it_is_lost(gateway):
    one, at = gateway("nef"), {"eventTime": "2027-01-15T08:00:00Z"}
    one.send(notification("A001", **at))
    assert not any(one.send(notification("west") | {"externalId": "other"}, after=60)[1:] for _ in range(200))
    assert one.send({"monitoringType": "LOSS_OF_CONNECTIVITY", "externalId": "car", **at}) == ["leave car"]
    assert one.send(notification("A001", **at)) == []


def test_events_bear_our_time_whatever_the_devices_clocks_say(gateway):
    one = gateway("owntracks")
    one.send([fix("early", WEST, NOW + 1e9), fix("right", WEST, NOW)])
    assert [round(event.time) for event in one.last] == [NOW + 1] * 2
    assert one.send([fix("early", EAST, NOW), fix("right", EAST, NOW - 1)]) == ["handover early east"]


@pytest.mark.parametrize("step", [1800, -1800, 365 * 86_400])
def test_a_step_of_the_machines_clock_reaches_events_only_once_it_has_lasted(gateway, machine, step):
    one, errors = gateway("nef"), []
    for second in range(1, 420):
        machine.step = step if 10 <= second < 15 or second >= 100 else 0
        one.send(notification(("west", "east")[second % 2]))
        errors.append(round(one.last[0].time - NOW - second))
    assert errors == [0] * 399 + [step] * 20


@pytest.mark.parametrize(("last", "first"), [(-50, 1), (5, 6), (1800, 1)])
def test_a_restart_goes_on_from_the_last_time_unless_that_was_far_ahead(gateway, last, first):
    one = gateway("nef")
    one.intake.clock.go_on_from(NOW + last)
    one.send(notification("west"))
    assert round(one.last[0].time) == NOW + first


def test_a_retained_message_counts_only_within_the_hold_and_proves_no_life(gateway):
    one = gateway("owntracks")
    assert one.send(fix("a", WEST, NOW - 86_400), retained=True) == []
    assert one.send(fix("b", WEST, NOW - 60), retained=True) == ["arrive b west"] and not one.is_alive()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("drives_there", [False, True])
def test_a_vehicle_parked_on_a_border_does_not_flap(gateway, seed, drives_there):
    one, draw = gateway("owntracks"), random.Random(seed)
    one.send(fix("a", WEST if drives_there else (6.11, 49.6)))
    noisy = [(6.11 + draw.gauss(0, 6) * METRE, 49.6 + draw.gauss(0, 6) / 111_200) for _ in range(300)]
    assert len([event for point in noisy for event in one.send(fix("a", point))]) == drives_there


@pytest.mark.parametrize("reported", [{}, {"cog": 90, "vel": 36}], ids=["from-positions", "reported"])
def test_a_forecast_names_the_poa_ahead_at_our_own_time(gateway, reported):
    one = gateway("owntracks")
    one.send(fix("a", (6.11 - 35 * METRE, 49.6), NOW - 21))
    one.send(fix("a", (6.11 - 25 * METRE, 49.6), NOW - 20) | reported)
    assert [(round(event.time), event.poa, event.seconds) for event in one.forecasts] == [(NOW + 2, "east", 3)]


def test_a_forecast_comes_in_time_for_a_start_of_which_the_gateway_was_not_told(gateway):
    one = gateway("owntracks")
    one.send(fix("a", (6.11 - 115 * METRE, 49.6)) | {"cog": 90, "vel": 36})
    assert [(event.poa, event.seconds) for event in one.forecasts] == [("east", 12)]


def test_a_driving_vehicle_changes_at_the_border_and_one_that_stops_near_it_ends_right(gateway):
    one = gateway("owntracks")
    drive = {metres: one.send(fix("a", (6.11 + metres * METRE, 49.6))) for metres in range(-105, 20, 10)}
    assert {metres: events for metres, events in drive.items() if events} == {
        -105: ["arrive a west"],
        5: ["handover a east"],
    }
    back = [one.send(fix("a", (6.11 - 20 * METRE, 49.6))) for _ in range(25)]
    assert back.index(["handover a west"]) == 19 and one.send(fix("a", (6.06, 49.6))) == ["leave a"]


@pytest.mark.parametrize(
    "table",
    [
        "cell,poa\n0xA002,west\n18,east\n",
        "\ufeffCell;PoA\r\n40962;west\r\n0x12;east\r\n",
        "radio,mcc,net,area,cell,unit,lon,lat\nLTE,270,1,1,40962,0,6.10,49.60\nGSM,270,1,1,18,0,6.10,49.60\n"
        "LTE,270,1,1,18,0,6.12,49.60\nLTE,1,1,1,18,0,20.1,42.0\nLTE,270,7,1,40962,0,6.121,49.601\n",
        "NR,270,1,1,40962,0,6.10,49.60,1000\nNR,270,1,1,18,0,6.12,49.60,1000\n",
    ],
)
def test_a_table_of_cells_serves_decimal_and_hexadecimal_sources(gateway, tmp_path, table):
    (cells := tmp_path / "cells.csv").write_text(table)
    assert gateway("open5gs", "--cells", cells).poll(devices(a=40962, b="18")) == ["arrive a west", "arrive b east"]
    core = gateway("nef", "--cells", cells)
    assert core.send([notification("00000A002"), notification("000000012")]) == ["arrive car west", "handover car east"]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("1,south", "no PoA 'south'"), ("1,west\n0x1,east", "for both"), ("6.8E+10,west", "rounded"), ("", "no cell")],
)
def test_a_wrong_table_of_cells_is_refused(gateway, tmp_path, rows, cause):
    (cells := tmp_path / "cells.csv").write_text(f"cell,poa\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        gateway("nef", "--cells", cells)


@pytest.mark.parametrize(
    ("form", "body", "hint"),
    [
        ("open5gs", buses(0, a=WEST), "--format gtfs-realtime would read it"),
        ("gtfs-realtime", devices(a=1), "--format open5gs would read it"),
        ("open5gs", {"items": [{"supi": "a", "serving": {"cell_id": 4}}]}, "cell = 'serving.cell_id'"),
        (
            "mec013",
            {"data": {"cars": [{"id": 1, "gps": {"lng": 6.1, "lat": 49.6}}]}},
            "list = 'data.cars'; vehicle = 'id'; longitude = 'gps.lng'; latitude = 'gps.lat'",
        ),
    ],
)
def test_a_source_of_which_nothing_can_be_read_is_an_error_with_a_path_that_works(gateway, form, body, hint):
    with pytest.raises(InputError, match="nothing can be read") as error:
        gateway(form).poll(body)
    assert hint in str(error.value)


def test_vehicles_with_no_fix_yet_are_no_wrong_format(gateway):
    one = gateway("hsl")
    assert not any(one.send({"VP": {"lat": None, "long": None}}, HSL) for _ in range(30))
    assert one.counted() == {"no-place": 30}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 2", "reads mapping version 1, not 2"),
        ('version = 1\nvehicle = "id"\nlatitude = "lat"', "both `longitude` and `latitude`"),
        ('version = 1\nvehicle = "id"\ncel = "c"', "unknown field `cel`"),
        ('version = 1\nvehicle = "cars[0].id"\ncell = "c"', r"such as cars\.0\.id"),
    ],
)
def test_a_wrong_mapping_is_refused(gateway, tmp_path, text, cause):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        gateway(path)


def test_a_mapping_may_give_metres_and_its_service_is_passed_on_even_if_unknown(gateway, tmp_path):
    (path := tmp_path / "m.toml").write_text(
        'version = 1\nvehicle = "0"\nx = "1"\ny = "2"\nservice = "3"\nlist = "all"'
    )
    one = gateway(path)
    assert one.send({"all": [["a", 5, 5, "realtime"], ["b", 1400, 5, "Realtime"]]}) == [
        "arrive a west",
        "arrive b east",
    ]
    assert [event.service for event in one.last] == ["realtime", "Realtime"] and one.counted() == {"unknown-service": 1}


def test_a_pseudonym_depends_on_the_key_and_hides_the_id_everywhere(gateway, monkeypatch, capsys):
    def arrival(key):
        monkeypatch.setenv("BUPU_PSEUDONYM_KEY", key)
        return gateway("open5gs").poll(devices(**{"imsi-001": "west", "imsi-002": 5}))

    first, again, other = arrival("k" * 16), arrival("k" * 16), arrival("l" * 16)
    log = "".join(capsys.readouterr())
    assert first == again != other and "unknown-cell" in log and "imsi" not in log + first[0]


@pytest.mark.parametrize("form", ["open5gs", "nef", "mec013"])
def test_subscribers_ids_need_a_key(gateway, monkeypatch, form):
    with pytest.raises(InputError, match=r"set BUPU_PSEUDONYM_KEY .* or give --plain-ids"):
        gateway(form, plain=False)
    monkeypatch.setenv("BUPU_PSEUDONYM_KEY", "k" * 16)
    assert gateway(form, plain=False).intake.identities.name_of_earlier("imsi-1") != "imsi-1"


def test_a_sources_name_lasts_tells_sources_apart_and_holds_no_secret(gateway):
    def name(*flags):
        return gateway("hsl", *flags).intake.presence.source

    polls = "a/f?city=1&key=S3", "a/f?city=2&key=S3", "b/f?city=1&key=S3", "a/S3?city=1"
    names = [name("--poll", f"http://{address}") for address in polls]
    names += [name("--mqtt", "a:1", "--topic", topic) for topic in "xy"] + [name("--listen", "127.0.0.1:1"), name()]
    assert len(set(names)) == 8 and all(one.startswith("hsl-") and "S3" not in one for one in names)
    assert name("--poll", "http://me:word@a/f?key=new&city=1") == names[0] and name("--instance", "mine") == "mine"


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (("--poll", "http://127.0.0.1:1/"), 2),
        (("--mqtt", "localhost:1"), 2),
        (("--listen", "127.0.0.1:1"), 2),
        (("--poll", "http://core.example/"), 1),
    ],
)
def test_a_local_address_is_another_source_on_each_machine(gateway, monkeypatch, flags, names):
    def name_on(machine):
        monkeypatch.setattr("socket.gethostname", lambda: machine)
        return gateway("hsl", *flags).intake.presence.source

    assert len({name_on("one"), name_on("other"), name_on("one")}) == names


def test_merged_events_leave_the_controller_with_the_same_vehicles():
    changes = [Arrive(1, "new", "a"), Handover(2, "old", "b"), Handover(3, "new", "b"), Arrive(4, "brief", "a")]
    changes += [Leave(5, "brief"), Leave(6, "old")]
    assert merged(changes, {"old"}) == [Arrive(3, "new", "b"), Leave(6, "old")]
