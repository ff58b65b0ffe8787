"""What the vehicles saw, beside what the controller reported."""

from collections import Counter

from tests.support.drive.vehicles import INTERVAL

MOST_DIFFERENCE_POINTS = 0.3


def compare_services(fleet, reports, first_window, seconds):
    reports = [(one["window"] - first_window, one["services"]) for one in reports]
    reports = [(int(second), services) for second, services in reports if 0 <= second < seconds]
    return {
        name: _compare(
            [fleet.requests[name, second] for second in range(seconds)],
            [(second, services[name]) for second, services in reports],
        )
        for name in sorted({name for name, _ in fleet.requests})
    }


def _compare(seconds, reports):
    """One service's requests by second, and its reports with their seconds. Availability is in percent."""
    requests, reported = sum(seconds, Counter()), [0.0] * len(seconds)
    for second, report in reports:
        reported[second] += report["violation_seconds"]
    vehicle_seconds = sum(report["vehicle_seconds"] for _, report in reports)
    clients, report = 100 * requests["served"] / requests.total(), 100 * (1 - sum(reported) / vehicle_seconds)
    return {
        "clients": round(clients, 3),
        "report": round(report, 3),
        "difference": round(report - clients, 3),
        "requests": dict(requests),
        "vehicle_seconds": {"clients": round(requests.total() * INTERVAL, 1), "report": round(vehicle_seconds, 1)},
        "violation_seconds_by_second": {
            "clients": [round((second.total() - second["served"]) * INTERVAL, 1) for second in seconds],
            "report": [round(violation, 1) for violation in reported],
        },
    }
