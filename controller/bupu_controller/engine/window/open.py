"""The open window: vehicles' events are checked and collected here, and take effect together when it closes."""

from collections import Counter
from typing import NamedTuple

import msgspec
import numpy as np

from bupu_controller.engine.clock import Clock
from bupu_controller.engine.feed import staleness
from bupu_controller.engine.feed.batch import EVENT_ROW, FORESEEN, OF_AGENT, UNNAMED, EventBatch
from bupu_controller.engine.feed.departures import DepartureArrays, remember
from bupu_controller.engine.feed.forecasts import GRACE_WINDOWS, add_forecast, follow_handover, is_stale_forecast
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.feed.listings import PLACES, is_listed_by_another, note_listing, place_of
from bupu_controller.engine.feed.presence import expire_listings, find_idle, find_unknown
from bupu_controller.engine.feed.staleness import (
    is_stale,
    is_stale_after_departure,
    place_mark,
    traffic_mark,
    trusted_time,
)
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, IDLE, TRAFFIC
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Record, Records, kernel_part, lean_kernel, with_room
from bupu_controller.native.name_index import LISTED, IndexArrays, add_name, find_name, look_ahead, remove_name
from bupu_controller.native.prefetch import prefetch
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.events import Action, Arrive, BadEvent, Event, Forecast, Handover, Withdraw
from bupu_schemas.limits import MAX_FLEET

_FINE, _STALE_EVENT, _FAULTY, _FLEET_FULL = range(4)
_COUNTED = (
    *("stale", "repeated-arrival", "missed-arrival", "service-changed", "service-assigned", "clock-ahead"),
    *("forecast-stale", "forecast-wrong", "forecast-surplus", "forecast-unused", "listed-twice"),
)
_STALE, _REPEATED_ARRIVAL, _MISSED_ARRIVAL, _SERVICE_CHANGED, _SERVICE_ASSIGNED, _CLOCK_AHEAD = range(6)
_STALE_FORECAST, _WRONG_FORECAST, _SURPLUS_FORECAST, _UNUSED_FORECAST, _LISTED_TWICE = range(6, len(_COUNTED))
_ROWS, _TAKEN, _FORECASTS, _LATE = range(len(_COUNTED), len(_COUNTED) + 4)


class _Known(NamedTuple):
    """What the kernels need of the state."""

    vehicles: IndexArrays
    latest: Records
    departures: DepartureArrays
    start: float
    end: float
    horizon: float
    """A later time comes from a wrong clock."""
    most_vehicles: int
    listings: Records
    sources: Ints
    """The numbers of the batch's. NOWHERE for one that is new."""
    source_clocks: Floats


class _Foreseen(NamedTuple):
    """What the kernels need for forecasts."""

    rows: Records
    in_use: bool
    overdue_before: float
    seconds: Floats
    chances: Floats
    """These two are the batch's."""


def refuse(code: str, reason: str, event: Event) -> BadEvent:
    return BadEvent.of(code, reason, msgspec.json.encode(event))


