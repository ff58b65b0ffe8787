"""The way of each event: into the open window, to wait, or to the dead letters. It also says when a window closes.

The state is stored with each closed window, and after a crash the event that closed it comes again. So whatever that
event has settled is noted in the state before the window closes, and taking it a second time changes nothing more.
"""

import sys
from collections.abc import Callable, Iterator
from math import inf, nextafter
from typing import NamedTuple, cast

from msgspec.structs import replace

from bupu_controller.engine.agents.answers import AgentAnswers
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.feed.batch import OF_AGENT, EventBatch
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.feed.schedule import MOST_WAITING
from bupu_controller.engine.feed.silence import longest_silence
from bupu_controller.engine.feed.sources import MOST_SOURCES, SILENT_SECONDS, NamedSource
from bupu_controller.engine.feed.time_guard import HeldEvent, Origin, TimeGuard, source_of
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.model import Model
from bupu_controller.engine.seats.seating import Seating
from bupu_controller.engine.window.open import OpenWindow, refuse
from bupu_schemas.events import Action, AgentEvent, BadEvent, Forecast, Reset, Tick, Traffic, VehicleEvent, Withdraw

_UNCONFIRMED_LEADS = 5
"""A clock that rests on one source's word gives way to events that are so many leads behind it."""


class Envelope(NamedTuple):
    """The record that some events of a batch came in."""

    sent: float | None = None
    """The real time at which it was sent, if that is known."""
    partition: int = 0
    offset: int = 0
    first: int = 0
    stop: int = sys.maxsize
    """Where its events begin and end in the batch."""
    paced: bool = False
    """More of a replay follows."""


class Refusal(NamedTuple):
    place: int
    """Of the event being fed, in its batch."""
    event: BadEvent
    origin: Origin
    """Of the refused event, which is an earlier one if it was held."""


class Close(NamedTuple):
    """The engine is to close the open window before it asks for more."""

    consumed: int
    ticked: bool = False
    reset: bool = False
    until: float = -inf
    """The time to which the feed has moved on."""
    instant: bool = False
    """For a repair on a quiet feed: close a window of no length, so that the clock stays."""


Steps = Iterator[Close | Refusal]


