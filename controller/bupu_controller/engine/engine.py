"""The engine: it cuts events into windows, and closes each through a policy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents import flights, keep
from bupu_controller.engine.agents.answers import Answers
from bupu_controller.engine.agents.unwatched import book_unwatched
from bupu_controller.engine.commands import Commands, new_commands
from bupu_controller.engine.copies.life_cycle import STOPPING
from bupu_controller.engine.copies.violations import TOTALS, Count, begin_counting, count_all_until
from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.feed.departures import Departures
from bupu_controller.engine.feed.dispatch import Close, Dispatcher, Refusal, Source
from bupu_controller.engine.feed.schedule import Schedule
from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.state import FeedState, Held, State
from bupu_controller.engine.window.apply_events import apply_events
from bupu_controller.engine.window.check_decision import InvalidDecisionError, accept_decision
from bupu_controller.engine.window.make_commands import make_commands
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.engine.window.order_commands import order_commands
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.engine.window.report import make_report
from bupu_controller.native.arrays import Ints, Records, distinct
from bupu_controller.placement.augmentation import augmented, needed_augmentation
from bupu_controller.placement.bupu import BUPU
from bupu_controller.placement.policy import STANDBY, Decision, Policy, RoutedDecision
from bupu_controller.placement.registry import keeps_standbys
from bupu_schemas.events import BadEvent, Event
from bupu_schemas.outputs import WindowReport

_NO_STANDBYS = np.zeros(0, STANDBY)
_NONE = np.zeros(0, np.int64)
_NO_DECISION = Decision(_NONE, _NONE)


class _Placed(NamedTuple):
    changed: Ints
    """The chains that may need a command."""
    pending: Ints
    """Those for which the policy was to find a place."""
    awaited: Ints
    """The standbys that chains wait for."""
    decision: Decision
    fault: str | None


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
        self.answers = Answers(state)
        self._policy, self._dispatcher = policy, Dispatcher(state, self.window, self.answers)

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
        """For the policy. Standbys come and go with time alone."""
        state, agents = self.state, self.state.agents
        follows_time = keeps_standbys(state.region) and bool(state.chains_by_level.any())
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
        # 2. Ask the policy, unless its answer would be the last one again.
        placed = self._place(touched, decides=not reset and self._has_news)
        # 3. Turn the outcome into commands.
        self._count_at_the_end(state.unplaced, totals)
        commands = self._command(placed, reset=reset)
        self._note_outcome(commands.table, totals)
        state.agents.failures.forget(departed := window.departed())
        # 4. Report, and open the next window.
        report = make_report(state, window, commands, totals)
        report.reshuffled, report.reset, report.policy_fault = bool(placed.decision.reshuffled), reset, placed.fault
        rewritten = distinct(commands.table["slot"], placed.pending, window.slots_beside_handovers())
        self._open_next_window(departed)
        return ClosedWindow(commands, report, Changed(rewritten, placed.changed), consumed)

    def _place(self, touched: Ints, *, decides: bool) -> _Placed:
        state, acknowledged = self.state, self.state.region.control.acknowledgements
        protected = keep.stay_where_served(state, touched) if acknowledged else _NONE
        pending = state.fleet.unplaced(touched)
        moved, decision, fault = self._decide(pending, touched) if decides else (_NONE, _NO_DECISION, None)
        changed = distinct(touched, moved)
        awaited = keep.hold_back(state, changed, protected) if acknowledged else _NONE
        before = state.unplaced
        state.unplaced = state.fleet.unplaced(changed if acknowledged else distinct(pending, moved))
        # Those that have just found no other place may try an avoided one next.
        state.agents.repair_due = bool(state.agents.failures.avoided()) and not np.isin(state.unplaced, before).all()
        return _Placed(changed, pending, awaited, decision, fault)

    def _command(self, placed: _Placed, *, reset: bool) -> Commands:
        state, decision = self.state, placed.decision
        standbys = decision.standbys if isinstance(decision, RoutedDecision) else None
        table, resized = make_commands(
            state, placed.changed, _NO_STANDBYS if standbys is None else standbys, placed.awaited
        )
        if not self.window.empty or len(table):
            before, state.augmentation = state.augmentation, needed_augmentation(state.used, state.capacity)
            limit = augmented(state.capacity, max(before, state.augmentation))
            table = order_commands(table, limit - state.used_with_standbys())
        if state.region.control.acknowledgements:
            flights.note_flights(state, table, resized)
        elif state.copies.in_use:
            state.copies.confirm(state.copies.where(STOPPING), state.clock.end)
        if reset:
            table["reason"] = reasons.RESET
        commands = Commands.of(state, table)
        state.seq += len(commands)
        return commands

    def _note_outcome(self, commands: Records, totals: Records) -> None:
        """A vehicle that is left unserved is in violation from now on, and one whose start takes no time is served."""
        state, deployed = self.state, commands["slot"][commands["type"] == reasons.DEPLOY]
        slots = state.unplaced if state.copies.in_use else np.concatenate([state.unplaced, deployed])
        begin_counting(state.fleet.rows, slots, state.command_time)
        self._count_at_the_end(np.concatenate([slots, state.copies.slots()]), totals)
        if self.window.is_unknown:
            totals["violations"] = totals["violation_seconds"] = totals["vehicle_seconds"] = 0
        if state.agents.unbooked:
            book_unwatched(state, totals)

    def _count_at_the_end(self, slots: Ints, totals: Records) -> None:
        if len(slots):
            state, end = self.state, self.state.clock.end
            count = Count.of(end, state.routes, state.copies, totals)
            count_all_until(count, end, slots, state.fleet.rows, state.demands.table)

    def _open_next_window(self, departed: Ints) -> None:
        state = self.state
        state.feed.repairs, state.agents.outcomes, state.agents.stops_due = {}, {}, False
        state.agents.room_freed = False
        if state.copies.in_use:
            state.copies.forget_the_settled(state.clock.end, departed, list(state.service_numbers))
        state.fleet.free(departed)
        state.held = Held()
        state.clock.advance()
        state.forget_the_unused()
        self.window.clear()

    def _decide(self, pending: Ints, touched: Ints) -> tuple[Ints, Decision, str | None]:
        """The slots that the policy moved, its decision, and its fault if BUPU had to stand in."""
        try:
            decision = self._policy.decide(WindowProblem(self.state, pending, touched))
            _check_memory(self.state)
            return accept_decision(self.state, decision), decision, None
        except Exception as error:
            fault = str(error) if isinstance(error, InvalidDecisionError) else f"{type(error).__name__}: {error}"
        self.state.memory.clear()
        decision = BUPU.decide(WindowProblem(self.state, pending))
        return accept_decision(self.state, decision), decision, fault[:1000]


def _check_memory(state: State) -> None:
    for name, array in state.memory.items():
        if not (
            isinstance(name, str) and isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "biuf"
        ):
            raise InvalidDecisionError(f"memory[{name!r}] is not a one-dimensional numeric array")
