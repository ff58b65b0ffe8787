"""Each service's availability over many windows. One window's says little: most have no violation at all."""

from collections import defaultdict, deque
from collections.abc import Collection

from bupu_schemas.api import Availability
from bupu_schemas.outputs import WindowReport

_RECENT_SECONDS, _SLICE_SECONDS = 300, 10


class _Period:
    def __init__(self) -> None:
        self.seconds = 0.0
        self.vehicle_seconds: defaultdict[str, float] = defaultdict(float)
        self.violation_seconds: defaultdict[str, float] = defaultdict(float)
        """Both by service."""

    def add(self, report: WindowReport) -> None:
        self.seconds = round(self.seconds + report.seconds, 6)
        for name, service in report.services.items():
            self.vehicle_seconds[name] += service.vehicle_seconds
            self.violation_seconds[name] += service.violation_seconds


class AvailabilityLog:
    """The recent past is kept in slices, so that short windows cost no more memory than long ones."""

    def __init__(self) -> None:
        self._run, self._recent = _Period(), deque([_Period()])

    def add(self, report: WindowReport) -> None:
        if self._recent[-1].seconds >= _SLICE_SECONDS:
            self._recent.append(_Period())
        self._run.add(report)
        self._recent[-1].add(report)
        while len(self._recent) > 1 and _length(self._recent) > _RECENT_SECONDS:
            self._recent.popleft()

    def periods(self) -> list[Availability]:
        """The recent past, and then the whole run if that is longer. None before any time has passed."""
        if not self._run.seconds:
            return []
        recent, run = self._over(self._recent), self._over([self._run])
        return [recent, run] if run.seconds > recent.seconds else [run]

    def _over(self, periods: Collection[_Period]) -> Availability:
        shares: dict[str, float | None] = {}
        for name in self._run.vehicle_seconds:
            present = sum(period.vehicle_seconds[name] for period in periods)
            violated = sum(period.violation_seconds[name] for period in periods)
            # A violation that was found out late may have lain before these periods.
            shares[name] = max(0.0, 1 - violated / present) if present > 0 else None
        return Availability(_length(periods), shares)


def _length(periods: Collection[_Period]) -> float:
    return round(sum(period.seconds for period in periods), 6)
