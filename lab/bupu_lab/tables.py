"""CSV files that are safe to open in a spreadsheet."""

import csv
from collections.abc import Iterable, Mapping
from typing import TextIO

from bupu_schemas.outputs import OUTCOMES, REPAIRS, AgentsReport, WindowReport

_FORMULA_STARTS = ("=", "+", "-", "@")


class CsvTable:
    """The first row's keys are the header. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file)
        self._started = False

    def write_all(self, rows: Iterable[Mapping[str, object]]) -> None:
        for row in rows:
            self.write(row)

    def write(self, row: Mapping[str, object]) -> None:
        if not self._started:
            self._writer.writerow(map(_as_text, row))
            self._started = True
        self._writer.writerow(map(_as_text, row.values()))


def _as_text(value: object) -> object:
    risky = isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r")))
    return f"'{value}" if risky else value


def _of_agents(agents: AgentsReport | None) -> dict[str, int]:
    if agents is None:
        return {}
    names = "in_flight", "failing_chains", "down", "avoided", "queued", "waiting", "stopping", "failing_stops"
    counts = {name: getattr(agents, name) for name in names}
    return counts | {f"answers_{name.replace('-', '_')}": agents.outcomes.get(name, 0) for name in OUTCOMES}


def window_row(report: WindowReport) -> dict[str, object]:
    cost = report.cost
    copied = ("chains", "unserved", "augmentation", "violations", "violation_seconds", "migrations")
    return {
        "region": report.region,
        "window": report.window,
        "seconds": report.seconds,
        "cost": cost.total,
        "cpu_cost": cost.cpu,
        "bandwidth_cost": cost.bandwidth,
        "migration_cost": cost.migration,
        **{name: getattr(report, name) for name in (*copied, "critical_migrations", "bounces", "events", "seq")},
        "reshuffled": int(report.reshuffled),
        "late_events": report.late_events,
        **{repair.replace("-", "_"): report.repairs.get(repair, 0) for repair in REPAIRS},
        **{
            name: getattr(report, name)
            for name in ("violation_cost", "detours", "standbys", "standby_cpu", "overlap_cpu")
        },
        **_of_agents(report.agents),
        **{f"availability_{name}": service.availability for name, service in report.services.items()},
        "unknown_seconds": report.unknown_seconds,
        **{
            name: sum(getattr(service, name) for service in report.services.values())
            for name in ("first_services", "first_service_seconds")
        },
        "crowded_starts": report.crowded_starts,
        "worst_load": report.worst_load,
        "needed_augmentation": report.needed_augmentation,
        "cost_comparable": int(not report.unserved),
    }
