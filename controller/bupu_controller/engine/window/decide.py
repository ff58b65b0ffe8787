"""Step 2 of closing a window: give the chains their targets, through the policy."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.agents import keep
from bupu_controller.engine.state import State
from bupu_controller.engine.window.check_decision import InvalidDecisionError, accept_decision
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import Ints, Records, distinct
from bupu_controller.placement.bupu import BUPU
from bupu_controller.placement.policy import STANDBY, Decision, Policy, RoutedDecision

_NONE = np.zeros(0, np.int64)


class Decided(NamedTuple):
    changed: Ints
    """The chains that may need a command."""
    pending: Ints
    """Those for which the policy was to find a place."""
    standbys: Records
    """As the policy wishes them."""
    awaited: Ints
    """The running standbys that chains wait for."""
    reshuffled: bool
    fault: str | None
    """The policy's, if BUPU had to stand in."""


def decide(state: State, policy: Policy | None, touched: Ints) -> Decided:
    """With no policy, the pending chains get no new place."""
    acknowledged, before = state.region.control.acknowledgements, state.unplaced
    protected = keep.stay_where_served(state, touched) if acknowledged else _NONE
    pending = state.fleet.unplaced(touched)
    moved, decision, fault = (
        _ask(state, policy, pending, touched) if policy is not None else (_NONE, Decision(_NONE, _NONE), None)
    )
    changed = distinct(touched, moved)
    awaited = keep.hold_back(state, changed, protected) if acknowledged else _NONE
    state.unplaced = state.fleet.unplaced(changed if acknowledged else distinct(pending, moved))
    # Those that have just found no other place may try an avoided one next.
    state.agents.repair_due = bool(state.agents.failures.avoided()) and not np.isin(state.unplaced, before).all()
    wished = decision.standbys if isinstance(decision, RoutedDecision) else None
    standbys = np.zeros(0, STANDBY) if wished is None else wished
    return Decided(changed, pending, standbys, awaited, bool(decision.reshuffled), fault)


def _ask(state: State, policy: Policy, pending: Ints, touched: Ints) -> tuple[Ints, Decision, str | None]:
    """The slots that the policy moved, its decision, and its fault."""
    try:
        decision = policy.decide(WindowProblem(state, pending, touched))
        _check_memory(state)
        return accept_decision(state, decision), decision, None
    except Exception as error:
        fault = str(error) if isinstance(error, InvalidDecisionError) else f"{type(error).__name__}: {error}"
    state.memory.clear()
    decision = BUPU.decide(WindowProblem(state, pending))
    return accept_decision(state, decision), decision, fault[:1000]


def _check_memory(state: State) -> None:
    for name, array in state.memory.items():
        if not (
            isinstance(name, str) and isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "biuf"
        ):
            raise InvalidDecisionError(f"memory[{name!r}] is not a one-dimensional numeric array")
