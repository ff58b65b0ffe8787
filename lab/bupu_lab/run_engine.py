"""Drive the controller's engine with a trace."""

from collections.abc import Iterable, Iterator

from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.state import State
from bupu_controller.engine.window.open import Refusal
from bupu_controller.placement.registry import make_policy
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region


def closed_windows(engine: Engine, steps: Iterable[Step]) -> Iterator[ClosedWindow]:
    """A live controller works around a bad event or a policy's fault. Here they would spoil the figures."""
    for step in steps:
        for outcome in engine.feed(step.events):
            if isinstance(outcome, Refusal):
                raise InputError(f"the event at {step.time:.15g} s is refused: {outcome.event.reason}")
            if fault := outcome.report.policy_fault:
                policy = engine.state.region.control.policy
                raise InputError(f"policy {policy!r} failed in window {outcome.report.window}: {fault}")
            yield outcome


def policy_windows(region: Region, steps: Iterable[Step]) -> Iterator[ClosedWindow]:
    """Under the region's own policy."""
    return closed_windows(Engine(State(region), make_policy(region.control)), steps)
