"""The engine: it cuts events into windows, and closes each through a policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.commands import COMMAND, Commands
from bupu_controller.engine.event_batch import EventBatch
from bupu_controller.engine.state import State
from bupu_controller.engine.window.apply_events import Violations, apply_action, apply_events
from bupu_controller.engine.window.check_decision import InvalidDecisionError, accept_decision
from bupu_controller.engine.window.make_commands import make_commands
from bupu_controller.engine.window.open import OpenWindow, Refusal, refuse
from bupu_controller.engine.window.order_commands import order_commands
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.engine.window.report import make_report
from bupu_controller.native.arrays import NOWHERE, Ints, distinct
from bupu_controller.placement.augmentation import augmented, needed_augmentation
from bupu_controller.placement.bupu import BUPU
from bupu_controller.placement.policy import Policy
from bupu_schemas.decoding import BadEvent
from bupu_schemas.events import Action, Event, Leave, Reset, Tick
from bupu_schemas.outputs import WindowReport

_OUTLIERS_TO_SET_CLOCK = 5
"""So many events in a row that agree with each other, and not with the clock, set it."""


@dataclass(frozen=True)
class ClosedWindow:
    """All effects of one window. Store the state change together with the commands, or neither."""

    commands: Commands
    report: WindowReport
    changed: Ints
    """The slots whose rows changed: the state change, until the engine is fed again."""
    consumed: int
    """How many events of the batch being fed are part of the state now."""


class Engine:
    def __init__(self, state: State, policy: Policy) -> None:
        self.state = state
        self.window = OpenWindow(state)
        self._policy = policy

    def feed(self, events: Sequence[Event | BadEvent], *, silence: float = 0) -> Iterator[ClosedWindow | Refusal]:
        """Take the events in order. Each window is yielded before any later event is taken.

        `silence` is how long the feed is known to have been quiet: its clock may have moved so much further.
        """
        return self.feed_part(EventBatch(self.state, events), 0, len(events), silence)

    def feed_part(self, batch: EventBatch, index: int, stop: int, silence: float) -> Iterator[ClosedWindow | Refusal]:
        """The same for the batch's events from `index` up to `stop`."""
        state, window, jump = self.state, self.window, self.state.region.control.max_time_jump
        while index < stop:
            if (
                state.clock_outliers is None
                and (index := window.take(batch, index, stop, state.clock.start - jump)) == stop
            ):
                return
            event = batch.events[index]
            if isinstance(event, BadEvent):
                yield Refusal(index, event)
            elif isinstance(event, Reset):
                yield from self._reset(index)
            elif fault := window.fault(batch, index, event) or self._check_time(event, event.time, silence):
                yield Refusal(index, fault)
            else:
                if event.time is not None and not state.clock.start <= event.time < state.clock.end:
                    yield from self._move_clock(event.time, index, isinstance(event, Tick))
                if not isinstance(event, Action):
                    window.take(batch, index, index + 1, -inf)
                elif state.clock.running:
                    window.actions.append(event)
                else:
                    apply_action(state, event)
            index += 1

    def _check_time(self, event: Event, time: float | None, silence: float) -> BadEvent | None:
        """An event far ahead is refused and one far behind is late, until so many agree that the clock is wrong."""
        state, clock, limit = self.state, self.state.clock, self.state.region.control.max_time_jump
        if time is None:
            return None
        if not clock.running or clock.start - limit <= time <= clock.end + limit + silence:
            state.clock_outliers = None
            return None
        count, last = state.clock_outliers or (0, time)
        state.clock_outliers = (count + 1 if abs(time - last) <= limit else 1), time
        if state.clock_outliers[0] == _OUTLIERS_TO_SET_CLOCK:
            self._set_clock(time)
        elif time > clock.end:
            return refuse("time-jump", f"time {time:.15g} is over {limit:g} s ahead of window {clock.label}", event)
        return None

    def _set_clock(self, time: float) -> None:
        state = self.state
        state.clock.open_at(time)
        state.clock_outliers = None
        self.window.events["time"] = state.clock.start
        state.fleet.rows["violating_since"][state.unserved] = state.clock.start

    def _move_clock(self, time: float, index: int, tick: bool) -> Iterator[ClosedWindow]:
        clock = self.state.clock
        if not clock.running:
            self._set_clock(time)
        while time >= clock.end:
            if self.window.empty:
                clock.stretch_towards(time)
            last = time < clock.end_of_next
            yield self.close_window(index + (tick and last))

    def _reset(self, index: int) -> Iterator[ClosedWindow]:
        if not self.state.clock.running:
            return
        if not self.window.empty:
            yield self.close_window(index)
        yield self.release_all(index + 1)

    def release_all(self, consumed: int = 0) -> ClosedWindow:
        """Close a window in which every vehicle leaves, and stop the clock. No event may be waiting."""
        state = self.state
        vehicles = state.fleet.vehicles.names(state.fleet.present()).values()
        leaving = EventBatch(state, [Leave(state.clock.start, vehicle) for vehicle in vehicles])
        self.window.take(leaving, 0, len(leaving), -inf)
        closed = self.close_window(consumed, reset=True)
        state.clock.stop()
        state.id_at_reset, state.clock_outliers = state.last_id, None
        state.memory.clear()
        return closed

    def describe(self) -> WindowReport:
        """The present state, as the report of a window in which nothing happens."""
        state = self.state
        nothing = Commands.of(state, np.zeros(0, COMMAND))
        return make_report(state, OpenWindow(state), nothing, Violations.none(state), reshuffled=False)

    def close_window(self, consumed: int = 0, *, reset: bool = False) -> ClosedWindow:
        """Close the open window now. The clock must be running."""
        state, rows = self.state, self.state.fleet.rows
        # 1. Apply the events and find the chains that need a place.
        touched, pending, violations = apply_events(state, self.window)
        # 2. Ask the policy, unless nothing happened: its answer would be the last one again.
        moved, reshuffled, fault = (pending, False, None) if self.window.empty or reset else self._decide(pending)
        # 3. Turn the outcome into commands.
        changed = distinct(touched, moved)
        table = make_commands(state, changed, violations.begun)
        if reset:
            table["reason"] = reasons.RESET
        if not self.window.empty:
            before, state.augmentation = state.augmentation, needed_augmentation(state.used, state.capacity)
            table = order_commands(table, augmented(state.capacity, max(before, state.augmentation)) - state.used)
        commands = Commands.of(state, table)
        state.seq += len(commands)
        # 4. Report, and open the next window.
        gone = rows["gone"][changed]
        state.unserved = changed[(rows["host"][changed] == NOWHERE) & ~gone]
        report = make_report(state, self.window, commands, violations, reshuffled=reshuffled)
        report.reset, report.policy_fault = reset, fault
        state.fleet.free(changed[gone])
        state.drop_unused_demands()
        state.clock.advance()
        self.window.clear()
        return ClosedWindow(commands, report, changed, consumed)

    def _decide(self, pending: Ints) -> tuple[Ints, bool, str | None]:
        """The slots that the policy moved, whether it reshuffled, and its fault if BUPU had to stand in."""
        try:
            decision = self._policy.decide(WindowProblem(self.state, pending))
            _check_memory(self.state)
            return accept_decision(self.state, decision), bool(decision.reshuffled), None
        except Exception as error:
            fault = str(error) if isinstance(error, InvalidDecisionError) else f"{type(error).__name__}: {error}"
        self.state.memory.clear()
        decision = BUPU.decide(WindowProblem(self.state, pending))
        return accept_decision(self.state, decision), decision.reshuffled, fault[:1000]


def _check_memory(state: State) -> None:
    for name, array in state.memory.items():
        if not (
            isinstance(name, str) and isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "biuf"
        ):
            raise InvalidDecisionError(f"memory[{name!r}] is not a one-dimensional numeric array")
