"""One bad event takes no other with it, and cannot wreck the clock."""

import json

import msgspec
import pytest

from bupu_controller.engine.feed.dispatch import Refusal
from bupu_schemas import Arrive, Handover, Tick
from bupu_schemas.decoding import decode_record
from bupu_schemas.outputs import DEAD_LETTER_CODES
from tests.support.regions import arrive, engine_for, tick, town


def feed(engine, record):
    outcomes = list(engine.feed(decode_record(record)))
    return [o for o in outcomes if isinstance(o, Refusal)], [o for o in outcomes if not isinstance(o, Refusal)]


@pytest.mark.parametrize(
    ("bad", "code", "reason"),
    [
        (arrive("soon", "w"), "invalid", "neither seconds"),
        (arrive("2031-03-04T08:00:00", "w"), "invalid", "has no zone"),
        (arrive(float("nan"), "w"), "invalid", "NaN"),
        (arrive(1.7e12, "w"), "invalid", "$.time"),
        (arrive(1e9, "w"), "time-jump", "ahead"),
        (tick(1e9), "time-jump", "ahead"),
        (arrive(0, 1.5), "invalid", "$.vehicle"),
        (arrive(0, "w" * 257), "invalid", "length <= 256"),
        (arrive(0, "\ud800"), "invalid", ""),
        (arrive(0, "w") | {"schema_version": 2}, "invalid", "schema_version"),
        (arrive(0, "w") | {"extra": json.loads("[" * 40 + "]" * 40)}, "too-deep", "32"),
        (arrive(900, "w", poa="z"), "unknown-poa", "'z'"),
        (arrive(0, "w", service="z"), "unknown-service", "'z'"),
        ({"type": "withdraw", "datacenter": "a"}, "nothing-to-withdraw", "'a'"),
        ({"type": "handover", "time": 0, "vehicle": "w", "poa": "a"}, "unknown-vehicle", "'w'"),
        ({"type": "traffic", "time": 0, "vehicle": "x", "load": -1}, "invalid", "$.load"),
        ({"type": "drain", "datacenter": "z"}, "unknown-datacenter", "'z'"),
        ({"type": "teleport"}, "invalid", "teleport"),
        (None, "invalid", "null"),
    ],
)
def test_the_good_events_of_the_record_still_count(bad, code, reason):
    record = json.dumps([arrive(0, "x"), arrive(0, "y"), bad, arrive(0.5, "z", "c"), tick(1)]).encode()
    (refusal,), (window,) = feed(engine_for(town()), record)
    assert (refusal.origin.place, refusal.event.code) == (2, code) and reason in refusal.event.reason
    assert code in DEAD_LETTER_CODES
    assert [command.vehicle for command in window.commands] == ["x", "y", "z"]


@pytest.mark.parametrize(
    ("record", "code"),
    [
        (b"", "malformed"),
        (b'{"type":', "malformed"),
        (b"\xff\x00", "malformed"),
        (b"[" * 200_000, "too-deep"),
        (b" " * 1_000_001, "too-large"),
    ],
    ids=range(5),
)
def test_a_record_that_cannot_be_taken_apart_is_one_dead_letter(record, code):
    assert [event.code for event in decode_record(record)] == [code]


def test_the_fleet_has_a_limit(monkeypatch):
    monkeypatch.setattr("bupu_controller.engine.window.open.MAX_FLEET", 1)
    (refusal,), _ = feed(engine_for(town()), json.dumps([arrive(0, "x"), arrive(0, "y")]).encode())
    assert refusal.event.code == "fleet-full"


@pytest.mark.parametrize("wrong", [1e9, 0, 31_000])
def test_a_clock_that_bad_first_events_have_set_gives_way_to_the_feed(wrong):
    feed = [Arrive(30_000, str(number), "c", "far") for number in range(6)]
    events = [
        Arrive(wrong, "x", "a", "near"),
        Handover(wrong, "x", "b"),
        *feed,
        Handover(30_001, "x", "c"),
        Tick(30_002),
    ]
    outcomes = list(engine_for(town()).feed(events))
    assert [(window.report.window, len(window.commands)) for window in outcomes] == [
        (30_000, 7),
        (30_001, 1),
    ]


def test_a_device_with_a_wrong_clock_among_good_ones_never_sets_it():
    events = [event for n in range(20) for event in (Arrive(0, str(n), "c", "far"), Arrive(1e9, "bad", "c", "far"))]
    refusals, (window,) = feed(engine_for(town(1000)), msgspec.json.encode([*events, Tick(1)]))
    assert (len(refusals), window.report.window, len(window.commands)) == (20, 0, 20)


def test_a_number_too_long_to_parse_spares_its_neighbours():
    good, bad = decode_record(b'[{"type":"tick","time":1},{"type":"tick","time":%s}]' % (b"9" * 5000))
    assert (good, bad.code) == (Tick(1), "invalid")


def test_a_feed_may_jump_as_far_as_it_was_silent():
    engine = engine_for(town())
    list(engine.feed([Arrive(0, "x", "a", "near")], sent=1000))
    assert isinstance(next(engine.feed([Tick(30_000)], sent=1100)), Refusal)
    assert sum(window.report.seconds for window in engine.feed([Tick(30_000)], sent=30_000)) == 30_000
