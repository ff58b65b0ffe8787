"""Try a policy on random scenarios, as the engine would."""

import random
from copy import deepcopy
from typing import Any

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.engine.state import State
from bupu_controller.placement.policy import Policy
from bupu_controller.placement.registry import make_policy
from bupu_lab.interface import name_of
from bupu_lab.run_engine import closed_windows
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas import Command, Drain, InputError, Tick
from bupu_schemas.region import Region

_SECONDS = 12


def check_policy(policy: str | Policy, cases: int = 30, **policy_options: Any) -> None:
    """Raises InputError, which names the case, if an answer is refused or the policy raises. So it does if a restart
    changes the commands, as when the policy keeps state outside `problem.memory`.
    """
    for seed in range(cases):
        flags = _flags(seed)
        setup = load_scenario("grid", policy=name_of(policy), policy_options=policy_options, **flags)
        region, steps = setup.region, list(open_trace(setup, TraceOptions(until=_SECONDS, forecast="perfect")))
        drained = random.Random(seed).choice(region.topology.names)
        steps = [
            step._replace(events=[*step.events, *[Drain(drained)] * (step.time == 3 and seed % 2)]) for step in steps
        ]
        try:
            if _commands(policy, region, steps, restarts=False) != _commands(policy, region, steps, restarts=True):
                raise InputError(
                    "a restart changes its commands: keep its state in problem.memory, and seed any chance"
                )
        except InputError as error:
            error.add_note(f"In case {seed}: grid with {flags}" + f", and {drained} drained at 3 s" * (seed % 2))
            raise


def _flags(seed: int) -> dict[str, Any]:
    draw = random.Random(seed)
    return {
        "seed": seed,
        "vehicles": draw.choice([1, 10, 60]),
        "leaf_cpu": draw.choice([8, 20, 60, 200]),
        "rt_share": draw.choice([0, 0.3, 1]),
        "routing": draw.choice(["path", "any"]),
        "start_seconds": draw.choice([0, 2]),
        "violation_cost": draw.choice([0, 5000]),
        "max_augmentation": draw.choice([1, 1, 1.5]),
        "surge_rate": draw.choice([0, 0.1]),
    }


def _commands(policy: str | Policy, region: Region, steps: list[Step], *, restarts: bool) -> list[Command]:
    def engine_of(state: State) -> Engine:
        return Engine(state, make_policy(region.control) if isinstance(policy, str) else deepcopy(policy))

    engine, commands = engine_of(State(region)), []
    before = [*(step for step in steps if step.time < _SECONDS // 2), Step(_SECONDS // 2, [Tick(_SECONDS // 2)], 0)]
    for part in (before, [step for step in steps if step.time >= _SECONDS // 2]):
        commands += [command for window in closed_windows(engine, part) for command in window.commands]
        if restarts:
            stored = StoredState(SnapshotWriter(engine.state, describe_scenario(region)).snapshot())
            engine = engine_of(restore(stored, region))
    return commands
