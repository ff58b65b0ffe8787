"""What the vehicles saw, beside what the controller reported."""

from collections import Counter, defaultdict

from tests.support.drive.vehicles import INTERVAL

MOST_DIFFERENCE_POINTS = 0.3
_SLACK = 2 * INTERVAL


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


def compare_outages(fleet, outages, first_window):
    """`bupu report`'s outages beside each vehicle's missed requests. Seconds in one and not the other are `apart`."""
    spans, apart = defaultdict(list), Counter()
    for one in outages:
        spans[one["vehicle"], one["service"]].append((one["start"] - first_window, one["end"] - first_window))
    for trip, times in fleet.missed.items():
        unlisted = (time for time in times if not any(a - _SLACK <= time <= b + _SLACK for a, b in spans[trip]))
        apart["clients"] += INTERVAL * len([*unlisted])
    for trip, own in spans.items():
        for start, end in own:
            seen = sum(start - _SLACK <= time <= end + _SLACK for time in fleet.missed.get(trip, ()))
            apart["report"] += max(0, end - start - _SLACK - INTERVAL * seen)
    return {
        "outages": len(outages),
        "causes": Counter(one["cause"] for one in outages),
        "seconds": {
            "clients": round(INTERVAL * sum(map(len, fleet.missed.values())), 1),
            "report": round(sum(one["end"] - one["start"] for one in outages), 1),
        },
        "apart": {side: round(apart[side], 1) for side in ("clients", "report")},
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
