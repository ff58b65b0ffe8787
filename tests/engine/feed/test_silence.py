"""Time in which a live feed is silent counts neither as served nor as a violation."""

import pytest

from bupu_controller.service.status import RegionStatus
from bupu_schemas import Arrive, Tick
from tests.support.regions import engine_for, town


def gap(real_seconds, paced=(False, False, False)):
    """One vehicle that is served and one that is not, with no event from time 1 to 201."""
    engine, reports = engine_for(town(leaf_cpu=17, max_augmentation=1)), []
    records = [Arrive(0, "x", "a", "edge"), Arrive(0, "y", "a", "edge")], [Tick(1)], [Tick(201)], [Tick(202)]
    times = 1000, 1001, 1001 + real_seconds, 1002 + real_seconds
    for events, sent, more_follows in zip(records, times, (*paced, False), strict=True):
        reports += [window.report for window in engine.feed(events, sent=sent, paced=more_follows)]
    return (
        sum(report.services["edge"].vehicle_seconds for report in reports),
        sum(report.violation_seconds for report in reports),
        sum(report.unknown_seconds for report in reports),
    )


def test_a_silence_is_unknown():
    assert gap(200) == (2, 1, 200)


@pytest.mark.parametrize(
    ("real_seconds", "paced"),
    [(59, (False, False, False)), (200, (True, True, True)), (200, (True, False, False))],
    ids=["a gap in a fast feed", "a stalled replay", "after a replay"],
)
def test_other_gaps_count(real_seconds, paced):
    assert gap(real_seconds, paced) == (402, 201, 0)


def test_the_warning_needs_a_minute_and_vehicles():
    engine, status = engine_for(town()), RegionStatus.of(town())
    status.report = engine.describe()
    status.note_feed(600)
    assert not status.warnings
    status.report = next(engine.feed([Arrive(0, "x", "a", "edge"), Tick(1)])).report
    for seconds, kinds in ((59, []), (61, ["feed-silent"]), (0, [])):
        status.note_feed(seconds)
        assert list(status.warnings) == kinds
