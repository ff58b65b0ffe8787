"""Reports as trackers, phones and cores really push them."""

import pytest

from bupu_schemas import Arrive
from tests.gateway.samples import EAST, FAR, NOW, WEST, fix, notification, tracker
from tests.gateway.test_lists import when


@pytest.mark.parametrize(
    ("report", "outcome"),
    [
        (tracker(EAST, 2, valid=False), "invalid"),
        (tracker(EAST, 10**8, outdated=True), "invalid"),
        (tracker(EAST, 2, accuracy=5000), "inaccurate"),
        (tracker(FAR, 2), "too-far"),
        (tracker(EAST, 0), "stale"),
    ],
)
def test_a_bad_fix_moves_nobody_and_delays_no_true_handover(gateway, report, outcome):
    one = gateway("traccar")
    assert one.send(tracker(WEST, 1)) == ["arrive t west"]
    assert one.send(report) == [] and one.counted() == {outcome: 1}
    assert one.send(tracker(EAST, 3)) == ["handover t east"]


def test_a_far_fix_counts_once_the_next_bears_it_out(gateway):
    one = gateway("traccar")
    assert when(one.send(tracker(point, time)) for time, point in enumerate([FAR, WEST, FAR, FAR])) == {
        2: ["arrive t west"],
        4: ["leave t"],
    }


@pytest.mark.parametrize(("second", "event"), [(EAST, "handover t east"), (FAR, "leave t")])
def test_after_a_restart_one_far_fix_releases_nobody(gateway, second, event):
    one = gateway("traccar")
    one.intake.presence.adopt("city", Arrive(0, "t", "west"), "t")
    assert [one.send(tracker(*report)) for report in ((FAR, 1), (FAR, 1), (second, 3))] == [[], [], [event]]


@pytest.mark.parametrize("last_heard", [None, -7200, 0], ids=["new", "back-from-a-tunnel", "present"])
@pytest.mark.parametrize(("apart", "sent_every"), [(60, 0.2), (1, 0.2), (30, 11)])
def test_a_backlog_moves_nobody(gateway, machine, last_heard, apart, sent_every):
    machine.passed = (last_heard or 0) - 1
    one = gateway("traccar", "--hold", 86_400)
    if last_heard is not None:
        one.send(tracker(WEST, last_heard))
    machine.passed = 11
    backlog = (tracker((EAST, WEST)[n % 2], -3600 + n * apart) for n in range(55))
    assert not when(one.send(report, after=sent_every) for report in backlog) and one.counted() == {"stale": 55}
    assert one.send(tracker(EAST, machine.passed)) == [f"{'arrive' if last_heard is None else 'handover'} t east"]


@pytest.mark.parametrize("behind", [200, 3600, 365 * 86_400])
def test_a_clock_that_is_behind_is_believed_once_it_has_kept_pace(gateway, machine, behind):
    one, places = gateway("traccar"), [WEST] * 4 + [EAST]
    assert when(one.send(tracker(point, machine.passed - behind), after=5) for point in places) == {
        3: ["arrive t west"],
        5: ["handover t east"],
    }
    assert when(one.send(tracker(WEST, machine.passed - 2 * behind), after=5) for _ in range(3)) == {
        3: ["handover t west"]
    }


def test_fixes_out_of_order_do_not_hide_that_a_clock_keeps_pace(gateway, machine):
    one = gateway("traccar")
    assert when(one.send(tracker(WEST, machine.passed - 3600 - 2 * (n % 4 == 3))) for n in range(20)) == {
        11: ["arrive t west"]
    }


def test_a_phone_is_the_same_vehicle_by_its_topic_its_headers_or_its_tid(gateway):
    one, name = gateway("owntracks"), "owntracks/van1/phone"
    assert one.send(fix("ne", WEST) | {"topic": name}) == [f"arrive {name} west"]
    assert one.send(fix("ne", EAST)) == [f"handover {name} east"]
    assert one.send(fix("ne", WEST), x_limit_u="van1", x_limit_d="phone") == [f"handover {name} west"]
    assert one.send(fix("ne", EAST), X_Limit_U="van2", X_Limit_D="phone") == ["arrive owntracks/van2/phone east"]
    assert one.send(fix("ne", EAST)) == ["arrive ne east"], "the tid is now known to be shared"


def test_a_phone_that_was_known_by_its_tid_alone_keeps_no_second_chain(gateway):
    one = gateway("owntracks")
    one.send(fix("v1", WEST))
    assert one.send(fix("v1", WEST) | {"topic": "owntracks/a/b"}) == ["leave v1", "arrive owntracks/a/b west"]
    assert one.send(fix("v1", EAST)) == ["handover owntracks/a/b east"]


def test_a_core_cancels_by_either_of_a_vehicles_names(gateway):
    one, at = gateway("nef"), {"locationInfo": {"cellId": "west"}}
    reports = [at | {"externalId": "a"}, at | {"msisdn": "31"}, at | {"externalId": "c", "msisdn": "32"}]
    assert len(one.send({"subscription": "/1", "monitoringEventReports": reports})) == 3
    assert one.send({"subscription": "/1", "cancelExternalIds": ["a", "x"], "cancelMsisdns": ["31", "32"]}) == [
        "leave a",
        "leave 31",
        "leave c",
    ]


def test_a_vehicle_whose_departure_was_missed_leaves_after_a_day(gateway):
    one = gateway("nef")
    one.send(notification("west"))
    others = (one.send(notification("west") | {"externalId": "other"}, after=60) for _ in range(1500))
    assert when(others) == {1: ["arrive other west"], 1441: ["leave car"]}


def test_a_fleets_last_vehicle_leaves_an_hour_after_its_hold_unless_the_source_is_known_to_fail(gateway, machine):
    def minute(fails=False):
        machine.passed += 60
        if fails:
            one.intake.fail("failed", "the broker is away")
        one.intake.release_if_deserted()
        return one.events()

    one = gateway("owntracks", "--hold", 600)
    one.send(fix("a", WEST))
    assert not when(minute(fails=True) for _ in range(200))
    assert when(minute() for _ in range(200)) == {71: ["leave a"]}


AREA = {"geographicArea": {"shape": "POINT", "point": {"lon": 6.1, "lat": 49.6}}}
TOWERS = {"cellTowers": [{"cellId": 7}]}


@pytest.mark.parametrize(
    ("form", "body"),
    [
        ("nef", {"subscription": "/1"}),
        ("nef", {"subscription": "/1", "cancelInd": True}),
        ("nef", {"subscription": "/1", "monitoringEventReports": [{"locationInfo": AREA}]}),
        ("traccar", tracker((0, 0), 0, valid=False, network=TOWERS)),
        ("traccar", {"event": {"id": 1, "type": "deviceOnline"}, "device": {"uniqueId": "t"}}),
        ("owntracks", {"_type": "waypoint", "lon": 6.1, "lat": 49.6, "tst": NOW}),
        ("owntracks", b""),
    ],
)
def test_a_message_that_places_nobody_is_no_wrong_format(gateway, form, body):
    one = gateway(form)
    assert not when(one.send(body) for _ in range(40)) and not isinstance(one.result, Exception)
