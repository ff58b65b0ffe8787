"""The periods over which `bupu status` and the page give the availability."""

import pytest

from bupu_controller.service.web.availability import AvailabilityLog
from bupu_schemas.outputs import Cost, ServiceReport, WindowReport


def report(seconds, unserved):
    """Of ten vehicles of `near`, and none of `far`."""
    services = {
        "near": ServiceReport(10, unserved, 0, unserved * seconds, 10 * seconds),
        "far": ServiceReport(0, 0, 0, 0),
    }
    return WindowReport(
        "town", 0, seconds, 0, Cost(0, 0, 0), 1, 10, 0, [], 0, 0, {}, 0, 0, 0, 0, False, 0, 0, [], services
    )


@pytest.mark.parametrize("period", [0.1, 1, 50])
def test_an_early_outage_leaves_the_last_five_minutes_and_stays_in_the_whole_run(period):
    log = AvailabilityLog()
    log.add(report(0, 0))
    assert log.periods() == []
    for unserved, seconds in ((5, 100), (0, 100)):
        for _ in range(round(seconds / period)):
            log.add(report(period, unserved))
    (run,) = log.periods()
    assert (run.seconds, run.services) == (200, {"near": pytest.approx(0.75), "far": None})
    for _ in range(round(300 / period)):
        log.add(report(period, 1))
    recent, run = log.periods()
    assert (recent.seconds, recent.services["near"]) == (300, pytest.approx(0.9))
    assert (run.seconds, run.services["near"]) == (500, pytest.approx(1 - (500 + 300) / 5000))


def test_a_window_that_is_longer_than_five_minutes_is_the_recent_past():
    log = AvailabilityLog()
    log.add(report(600, 10))
    log.add(report(600, 0))
    assert [(one.seconds, one.services["near"]) for one in log.periods()] == [(600, 1), (1200, 0.5)]
