"""The short forms of `make drive-test`."""

from contextlib import ExitStack

import pytest

from tests.support.drive.comparison import MOST_DIFFERENCE_POINTS
from tests.support.drive.run import Drive
from tests.support.drive.simulated import simulated_drive


@pytest.mark.parametrize("settings", [{"policy": "bupu"}, {"profile": "available"}], ids=str)
def test_in_simulated_time_the_report_is_what_the_vehicles_see(settings):
    services = simulated_drive("grid", 45, vehicles=100, **settings)
    for service in services.values():
        assert abs(service["report"] - service["clients"]) <= MOST_DIFFERENCE_POINTS, services
    assert services["realtime"]["clients"] < 100 - 3 * MOST_DIFFERENCE_POINTS, "a constant 100% must fail"


@pytest.mark.long
@pytest.mark.timeout(600)
def test_vehicles_are_served_as_reported_and_keep_their_counters(own_topics):
    with ExitStack() as stack:
        result = Drive(own_topics, stack, "grid", 45, vehicles=100, profile="available").run("copies")
    assert result["wrong_counts"] == result["states_lost_with_no_kill"] == []
    assert result["switches"] > 30 and result["states_lost"] > 0
    assert result["unanswered"] < 0.05 * result["requests"]
    # On a busy machine vehicles hear late, which the controller cannot see. So the report must lie between what they
    # saw and what they saw while they had its newest answer. A late feed shifts each switch on its clock.
    shifted = result["switches"] * result["harness_late_ms"]["feed"]["p99"] / 1000
    for service in result["services"].values():
        points_a_second = 100 / service["vehicle_seconds"]["clients"]
        at_best = 100 - service["too_far_as_told_seconds"] * points_a_second
        slack = MOST_DIFFERENCE_POINTS + shifted * points_a_second
        assert service["clients"] > 75
        assert service["clients"] - slack <= service["report"] <= at_best + slack, result
