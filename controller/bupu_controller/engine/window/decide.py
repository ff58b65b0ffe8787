"""Step 2 of closing a window: give the chains their targets, through the policy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bupu_controller.engine.window.check_decision import InvalidDecisionError
from bupu_controller.native.arrays import Ints, Records
from bupu_controller.placement.bupu import BUPU
from bupu_controller.placement.policy import STANDBY, Decision, Policy, Problem


class Decided(NamedTuple):
    """By default, the pending chains get no new place."""

    moved: Ints = np.zeros(0, np.int64)
    standbys: Records = np.zeros(0, STANDBY)
    """As the policy wishes them."""
    reshuffled: bool = False
    fault: str | None = None
    error: Exception | None = None
    """The policy's, if BUPU had to stand in. The second is what its own code has raised."""
    staying: Ints = np.zeros(0, np.int64)


def decide(policy: Policy, pose: Callable[[], Problem], accept: Callable[[Decision], Ints]) -> Decided:
    """`accept` sets the targets and returns the chains that moved, or raises."""
    problem, fault, raised = pose(), None, None
    try:
        decision = policy.decide(problem)
        _check_memory(problem)
        moved = accept(decision)
    except Exception as error:
        fault = (str(error) if isinstance(error, InvalidDecisionError) else f"{type(error).__name__}: {error}")[:1000]
        raised = None if isinstance(error, InvalidDecisionError) else error
        (problem := pose()).memory.clear()
        moved = accept(decision := BUPU.decide(problem))
    wished = np.zeros(0, STANDBY) if decision.standbys is None else decision.standbys
    staying = np.asarray(() if decision.staying is None else decision.staying, np.int64)
    return Decided(moved, wished, bool(decision.reshuffled), fault, raised, staying)


def _check_memory(problem: Problem) -> None:
    for name, array in problem.memory.items():
        if not (
            isinstance(name, str) and isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "biuf"
        ):
            raise InvalidDecisionError(f"memory[{name!r}] is not a one-dimensional numeric array")
