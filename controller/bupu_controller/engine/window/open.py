"""The open window: events are checked and collected here, and take effect together when it closes."""

from typing import NamedTuple

import msgspec
import numpy as np

from bupu_controller.engine.event_batch import EVENT_ROW, NO_VEHICLE, EventBatch
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, Records, lean_kernel, with_room
from bupu_controller.native.name_index import LISTED, IndexArrays, add_name, find_name, remove_name
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.decoding import BadEvent
from bupu_schemas.events import Action, Event
from bupu_schemas.limits import MAX_FLEET

_FAULTS = (
    ("unknown-poa", "unknown PoA {event.poa!r}"),
    ("unknown-service", "unknown service {event.service!r}"),
    ("repeated-arrival", "vehicle {event.vehicle!r} is already present"),
    ("fleet-full", "the region already holds {most} vehicles"),
    ("unknown-vehicle", "vehicle {event.vehicle!r} is not present"),
)
_UNKNOWN_POA, _UNKNOWN_SERVICE, _REPEATED_ARRIVAL, _FLEET_FULL, _UNKNOWN_VEHICLE, _NO_FAULT = range(len(_FAULTS) + 1)


class Refusal(NamedTuple):
    place: int
    """Of the event in its batch."""
    event: BadEvent


def refuse(code: str, reason: str, event: Event) -> BadEvent:
    return BadEvent.of(code, reason, msgspec.json.encode(event))


class OpenWindow:
    def __init__(self, state: State) -> None:
        self._state = state
        self._events: Records = np.zeros(0, EVENT_ROW)
        self._count = 0
        self.clear()

    def clear(self) -> None:
        if len(self._events) > 4 * self._count:
            self._events = np.zeros(0, EVENT_ROW)
        self._count = 0
        self.actions: list[Action] = []
        self.late = 0
        self.check_all_chains = False
        """The scenario is not the one under which the chains were placed."""

    @property
    def events(self) -> Records:
        return self._events[: self._count]

    @property
    def empty(self) -> bool:
        return not (self._count or self.actions or self.check_all_chains)

    def take(self, batch: EventBatch, first: int, stop: int, earliest: float) -> int:
        """Collect vehicles' events from `first` on, while they have no fault and lie between `earliest` and the
        window's end. Returns where that ends. A late event counts from the start of this window.
        """
        fleet, clock = self._state.fleet, self._state.clock
        arrivals, name_bytes = batch.arrivals(first, stop)
        if arrivals:
            fleet.make_room(arrivals, name_bytes)
        self._events = with_room(self._events, self._count + stop - first)
        rows, times = self._events[self._count :], (float(earliest), clock.start, clock.end)
        taken, late, traffic = _take_events(
            batch.rows, batch.vehicles, first, stop, times, fleet.vehicles.arrays, fleet.services, MAX_FLEET, rows
        )
        if traffic:
            self._work_out_demands(rows[:taken])
        self._count += taken
        self.late += late
        return first + taken

    def fault(self, batch: EventBatch, index: int, event: Event) -> BadEvent | None:
        """Why the event cannot be taken, whatever its time."""
        if isinstance(event, Action) and event.datacenter not in self._state.tree.index:
            return refuse("unknown-datacenter", f"unknown datacenter {event.datacenter!r}", event)
        fault = _check(batch.rows, batch.vehicles, index, self._state.fleet.vehicles.arrays, MAX_FLEET)[0]
        if fault == _NO_FAULT:
            return None
        code, reason = _FAULTS[fault]
        return refuse(code, reason.format(event=event, most=MAX_FLEET), event)

    def _work_out_demands(self, rows: Records) -> None:
        fleet, demands = self._state.fleet, self._state.demands
        places = np.flatnonzero(rows["reason"] == TRAFFIC)
        slots = rows["slot"][places]
        numbers = list(map(demands.number, fleet.services[slots].tolist(), rows["load"][places].tolist()))
        rows["demand"][places] = numbers
        rows["slack"][places] = list(map(demands.slack, numbers, fleet.rows["allocation"][slots].tolist()))


@lean_kernel
def _check(
    events: Records, names: TextColumn, index: int, vehicles: IndexArrays, most: int
) -> tuple[int, int, int, int]:
    """The event's fault, and where `find_name` finds its vehicle."""
    event, fault = events[index], _NO_FAULT
    slot, cell, digest = find_name(vehicles, names, index)
    if event["reason"] in (ARRIVAL, HANDOVER) and event["poa"] == NOWHERE:
        fault = _UNKNOWN_POA
    elif event["reason"] == ARRIVAL:
        if event["service"] == NOWHERE:
            fault = _UNKNOWN_SERVICE
        elif slot != NOWHERE:
            fault = _REPEATED_ARRIVAL
        elif vehicles.counts[LISTED] >= most:
            fault = _FLEET_FULL
    elif event["reason"] != NO_VEHICLE and slot == NOWHERE:
        fault = _UNKNOWN_VEHICLE
    return fault, slot, cell, digest


@lean_kernel
def _take_events(
    events: Records,
    names: TextColumn,
    first: int,
    stop: int,
    times: tuple[float, float, float],
    vehicles: IndexArrays,
    services: Ints,
    most: int,
    rows: Records,
) -> tuple[int, int, bool]:
    """How many events were collected, how many of those were late, and whether any changed a vehicle's traffic."""
    earliest, start, end = times
    taken, late, traffic = 0, 0, False
    for index in range(first, stop):
        if events[index]["reason"] == NO_VEHICLE or not earliest <= events[index]["time"] < end:
            break
        fault, slot, cell, digest = _check(events, names, index, vehicles, most)
        if fault != _NO_FAULT:
            break
        rows[taken] = events[index]
        row = rows[taken]
        if row["reason"] == ARRIVAL:
            slot = add_name(vehicles, names, index, cell, digest)
            services[slot] = row["service"]
        elif row["reason"] == DEPARTURE:
            remove_name(vehicles, cell)
        late += row["time"] < start
        row["slot"], row["time"] = slot, max(start, row["time"])
        taken, traffic = taken + 1, traffic or row["reason"] == TRAFFIC
    return taken, late, traffic
