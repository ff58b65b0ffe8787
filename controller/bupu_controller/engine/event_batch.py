"""Decoded events as arrays, with their PoAs and services looked up. It knows nothing of the fleet or the clock."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.decoding import BadEvent
from bupu_schemas.events import Arrive, Event, Handover, Leave, Traffic

EVENT_ROW = np.dtype(
    [
        ("time", "f8"),
        ("load", "f8"),
        ("slack", "i8"),  # under that load
        ("demand", "i4"),  # the number of that service and load
        ("slot", "i4"),
        ("poa", "i4"),
        ("service", "i4"),
        ("reason", "i1"),
    ],
    align=True,
)
"""What the engine keeps of a vehicle's event. A field counts only for the events that have it."""
NO_VEHICLE = 127
"""In place of a reason, for every other event."""
_REASON_OF: dict[type, int] = {Arrive: ARRIVAL, Handover: HANDOVER, Traffic: TRAFFIC, Leave: DEPARTURE}


class EventBatch:
    """`events`, `rows` and `vehicles` have one entry for each event."""

    def __init__(self, state: State, events: Sequence[Event | BadEvent]) -> None:
        def column(field: str, otherwise: object) -> list[Any]:
            return list(map(getattr, events, repeat(field), repeat(otherwise)))

        self.events, self.vehicles = events, TextColumn.of(column("vehicle", ""))
        self.rows = rows = np.zeros(len(events), EVENT_ROW)
        rows["reason"] = list(map(_REASON_OF.get, map(type, events), repeat(NO_VEHICLE)))
        rows["time"], rows["load"] = column("time", None), column("load", 1.0)
        rows["poa"] = state.poa_index.numbers(TextColumn.of(column("poa", "")))
        rows["service"] = state.service_index.numbers(TextColumn.of(column("service", "")))
        arrivals = np.flatnonzero(rows["reason"] == ARRIVAL)
        self._arrivals: list[int] = arrivals.tolist()
        self._name_bytes: list[int] = [0, *np.diff(self.vehicles.spans[arrivals]).cumsum().tolist()]

    def __len__(self) -> int:
        return len(self.rows)

    def arrivals(self, first: int, stop: int) -> tuple[int, int]:
        """How many of these events are arrivals, and the bytes that their vehicles' ids take."""
        first, stop = bisect_left(self._arrivals, first), bisect_left(self._arrivals, stop)
        return stop - first, self._name_bytes[stop] - self._name_bytes[first]
