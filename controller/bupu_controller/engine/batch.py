"""Events as columns, with their PoAs and services looked up. It knows nothing of the fleet or the clock."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from bupu_controller.engine.lines import Lines
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.placement.arrays import Ints, Records
from bupu_schemas.decoding import BadEvent
from bupu_schemas.events import Arrive, Event, Handover, Leave, Traffic

NOTE = np.dtype(
    [
        ("time", "f8"),
        ("slack", "i8"),  # after a change of traffic
        ("slot", "i4"),
        ("poa", "i4"),
        ("service", "i4"),  # of an arrival
        ("demand", "i4"),  # after a change of traffic
        ("reason", "i1"),
    ],
    align=True,
)
"""What the engine keeps of a vehicle's event."""
NO_VEHICLE = 127
"""In place of a reason, for every other event."""
_REASONS: dict[type, int] = {Arrive: ARRIVAL, Handover: HANDOVER, Traffic: TRAFFIC, Leave: DEPARTURE}


class Batch:
    def __init__(self, state: State, events: Sequence[Event | BadEvent]) -> None:
        self.events = events
        self.vehicles = Lines.of(_column(events, "vehicle", ""))
        self.notes: Records = np.zeros(len(events), NOTE)
        reasons = np.frombuffer(bytes(map(_REASONS.get, map(type, events), repeat(NO_VEHICLE))), np.int8)
        self.notes["reason"] = reasons
        self.notes["time"] = _column(events, "time", None)
        self.notes["poa"] = state.poa_register.numbers(_column(events, "poa", ""))
        arriving = reasons == ARRIVAL
        arrivals = [events[index] for index in np.flatnonzero(arriving).tolist()]
        self.notes["service"][arriving] = state.service_register.numbers(_column(arrivals, "service", ""))
        self.arrivals_before: Ints = np.concatenate([[0], arriving.cumsum()])

    def __len__(self) -> int:
        return len(self.events)


def _column(events: Sequence[Event | BadEvent], field: str, otherwise: object) -> list[Any]:
    return list(map(getattr, events, repeat(field), repeat(otherwise)))
