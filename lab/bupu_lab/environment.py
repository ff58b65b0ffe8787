"""The engine as a Gymnasium environment. A step places one chain that needs a place. See docs/policies.md."""

from collections.abc import Generator
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.feed.dispatch import Close
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE
from bupu_controller.placement import Decision, Problem
from bupu_controller.placement.model.chains import NEVER_FITS
from bupu_controller.placement.model.resources import are_lacking
from bupu_lab.interface import Source, read_flags
from bupu_lab.summary import RunTotals
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.open import open_trace
from bupu_schemas.errors import InputError

Observation = NDArray[np.float32]
FEATURES = "allowed", "cost", "room", "is_origin", "delay"
"""An observation has a row for each step of the chain's path, and these columns, each from 0 to 1."""


class _Given:
    """A policy whose answer is known."""

    def __init__(self, decision: Decision) -> None:
        self._decision = decision

    def decide(self, problem: Problem) -> Decision:
        return self._decision


class PlacementEnv(gymnasium.Env[Observation, np.int64]):
    def __init__(self, scenario: Source = "grid", render_mode: None = None, **flags: Any) -> None:
        """`flags` are those of `simulate`. With no `seed` among them, each episode has another."""
        self._has_seed = flags.get("seed") is not None
        self._setup, self._options = read_flags(scenario, flags | {"policy": "PlacementEnv"})
        if self._setup.region.control.acknowledgements:
            raise InputError("the environment has no agents: use start_seconds in place of acknowledgements")
        self._shape = self._setup.region.topology.level[0] + 1, len(FEATURES)
        self.action_space = gymnasium.spaces.Discrete(self._shape[0])
        self.observation_space = gymnasium.spaces.Box(0, 1, self._shape, np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is None and not self._has_seed:
            seed = int(self.np_random.integers(10**9))
        setup = self._setup.overridden(seed=None if seed is None else seed % 10**9)
        self._totals, self._cost, self._episode = RunTotals(setup.region.control.period), 0.0, self._play(setup)
        self._observation = next(self._episode, None)
        return self._shown()

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """An action that the mask forbids stands for the nearest that it allows."""
        if self._observation is not None:
            allowed = np.flatnonzero(self.action_masks())
            try:
                self._observation = self._episode.send(int(allowed[abs(allowed - int(action)).argmin()]))
            except StopIteration:
                self._observation = None
        (observation, info), reward, self._cost = self._shown(), -self._cost, 0.0
        if is_over := self._observation is None:
            info["summary"] = self._totals.summary()
        return observation, reward, is_over, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        return np.ones(self._shape[0], np.bool_) if self._observation is None else self._observation[:, 0] > 0

    def _shown(self) -> tuple[Observation, dict[str, Any]]:
        observation = np.zeros(self._shape, np.float32) if self._observation is None else self._observation.copy()
        return observation, {"action_mask": self.action_masks().astype(np.int8)}

    def _play(self, setup: Setup) -> Generator[Observation, int, None]:
        engine = Engine(State(setup.region), _Given(Decision(*np.zeros((2, 0), np.int64))))
        for step in open_trace(setup, self._options):
            for close in engine.steps(step.events):
                if isinstance(close, Close):
                    self._count(engine.release_all() if close.reset else (yield from self._close(engine, close.ticked)))
        if not engine.window.empty:
            self._count((yield from self._close(engine, False)))

    def _count(self, window: ClosedWindow) -> None:
        self._totals.add(window.report)
        self._cost += window.report.cost.total + window.report.violation_cost

    def _close(self, engine: Engine, ticked: bool) -> Generator[Observation, int, ClosedWindow]:
        closing = engine.closing(ticked=ticked)
        try:
            pose = next(closing)
            while True:
                closing.send(_Given((yield from self._place(pose()))))
        except StopIteration as end:
            window: ClosedWindow = end.value
            return window

    def _place(self, problem: Problem) -> Generator[Observation, int, Decision]:
        """The chains with the fewest options come first. One that has no room anywhere is left unserved."""
        chains, most = problem.pending, problem.max_augmentation
        residual, free, capacity = (
            problem.residual(most),
            problem.residual_resources(),
            np.maximum(problem.capacity(most), 1),
        )
        steps, delays = np.full(len(chains), NOWHERE), problem.delays(chains)
        for row in np.argsort(chains.reach, kind="stable").tolist():
            path, units, target = (
                chains.path[row],
                chains.units[row],
                problem.services[chains.service[row]].target_delay_ms,
            )
            allowed = (
                (units > 0)
                & (units < NEVER_FITS)
                & (units <= residual[path])
                & ~are_lacking(chains.resources[row], free[path])
            )
            if allowed.any():
                cost = np.where(allowed, chains.cost[row], 0)
                columns = (
                    allowed,
                    cost / (cost.max() or 1),
                    (residual[path] - units) / capacity[path],
                    path == chains.origin[row],
                )
                observation = np.column_stack([*columns, np.where(allowed, delays[row], 0) / target]) * allowed[:, None]
                step = steps[row] = yield observation.clip(0, 1).astype(np.float32)
                residual[path[step]] -= units[step]
                free[path[step]] -= chains.resources[row]
        return Decision.of(chains, steps)
