"""Join the engine's spans into intervals, each as long as nothing changed for its vehicle's service."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray

from bupu_controller.engine.copies.spans import SERVED, SPAN, UNCOUNTED, Spans
from bupu_controller.native.arrays import NOWHERE, Ints, Records
from bupu_schemas.outages import CAUSES
from bupu_schemas.region import Region

_TEXT, _NUMBER = pyarrow.string(), pyarrow.float64()
SCHEMA = pyarrow.schema(
    {"vehicle": _TEXT, "service": _TEXT, "start": _NUMBER, "end": _NUMBER, "poa": _TEXT, "datacenter": _TEXT}
    | {"cpu": pyarrow.int32(), "delay_ms": _NUMBER, "served": pyarrow.bool_(), "cause": _TEXT}
)
_ROWS_AT_ONCE = 50_000


class Intervals:
    """It holds only each vehicle's last one, and those that have ended and are not yet given out."""

    def __init__(self, region: Region) -> None:
        names = (
            [service.name for service in region.services],
            region.topology.poa_names,
            region.topology.names,
            [*CAUSES],
        )
        self._services, self._poas, self._hosts, self._causes = (pyarrow.array(one, _TEXT) for one in names)
        self._open: tuple[Records, NDArray[Any]] = np.zeros(0, SPAN), np.zeros(0, object)
        self._ended: list[tuple[Records, NDArray[Any]]] = []

    def add(self, spans: Spans) -> Iterator[pyarrow.Table]:
        """A window's. Gives those that have ended, once they are many."""
        if not len(spans.table):
            return
        rows, names = (
            np.concatenate([self._open[0], spans.table]),
            np.append(self._open[1], np.array(spans.vehicles.values(), object)),
        )
        order = np.argsort(rows["trip"], kind="stable")
        rows, names, is_new = rows[order], names[order], order >= len(self._open[0])
        before, after = rows[:-1], rows[1:]
        goes_on = (before["end"] == after["start"]) & (after["slot"] != NOWHERE)
        for name in ("trip", "poa", "host", "units", "cause"):
            goes_on &= before[name] == after[name]
        goes_on &= (before["delay_ms"] == after["delay_ms"]) | (
            np.isnan(before["delay_ms"]) & np.isnan(after["delay_ms"])
        )
        firsts, lasts = np.flatnonzero(np.append(True, ~goes_on)), np.flatnonzero(np.append(~goes_on, True))
        joined = rows[firsts]
        joined["end"] = rows["end"][lasts]
        is_open = np.append(joined["trip"][:-1] != joined["trip"][1:], True) & is_new[lasts]
        self._open = joined[is_open], names[firsts[is_open]]
        self._ended.append((joined[~is_open], names[firsts[~is_open]]))
        if sum(len(rows) for rows, _ in self._ended) >= _ROWS_AT_ONCE:
            yield self._give_out()

    def finish(self) -> pyarrow.Table:
        self._ended.append(self._open)
        return self._give_out()

    def _give_out(self) -> pyarrow.Table:
        (rows, names), self._ended = map(np.concatenate, zip(*self._ended, strict=True)), []

        def numbers(values: Ints) -> pyarrow.Array:
            return pyarrow.array(np.ascontiguousarray(values), mask=values < 0)

        columns = [
            pyarrow.array(names, _TEXT),
            self._services.take(numbers(rows["service"])),
            rows["start"],
            rows["end"],
        ]
        columns += [self._poas.take(numbers(rows["poa"])), self._hosts.take(numbers(rows["host"]))]
        columns += [numbers(np.where(rows["host"] == NOWHERE, np.int32(NOWHERE), rows["units"]))]
        columns += [pyarrow.array(rows["delay_ms"].round(9), mask=np.isnan(rows["delay_ms"]))]
        columns += [pyarrow.array(rows["cause"] == SERVED, mask=rows["cause"] == UNCOUNTED)]
        return pyarrow.table([*columns, self._causes.take(numbers(rows["cause"]))], schema=SCHEMA)
