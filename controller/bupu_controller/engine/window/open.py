"""The open window: vehicles' events are checked and collected here, and take effect together when it closes."""

from collections import Counter

import msgspec
import numpy as np

from bupu_controller.engine.clock import Clock
from bupu_controller.engine.feed import staleness
from bupu_controller.engine.feed.batch import EVENT_ROW, FORESEEN, EventBatch
from bupu_controller.engine.feed.forecasts import GRACE_WINDOWS
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.feed.presence import expire_listings, find_idle, find_unknown
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, IDLE, TRAFFIC
from bupu_controller.engine.rollouts import Rollouts
from bupu_controller.engine.slots import rings_of
from bupu_controller.engine.window.take import (
    COUNTED,
    CRAMPED,
    FINE,
    FLEET_FULL,
    FORECASTS,
    LATE,
    ROWS,
    SIBLINGS,
    TAKEN,
    Foreseen,
    Known,
    is_old_forecast,
    judge,
    most_rows,
    take_events,
)
from bupu_controller.native.arrays import NOWHERE, Ints, Records, with_room, without
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.events import Action, Arrive, BadEvent, Event, Forecast, Handover, Withdraw
from bupu_schemas.limits import MAX_FLEET, MAX_SERVICES_A_VEHICLE


def refuse(code: str, reason: str, event: Event) -> BadEvent:
    return BadEvent.of(code, reason, msgspec.json.encode(event))


