"""Events as arrays, with their PoAs and services looked up. It knows nothing of the fleet or the clock."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.native.arrays import NOWHERE, Ints, Records, kernel
from bupu_controller.native.name_index import hashes_of
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.events import AgentEvent, Arrive, BadEvent, Event, Forecast, Handover, Leave, Traffic
from bupu_schemas.limits import MAX_SERVICES_A_VEHICLE

EVENT_ROW = np.dtype(
    [
        ("time", "f8"),
        ("load", "f8"),
        ("slack", "i8"),  # under that load
        ("demand", "i4"),  # the number of that service and load
        ("slot", "i4"),
        ("poa", "i4"),
        ("service", "i4"),  # the one that the event names, or the first
        ("fallback_service", "i4"),  # for a new vehicle, if it names none
        ("source", "i4"),  # its place among the batch's `sources`, or NOWHERE
        ("listed", "i4"),  # its row among the batch's `lists`
        ("late", "?"),
        ("reason", "i1"),
        ("cause", "i1"),  # of the commands, where the engine has added the event
        ("kind", "i1"),  # of its slot
    ],
    align=True,
)
"""What the engine keeps of a vehicle's event. A field counts only for the events that have it."""
UNNAMED = -2
"""In place of a service's number, where an event names none."""
NO_VEHICLE = 127
"""In place of a reason, for the events that are neither a vehicle's nor an agent's."""
OF_AGENT = 126
FORESEEN = 125
"""For a forecast, which is the reason of no command."""
REASON_OF: dict[type, int] = {Arrive: ARRIVAL, Handover: HANDOVER, Traffic: TRAFFIC, Leave: DEPARTURE}
REASON_OF |= {Forecast: FORESEEN} | dict.fromkeys(get_args(AgentEvent), OF_AGENT)


class EventColumns(NamedTuple):
    reasons: ArrayLike
    times: ArrayLike
    loads: ArrayLike
    vehicles: TextColumn
    poas: TextColumn
    services: TextColumn
    """With no value where an event names none."""
    seconds: ArrayLike = ()
    chances: ArrayLike = ()
    """These two are left empty if no event is a forecast."""
    sources: Sequence[str | None] = ()
    lists: Sequence[tuple[str, ...] | None] = ()
    """Of services. Each of these two is left empty if no event has any."""


class EventBatch:
    """`rows`, `vehicles` and their `hashes` have one entry for each event, and `event` gives it whole."""

    def __init__(self, model: Model, columns: EventColumns, event: Callable[[int], Event | BadEvent]) -> None:
        self.event, self.vehicles, self.hashes = event, columns.vehicles, hashes_of(columns.vehicles)
        self.rows = rows = np.zeros(len(self.vehicles.spans), EVENT_ROW)
        rows["reason"], rows["time"], rows["load"] = columns.reasons, columns.times, columns.loads
        rows["poa"] = model.poa_index.numbers(columns.poas)
        rows["service"], rows["fallback_service"] = self._services(model, columns.services)
        self.seconds, self.chances = np.array(columns.seconds, np.float64), np.array(columns.chances, np.float32)
        places: dict[str | None, int] = {None: NOWHERE}
        rows["source"] = [places.setdefault(name, len(places) - 1) for name in columns.sources] or NOWHERE
        self.sources = [name for name in places if name is not None]
        self.lists = self._further_services(model, columns.lists)
        """The services beside an event's first, padded with NOWHERE. The first row has none."""
        self._room = _count_room(rows, self.vehicles.spans, self.lists)

    @classmethod
    def of(cls, model: Model, events: Sequence[Event | BadEvent]) -> "EventBatch":
        def column(field: str, otherwise: object) -> list[Any]:
            if not any(hasattr(kind, field) for kind in kinds):
                return [otherwise] * len(events)
            return list(map(getattr, events, repeat(field), repeat(otherwise)))

        types = list(map(type, events))
        reasons = np.frombuffer(bytes(map(REASON_OF.get, types, repeat(NO_VEHICLE))), np.int8)
        kinds = [kind for kind in set(types) if REASON_OF.get(kind) != OF_AGENT]  # their events are taken whole
        vehicles, poas, services = (TextColumn.of(column(field, None)) for field in ("vehicle", "poa", "service"))
        services = services.only(services.text[services.spans[:, 0]] == ord('"'))
        columns = EventColumns(reasons, column("time", np.nan), column("load", 1.0), vehicles, poas, services)
        if FORESEEN in reasons:
            columns = columns._replace(seconds=column("seconds", 0.0), chances=column("chance", 1.0))
        if any(sources := column("source", None)):
            columns = columns._replace(sources=sources)
        if any(lists := column("services", None)):
            columns = columns._replace(lists=lists)
        return cls(model, columns, events.__getitem__)

    def __len__(self) -> int:
        return len(self.rows)

    def agents_end(self, first: int, stop: int) -> int:
        """Where the agents' events from `first` on end."""
        others = self.rows["reason"][first:stop] != OF_AGENT
        return first + int(others.argmax()) if others.any() else stop

    def room(self, first: int, stop: int) -> list[int]:
        """How many slots these events could add, and the bytes of their ids; then the same for departures."""
        counts: list[int] = (self._room[stop] - self._room[first]).tolist()
        return counts

    def _services(self, model: Model, names: TextColumn) -> tuple[Ints, Ints]:
        named = np.where(names.spans[:, 1] == 0, UNNAMED, model.service_index.numbers(names))
        numbers = model.service_numbers
        default = model.service_names[0] if len(numbers) == 1 else model.control.default_service
        fallback = np.full(len(named), NOWHERE if default is None else numbers[default])
        if default is None and len(places := np.flatnonzero((named == UNNAMED) & (self.rows["reason"] == ARRIVAL))):
            fallback[places] = [numbers[model.service_mix(name)] for name in self.vehicles.pick(places).values()]
        return named, fallback

    def _further_services(self, model: Model, lists: Sequence[tuple[str, ...] | None]) -> Ints:
        """An event that has `service` too, or lists an unknown one, gets NOWHERE for its first."""
        places: dict[tuple[str, ...] | None, int] = {None: 0}
        self.rows["listed"] = [places.setdefault(names, len(places)) for names in lists] or 0
        table = np.full((len(places), MAX_SERVICES_A_VEHICLE + 1), NOWHERE, np.int32)
        for names, place in places.items():
            if names and len(numbers := {model.service_numbers.get(name, NOWHERE) for name in names}) < table.shape[1]:
                table[place, : len(numbers)] = sorted(numbers)
        listing = np.flatnonzero(self.rows["listed"] if lists else [])
        firsts = table[self.rows["listed"][listing], 0]
        self.rows["service"][listing] = np.where(self.rows["service"][listing] == UNNAMED, firsts, NOWHERE)
        return table[:, 1:].copy()


@kernel
def _count_room(rows: Records, spans: Ints, lists: Ints) -> Ints:
    """What `room` gives, for the events before each."""
    room = np.zeros((len(rows) + 1, 4), np.int64)
    for place, row in enumerate(rows):
        joins = int(row["reason"] <= HANDOVER and max(row["service"], row["fallback_service"]) >= 0)
        while joins and lists[row["listed"], joins - 1] != NOWHERE:
            joins += 1
        leaves, size = row["reason"] == DEPARTURE, spans[place, 1] - spans[place, 0]
        room[place + 1, 0], room[place + 1, 1] = room[place, 0] + joins, room[place, 1] + joins * size
        room[place + 1, 2], room[place + 1, 3] = room[place, 2] + leaves, room[place, 3] + leaves * size
    return room
