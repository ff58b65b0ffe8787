"""The engine: it cuts events into windows, and closes each through a policy."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents.answers import AgentAnswers
from bupu_controller.engine.agents.flights import Limits, note_flights
from bupu_controller.engine.agents.repair import evict_failed, stay_where_served
from bupu_controller.engine.commands import Commands, new_commands
from bupu_controller.engine.copies.linger import note_switches
from bupu_controller.engine.copies.meter import Reading
from bupu_controller.engine.copies.rows import READY, STARTING, STOPPING
from bupu_controller.engine.copies.spans import Spans
from bupu_controller.engine.copies.violations import begin_counting
from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.feed.departures import Departures
from bupu_controller.engine.feed.dispatch import Close, Dispatcher, Envelope, Refusal
from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.plan.apply import apply_plan
from bupu_controller.engine.plan.main_chains import Times
from bupu_controller.engine.plan.make import make_plan
from bupu_controller.engine.seats.instances import Instances
from bupu_controller.engine.slots import OWN, TRIAL
from bupu_controller.engine.state import State
from bupu_controller.engine.window.apply_events import apply_events, evict
from bupu_controller.engine.window.check_decision import accept_decision
from bupu_controller.engine.window.decide import Decided, decide
from bupu_controller.engine.window.name_old_copies import name_old_copies
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.engine.window.order_commands import order_commands
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.engine.window.report import make_report
from bupu_controller.engine.window.starving import claims_of_the_starving
from bupu_controller.native.arrays import Ints, Records, distinct
from bupu_controller.placement.admission.priorities import admit
from bupu_controller.placement.policy import Policy, Problem, needs_every_window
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
    spans: Spans | None = None
    """Those that the state's meter has been asked for."""
    error: Exception | None = None
    """What the policy has raised."""


Closing = Generator[Callable[[], Problem], Policy, ClosedWindow]
"""If a policy is to be asked, it pauses once: it gives the way to the problem, and is sent the policy."""


