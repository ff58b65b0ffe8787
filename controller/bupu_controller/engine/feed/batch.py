"""Decoded events as arrays, with their PoAs and services looked up. It knows nothing of the fleet or the clock."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, get_args

import numpy as np

from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.engine.state import UNNAMED, State
from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.events import AgentEvent, Arrive, BadEvent, Event, Handover, Leave, Traffic

EVENT_ROW = np.dtype(
    [
        ("time", "f8"),
        ("load", "f8"),
        ("slack", "i8"),  # under that load
        ("demand", "i4"),  # the number of that service and load
        ("slot", "i4"),
        ("poa", "i4"),
        ("service", "i4"),  # the one that the event names
        ("fallback_service", "i4"),  # for a new vehicle, if it names none
        ("late", "?"),
        ("reason", "i1"),
    ],
    align=True,
)
"""What the engine keeps of a vehicle's event. A field counts only for the events that have it."""
NO_VEHICLE = 127
"""In place of a reason, for the events that are neither a vehicle's nor an agent's."""
OF_AGENT = 126
_REASON_OF: dict[type, int] = {Arrive: ARRIVAL, Handover: HANDOVER, Traffic: TRAFFIC, Leave: DEPARTURE}
_REASON_OF |= dict.fromkeys(get_args(AgentEvent), OF_AGENT)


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
        rows["service"], rows["fallback_service"] = self._services(state, column("service", None))
        admissible = (rows["service"] >= 0) | (rows["fallback_service"] >= 0)
        joins, leaves = admissible & (rows["reason"] <= HANDOVER), rows["reason"] == DEPARTURE
        sizes = np.diff(self.vehicles.spans)[:, 0]
        self._room = np.zeros((len(rows) + 1, 4), np.int64)
        self._room[1:] = np.column_stack([joins, joins * sizes, leaves, leaves * sizes]).cumsum(axis=0)

    def __len__(self) -> int:
        return len(self.rows)

    def agents_end(self, first: int, stop: int) -> int:
        """Where the agents' events from `first` on end."""
        others = self.rows["reason"][first:stop] != OF_AGENT
        return first + int(others.argmax()) if others.any() else stop

    def room(self, first: int, stop: int) -> list[int]:
        """How many of these events could add a vehicle, and the bytes of their ids; then the same for departures."""
        counts: list[int] = (self._room[stop] - self._room[first]).tolist()
        return counts

    def _services(self, state: State, names: list[str | None]) -> tuple[Ints, Ints]:
        numbers = state.service_numbers
        named = np.fromiter(map(numbers.get, names, repeat(NOWHERE)), np.int32, len(names))
        default = state.region.control.default_service
        fallback = np.full(len(names), NOWHERE if default is None else numbers[default])
        if default is None:
            for place in np.flatnonzero((named == UNNAMED) & (self.rows["reason"] == ARRIVAL)).tolist():
                fallback[place] = numbers[state.service_mix(getattr(self.events[place], "vehicle", ""))]
        return named, fallback
