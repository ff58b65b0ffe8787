"""A window's outages as they go into its report, made without a Python object for each."""

from collections.abc import Iterator

import msgspec
import numpy as np

from bupu_controller.engine.copies.spans import Spans
from bupu_controller.engine.model import Model
from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.native.text_columns import TextColumn, join
from bupu_controller.service.kafka.batches import RECORD_OVERHEAD, encode_within
from bupu_schemas.outages import CAUSES
from bupu_schemas.outputs import Cost, ServiceReport, WindowReport

_KEY = b',"outages":['


class OutageEncoder:
    def __init__(self, model: Model) -> None:
        names = model.service_names, model.tree.poa_names, model.tree.names, CAUSES
        self._services, self._poas, self._hosts, self._causes = (TextColumn.of([*one, None]) for one in names)

    def lines(self, spans: Spans) -> TextColumn:
        """Each is an `Outage` as JSON, with a comma in place of the newline."""
        table = spans.table
        parts = (
            spans.vehicles,
            self._services.pick(table["service"]),
            *(_in_runs(table[name].round(6)) for name in ("start", "end")),
            self._poas.pick(table["poa"]),
            self._hosts.pick(table["host"]),
            _few(np.where(table["host"] == NOWHERE, NOWHERE, table["units"])),
            _in_runs(table["delay_ms"].round(3)),  # NaN becomes null
            self._causes.pick(table["cause"]),
        )
        lines = join([("," if number else "[", part) for number, part in enumerate(parts)], "]")
        lines.text[lines.spans[:, 1] - 1] = ord(",")
        return lines


def _in_runs(numbers: Floats) -> TextColumn:
    """When many vehicles wait at once, most have the same number as the one before."""
    bits = numbers.view(np.int64)
    differs = np.append(True, bits[1:] != bits[:-1])
    return TextColumn.of(numbers[differs].tolist()).pick(differs.cumsum() - 1)


def _few(units: Ints) -> TextColumn:
    return TextColumn.of([*range(units.max(initial=0) + 1), None]).pick(units)


def encode_reports(report: WindowReport, outages: TextColumn | None, most_bytes: int) -> Iterator[bytes]:
    """The report, and then as many of no length as its outages need."""
    if outages is None:
        yield encode_within(report, most_bytes)
        return
    data, ends, done = encode_within(report, most_bytes), outages.spans[:, 1], 0
    while True:
        room = most_bytes - RECORD_OVERHEAD - len(data) - len(_KEY)
        until = max(done, int(np.append(0, ends)[ends.searchsorted(done + room, "right")]))
        text = outages.text[done:until].tobytes()
        yield data[:-1] + _KEY + text[:-1] + b"]}" if text else data
        if (done := until) == ends[-1]:
            return
        data = encode_within(_standing(report), most_bytes // 2)


def _standing(report: WindowReport) -> WindowReport:
    """The same state, in which nothing more has happened."""
    counts = (
        "violations",
        "violation_seconds",
        "migrations",
        "critical_migrations",
        "critical_migration_cost",
        "bounces",
    )
    more = "seconds", "events", "late_events", "violation_cost", "unknown_seconds", "crowded_starts"
    services = {name: ServiceReport(one.chains, one.unserved, 0, 0) for name, one in report.services.items()}
    agents = report.agents and msgspec.structs.replace(report.agents, outcomes={})
    none = {"cost": Cost(0, 0, 0), "commands": {}, "repairs": {}, "reshuffled": False, "policy_fault": None}
    return msgspec.structs.replace(
        report, **dict.fromkeys((*counts, *more), 0), **none, services=services, agents=agents, reset=False
    )
