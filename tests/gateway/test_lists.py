"""Polls as servers really give them: thin, stale, doubled, and with ids that come and go."""

import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from bupu_schemas import Arrive
from tests.gateway.samples import EAST, METRE, NOW, WEST, buses, devices, entities
from tests.support.sources import messages


def when(results):
    """The events by the number of their poll, from 1."""
    return {number: events for number, events in enumerate(results, 1) if events}


@pytest.mark.parametrize(("every", "last"), [(0.25, 41), (1, 11), (10, 3), (30, 3)])
def test_a_vehicle_leaves_when_it_has_been_missing_for_three_polls_and_ten_seconds(gateway, every, last):
    one = gateway("open5gs", "--every", every)
    both, thin = devices(a="west", b="east"), devices(a="west")
    one.poll(both)
    assert not when(one.poll(body, after=every) for body in ([thin] * (last - 1) + [both]) * 2)
    assert when(one.poll(thin, after=every) for _ in range(50)) == {last: ["leave b"]}
    assert one.intake.roll_call_seconds == pytest.approx(max(10, 3 * every))


def test_a_poll_that_fails_repeats_itself_or_is_older_misses_nobody(gateway):
    one, both = gateway("gtfs-realtime"), buses(10, a=WEST, b=EAST)
    assert one.poll(both) == ["arrive a west", "arrive b east"] and one.is_alive()
    for body in (b"", both[:-3], b"<html>") * 3:
        assert one.poll(body, after=1000) == [] and not one.is_alive()
    assert one.poll(buses(12, a=WEST, b=None)) == [] and one.is_alive()
    assert not when(one.poll(body, after=5) for body in [buses(9, a=WEST)] * 9 + [buses(13, a=WEST)] * 9)
    assert not one.is_alive() and one.counted() == {"failed": 3, "unreadable": 6, "frozen": 17, "no-place": 1}


@pytest.mark.parametrize("body", [{}, devices(a="west") | {"pager": {"truncated": True}}, {"error": "busy"}])
def test_a_core_that_fails_releases_nobody(gateway, body):
    one = gateway("open5gs")
    one.poll(devices(a="west", b="west"))
    assert not when(one.poll(body, after=100) for _ in range(20)) and not one.is_alive()
    assert one.poll({"items": [{"supi": "a", "mm_state": "deregistered"}, {"supi": "b"}]}) == ["leave a"]


def nobody(second):
    return buses(second)


@pytest.mark.parametrize(
    ("form", "first", "empty", "last"),
    [
        ("open5gs", devices(a="west"), lambda _: devices(), 11),
        ("open5gs", devices(a="west"), lambda _: messages.ue_info([messages.registering_item()], {}), 11),
        ("mec013", {"userList": {"user": [{"address": "a", "accessPointId": "west"}]}}, lambda _: {"userList": {}}, 11),
        ("gtfs-realtime", buses(0, a=WEST), nobody, 11),
        ("gtfs-realtime", buses(0, a=WEST), lambda second: messages.gtfs_feed([], NOW + second), 11),
        ("gtfs-realtime", buses(0, a=WEST), lambda second: nobody(min(second, 1)), 62),
    ],
)
def test_a_list_of_nobody_is_no_wrong_format_and_ends_the_fleet(gateway, form, first, empty, last):
    one = gateway(form)
    assert not when(one.poll(empty(-100)) for _ in range(40)) and one.poll(first) == ["arrive a west"]
    assert when(one.poll(empty(second)) for second in range(1, 80)) == {last: ["leave a"]} and one.is_alive()


@pytest.mark.parametrize("body", [{"cars": None}, {"cars": []}, {"count": 0}, {"cars": [{"cell": "west"}]}, []])
def test_a_users_source_may_begin_with_nobody(gateway, tmp_path, body):
    (path := tmp_path / "mine.toml").write_text('version = 1\nlist = "cars"\nvehicle = "id"\ncell = "cell"')
    one = gateway(path)
    assert not when(one.poll(body) for _ in range(40)) and one.is_alive() == (body != {"count": 0})
    assert one.poll({"cars": [{"id": 1, "cell": "west"}]}) == ["arrive 1 west"]


def test_a_list_of_cells_in_which_nobody_moves_is_alive_however_old_its_times(gateway):
    one = gateway("mec013")
    standing = {"userList": {"user": [{"address": "a", "accessPointId": "west", "timestamp": {"seconds": 5}}]}}
    assert when(one.poll(standing, after=2) for _ in range(400)) == {1: ["arrive a west"]} and one.is_alive()