class OpenWindow:
    def __init__(self, model: Model, fleet: Fleet, feed: FeedState, clock: Clock, rollouts: Rollouts) -> None:
        self._model, self._fleet, self._feed, self._clock, self._rollouts = model, fleet, feed, clock, rollouts
        self._events: Records = np.zeros(0, EVENT_ROW)
        self._counts: Ints = np.zeros(CRAMPED + 1, np.int64)
        self.all_repairs: Counter[str] = Counter()
        """Through all windows, for the metrics. The state has those that the next report is to show."""
        self.clear()

    def clear(self) -> None:
        if len(self._events) > 4 * self._counts[ROWS]:
            self._events = np.zeros(0, EVENT_ROW)
        self._counts[:] = 0
        self.actions: list[Action] = []
        self.check_all_chains = False
        """The scenario is not the one under which the chains were placed."""
        self.has_reseated = False
        """An agent's answer has changed some vehicle's seat."""
        self._own_rows = 0
        self.relisted: Ints = np.zeros(0, np.int64)
        self.unknown: Ints = np.zeros(0, np.int64)
        """These two are set at the close: the vehicles that have lost a listing, and those of silent sources."""

    @property
    def events(self) -> Records:
        """A row for each slot that an event concerns. So a slot for a further service has an arrival."""
        return self._events[: self._counts[ROWS]]

    @property
    def taken(self) -> int:
        """Events of the feed."""
        return int(self._counts[TAKEN]) + len(self.actions)

    @property
    def late(self) -> int:
        return int(self._counts[LATE])

    @property
    def empty(self) -> bool:
        due = self._feed.schedule.next_time < self._clock.end
        has_rows = self._counts[ROWS] or self._counts[FORECASTS]
        return not (has_rows or self.actions or self.check_all_chains or due or self.has_reseated)

    @property
    def is_unknown(self) -> bool:
        """Whether it lies in a silence of the feed."""
        clock = self._clock
        is_silent = clock.running and clock.end <= self._feed.silence.unknown_until
        return is_silent and bool(self._counts[ROWS] == self._own_rows)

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
        bounds, known, foreseen = (float(earliest), float(end)), self._known(batch), self._foreseen(batch)
        counts[CRAMPED] = True
        while counts[CRAMPED]:
            rows = int(counts[ROWS]) + stop - first + arrivals + most_rows(len(known.kinds))
            self._events, counts[CRAMPED] = with_room(self._events, rows), False
            first = take_events(
                batch.rows, batch.vehicles, batch.hashes, first, stop, bounds, known, foreseen, self._events, counts
            )
        self._fleet.is_plain &= not (counts[SIBLINGS] and (known.overlap or len(batch.lists) > 1))
        for number, times in enumerate(counts[:ROWS].tolist()):
            if times:
                self.count(COUNTED[number], times)
                counts[number] = 0
        return first

    def would_take(self, batch: EventBatch, index: int) -> bool:
        known = self._known(batch)
        verdict, slot, *_ = judge(batch.rows, batch.vehicles, index, known)
        if verdict == FINE and batch.rows[index]["reason"] == FORESEEN:
            foreseen = self._foreseen(batch)
            return foreseen.in_use and not is_old_forecast(batch.rows, index, slot, known, foreseen)
        return verdict == FINE

    @property
    def takes_forecasts(self) -> bool:
        return self._fleet.forecasts.in_use

    def knows_only(self, vehicles: set[str]) -> bool:
        """Whether no other is present."""
        index = self._fleet.vehicles
        return len(index) <= int((index.numbers(TextColumn.of(vehicles)) != NOWHERE).sum())

    def has_timely_event_beside(self, vehicle: str) -> bool:
        slots = self._fleet.vehicles.numbers(TextColumn.of([vehicle]))
        slots = np.append(slots, rings_of(self._fleet.latest, slots[slots != NOWHERE])[1])
        return bool((~np.isin(self.events["slot"], slots) & ~self.events["late"]).any())

    def unknown_name(self, batch: EventBatch, index: int) -> BadEvent | None:
        """A fault that does not depend on the event's time or on the fleet."""
        event, row = batch.event(index), batch.rows[index]
        if isinstance(event, Action | Withdraw) and not self._model.has_datacenter(event.datacenter):
            return refuse("unknown-datacenter", f"unknown datacenter {event.datacenter!r}", event)
        if isinstance(event, Arrive | Handover | Forecast) and row["poa"] == NOWHERE:
            return refuse("unknown-poa", f"unknown PoA {event.poa!r}", event)
        if isinstance(event, Arrive) and row["service"] == NOWHERE:
            return self._refuse_service(event)
        return None

    def _refuse_service(self, event: Arrive | Handover) -> BadEvent:
        if event.service and event.services:
            return refuse("invalid", "it has both `service` and `services`; give one of them", event)
        names = [name for name in event.services or [event.service] if name not in self._model.service_numbers]
        if not names:
            return refuse("invalid", f"it lists more than {MAX_SERVICES_A_VEHICLE} services", event)
        return refuse("unknown-service", f"unknown service {names[0]!r}", event)

    def refuse_vehicle_event(self, batch: EventBatch, index: int) -> BadEvent:
        """For one at which `take` has stopped. A departure is remembered, since its arrival may yet come, late."""
        event, row = batch.event(index), batch.rows[index]
        assert not isinstance(event, BadEvent)
        vehicle = batch.vehicles.pick(np.array([index]))
        if judge(batch.rows, batch.vehicles, index, self._known(batch))[0] == FLEET_FULL:
            return refuse("fleet-full", f"the region already holds {MAX_FLEET} vehicles", event)
        if isinstance(event, Handover) and row["service"] == NOWHERE:
            return self._refuse_service(event)
        if row["reason"] == DEPARTURE and self._clock.running:
            self._fleet.departures.add(vehicle, np.array([row["time"]]), staleness.LEFT, self._clock.start)
        return refuse("unknown-vehicle", f"vehicle {vehicle.values()[0]!r} is not present", event)

    def release(self, slots: Ints, reason: int, time: float, cause: Ints | int = 0) -> None:
        """These slots end, though no event says so. With a `cause`, that is no sign of life from the feed."""
        self._add_rows(slots, reason, time, cause)
        self._fleet.detach(slots)

    def begin(self, slots: Ints, cause: int) -> None:
        """These slots begin at the close, as `Fleet.latest` has them."""
        self._add_rows(slots, ARRIVAL, self._clock.end, cause)
        self._add_rows(slots[~np.isnan(self._fleet.latest["load"][slots])], TRAFFIC, self._clock.end, cause)

    def _add_rows(self, slots: Ints, reason: int, time: float, cause: Ints | int) -> None:
        first, latest = int(self._counts[ROWS]), self._fleet.latest.take(slots)
        self._counts[ROWS] += len(slots)
        self._own_rows += len(slots) * bool(np.any(cause))
        self._events = with_room(self._events, first + len(slots))
        rows = self.events[first:]
        rows["slot"], rows["reason"], rows["time"], rows["late"], rows["cause"] = slots, reason, time, False, cause
        for name in ("service", "kind", "poa", "load"):
            rows[name] = latest[name]

    def restart(self) -> None:
        """The clock has been set anew, so all that was known counts as of now, and forecasts mean nothing."""
        fleet, forecasts, now = self._fleet, self._fleet.forecasts, self._clock.start
        fleet.rows["counted_to"], fleet.rows["arrived_at"], self.events["time"] = -np.inf, now, now
        fleet.departures.restart_at(now)
        self._counts[FORECASTS] += len(slots := forecasts.slots())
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
            idle = without(idle, listings.slots())
            self.relisted, unlisted = expire_listings(feed.sources, listings, clock, timeout, feed_is_alive=is_alive)
            idle, self.unknown = np.union1d(idle, unlisted), find_unknown(feed.sources, listings, clock)
        if len(idle):
            times = np.maximum(latest["place_time"][idle], latest["traffic_time"][idle])
            fleet.departures.add(fleet.vehicles.names(idle), times, staleness.ALL_MARKS, clock.start)
            vehicles, others = len(fleet.vehicles), rings_of(latest, idle)[1]
            self.release(np.union1d(idle, others), IDLE, clock.end)
            self.count("idle", vehicles - len(fleet.vehicles))

    @property
    def _grace(self) -> float:
        return GRACE_WINDOWS * self._model.control.period

    def _foreseen(self, batch: EventBatch) -> Foreseen:
        forecasts = self._fleet.forecasts
        if len(batch.seconds):
            forecasts.make_room(len(self._fleet.latest))
        return Foreseen(forecasts.rows, forecasts.in_use, self._clock.start - self._grace, batch.seconds, batch.chances)

    def _known(self, batch: EventBatch) -> Known:
        fleet, clock, listings = self._fleet, self._clock, self._fleet.listings
        sources = self._feed.sources.look_up(batch.sources)
        if self._feed.sources.known or len(listings.rows):
            listings.make_room(len(fleet.latest))
        vehicles = fleet.vehicles.arrays, fleet.latest, fleet.departures.arrays
        times, services = (clock.start, clock.end, clock.end + clock.lead), self._rollouts.for_new_slots()
        return Known(
            *vehicles, *times, MAX_FLEET, listings.rows, *sources, batch.lists, *services, self._model.moves_overlap
        )
