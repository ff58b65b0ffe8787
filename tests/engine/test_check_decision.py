"""An invalid placement never becomes a command."""

import numpy as np
import pytest

from bupu_controller.placement import Decision
from bupu_lab.run_engine import closed_windows
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, InputError, Tick
from tests.support.regions import engine_for, town, transcript, windows_of

EVENTS = [*(Arrive(0, name, "a", "near") for name in "xyz"), Tick(1)]
ROOT, WEST, EAST, A = range(4)


class Answering:
    def __init__(self, answer):
        self.decide = answer


def everyone_on(datacenter):
    return lambda problem: Decision(problem.pending.slots, np.full(3, datacenter))


def cheating(problem):
    problem.pending.units[:] = 1
    problem.residual(1)[:] = 1000
    return everyone_on(A)(problem)


def forgetful(problem):
    problem.memory["notes"] = {"not": "an array"}
    return everyone_on(WEST)(problem)


@pytest.mark.parametrize(
    ("answer", "fault"),
    [
        (everyone_on(EAST), "east is off the path"),
        (everyone_on(ROOT), "too far for its target"),
        (everyone_on(A), "a would hold 51 units of 40"),
        (cheating, "a would hold 51 units of 40"),
        (everyone_on(99), "a datacenter that does not exist"),
        (everyone_on(1.5), "integer arrays"),
        (lambda _: Decision(np.array([0, 0]), np.array([WEST, A])), "a chain twice"),
        (lambda _: Decision(np.array([40]), np.array([WEST])), "a chain that does not exist"),
        (lambda _: None, "not a Decision"),
        (lambda _: 1 / 0, "ZeroDivisionError"),
        (forgetful, "memory['notes']"),
    ],
)
def test_live_bupu_stands_in_and_offline_the_run_stops(answer, fault):
    region = town(max_augmentation=1)
    windows = windows_of(engine_for(region, Answering(answer)), EVENTS)
    assert fault in windows[0].report.policy_fault
    assert transcript(windows) == transcript(windows_of(engine_for(region), EVENTS))
    with pytest.raises(InputError, match="failed in window 0"):
        list(closed_windows(engine_for(region, Answering(answer)), [Step(0, EVENTS, 1)]))


def test_a_valid_answer_is_taken_as_it_is():
    answer = Answering(lambda _: Decision(np.array([0, 1]), np.array([A, WEST])))
    (window,) = windows_of(engine_for(town(), answer), EVENTS)
    assert transcript([window]) == ["0 deploy x a 17 arrival", "0 deploy y west 19 arrival"]
    assert (window.report.unserved_vehicles, window.report.policy_fault) == (["z"], None)
