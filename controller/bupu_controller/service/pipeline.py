"""From Kafka records to transactions. It does no I/O, and runs on the region's own thread."""

import time
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from bupu_controller.engine.agents.report import describe_agents
from bupu_controller.engine.copies.violations import OUTAGES
from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.feed.dispatch import Refusal
from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.queries.placements import all_placements
from bupu_controller.engine.snapshot.format import StoredScenario
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_controller.service.kafka.event_records import RecordGroup, in_groups
from bupu_controller.service.kafka.outages import OutageEncoder
from bupu_controller.service.kafka.record_scanner import RecordScanner
from bupu_controller.service.kafka.state_log import Cursor, Head, StateLog
from bupu_controller.service.kafka.transaction import TimedWindow, Transaction
from bupu_controller.service.stopwatch import Stopwatch, TimedPolicy
from bupu_controller.service.usage import Usage
from bupu_schemas import topics
from bupu_schemas.outputs import DeadLetter
from bupu_schemas.recording import Timeout, TimeoutNote
from bupu_transport.reading import Record

_UNCHANGED = Changed(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Pipeline:
    def __init__(self, state: State, state_log: StateLog, head: Head, scenario: StoredScenario | None = None) -> None:
        self._stopwatch = Stopwatch()
        self.engine = Engine(state, TimedPolicy(make_policy(state.region.control), self._stopwatch))
        self.snapshot_writer = SnapshotWriter(state, scenario or describe_scenario(state.region))
        self.key = state.region.name.encode()
        self.head = head
        """What the next transaction stores."""
        self.cursor = head.cursor
        """How far the input has been read."""
        self.rewrite_due = False
        """All placements are to be written anew."""
        self._state_log, self._scanner = state_log, RecordScanner(state)
        self._transaction = Transaction()
        self._outages, state.meter.wanted = OutageEncoder(state.model), OUTAGES

    def process(self, records: list[Record], position: int) -> Iterator[Transaction]:
        """The transactions must be committed in order. `position` is the offset after these."""
        for group in in_groups(record for record in records if record.key == self.key or not record.key):
            with self._stopwatch.phase("decode"):
                decoded = RecordGroup(group, self.engine.state, self._scanner)
            yield from self._take(decoded, self.cursor.index if group[0].offset == self.cursor.offset else 0)
        if position > self.cursor.offset:
            self.cursor = replace(self.cursor, offset=position, index=0)
        answered_in_silence = self.engine.answers.outcomes and self.engine.window.empty
        if self._transaction.windows or self._transaction.dead_letters or answered_in_silence:
            yield self.checkpoint()

    def time_out(self, until: float | None = None) -> Transaction:
        """Close the open window without waiting for an event. The report says so, for recordings."""
        timeout, events = Timeout(self.engine.state.region.control.period, until), self.head.places.get(topics.EVENTS)
        note = TimeoutNote(timeout, events.topic_id if events else None, self.cursor.partition, self.cursor.offset)
        first = len(self._transaction.windows)
        for outcome in self._timed(self.engine.time_out(until)):
            if isinstance(outcome, Refusal):
                self._refuse(outcome, self.cursor.offset, 0)
            else:
                self._add(outcome, self.cursor, time.time())
        self._transaction.timeouts[first] = note
        return self._flush()

    def close_window(self, *, reset: bool = False) -> Transaction:
        """As part of the region's start."""
        self._add(self.engine.release_all() if reset else self.engine.close_window(), self.cursor, time.time())
        return self._flush()

    @property
    def has_unstored_changes(self) -> bool:
        """Whether a checkpoint would store anything."""
        return self.head.cursor != self.cursor or self._state_log.snapshot_due or self.rewrite_due

    def checkpoint(self) -> Transaction:
        """Store the position, which can move on only while no event waits in the open window."""
        if self.engine.window.empty and self.has_unstored_changes:
            self._record(_UNCHANGED, self.cursor)
        elif self.rewrite_due and not len(self.engine.window.events):
            self._transaction.placements = all_placements(self.engine.state)
        return self._flush()

    def move_input(self, partition: int, first_offset: int) -> Transaction:
        """Go on in another partition of the events topic. No event may be waiting."""
        self.head.earlier_input[self.cursor.partition] = self.cursor.offset
        offset = max(first_offset, self.head.earlier_input.pop(partition, 0))
        self.cursor, self.head.last_dead_letter = Cursor(partition, offset), ()
        return self.checkpoint()

    def _take(self, group: RecordGroup, start: int) -> Iterator[Transaction]:
        for outcome in self._timed(self.engine.feed_part(group.batch, start, len(group.batch), group.record_of)):
            sent, partition, offset, first, stop, _ = group.current
            if isinstance(outcome, Refusal):
                self._refuse(outcome, offset, outcome.place - first)
            else:
                place = (offset + 1, 0) if outcome.consumed == stop else (offset, outcome.consumed - first)
                self._add(outcome, Cursor(partition, *place), sent or 0)
            if self._transaction.is_full:
                yield self._flush()
        self.cursor = Cursor(self.cursor.partition, group.last_offset + 1)

    def _timed(self, outcomes: Iterator[ClosedWindow | Refusal]) -> Iterator[ClosedWindow | Refusal]:
        while True:
            with self._stopwatch.phase("state"):
                outcome = next(outcomes, None)
            if outcome is None:
                return
            yield outcome

    def _refuse(self, refusal: Refusal, offset: int, index: int) -> None:
        """`offset` and `index` are those of the event being fed."""
        if (position := (offset, index, refusal.origin.offset, refusal.origin.place)) > self.head.last_dead_letter:
            self.head.last_dead_letter, (code, reason, payload) = position, refusal.event
            region, topic = self.engine.state.region.name, topics.EVENTS
            self._transaction.dead_letters.append(DeadLetter(region, code, reason, topic, *refusal.origin, payload))

    def _add(self, closed: ClosedWindow, cursor: Cursor, due: float) -> None:
        with self._stopwatch.phase("state"):
            self._record(closed.changed, cursor)
        self._transaction.windows.append(TimedWindow(closed, self._stopwatch.lap(), due, self._outages))

    def _record(self, changed: Changed, cursor: Cursor) -> None:
        if self.rewrite_due:
            self._transaction.placements = all_placements(self.engine.state)
            self._state_log.snapshot_due, self.rewrite_due = True, False
        self._state_log.record(self.snapshot_writer, changed)
        self.head.cursor = cursor

    def _flush(self) -> Transaction:
        transaction, self._transaction = self._transaction, Transaction()
        state = self.engine.state
        transaction.operator_changes, transaction.usage = state.ledger.operator_changes(), Usage.of(state)
        transaction.repairs = dict(self.engine.window.all_repairs)
        self.engine.window.all_repairs.clear()
        if agents := describe_agents(state.copies, state.ledger, state.agents):
            answers = self.engine.answers
            transaction.agents, transaction.ready = (
                replace(agents, outcomes=dict(answers.outcomes)),
                list(answers.ready),
            )
            answers.outcomes.clear()
            answers.ready.clear()
        transaction.packed_state = self._state_log.flush(self.head)
        return transaction
