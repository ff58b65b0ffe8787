"""The engine: it cuts events into windows, and closes each through a policy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents import flights
from bupu_controller.engine.agents.answers import AgentAnswers
from bupu_controller.engine.agents.linger import note_switches
from bupu_controller.engine.commands import Commands, new_commands
from bupu_controller.engine.copies.life_cycle import STOPPING
from bupu_controller.engine.copies.violations import TOTALS
from bupu_controller.engine.crowding import are_starts, mark_crowded
from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.feed.departures import Departures
from bupu_controller.engine.feed.dispatch import Close, Dispatcher, Refusal, Source
from bupu_controller.engine.feed.schedule import Schedule
from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.state import FeedState, Held, State
from bupu_controller.engine.window.apply_events import apply_events
from bupu_controller.engine.window.decide import Decided, decide
from bupu_controller.engine.window.last_instant import count_to_the_end, finish_count
from bupu_controller.engine.window.make_commands import make_commands
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.engine.window.order_commands import order_commands
from bupu_controller.engine.window.report import make_report
from bupu_controller.native.arrays import Ints, distinct
from bupu_controller.placement.augmentation import augmented, needed_augmentation
from bupu_controller.placement.policy import Policy, needs_every_window
from bupu_schemas.events import BadEvent, Event
from bupu_schemas.outputs import WindowReport


@dataclass(frozen=True)
class ClosedWindow:
    """All effects of one window. Store the state change together with the commands, or neither."""

    commands: Commands
    report: WindowReport
    changed: Changed
    """The state change, until the engine is fed again."""
    consumed: int
    """How many events of the batch being fed are part of the state now."""
    standing: WindowReport | None = None
    """After a window of no length, whose report has no running cost: the state that it has left."""


class Engine:
    def __init__(self, state: State, policy: Policy) -> None:
        self.state = state
        self.window = OpenWindow(state)
        self.answers = AgentAnswers(state)
        self.closed_windows = 0
        self._policy, self._dispatcher = policy, Dispatcher(state, self.window, self.answers)
        self._asks_always = needs_every_window(policy, state.region.services)

    def feed(
        self, events: Sequence[Event | BadEvent], *, sent: float | None = None, paced: bool = False
    ) -> Iterator[ClosedWindow | Refusal]:
        """Take the events in order. Each window is yielded before any later event is taken.

        `sent` is the real time at which they were sent. The feed's clock may move on by as much as real time has.
        `paced` says that more of a replay follows.
        """
        return self.feed_part(EventBatch.of(self.state, events), 0, len(events), lambda _: Source(sent, paced=paced))

    def feed_part(
        self, batch: EventBatch, index: int, stop: int, record_of: Callable[[int], Source]
    ) -> Iterator[ClosedWindow | Refusal]:
        """The same for the batch's events from `index` up to `stop`, each of which came in some record."""
        return map(self._carry_out, self._dispatcher.feed(batch, index, stop, record_of))

    def time_out(self, until: float | None = None) -> Iterator[ClosedWindow | Refusal]:
        """No event has come for a while: close the open window, or all up to the one that holds `until`."""
        return map(self._carry_out, self._dispatcher.time_out(until))

    @property
    def is_waiting(self) -> bool:
        """Whether some event has not had its effect yet, beside those scheduled for later."""
        return not self.window.empty or bool(self.state.feed.time_guard.held_vehicles())

    @property
    def _has_news(self) -> bool:
        """For the policy."""
        state, agents = self.state, self.state.agents
        follows_time = self._asks_always and bool(state.chains_by_level.any())
        return not self.window.empty or agents.repair_due or agents.room_freed or follows_time

    def _carry_out(self, step: Close | Refusal) -> ClosedWindow | Refusal:
        if isinstance(step, Refusal):
            return step
        if step.instant:
            self.state.clock.insert_instant()
            return replace(self.close_window(step.consumed), standing=self.describe())
        if self.state.region.control.acknowledgements:
            self.state.copies.answered_by(time := max(step.until, self.state.clock.end))
            self.state.agents.heard_at = min(time, self.state.agents.heard_at)
        return self.release_all(step.consumed) if step.reset else self.close_window(step.consumed, ticked=step.ticked)

    def release_all(self, consumed: int = 0) -> ClosedWindow:
        """Close a window in which every vehicle leaves, and stop the clock. No event may be waiting."""
        state = self.state
        self.window.release(state.fleet.present(), reasons.DEPARTURE, state.clock.start)
        closed = self.close_window(consumed, reset=True)
        state.clock.stop()
        state.id_at_reset, state.departures = state.last_id, Departures()
        state.feed = FeedState(schedule=Schedule(state.feed.schedule.waiting))
        if not state.region.control.warm_start:
            state.memory.clear()
        return closed

    def describe(self) -> WindowReport:
        """The present state, as the report of a window in which nothing happens."""
        state = self.state
        nothing, totals = Commands.of(state, new_commands(0)), np.zeros(len(state.region.services), TOTALS)
        return make_report(state, OpenWindow(state), nothing, totals)

    def close_window(self, consumed: int = 0, *, ticked: bool = False, reset: bool = False) -> ClosedWindow:
        """Close the open window now. The clock must be running."""
        state, window = self.state, self.window
        # 1. Apply the events, count violations, and find the chains that need a place.
        if not reset:
            window.add_what_is_due(ticked=ticked)
        touched, totals = apply_events(state, window)
        if state.copies.follows_requests:
            note_switches(state, window.events)
        # 2. Ask the policy, unless its answer would be the last one again.
        decided = decide(state, self._policy if self._has_news and not reset else None, touched)
        # 3. Turn the outcome into commands.
        count_to_the_end(state, state.unplaced, totals)
        commands = self._command(decided, reset=reset)
        finish_count(state, commands.table, totals, is_unknown=window.is_unknown)
        # 4. Report, and open the next window.
        state.agents.failures.forget(departed := window.departed())
        report = make_report(state, window, commands, totals)
        report.reshuffled, report.reset, report.policy_fault = decided.reshuffled, reset, decided.fault
        rewritten = distinct(commands.table["slot"], decided.pending, window.slots_beside_handovers())
        relisted = distinct(window.events["slot"], window.relisted) if len(state.listings.rows) else window.relisted
        self._open_next_window(departed)
        changed = Changed(rewritten, decided.changed, state.forecasts.pop_changed(), relisted)
        return ClosedWindow(commands, report, changed, consumed)

    def _command(self, decided: Decided, *, reset: bool) -> Commands:
        state = self.state
        table, resized = make_commands(state, decided.changed, decided.standbys, decided.awaited)
        if not self.window.empty or len(table):
            before, state.augmentation = state.augmentation, needed_augmentation(state.used, state.capacity)
            limit = augmented(state.capacity, max(before, state.augmentation))
            table = order_commands(table, limit - state.used_with_standbys())
        if state.region.control.acknowledgements:
            flights.note_flights(state, table, resized)
        elif state.copies.in_use:
            state.copies.confirm(state.copies.where(STOPPING), state.clock.end)
            mark_crowded(state, table, are_starts(table))
        if reset:
            table["reason"] = reasons.RESET
        commands = Commands.of(state, table)
        state.seq += len(commands)
        return commands

    def _open_next_window(self, departed: Ints) -> None:
        state = self.state
        state.feed.repairs, state.agents.outcomes, state.held = {}, {}, Held()
        state.agents.stops_due = state.agents.room_freed = False
        if state.copies.in_use:
            state.copies.forget_the_settled(state.clock.end, departed, list(state.service_numbers))
        state.fleet.free(departed)
        state.clock.advance()
        state.forget_the_unused()
        self.window.clear()
        self.closed_windows += 1