class OpenWindow:
    def __init__(self, model: Model, fleet: Fleet, feed: FeedState, clock: Clock) -> None:
        self._model, self._fleet, self._feed, self._clock = model, fleet, feed, clock
        self._events: Records = np.zeros(0, EVENT_ROW)
        self._counts: Ints = np.zeros(_LATE + 1, np.int64)
        self.all_repairs: Counter[str] = Counter()
        """Through all windows, for the metrics. The state has those that the next report is to show."""
        self.clear()

    def clear(self) -> None:
        if len(self._events) > 4 * self._counts[_ROWS]:
            self._events = np.zeros(0, EVENT_ROW)
        self._counts[:] = 0
        self.actions: list[Action] = []
        self.check_all_chains = False
        """The scenario is not the one under which the chains were placed."""
        self.relisted: Ints = np.zeros(0, np.int64)
        self.unknown: Ints = np.zeros(0, np.int64)
        """These two are set at the close: the vehicles that have lost a listing, and those of silent sources."""

    @property
    def events(self) -> Records:
        """A change of service is a departure and an arrival here."""
        return self._events[: self._counts[_ROWS]]

    @property
    def taken(self) -> int:
        """Events of the feed."""
        return int(self._counts[_TAKEN]) + len(self.actions)

    @property
    def late(self) -> int:
        return int(self._counts[_LATE])

    @property
    def empty(self) -> bool:
        due = self._feed.schedule.next_time < self._clock.end
        return not (self._counts[_ROWS] or self._counts[_FORECASTS] or self.actions or self.check_all_chains or due)

    @property
    def is_unknown(self) -> bool:
        """Whether it lies in a silence of the feed."""
        clock = self._clock
        return clock.running and clock.end <= self._feed.silence.unknown_until and not self._counts[_ROWS]

    def count(self, repair: str, times: int = 1) -> None:
        repairs = self._feed.repairs
        repairs[repair] = repairs.get(repair, 0) + times
        self.all_repairs[repair] += times

    def take(self, batch: EventBatch, first: int, stop: int, earliest: float, end: float) -> int:
        """Collect vehicles' events from `first` on, and drop stale ones. Returns the place of the first that is
        neither, or that lies before `earliest` or from `end` on.
        """
        counts = self._counts
        arrivals, arrival_bytes, departures, departure_bytes = batch.room(first, stop)
        if arrivals:
            self._fleet.make_room(arrivals, arrival_bytes)
        if departures:
            self._fleet.departures.make_room(departures, departure_bytes)
        self._events = with_room(self._events, int(counts[_ROWS]) + stop - first + arrivals)
        bounds, known, foreseen = (float(earliest), float(end)), self._known(batch), self._foreseen(batch)
        first = _take_events(
            batch.rows, batch.vehicles, batch.hashes, first, stop, bounds, known, foreseen, self._events, counts
        )
        for number, times in enumerate(counts[:_ROWS].tolist()):
            if times:
                self.count(_COUNTED[number], times)
                counts[number] = 0
        return first

    def would_take(self, batch: EventBatch, index: int) -> bool:
        known = self._known(batch)
        verdict, slot, *_ = _judge(batch.rows, batch.vehicles, index, known)
        if verdict == _FINE and batch.rows[index]["reason"] == FORESEEN:
            foreseen = self._foreseen(batch)
            return foreseen.in_use and not _is_stale_forecast(batch.rows, index, slot, known, foreseen)
        return verdict == _FINE

    @property
    def takes_forecasts(self) -> bool:
        return self._fleet.forecasts.in_use

    def knows_only(self, vehicles: set[str]) -> bool:
        """Whether no other is present."""
        index = self._fleet.vehicles
        return len(index) <= int((index.numbers(TextColumn.of(vehicles)) != NOWHERE).sum())

    def has_timely_event_beside(self, vehicle: str) -> bool:
        slot = self._fleet.vehicles.numbers(TextColumn.of([vehicle]))[0]
        return bool(((self.events["slot"] != slot) & ~self.events["late"]).any())

    def unknown_name(self, batch: EventBatch, index: int) -> BadEvent | None:
        """A fault that does not depend on the event's time or on the fleet."""
        event, row = batch.event(index), batch.rows[index]
        if isinstance(event, Action | Withdraw) and not self._model.has_datacenter(event.datacenter):
            return refuse("unknown-datacenter", f"unknown datacenter {event.datacenter!r}", event)
        if isinstance(event, Arrive | Handover | Forecast) and row["poa"] == NOWHERE:
            return refuse("unknown-poa", f"unknown PoA {event.poa!r}", event)
        if isinstance(event, Arrive) and row["service"] == NOWHERE:
            return refuse("unknown-service", f"unknown service {event.service!r}", event)
        return None

    def refuse_vehicle_event(self, batch: EventBatch, index: int) -> BadEvent:
        """For one at which `take` has stopped. A departure is remembered, since its arrival may yet come, late."""
        event, row = batch.event(index), batch.rows[index]
        assert not isinstance(event, BadEvent)
        vehicle = batch.vehicles.pick(np.array([index]))
        if _judge(batch.rows, batch.vehicles, index, self._known(batch))[0] == _FLEET_FULL:
            return refuse("fleet-full", f"the region already holds {MAX_FLEET} vehicles", event)
        if isinstance(event, Handover) and row["service"] == NOWHERE:
            return refuse("unknown-service", f"unknown service {event.service!r}", event)
        if row["reason"] == DEPARTURE and self._clock.running:
            self._fleet.departures.add(vehicle, np.array([row["time"]]), staleness.LEFT, self._clock.start)
        return refuse("unknown-vehicle", f"vehicle {vehicle.values()[0]!r} is not present", event)

    def release(self, slots: Ints, reason: int, time: float) -> None:
        """These vehicles leave, though no event says so."""
        fleet, first = self._fleet, int(self._counts[_ROWS])
        self._counts[_ROWS] += len(slots)
        self._events = with_room(self._events, first + len(slots))
        rows = self.events[first:]
        rows["slot"], rows["reason"], rows["time"], rows["late"] = slots, reason, time, False
        rows["service"] = fleet.latest["service"][slots]
        fleet.latest["present"][slots] = False
        fleet.vehicles.remove(slots)
        fleet.forecasts.forget(slots)
        fleet.listings.forget(slots)

    def restart(self) -> None:
        """The clock has been set anew, so all that was known counts as of now, and forecasts mean nothing."""
        fleet, forecasts, now = self._fleet, self._fleet.forecasts, self._clock.start
        fleet.rows["counted_to"], fleet.rows["arrived_at"], self.events["time"] = -np.inf, now, now
        fleet.departures.restart_at(now)
        self._counts[_FORECASTS] += len(slots := forecasts.slots())
        if ended := forecasts.forget(slots):
            self.count("forecast-overdue", ended)

    def add_what_is_due(self, *, ticked: bool) -> None:
        """At the close: scheduled actions, idle vehicles' departures and the ends of forecasts.

        `ticked` says that a tick closes it.
        """
        self.actions[:0] = self._feed.schedule.pop_due(self._clock.end)
        self._release_idle(ticked=ticked)
        if len((forecasts := self._fleet.forecasts).rows):
            forecasts.forget(self.departed())
            if overdue := forecasts.end_overdue(self._clock.end - self._grace, self._fleet.latest["poa"]):
                self.count("forecast-overdue", overdue)

    def departed(self) -> Ints:
        """In order."""
        return np.sort(self.events["slot"][np.isin(self.events["reason"], (DEPARTURE, IDLE))]).astype(np.int64)

    def slots_beside_handovers(self) -> Ints:
        return np.asarray(self.events["slot"][self.events["reason"] != HANDOVER])

    def _release_idle(self, *, ticked: bool) -> None:
        fleet, feed, clock, timeout = self._fleet, self._feed, self._clock, self._model.control.idle_timeout
        latest, listings, heard = fleet.latest, fleet.listings, self.events["slot"]
        is_alive = ticked or len(heard) > 0
        idle = find_idle(feed.idle_clock, latest, heard, clock, timeout, feed_is_alive=is_alive)
        if feed.sources.known:
            listings.forget(self.departed())
            idle = np.setdiff1d(idle, listings.slots())
            self.relisted, unlisted = expire_listings(feed.sources, listings, clock, timeout, feed_is_alive=is_alive)
            idle, self.unknown = np.union1d(idle, unlisted), find_unknown(feed.sources, listings, clock)
        if len(idle):
            times = np.maximum(latest["place_time"][idle], latest["traffic_time"][idle])
            fleet.departures.add(fleet.vehicles.names(idle), times, staleness.ALL_MARKS, clock.start)
            self.release(idle, IDLE, clock.end)
            self.count("idle", len(idle))

    @property
    def _grace(self) -> float:
        return GRACE_WINDOWS * self._model.control.period

    def _foreseen(self, batch: EventBatch) -> _Foreseen:
        forecasts = self._fleet.forecasts
        if len(batch.seconds):
            forecasts.make_room(len(self._fleet.latest))
        return _Foreseen(
            forecasts.rows, forecasts.in_use, self._clock.start - self._grace, batch.seconds, batch.chances
        )

    def _known(self, batch: EventBatch) -> _Known:
        fleet, clock, listings = self._fleet, self._clock, self._fleet.listings
        sources = self._feed.sources.look_up(batch.sources)
        if self._feed.sources.known or len(listings.rows):
            listings.make_room(len(fleet.latest))
        vehicles = fleet.vehicles.arrays, fleet.latest, fleet.departures.arrays
        return _Known(*vehicles, clock.start, clock.end, clock.end + clock.lead, MAX_FLEET, listings.rows, *sources)


