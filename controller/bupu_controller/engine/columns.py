"""Events as columns. It knows nothing of any region."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bupu_controller.engine.lines import Lines
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.placement.arrays import Records
from bupu_schemas.decoding import BadEvent
from bupu_schemas.events import Arrive, Event, Handover, Leave, Traffic

NOTE = np.dtype(
    [
        ("time", "f8"),
        ("load", "f8"),
        ("slack", "i8"),  # under that load
        ("demand", "i4"),  # the same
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
REASON_OF: dict[type, int] = {Arrive: ARRIVAL, Handover: HANDOVER, Traffic: TRAFFIC, Leave: DEPARTURE}


class EventColumns(NamedTuple):
    notes: Records
    """With their reason, time and load."""
    vehicles: Lines
    poas: Lines
    services: Lines
    event: Callable[[int], Event | BadEvent]
    """The whole event in a row."""

    @classmethod
    def of(cls, events: Sequence[Event | BadEvent]) -> "EventColumns":
        def column(field: str, otherwise: object) -> list[Any]:
            return list(map(getattr, events, repeat(field), repeat(otherwise)))

        notes = np.zeros(len(events), NOTE)
        notes["reason"] = list(map(REASON_OF.get, map(type, events), repeat(NO_VEHICLE)))
        notes["time"], notes["load"] = column("time", None), column("load", 1.0)
        vehicles, poas, services = (Lines.of(column(field, "")) for field in ("vehicle", "poa", "service"))
        return cls(notes, vehicles, poas, services, events.__getitem__)
