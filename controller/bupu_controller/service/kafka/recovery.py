"""Decide how a region begins: new, from its stored state, or by starting over."""

from typing import NamedTuple

from bupu_controller.engine.snapshot.restore import MismatchError, StoredState, check, restore
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.engine.state import State
from bupu_controller.service.kafka.state_log import Cursor, Head, StateLog
from bupu_controller.service.kafka.transaction import Transaction
from bupu_controller.service.pipeline import Pipeline
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region


class Input(NamedTuple):
    """The region's partition of the events topic, as it is now."""

    partition: int
    first: int
    end: int


def recover(
    region: Region, state_log: StateLog, source: Input, *, start_over: bool
) -> tuple[Pipeline, Transaction | None]:
    """The pipeline, and what must be committed before it is used. The state log has read the state topic."""
    loaded = state_log.load()
    if loaded is None:
        return Pipeline(State(region), state_log, Cursor(source.partition, source.first)), None
    head, stored = loaded
    scenario = describe_scenario(region, stored.scenario if stored else None)
    try:
        _check_input(head.cursor, source)
        if stored is not None:
            check(stored, scenario)
    except MismatchError as mismatch:
        if not start_over:
            way_out = "To release its chains and begin anew, add --start-over"
            raise InputError(f"{mismatch}. {way_out}") from None
        return _start_over(region, state_log, head, stored, source)
    state = State(region) if stored is None else restore(stored, region)
    pipeline = Pipeline(state, state_log, head.cursor, head.last_dead_letter, scenario)
    if stored is not None and stored.scenario != scenario:
        state_log.snapshot_due = True
        pipeline.engine.window.check_all_chains = state.clock.running
    return pipeline, None


def _check_input(cursor: Cursor, source: Input) -> None:
    if cursor.partition != source.partition:
        raise MismatchError(
            f"its events were in partition {cursor.partition} and are now in {source.partition}: "
            "the number of partitions of bupu.events has changed"
        )
    if cursor.offset < source.first:
        raise MismatchError(
            f"retention has removed the events at offsets {cursor.offset} to {source.first - 1} before they were read"
        )
    if cursor.offset > source.end:
        raise MismatchError(f"it had read up to offset {cursor.offset}, but bupu.events now ends at {source.end}")


def _start_over(
    region: Region, state_log: StateLog, head: Head, stored: StoredState | None, source: Input
) -> tuple[Pipeline, Transaction]:
    """One transaction releases the old chains and stores the new, empty state. `seq` and chain ids run on."""
    same_log = head.cursor.partition == source.partition and source.first <= head.cursor.offset <= source.end
    cursor = Cursor(source.partition, *((head.cursor.offset, head.cursor.index) if same_log else (source.first, 0)))
    state, windows = State(region), []
    if stored is not None:
        old = restore(stored, stored.placeholder_region(region))
        if old.clock.running:
            windows = Pipeline(old, StateLog(region.name), cursor).close_window(reset=True).windows
        state.seq, state.last_id, state.id_at_reset = old.seq, old.last_id, old.last_id
        state.restore_operator_changes(stored.last.drained, stored.last.capacities)
    state_log.snapshot_due = True
    pipeline = Pipeline(state, state_log, cursor, head.last_dead_letter if same_log else (-1, -1))
    transaction = pipeline.checkpoint()
    transaction.windows = windows
    return pipeline, transaction