@lean_kernel
def _judge(events: Records, names: TextColumn, index: int, known: _Known) -> tuple[int, int, int, int, int]:
    """The verdict, where `find_name` finds the vehicle, and the marks of its departure at the same time."""
    event, verdict, marks = events[index], _FINE, 0
    reason, time = event["reason"], event["time"]
    slot, cell, digest = find_name(known.vehicles, names, index)
    names_poa = reason <= HANDOVER or reason == FORESEEN
    if (names_poa and event["poa"] == NOWHERE) or (reason == ARRIVAL and event["service"] == NOWHERE):
        verdict = _FAULTY
    elif slot != NOWHERE and _is_shared(event, slot, known):  # sources' clocks differ, so each has its own order
        source = known.sources[event["source"]]
        listing = known.listings[slot, place_of(known.listings[slot], source)]
        if listing["source"] == source and time < trusted_time(listing["time"], time, known.horizon):
            verdict = _STALE_EVENT
    elif slot != NOWHERE:
        if reason != FORESEEN and is_stale(event, known.latest[slot], time < known.start, known.horizon):
            verdict = _STALE_EVENT
    else:
        number = find_name(known.departures.names, names, index)[0]
        left = known.departures.rows[max(0, number)]
        if number != NOWHERE and left["time"] == time:
            marks = left["marks"]
        if number != NOWHERE and is_stale_after_departure(
            event, trusted_time(left["time"], time, known.horizon), marks
        ):
            verdict = _STALE_EVENT
        elif reason > HANDOVER or _service_for_new_vehicle(event) == NOWHERE:
            verdict = _FAULTY
        elif known.vehicles.counts[LISTED] >= known.most_vehicles:
            verdict = _FLEET_FULL
    return verdict, slot, cell, digest, marks


