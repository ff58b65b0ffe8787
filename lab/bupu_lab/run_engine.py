"""Drive the controller's engine with a trace."""

from collections.abc import Callable, Iterable, Iterator

from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.feed.dispatch import Refusal, Source
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.events import BadEvent
from bupu_schemas.region import Region

_EVENTS_PER_BATCH = 2000
OnRefusal = Callable[[BadEvent], None]


def closed_windows(
    engine: Engine, steps: Iterable[Step], refused: OnRefusal = lambda _: None
) -> Iterator[ClosedWindow]:
    """Events are refused as they are live. A controller works around a policy's fault, but here it stops the run."""
    for outcome in _outcomes(engine, steps):
        if isinstance(outcome, Refusal):
            refused(outcome.event)
        elif fault := outcome.report.policy_fault:
            policy = engine.state.region.control.policy
            raise InputError(f"policy {policy!r} failed in window {outcome.report.window}: {fault}")
        else:
            yield outcome


def policy_windows(region: Region, steps: Iterable[Step]) -> Iterator[ClosedWindow]:
    """Under the region's own policy."""
    return closed_windows(Engine(State(region), make_policy(region.control)), steps)


def _outcomes(engine: Engine, steps: Iterable[Step]) -> Iterator[ClosedWindow | Refusal]:
    for group in _in_groups(steps):
        batch, first = EventBatch(engine.state, [event for step in group for event in step.events]), 0
        if all(step.sent is None for step in group):
            yield from engine.feed_part(batch, 0, len(batch), Source())
            continue
        for step in group:
            yield from engine.feed_part(batch, first, first := first + len(step.events), Source(step.sent))
            if step.timeout and step.timeout.period == engine.state.region.control.period:
                yield from engine.time_out(step.timeout.until)
    if engine.is_waiting:
        yield from engine.time_out()


def _in_groups(steps: Iterable[Step]) -> Iterator[list[Step]]:
    """Small steps share a batch, whose fixed cost would otherwise be paid for every event."""
    group, size = [], 0
    for step in steps:
        group.append(step)
        if (size := size + len(step.events)) >= _EVENTS_PER_BATCH:
            yield group
            group, size = [], 0
    yield group