def test_a_feed_that_is_stuck_keeps_its_fleet_for_the_hold_and_an_hour(gateway):
    one, stuck = gateway("gtfs-realtime"), buses(0, a=WEST)
    assert when(one.poll(stuck, after=60) for _ in range(99)) == {1: ["arrive a west"], 67: ["leave a"]}


def test_one_list_from_the_future_does_not_freeze_the_polls_after_it(gateway):
    one = gateway("gtfs-realtime")
    assert one.poll(buses(86_400, a=WEST)) == ["arrive a west"] and one.poll(buses(86_399, a=EAST)) == []
    assert one.poll(buses(3, a=EAST)) == ["handover a east"] and one.counted() == {"frozen": 1}


def test_vehicles_of_an_earlier_run_get_the_same_doubt(gateway):
    one = gateway("gtfs-realtime")
    for name in "abc":
        one.intake.presence.adopt("city", Arrive(0, name, "west"), name)
    assert one.poll(buses(0, a=WEST)) == []
    assert when(one.poll(buses(second, a=WEST, b=WEST)) for second in range(1, 30)) == {10: ["leave c"]}


@pytest.mark.parametrize("clock", [0, -86_400])
def test_a_listed_fix_holds_its_vehicle_for_the_hold_by_the_lists_own_clock(gateway, clock):
    def poll(second):
        fixes = ("live", second), ("ghost", -259_200), ("dying", 0 if second < 900 else second)
        listed = ((name, {"id": name}, WEST, clock + time) for name, time in fixes)
        return one.poll(entities(clock + second, *listed), after=10)

    one = gateway("gtfs-realtime")
    assert when(map(poll, range(0, 920, 10))) == {
        1: ["arrive live west", "arrive dying west"],
        32: ["leave dying"],
        91: ["arrive dying west"],
    }
    assert one.counted().keys() == {"stale"}


def test_two_vehicles_with_one_id_do_not_flap_whichever_is_newer_or_first(gateway):
    def poll(second):
        twins = [("1", {"id": "7"}, WEST, second - second % 2 * 2), ("2", {"id": "7"}, EAST, second - 1)]
        return one.poll(entities(second, *twins[:: 1 if second % 3 else -1]))

    one = gateway("gtfs-realtime")
    assert when(map(poll, range(12))) == {1: ["arrive 7 west"]} and one.counted()["duplicate"] == 12
    core, twins = gateway("open5gs"), [*devices(a="west")["items"], *devices(a="east")["items"]]
    assert when(core.poll({"items": twins[::way]}) for way in (1, -1, 1)) == {1: ["arrive a west"]}


def test_of_a_vehicles_last_few_fixes_the_newest_counts(gateway):
    def poll(second):
        trail = [("v", {"id": "a"}, (6.11 + (20 * t - 190) * METRE, 49.6), t) for t in range(second - 3, second + 1)]
        return one.poll(entities(second, *trail))

    one = gateway("gtfs-realtime")
    assert when(map(poll, range(1, 15))) == {1: ["arrive a west"], 10: ["handover a east"]}


def test_entities_that_are_numbered_by_their_place_go_by_their_labels(gateway):
    one, fleet = gateway("gtfs-realtime"), [({"label": "L1"}, WEST), ({"license_plate": "P2"}, EAST)]
    lists = ([(str(n), *bus, second) for n, bus in enumerate(fleet[second > 0 :])] for second in range(14))
    assert when(one.poll(entities(second, *listed)) for second, listed in enumerate(lists)) == {
        1: ["arrive L1 west", "arrive P2 east"],
        12: ["leave L1"],
    }


def test_a_label_that_vehicles_share_names_none_of_them(gateway):
    one, a, b = gateway("gtfs-realtime"), ("a", {"label": "Airport"}, WEST), ("b", {"label": "Airport"}, EAST)
    assert one.poll(entities(0, (*a, 0), (*b, 0))) == ["arrive a west", "arrive b east"]
    assert one.poll(entities(1, (*b, 1))) == []


def test_a_deletion_with_only_the_entitys_id_is_a_leave_and_a_list_of_news_misses_nobody(gateway):
    one = gateway("gtfs-realtime")
    one.poll(entities(0, ("e1", {"id": "a"}, WEST, 0), ("e2", {"id": "b"}, EAST, 0), incrementality=1))
    assert not when(one.poll(entities(second, incrementality=1)) for second in range(1, 30))
    feed = FeedMessage.FromString(entities(30, incrementality=1))
    feed.entity.add(id="e1", is_deleted=True)
    assert one.poll(feed.SerializeToString()) == ["leave a"] and one.intake.roll_call_seconds == 300