class Dispatcher:
    def __init__(
        self,
        model: Model,
        feed: FeedState,
        clock: Clock,
        window: OpenWindow,
        answers: AgentAnswers,
        ledger: Ledger,
        seating: Seating,
    ) -> None:
        self._model, self._feed, self._clock, self._window = model, feed, clock, window
        self._answers, self._ledger, self._seating = answers, ledger, seating
        self._most_jump = model.control.max_time_jump

    @property
    def _guard(self) -> TimeGuard:
        return self._feed.time_guard

    @property
    def _far_behind(self) -> float:
        """An event before this time puts the clock in doubt."""
        lead = _UNCONFIRMED_LEADS * self._clock.lead
        return self._clock.start - (self._most_jump if self._guard.founder is None else min(lead, self._most_jump))

    def feed(self, batch: EventBatch, index: int, stop: int, record_of: Callable[[int], Envelope]) -> Steps:
        while index < stop:
            if batch.rows[index]["reason"] == OF_AGENT:
                record = record_of(index)
                first, index = index, batch.agents_end(index, min(stop, record.stop))
                events = cast(list[AgentEvent], list(map(batch.event, range(first, index))))
                yield from self._agents_events(events, index, record)
                continue
            if self._guard.is_settled:  # the usual case, in one compiled loop
                index = self._window.take(batch, index, stop, self._far_behind, self._clock.end)
            if index < stop and batch.rows[index]["reason"] != OF_AGENT:
                yield from self._feed_one(batch, index, record_of(index))
                index += 1

    def time_out(self, until: float | None) -> Steps:
        """No event has come for a while. Settle the held ones, and close the open window, or all up to `until`."""
        guard, vehicles = self._guard, self._guard.held_vehicles()
        nobody_else = len(vehicles) == 1 and self._window.knows_only(vehicles)
        while len(guard.held_vehicles()) > 1:
            self._trust(min(held.time for held in guard.held if isinstance(held.event, VehicleEvent)), None)
            yield from self._release_held(0)
        if nobody_else or len(vehicles) > 1:
            yield from self._trust_all_within_reach(0)
        yield from self._reject_held(0)
        if until is not None:
            if until - guard.moved_to > longest_silence(self._model.control.period):
                self._feed.silence.unknown_until = until
            yield from self._move_clock(until, 0)
        if self._clock.running:
            yield Close(0)

    def _agents_events(self, events: list[AgentEvent], consumed: int, record: Envelope) -> Steps:
        if not self._model.control.acknowledgements:
            self._window.count("unasked-answer", len(events))
        else:
            self._seating.catch_up(self._window.events)
            if misnamed := self._answers.take(events, record.sent):
                self._window.count("heartbeat-unknown", misnamed)
            self._window.has_reseated |= self._seating.follow_instances(min(self._answers.heard_at, self._clock.end))
        if self._answers.call_for_commands and self._clock.running and self._window.empty:
            yield Close(consumed, instant=True)

    def _feed_one(self, batch: EventBatch, index: int, record: Envelope) -> Steps:
        event, origin = batch.event(index), Origin(record.partition, record.offset, index - record.first)
        if isinstance(event, BadEvent):
            yield Refusal(index, event, origin)
        elif isinstance(event, Reset):
            yield from self._reset(index)
        elif fault := self._window.unknown_name(batch, index):
            yield Refusal(index, fault, origin)
        elif isinstance(event, Action | Withdraw):
            if fault := self._operator_event(event, origin):
                yield Refusal(index, fault, origin)
        elif isinstance(event, Forecast) and not self._waits_for_its_time(event):
            if not self._window.takes_forecasts and event.vehicle in self._guard.held_vehicles():
                self._window.count("forecast-unused")  # its vehicle's arrival may be among the held events
            else:
                yield from self._take(batch, index, index, origin)
        elif isinstance(event, VehicleEvent | Tick):
            if not isinstance(event, Traffic | Forecast) and event.source is not None:
                if (named := self._feed.sources.find_or_add(event.source)) is None:
                    reason = f"the region has {MOST_SOURCES} sources already"
                    yield Refusal(index, refuse("too-many-sources", reason, event), origin)
                    return
                if not self._is_believed(named, event, record.sent):
                    yield from self._take_as_of_now(named, event, index, origin)
                    return
            if not self._clock.running:
                if isinstance(event, VehicleEvent) and not self._window.would_take(batch, index):
                    yield from self._take(batch, index, index, origin)
                    return
                self._set_clock(event.time, record.sent)
                self._guard.founder = source_of(event)
            self._feed.silence.hear(event.time, record.sent, self._model.control.period, paced=record.paced)
            yield from self._timed_event(batch, index, HeldEvent(event, origin, record.sent), event)

    def _timed_event(self, batch: EventBatch, index: int, entry: HeldEvent, event: VehicleEvent | Tick) -> Steps:
        guard, clock, is_tick = self._guard, self._clock, isinstance(event, Tick)
        yield from self._release_held(index)
        while not self._is_plausible(event, entry.sent) and (agreed := guard.agreed_time(entry)) is not None:
            self._trust(agreed, entry.sent)
            yield from self._release_held(index)
        if not self._is_plausible(event, entry.sent):
            guard.held.append(entry)
            if is_tick:
                yield Refusal(index, self._time_jump(event), entry.origin)
            return
        if self._counts_for_time(batch, index, event):
            self._check_clock(event, entry.sent)
            if event.time >= clock.start and (guard.held or is_tick):
                guard.trusted_until = max(guard.trusted_until, event.time + clock.lead)
                yield from self._release_held(index)
        if event.time >= clock.start and self._counts_for_time(batch, index, event):
            if event.time >= clock.end:
                self._note_move(event, entry.sent)
            guard.moving_to = None if is_tick else event.time
            yield from self._move_clock(event.time, index, event if isinstance(event, Tick) else None)
            guard.moving_to = None
            yield from self._reject_held(index)
        if not is_tick:
            yield from self._take(batch, index, index, entry.origin)

    # Whose time is right.

    def _is_believed(self, named: NamedSource, event: VehicleEvent | Tick, sent: float | None) -> bool:
        """Whether a named source's time counts. Only a tick shows it to be behind: other events may be late."""
        sources, clock, is_tick = self._feed.sources, self._clock, isinstance(event, Tick)
        is_behind = is_tick and event.time < clock.start - SILENT_SECONDS
        if isinstance(event, Tick):
            named.hold, named.poas = event.hold, event.poas
        if clock.running and (is_behind or event.time > clock.end + SILENT_SECONDS):
            if sources.is_outvoted(named, event.time, self._now):
                return False
            if is_behind:
                self._set_clock(event.time, sent)
        if isinstance(event, Tick):
            sources.note_in_step(named, event)
        return True

    @property
    def _now(self) -> float:
        return max(self._clock.start, min(self._guard.moved_to, nextafter(self._clock.end, -inf)))

    def _take_as_of_now(self, named: NamedSource, event: VehicleEvent | Tick, index: int, origin: Origin) -> Steps:
        named.hear(self._now)
        if not isinstance(event, Tick):
            self._window.count("clock-ahead")
            yield from self._take(EventBatch.of(self._model, [replace(event, time=self._now)]), 0, index, origin)

    def _waits_for_its_time(self, event: Forecast) -> bool:
        """One for a later window is treated as any vehicle's event, if the policy has a use for it. No other has a say
        in what time it is.
        """
        goes_on_after_crash = self._guard.moving_to is not None
        is_ahead = self._clock.running and event.time >= self._clock.end
        return self._window.takes_forecasts and (is_ahead or goes_on_after_crash)

    def _counts_for_time(self, batch: EventBatch, index: int, event: VehicleEvent | Tick) -> bool:
        """An event that is stale or refused says nothing of the time."""
        return isinstance(event, Tick) or event.time == self._guard.moving_to or self._window.would_take(batch, index)

    def _is_plausible(self, event: VehicleEvent | Tick, sent: float | None) -> bool:
        guard, clock = self._guard, self._clock
        if event.time < clock.end or event.time <= guard.trusted_until:
            return True
        if isinstance(event, Tick):
            return event.time <= clock.end + self._most_jump + guard.silence(sent)
        by_real_time = guard.moved_to + guard.silence(sent) + clock.lead
        return event.time <= by_real_time or (event.time < clock.end + clock.lead and not self._moves_alone(event))

    def _moves_alone(self, event: VehicleEvent | Tick) -> bool:
        mover = self._guard.mover
        return mover is not None and mover == source_of(event) and not self._window.has_timely_event_beside(mover)

    def _note_move(self, event: VehicleEvent | Tick, sent: float | None) -> None:
        """A vehicle that moves the clock again and again, with nobody else in step, gains no new allowance by that."""
        guard = self._guard
        guard.trusted_until = max(guard.trusted_until, event.time)
        if not self._moves_alone(event):
            guard.note_move(None if isinstance(event, Tick) else event.vehicle, event.time, sent)

    def _check_clock(self, event: VehicleEvent | Tick, sent: float | None) -> None:
        guard = self._guard
        if event.time >= self._far_behind:
            guard.behind = []
            guard.founder = guard.founder if guard.founder == source_of(event) else None
        elif guard.note_behind(event):
            self._set_clock(event.time, sent)

    def _trust(self, time: float, sent: float | None) -> None:
        if time > self._clock.end + self._most_jump + self._guard.silence(sent):
            self._set_clock(time, sent)
        self._guard.trusted_until = max(self._guard.trusted_until, time + self._clock.lead)

    def _set_clock(self, time: float, sent: float | None) -> None:
        """With no windows for the time between."""
        feed, guard = self._feed, self._guard
        self._seating.catch_up(self._window.events)
        if self._clock.running:
            self._window.count("clock-set")
        self._clock.open_at(time)
        guard.trusted_until, guard.founder, guard.behind = time, None, []
        guard.note_move(None, time, sent)
        feed.idle_clock.last_alive, feed.schedule.newest, feed.silence.unknown_until = None, {}, -inf
        feed.sources.restart_at(time)
        self._answers.came_before(-inf)
        self._window.restart()
        self._seating.restart()

    # Held events.

    def _release_held(self, index: int) -> Steps:
        """Those whose time is trusted now, in their order."""
        guard = self._guard
        while (place := guard.next_to_release()) is not None:
            held, event = guard.held[place], guard.held[place].event
            moves = not isinstance(event, Action) and held.time >= self._clock.end
            if moves and self._counts_for_time(EventBatch.of(self._model, [event]), 0, cast(VehicleEvent, event)):
                guard.founder, guard.behind, guard.moving_to = None, [], held.time
                guard.note_move(None, held.time, held.sent)
                yield from self._move_clock(held.time, index)
            if held.time == guard.moving_to:
                guard.moving_to = None
            yield from self._take_held(place, index)

    def _trust_all_within_reach(self, index: int) -> Steps:
        guard = self._guard
        while near := [held.time for held in guard.held if held.time <= self._clock.end + self._most_jump]:
            guard.trusted_until = max(guard.trusted_until, *near)
            yield from self._release_held(index)

    def _reject_held(self, index: int) -> Steps:
        """The feed's time has not moved on, so theirs is wrong. They count as of now."""
        while self._guard.held:
            yield from self._take_held(0, index)

    def _take_held(self, place: int, index: int) -> Steps:
        held = self._guard.held.pop(place)
        if isinstance(held.event, Action):
            self._take_action(held.event)
        elif isinstance(held.event, VehicleEvent) and held.time > self._clock.end + self._most_jump:
            yield Refusal(index, self._time_jump(held.event), held.origin)
        elif isinstance(held.event, VehicleEvent):
            yield from self._take(EventBatch.of(self._model, [held.event]), 0, index, held.origin)

    def _time_jump(self, event: VehicleEvent | Tick) -> BadEvent:
        reason = f"time {event.time:.15g} is over {self._most_jump:g} s ahead of window {self._clock.label}"
        return refuse("time-jump", reason, event)

    # Effects.

    def _take(self, batch: EventBatch, place: int, index: int, origin: Origin) -> Steps:
        if self._window.take(batch, place, place + 1, -inf, inf) == place:
            yield Refusal(index, self._window.refuse_vehicle_event(batch, place), origin)

    def _operator_event(self, event: Action | Withdraw, origin: Origin) -> BadEvent | None:
        schedule = self._feed.schedule
        if isinstance(event, Withdraw):
            if not schedule.withdraw(event):
                return refuse("nothing-to-withdraw", f"no such event waits for datacenter {event.datacenter!r}", event)
        elif event.time is not None and event.time >= self._clock.end:
            if len(schedule.waiting) >= MOST_WAITING:
                return refuse("schedule-full", f"{MOST_WAITING} operator events wait already", event)
            if not schedule.add(event):
                self._window.count("stale")
        elif event.time is None and self._guard.held_vehicles():
            self._guard.held.append(HeldEvent(event, origin, None))
        else:
            self._take_action(event)
        return None

    def _take_action(self, action: Action) -> None:
        if not self._clock.running:
            self._ledger.apply(action)
        elif self._feed.schedule.take_now(action, self._clock.start):
            self._window.actions.append(action)
        else:
            self._window.count("stale")

    def _move_clock(self, time: float, index: int, tick: Tick | None = None) -> Steps:
        clock = self._clock
        while time >= clock.end:
            if self._window.empty:
                # Idle vehicles are released in the window before a tick, which must then be an ordinary one.
                before = float(clock.period) if self._model.control.idle_timeout else 0
                clock.stretch_towards(min(time - before, self._feed.schedule.next_time))
            if tick and tick.run_ended is not None and clock.start < tick.run_ended < clock.end:
                clock.run_ended = tick.run_ended
            ticked = tick is not None and time < clock.end_of_next
            yield Close(index + (ticked and not self._guard.held), ticked, until=time)

    def _reset(self, index: int) -> Steps:
        if self._clock.running:
            yield from self._trust_all_within_reach(index)
            yield from self._reject_held(index)
            if not self._window.empty:
                yield Close(index)
            yield Close(index + 1, reset=True)
