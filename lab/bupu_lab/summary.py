"""The figures of a whole run."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from typing import Any

from msgspec import Struct

from bupu_schemas.errors import InputError
from bupu_schemas.outputs import ServiceReport, WindowReport

NOT_COMPARABLE = "cost is not comparable, since chains are unserved"
LBOUND_IS_NO_BOUND = "lbound is the paper's figure and not a bound: a policy can cost less. None can beat the floor"


class Delays(Struct):
    """The percentiles are right to 1%."""

    mean: float
    p50: float
    p99: float

    @classmethod
    def of(cls, seconds: Mapping[float, float]) -> "Delays":
        """From the time spent at each delay."""
        delays = sorted(seconds)
        sums = list(accumulate(seconds[delay] for delay in delays))
        p50, p99 = (delays[bisect_left(sums, share * sums[-1] - 1e-9)] for share in (0.5, 0.99))
        return cls(round(sum(delay * seconds[delay] for delay in delays) / sums[-1], 5), p50, p99)


class Summary(Struct, kw_only=True, omit_defaults=True):
    """Means are a second, over all windows but the first, in which everything is deployed at once."""

    windows: int
    measured_seconds: float
    """The time that the means are over."""
    mean_cost: float
    cost_comparable: bool
    """False if any chain was unserved. It costs nothing then, so the run looks cheaper than one that serves all."""
    mean_cpu_cost: float
    mean_bandwidth_cost: float
    mean_migration_cost: float
    mean_critical_migration_cost: float
    migrations: int | float
    """A fraction only for lbound."""
    critical_migrations: int
    bounces: int
    reshuffles: int
    unserved: int
    """Chain-windows."""
    max_augmentation: float
    """The most that capacity was stretched."""
    needed_augmentation: float | None
    """The least stretch that would have served all chains in every window. None if none would."""
    violations: int
    violation_seconds: float
    commands: int
    crowded_starts: int | None = None
    """Starts on a datacenter that is overfull with its old, waiting and stopping copies."""
    worst_load: float | None = None
    """The most that any datacenter has held, all copies counted, as a share of its capacity. None for lbound."""
    availability: dict[str, float] = {}
    """By service: the share of its vehicles' time in which they were served."""
    first_service_seconds: dict[str, float] = {}
    """By service: the mean time from a vehicle's arrival until it was first served."""
    delay_ms: dict[str, Delays] = {}
    """By service: over its vehicles' time in which their requests reached a copy."""
    unknown_seconds: float | None = None
    """In a recording: the time in which the feed was silent. It counts in no availability."""
    mean_violation_cost: float | None = None
    """It is no part of `mean_cost`. This and the next are None where they do not apply."""
    standby_starts: int | None = None
    mean_standbys: float | None = None
    mean_detours: float | None = None
    mean_instances: float | None = None
    instance_starts: int | None = None
    """After the first window."""
    seat_changes: int | None = None
    """They are among the migrations."""
    mean_overlap_cpu: float | None = None
    """What old copies hold until the new ones are ready."""
    max_overlap_cpu: int | None = None
    answers: dict[str, int] = {}
    """With acknowledgements: what agents' answers came to, by outcome."""
    max_in_flight: int | None = None
    max_queued: int | None = None
    max_stopping_cpu: int | None = None
    max_down: int | None = None
    max_avoided: int | None = None
    floor: float | None = None
    """With lbound: the mean cost that no policy can beat."""
    floor_migrations: int | None = None
    """With lbound: the migrations that no placement avoids."""
    repairs: dict[str, int] = {}
    """Events that were dropped or repaired, and vehicles that expired, by kind."""
    refused: dict[str, int] = {}
    """Events that a controller would send to the dead letters, by code."""
    hold: float | None = None
    """For a log whose vehicles report at their own times: the seconds of silence after which one has left."""
    rows_left_out: dict[str, int] = {}
    """Of a trace of positions, by cause."""
    vehicles_left_out: int | None = None


_CELLS_AN_E_FOLD = 500
_OF_AGENTS = "in_flight", "queued", "stopping_cpu", "down", "avoided"
_IF_ANY = (
    "unknown_seconds",
    "mean_violation_cost",
    "standby_starts",
    "mean_standbys",
    "mean_detours",
    "mean_instances",
    "mean_overlap_cpu",
    "max_overlap_cpu",
    "worst_load",
)


