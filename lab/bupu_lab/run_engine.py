"""Drive the controller's engine with a trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from math import inf

from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.feed.dispatch import Envelope, Refusal
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_lab.agent_script import AgentScript
from bupu_lab.simulated_agents import SimulatedAgents
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError, PolicyError
from bupu_schemas.events import AgentEvent, BadEvent, Event
from bupu_schemas.region import Region

_EVENTS_PER_BATCH = 2000
_MOST_QUIET_WINDOWS = 100_000
"""Agents skip a longer gap in a trace."""
OnRefusal = Callable[[BadEvent], None]


def closed_windows(
    engine: Engine, steps: Iterable[Step], refused: OnRefusal = lambda _: None, script: AgentScript | None = None
) -> Iterator[ClosedWindow]:
    """Events are refused as they are live. A controller works around a policy's fault, but here it stops the run.

    With acknowledgements the agents are simulated, unless the steps are a recording and there is no script.
    """
    steps = chain(first := list(islice(rest := iter(steps), 1)), rest)
    is_recording = any(step.sent is not None for step in first)
    if engine.state.region.control.acknowledgements and (script or not is_recording):
        outcomes = with_agents(engine, steps, SimulatedAgents(engine.state.region, script or AgentScript()))
    else:
        outcomes = _outcomes(engine, steps)
    for outcome in outcomes:
        if isinstance(outcome, Refusal):
            refused(outcome.event)
        elif fault := outcome.report.policy_fault:
            policy = engine.state.region.control.policy
            what = f"policy {policy!r} failed in window {outcome.report.window}"
            raise (
                PolicyError.of(what, outcome.error) if outcome.error else InputError(f"{what}: {fault}")
            ) from outcome.error
        else:
            yield outcome


def policy_windows(region: Region, steps: Iterable[Step]) -> Iterator[ClosedWindow]:
    """Under the region's own policy, and never with a recording's answers."""
    return closed_windows(Engine(State(region), make_policy(region.control)), steps, script=AgentScript())


def _outcomes(engine: Engine, steps: Iterable[Step]) -> Iterator[ClosedWindow | Refusal]:
    for group in _in_groups(steps):
        batch, first = EventBatch.of(engine.state.model, [event for step in group for event in step.events]), 0
        if all(step.sent is None for step in group):
            yield from engine.feed_part(batch, 0, len(batch), _from(Envelope()))
            continue
        for step in group:
            yield from engine.feed_part(
                batch, first, first := first + len(step.events), _from(Envelope(step.sent, paced=step.paced))
            )
            if step.timeout and step.timeout.period == engine.state.region.control.period:
                yield from engine.time_out(step.timeout.until)
    if engine.is_waiting:
        yield from engine.time_out()


def _from(source: Envelope) -> Callable[[int], Envelope]:
    return lambda _: source


def with_agents(engine: Engine, steps: Iterable[Step], agents: SimulatedAgents) -> Iterator[ClosedWindow | Refusal]:
    """As in a replay, a tick closes each window on time."""
    clock, last = engine.state.clock, inf

    def feed(events: Sequence[Event | BadEvent], time: float) -> Iterator[ClosedWindow | Refusal]:
        for outcome in engine.feed(events, sent=time, paced=True):
            if isinstance(outcome, ClosedWindow):
                agents.read(outcome.commands, time)
            yield outcome

    for step in steps:
        if not 0 <= step.time - last < _MOST_QUIET_WINDOWS * clock.period:
            agents.restart_at(last := step.time)
        while True:
            end = clock.end if clock.running and last < clock.end else inf
            for time, answers in agents.until(min(end, step.time)):
                yield from feed(answers, time)
            if end > step.time:
                break
            yield from feed([step.tick_before(end)], last := end)
        events = step.events
        if any(issubclass(kind, AgentEvent) for kind in set(map(type, events))):
            events = [event for event in events if not isinstance(event, AgentEvent)]
        yield from feed(events, last := step.time)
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