@kernel_part
def _is_shared(event: Record, slot: int, known: _Known) -> bool:
    """Whether the event names a source, and another lists its vehicle."""
    return event["source"] != NOWHERE and is_listed_by_another(known.listings[slot], known.sources[event["source"]])


@lean_kernel
def _is_stale_forecast(events: Records, index: int, slot: int, known: _Known, foreseen: _Foreseen) -> bool:
    """For a vehicle that is present."""
    event = events[index]
    at = event["time"] + foreseen.seconds[index]
    return at < foreseen.overdue_before or is_stale_forecast(
        foreseen.rows[slot], known.latest[slot], event, at, foreseen.chances[index], known.horizon
    )


@kernel_part
def _take_forecast(events: Records, index: int, slot: int, known: _Known, foreseen: _Foreseen, counts: Ints) -> None:
    """It adds no row to the window's events, so no chain is touched, and its vehicle does not count as heard."""
    event = events[index]
    if not foreseen.in_use:
        counts[_UNUSED_FORECAST] += 1
    elif _is_stale_forecast(events, index, slot, known, foreseen):
        counts[_STALE_FORECAST] += 1
    else:
        _count_taken(event["time"], known, counts)
        counts[_FORECASTS] += 1
        at = event["time"] + foreseen.seconds[index]
        counts[_SURPLUS_FORECAST] += add_forecast(foreseen.rows[slot], event, at, foreseen.chances[index])


@kernel_part
def _count_taken(time: float, known: _Known, counts: Ints) -> None:
    counts[_TAKEN] += 1
    counts[_LATE] += time < known.start
    counts[_CLOCK_AHEAD] += time >= known.end


@kernel_part
def _service_for_new_vehicle(event: Record) -> int:
    return int(event["fallback_service"] if event["service"] == UNNAMED else event["service"])