class RunTotals:
    """Adds up window reports in constant memory."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._counts: Counter[str] = Counter()
        self._repairs: Counter[str] = Counter()
        self._answers: Counter[str] = Counter()
        self._peaks: dict[str, float] = {"max_augmentation": 1.0, "needed_augmentation": 1.0}
        self._first: dict[str, float] = {}
        self._later: dict[str, float] = {}
        self._violation_seconds = self._unknown_seconds = 0.0
        self._services: defaultdict[str, ServiceReport] = defaultdict(lambda: ServiceReport(0, 0, 0, 0))
        self._delays: defaultdict[str, dict[int, tuple[float, float]]] = defaultdict(dict)

    @property
    def empty(self) -> bool:
        return not self._first

    def add(self, report: WindowReport) -> None:
        windows, cost = math.ceil(report.seconds / self._period - 1e-6), report.cost  # the last may be cut short
        self._counts.update(
            windows=windows,
            migrations=report.migrations,
            critical_migrations=report.critical_migrations,
            bounces=report.bounces,
            reshuffles=int(report.reshuffled),
            unserved=report.unserved * windows,
            violations=report.violations,
            crowded_starts=report.crowded_starts,
            standby_starts=report.commands.get("deploy", {}).get("standby", 0),
            commands=sum(sum(by_reason.values()) for by_reason in report.commands.values()),
        )
        self._violation_seconds += report.violation_seconds
        self._unknown_seconds += report.unknown_seconds
        self._repairs.update(report.repairs)
        peaks = {
            "max_augmentation": report.augmentation,
            "needed_augmentation": report.needed_augmentation or math.inf,
            "max_overlap_cpu": report.overlap_cpu,
            "worst_load": round(report.worst_load, 3),
        }
        if agents := report.agents:
            self._answers.update(agents.outcomes)
            peaks |= {f"max_{name}": getattr(agents, name) for name in _OF_AGENTS}
        self._peaks |= {name: max(self._peaks.get(name, 0), value) for name, value in peaks.items()}
        for name, service in report.services.items():
            total = self._services[name]
            for field in ("violation_seconds", "vehicle_seconds", "first_services", "first_service_seconds"):
                setattr(total, field, getattr(total, field) + getattr(service, field))
            for delay, seconds in service.delays:
                cell = round(math.log(delay + 1e-3) * _CELLS_AN_E_FOLD)
                before = self._delays[name].get(cell, (0, 0))
                self._delays[name][cell] = before[0] + seconds * delay, before[1] + seconds
        if seats := [service.seats for service in report.services.values() if service.seats]:
            starts = report.commands.get("deploy", {}).get("seats", 0) * bool(self._first)
            self._counts.update(instance_starts=starts, seat_changes=sum(one.changes for one in seats))
        sums = self._later if self._first else self._first
        for name, value in (
            ("seconds", report.seconds),
            ("mean_cost", cost.total),
            ("mean_cpu_cost", cost.cpu),
            ("mean_bandwidth_cost", cost.bandwidth),
            ("mean_migration_cost", cost.migration),
            ("mean_critical_migration_cost", report.critical_migration_cost),
            ("mean_violation_cost", report.violation_cost),
            ("mean_standbys", report.standbys * report.seconds),
            ("mean_detours", report.detours * report.seconds),
            ("mean_instances", sum(one.instances for one in seats) * report.seconds),
            ("mean_overlap_cpu", report.overlap_cpu * report.seconds),
        ):
            sums[name] = sums.get(name, 0) + value

    def delays(self) -> dict[str, dict[float, float]]:
        """By service: its vehicles' seconds at each delay, in ms."""
        return {
            name: {round(weighted / seconds, 5): seconds for weighted, seconds in cells.values()}
            for name, own in self._delays.items()
            if (cells := {cell: sums for cell, sums in own.items() if sums[1] > 0})
        }

    def summary(self) -> Summary:
        if self.empty:
            raise InputError("no window has closed, since none of the events could be accepted")
        sums = dict(self._later if self._later.get("seconds") else self._first)
        seconds = sums.pop("seconds")
        figures: dict[str, Any] = {**self._counts, **{name: total / seconds for name, total in sums.items()}}
        figures |= {name: peak if peak < math.inf else None for name, peak in self._peaks.items()}
        figures["unknown_seconds"], services = self._unknown_seconds, self._services.items()
        return Summary(
            **figures | {name: figures[name] or None for name in _IF_ANY},
            availability={name: share for name, one in services if (share := one.availability) is not None},
            first_service_seconds={
                name: one.first_service_seconds / one.first_services for name, one in services if one.first_services
            },
            delay_ms={name: Delays.of(seconds) for name, seconds in self.delays().items()},
            answers=dict(self._answers),
            repairs=dict(self._repairs),
            cost_comparable=not self._counts["unserved"],
            measured_seconds=seconds,
            violation_seconds=self._violation_seconds,
        )


def summarise(
    reports: Iterable[WindowReport], period: float, watch: Callable[[WindowReport], None] | None = None
) -> Summary:
    totals = RunTotals(period)
    for report in reports:
        totals.add(report)
        if watch:
            watch(report)
    return totals.summary()