class Engine:
    def __init__(self, state: State, policy: Policy) -> None:
        self.state, self._policy = state, policy
        self.window = OpenWindow(state.model, state.fleet, state.feed, state.clock, state.rollouts)
        self.answers = AgentAnswers(state.copies, state.ledger, state.agents, state.clock, state.feed, state.tally)
        self.closed_windows = 0
        parts = state.model, state.feed, state.clock, self.window, self.answers, state.ledger, state.seating
        self._dispatcher = Dispatcher(*parts)
        shared = state.seating, state.succession, state.rollouts
        self._instances = Instances(state.copies, state.ledger, *shared, state.agents, state.clock, state.seats_memory)
        self._asks_always = needs_every_window(policy, state.region.services)

    def feed(
        self, events: Sequence[Event | BadEvent], *, sent: float | None = None, paced: bool = False
    ) -> Iterator[ClosedWindow | Refusal]:
        """Take the events in order. Each window is yielded before any later event is taken.

        `sent` is the real time at which they were sent. The feed's clock may move on by as much as real time has.
        `paced` says that more of a replay follows.
        """
        batch = EventBatch.of(self.state.model, events)
        return self.feed_part(batch, 0, len(events), lambda _: Envelope(sent, paced=paced))

    def feed_part(
        self, batch: EventBatch, index: int, stop: int, record_of: Callable[[int], Envelope]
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
        follows_time = self._asks_always and bool(state.tally.chains_by_level.any())
        is_contested = len(state.fleet.unplaced) > 0 and state.clock.seconds > 0  # claims end, and copies stop
        return not self.window.empty or agents.repair_due or agents.room_freed or follows_time or is_contested

    def _carry_out(self, step: Close | Refusal) -> ClosedWindow | Refusal:
        if isinstance(step, Refusal):
            return step
        if step.instant:
            self.state.clock.insert_instant()
            return replace(self.close_window(step.consumed), standing=self.describe())
        if self.state.region.control.acknowledgements:
            self.answers.came_before(max(step.until, self.state.clock.end))
        return self.release_all(step.consumed) if step.reset else self.close_window(step.consumed, ticked=step.ticked)

    def release_all(self, consumed: int = 0) -> ClosedWindow:
        """Close a window in which every vehicle leaves, and stop the clock. No event may be waiting."""
        state = self.state
        self.window.release(state.fleet.present(), reasons.DEPARTURE, state.clock.start)
        closed = self.close_window(consumed, reset=True)
        state.clock.stop()
        state.feed.reset()
        state.fleet.id_at_reset, state.fleet.departures = state.fleet.last_id, Departures()
        state.rollouts.leaving = {}
        for rollout in state.rollouts.by_service.values():
            rollout.trials = {}
        if not state.region.control.warm_start:
            state.memory.clear()
            state.seats_memory.clear()
        return closed

    def describe(self) -> WindowReport:
        """The present state, as the report of a window in which nothing happens."""
        state, reading = self.state, Reading.empty(len(self.state.region.services))
        empty = OpenWindow(state.model, state.fleet, state.feed, state.clock, state.rollouts)
        return make_report(state, empty, self._numbered(new_commands(0)), reading, state.seating.moves[:0])

    def close_window(self, consumed: int = 0, *, ticked: bool = False, reset: bool = False) -> ClosedWindow:
        """Close the open window now. The clock must be running."""
        closing = self.closing(consumed, ticked=ticked, reset=reset)
        try:
            next(closing)
            while True:
                closing.send(self._policy)
        except StopIteration as end:
            return cast(ClosedWindow, end.value)

    def steps(self, events: Sequence[Event | BadEvent]) -> Iterator[Close | Refusal]:
        """As `feed`, for a caller that closes the windows itself."""
        return self._dispatcher.feed(EventBatch.of(self.state.model, events), 0, len(events), lambda _: Envelope())

    def closing(self, consumed: int = 0, *, ticked: bool = False, reset: bool = False) -> Closing:
        state, window = self.state, self.window
        fleet, copies, ledger, agents, clock = state.fleet, state.copies, state.ledger, state.agents, state.clock
        # On a quiet feed, the answer that calls for the commands tells when they are given.
        times = Times.of(state.model, clock.end, clock.end if clock.seconds else max(clock.end, agents.heard_at))
        # 1. Apply the events, count violations, and find the chains that need a place.
        touched = self._apply_events(times, ticked=ticked, reset=reset)
        protected = stay_where_served(copies, ledger, agents, touched) if times.are_answered else touched[:0]
        # 2. Start and retire instances. Ask the policy for the targets, unless its answer would be the last one again.
        if state.seating.services and not reset:
            touched = self._instances.plan(
                WindowProblem(state, fleet.without_target(touched), touched), touched, times.now
            )
            state.meter.mute(state.succession.uncounted())
        pending = fleet.without_target(touched)
        has_news = self._has_news or (len(pending) > 0 and not fleet.is_plain)
        decided = (yield from self._decide(pending, touched, protected)) if has_news and not reset else Decided()
        copies.in_use |= len(decided.standbys) + len(decided.staying) > 0
        # 3. Plan what starts, stops and waits, and apply that.
        slots = distinct(touched, decided.moved)
        state.meter.count_at_the_end(fleet.without_target(slots))
        copies.give_rows(slots)
        ran, wishes = copies[copies.where(STARTING, READY)], decided.standbys
        if not fleet.is_plain:
            wishes = wishes[
                (fleet.latest["kind"][wishes["slot"]] == OWN) & (fleet.latest["phase"][wishes["slot"]] < TRIAL)
            ]
        plan = make_plan(copies, slots, wishes, protected, ledger, agents.failures, times, decided.staying)
        stayed = fleet.staying
        apply_plan(plan, copies, ledger, agents, state.tally, times)
        # 4. Give the commands, report, and open the next window.
        commands = self._command(plan.commands, ran, times, reset=reset)
        reading = self._finish_count(commands.table, slots, stayed, times)
        agents.failures.forget(departed := distinct(window.departed(), self._instances.dropped))
        report = make_report(state, window, commands, reading, state.seating.moves)
        report.reshuffled, report.reset, report.policy_fault = decided.reshuffled, reset, decided.fault
        rewritten = commands.table["slot"], pending, fleet.unplaced, window.slots_beside_handovers(), departed
        relisted = distinct(window.events["slot"], window.relisted) if len(fleet.listings.rows) else window.relisted
        places = slots if fleet.is_plain else distinct(slots, window.events["slot"])
        reseated = self._open_next_window(departed)
        rewritten_slots = distinct(*rewritten, reseated, state.succession.note_close())
        changed = Changed(rewritten_slots, places, fleet.forecasts.pop_changed(), relisted)
        return ClosedWindow(commands, report, changed, consumed, spans=reading.spans, error=decided.error)

    def _apply_events(self, times: Times, *, ticked: bool, reset: bool) -> Ints:
        """The vehicles', agents' and operator's. Returns the chains that they touch."""
        state, window, end = self.state, self.window, self.state.clock.end
        if not reset:
            window.add_what_is_due(ticked=ticked)
        state.seating.catch_up(window.events, end)
        state.copies.confirm_the_due(end)
        state.succession.advance(window, reset=reset)
        state.seating.catch_up(window.events)
        state.meter.mute(state.succession.uncounted())
        touched = apply_events(window, state.copies, state.ledger, state.meter, state.clock)
        if state.agents.repair_due:
            touched = distinct(touched, evict_failed(state.copies, state.ledger, state.agents))
        for action in window.actions:
            state.ledger.apply(action)
        if window.actions or window.check_all_chains:
            touched = distinct(touched, evict(state.model, state.fleet, state.ledger))
        if state.copies.follows_requests:
            note_switches(state.copies, window.events, state.clock.start, times.now)
        return state.succession.set_aside(touched)

    def _decide(
        self, pending: Ints, touched: Ints, protected: Ints
    ) -> Generator[Callable[[], Problem], Policy, Decided]:
        """Whom to serve where room is short is not left to the policy: see `placement.admission`."""
        state, fleet, ledger = self.state, self.state.fleet, self.state.ledger
        limits, pose = Limits(state.copies, state.agents, state.clock), partial(WindowProblem, state, pending, touched)
        accept = partial(accept_decision, model=state.model, fleet=fleet, ledger=ledger, limits=limits, pending=pending)
        claims = claims_of_the_starving(pose(), state.model, fleet, ledger, state.agents)
        with ledger.keeping(claims.datacenters, claims.sizes):
            decided = decide((yield pose), pose, accept)
        is_contested = len(claims.slots) or np.ptp(state.model.demands.priority)
        if not is_contested or not len(unserved := fleet.without_target(distinct(pending, decided.moved))):
            return decided
        problem, trials = WindowProblem(state, unserved), unserved[fleet.latest["phase"][unserved] == TRIAL]
        admitted = accept(admit(problem, claims, problem.pinned, np.append(protected, trials)))
        return decided._replace(moved=distinct(decided.moved, admitted))

    def _command(self, table: Records, ran: Records, times: Times, *, reset: bool) -> Commands:
        """Put the plan's commands in order, and mark them with what agents need to know."""
        state, copies, ledger = self.state, self.state.copies, self.state.ledger
        table = name_old_copies(copies, table) if copies.in_use else table
        if not self.window.empty or len(table):
            before = ledger.augmentation
            ledger.note_stretch()
            table = order_commands(
                table, *ledger.room_for_moves(max(before, ledger.augmentation)), state.model.resources.amounts
            )
        if times.are_answered:
            starts = note_flights(copies, state.agents, table, ran, state.tally.seq + 1, times.now)
            table["crowded"][starts] = ledger.are_crowded(table["target"][starts])
            marked = starts[table["crowded"][starts] | table["keep_source"][starts]]
            mains, table["can_wait"][marked] = marked[table["standby_for"][marked] == 0], True
            table["can_wait"][mains] = copies.best(table["slot"][mains])["meets_target"]
        elif copies.in_use:
            copies.confirm(copies.where(STOPPING), times.end)
            starts = np.flatnonzero(np.isin(table["type"], (reasons.DEPLOY, reasons.MIGRATE)))
            table["crowded"][starts] = ledger.are_crowded(table["target"][starts])
        if reset:
            table["reason"] = reasons.RESET
        return self._numbered(table)

    def _numbered(self, table: Records) -> Commands:
        state = self.state
        state.tally.seq += len(table)
        return Commands.of(
            state.model, state.fleet, state.rollouts, state.clock.label, state.tally.seq - len(table) + 1, table
        )

    def _finish_count(self, commands: Records, planned: Ints, stayed: Ints, times: Times) -> Reading:
        """A vehicle that is left unserved is in violation from now on, and one whose start takes no time is served."""
        state, copies, slots = self.state, self.state.copies, self.state.fleet.unplaced
        if not copies.in_use:
            slots = np.concatenate([slots, commands["slot"][commands["type"] == reasons.DEPLOY]])
        begin_counting(state.fleet.rows, slots, times.now)
        if state.seating.services:
            if self.window.check_all_chains:
                state.seating.adopt_sizes()
            self._instances.settle(times)
        state.meter.count_at_the_end(np.concatenate([slots, copies.slots(), state.seating.unsettled()]))
        state.meter.note_changes(np.concatenate([planned, commands["slot"]]))
        return state.meter.read(state.agents, stayed, is_unknown=self.window.is_unknown)

    def _open_next_window(self, departed: Ints) -> Ints:
        """Returns the riders whose seats have changed."""
        state = self.state
        state.feed.repairs, state.agents.outcomes = {}, {}
        state.agents.stops_due = state.agents.room_freed = False
        state.ledger.end_reservation()
        if state.copies.in_use:
            state.copies.forget_the_settled(state.clock.end, departed)
        reseated, self._instances.dropped = state.seating.end_window(departed), departed[:0]
        state.fleet.free(departed)
        state.meter.mute(state.succession.uncounted())
        state.clock.advance()
        state.forget_the_unused()
        self.window.clear()
        self.closed_windows += 1
        return reseated