@lean_kernel
def _take_events(
    events: Records,
    names: TextColumn,
    hashes: Ints,
    first: int,
    stop: int,
    bounds: tuple[float, float],
    known: _Known,
    foreseen: _Foreseen,
    rows: Records,
    counts: Ints,
) -> int:
    for index in range(first, stop):
        prefetch(known.latest, look_ahead(known.vehicles, hashes, index))
        event = events[index]
        reason, time = event["reason"], event["time"]
        if reason >= OF_AGENT or (time >= bounds[1] and (reason != FORESEEN or foreseen.in_use)):
            return index
        source = NOWHERE if event["source"] == NOWHERE else known.sources[event["source"]]
        if source == NOWHERE and event["source"] != NOWHERE:
            return index
        verdict, slot, cell, digest, marks = _judge(events, names, index, known)
        if verdict == _STALE_EVENT:
            counts[_STALE_FORECAST if reason == FORESEEN else _STALE] += 1
            continue
        if verdict == _FINE and reason == FORESEEN:
            _take_forecast(events, index, slot, known, foreseen, counts)
            continue
        if verdict != _FINE or time < bounds[0]:
            return index
        _count_taken(time, known, counts)

        before = slot
        if slot != NOWHERE and source != NOWHERE:
            is_shared = _is_shared(event, slot, known)
            if (
                not note_listing(known.listings[slot], source, known.source_clocks[event["source"]], event)
                and is_shared
            ):
                counts[_LISTED_TWICE] += 1
                _add_row(event, HANDOVER, slot, known, rows, counts)
                continue
        if slot != NOWHERE and reason == ARRIVAL and UNNAMED != event["service"] != known.latest[slot]["service"]:
            counts[_SERVICE_CHANGED] += 1
            _leave(known, slot, cell)
            _add_row(event, DEPARTURE, slot, known, rows, counts)
            slot, marks = NOWHERE, staleness.REPORTED
        if 0 <= slot < len(foreseen.rows) and reason <= HANDOVER:
            from_poa = known.latest[slot]["poa"]
            counts[_WRONG_FORECAST] += follow_handover(foreseen.rows[slot], event, from_poa, known.horizon)
        if slot == NOWHERE:
            counts[_MISSED_ARRIVAL] += reason == HANDOVER
            counts[_SERVICE_ASSIGNED] += event["service"] == UNNAMED
            slot, reason = add_name(known.vehicles, names, index, cell, digest), ARRIVAL
            _begin_trip(event, known.latest[slot], marks)
            _begin_listings(event, source, slot, before, known)
        elif reason == ARRIVAL:
            counts[_REPEATED_ARRIVAL] += 1
            reason = HANDOVER
            _note_place(event, known.latest[slot], staleness.REPORTED)
        elif reason == TRAFFIC:
            _note_traffic(event, known.latest[slot])
        else:
            _note_place(event, known.latest[slot], 0)
        if reason == DEPARTURE:
            _leave(known, slot, cell)
            remember(known.departures, names, index, time, known.latest[slot]["place_marks"], known.start)
        _add_row(event, reason, slot, known, rows, counts)
    return stop


@kernel_part
def _add_row(event: Record, reason: int, slot: int, known: _Known, rows: Records, counts: Ints) -> None:
    """An event that is late, or ahead, counts from the start of the window."""
    row, timely = rows[counts[_ROWS]], known.start <= event["time"] < known.end
    counts[_ROWS] += 1
    row["reason"], row["slot"], row["poa"], row["load"] = reason, slot, known.latest[slot]["poa"], event["load"]
    row["service"], row["late"] = known.latest[slot]["service"], not timely
    row["time"] = event["time"] if timely else known.start


@kernel_part
def _leave(known: _Known, slot: int, cell: int) -> None:
    known.latest[slot]["present"] = False
    remove_name(known.vehicles, cell)


@kernel_part
def _begin_trip(event: Record, latest: Record, marks: int) -> None:
    latest["present"], latest["service"], latest["poa"] = True, _service_for_new_vehicle(event), event["poa"]
    latest["place_time"], latest["place_marks"] = event["time"], marks | place_mark(event)
    latest["traffic_time"], latest["traffic_marks"], latest["load"] = event["time"], 0, np.nan


@kernel_part
def _begin_listings(event: Record, source: int, slot: int, before: int, known: _Known) -> None:
    """A vehicle that has changed its service keeps those of the slot that it had `before`."""
    if before != NOWHERE and len(known.listings):
        for place in range(PLACES):
            known.listings[slot, place] = known.listings[before, place]
    elif source != NOWHERE:
        note_listing(known.listings[slot], source, known.source_clocks[event["source"]], event)


@kernel_part
def _note_place(event: Record, latest: Record, more_marks: int) -> None:
    before = latest["place_marks"] if latest["place_time"] == event["time"] else 0
    latest["place_time"], latest["place_marks"] = event["time"], before | place_mark(event) | more_marks
    latest["poa"] = event["poa"]


@kernel_part
def _note_traffic(event: Record, latest: Record) -> None:
    before = latest["traffic_marks"] if latest["traffic_time"] == event["time"] else 0
    latest["traffic_time"], latest["traffic_marks"] = event["time"], before | traffic_mark(event)
    latest["load"] = event["load"]
