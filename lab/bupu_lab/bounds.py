"""What policies are measured against: LBound, the floor, and the least capacity that any placement needs."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, with_room
from bupu_controller.placement import Chains, Decision, Problem, bottom_up
from bupu_controller.placement.within_resources import place_within
from bupu_lab.linear_program import cheapest_fractions, least_scale
from bupu_lab.run_engine import OnRefusal, closed_windows
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Cost, WindowReport
from bupu_schemas.region import Region

_NOISE = 1e-6


class _PlaceNobody:
    def decide(self, problem: Problem) -> Decision:
        return Decision(np.zeros(0, np.int64), np.zeros(0, np.int64))


def _fleets(
    state: State, steps: Iterable[Step], refused: OnRefusal = lambda _: None
) -> Iterator[tuple[WindowReport, Chains]]:
    """The chains at the end of each window, as the controller's engine sees them."""
    if state.model.shared:
        raise InputError(f"lbound and the floor know no shared service, such as {min(state.model.shared)!r}")
    for window in closed_windows(Engine(state, _PlaceNobody()), steps, refused):
        yield window.report, WindowProblem(state, state.fleet.unplaced).chains(state.fleet.present())


class _Carried:
    """A number for each chain and datacenter, carried from one window's paths over to the next's."""

    def __init__(self, state: State) -> None:
        self._state, steps = state, state.tree.levels
        self._rows = np.zeros(0, [("id", "i8"), ("path", "i4", (steps,)), ("value", "f8", (steps,))])

    def recall(self, chains: Chains) -> tuple[Floats, Bools]:
        """The numbers for the chains' present steps, and which chains had any."""
        self._rows = with_room(self._rows, len(self._state.fleet.rows))
        rows = self._rows[chains.slots]
        known = (rows["id"] == self._state.fleet.rows["id"][chains.slots]) & rows["value"].any(axis=1)
        same = chains.path[:, :, None] == rows["path"][:, None, :]
        return (same * rows["value"][:, None, :]).sum(axis=2) * known[:, None], known

    def keep(self, chains: Chains, values: Floats | Bools) -> None:
        rows, slots = self._rows, chains.slots
        rows["id"][slots], rows["path"][slots], rows["value"][slots] = (
            self._state.fleet.rows["id"][slots],
            chains.path,
            values,
        )


def _priced(state: State, report: WindowReport, chains: Chains, shares: Floats, migrations: Floats) -> WindowReport:
    """The report with these fractions in place of the engine's empty placement. `migrations` is by chain."""
    running = float((shares * np.where(chains.units > 0, chains.cost, 0)).sum()) * report.seconds
    cpu = float((shares * chains.units * state.tree.cpu_price[chains.path]).sum()) * report.seconds
    unserved = math.ceil(len(chains) - shares.sum() - 100 * _NOISE)
    capacity, stock = state.ledger.capacity, state.model.resources.stock
    needed = least_scale(chains, np.zeros_like(capacity), capacity, stock) if unserved else 1
    return replace(
        report,
        cost=Cost(cpu, running - cpu, float(migrations @ chains.migration)),
        migrations=float(migrations.sum()),
        unserved=unserved,
        needed_augmentation=None if needed is None else math.ceil(1000 * (needed - _NOISE)) / 1000,
        unserved_vehicles=[],
        shortages=[],
        services={name: replace(one, vehicle_seconds=0, delays=[]) for name, one in report.services.items()},
        violation_cost=0,
        violations=0,
        violation_seconds=0,
    )


def lbound_windows(
    region: Region, steps: Iterable[Step], refused: OnRefusal = lambda _: None
) -> Iterator[WindowReport]:
    """Each window's LP, given the last one's fractions. This is the paper's figure, and no bound on a run."""
    state = State(region)
    fractions = _Carried(state)
    for report, chains in _fleets(state, steps, refused):
        there, running = fractions.recall(chains)
        moving = np.clip(1 - there, 0, 1) * running[:, None]
        cost = chains.cost * report.seconds + moving * chains.migration[:, None]
        shares = cheapest_fractions(chains, cost, state.ledger.capacity, state.model.resources.stock)
        fractions.keep(chains, shares)
        yield _priced(state, report, chains, shares, (shares * moving).sum(axis=1))


def floor_windows(region: Region, steps: Iterable[Step]) -> Iterator[WindowReport]:
    """What nothing can beat: each window's LP without migration cost, plus the migrations that no placement avoids.

    A chain must migrate when no datacenter has been delay-feasible for it ever since it last had to.
    """
    state = State(region)
    still_feasible = _Carried(state)
    for report, chains in _fleets(state, steps):
        before, running = still_feasible.recall(chains)
        feasible = chains.units > 0
        still = (before > 0) & feasible
        stays = still.any(axis=1)
        still_feasible.keep(chains, np.where(np.expand_dims(stays, 1), still, feasible))
        forced = running & ~stays & feasible.any(axis=1)
        shares = cheapest_fractions(chains, chains.cost, state.ledger.capacity, state.model.resources.stock)
        yield _priced(state, report, chains, shares, forced.astype(np.float64))


def least_fractional_leaf_cpu(at_one: Region, at_two: Region, steps: Iterable[Step]) -> int | None:
    """The regions are the scenario at leaf CPU 1 and 2. The answer is exact, since the LP is monotone in capacity."""
    state, least = State(at_one), 1
    growth: Ints = np.subtract(at_two.topology.capacity, at_one.topology.capacity)
    for _, chains in _fleets(state, steps):
        scaled = growth.copy()
        scaled[[*state.ledger.drained, *state.ledger.capacity_changes]] = 0
        fixed, stock = state.ledger.capacity - scaled, state.model.resources.stock
        # A whole placement is a fractional one too, and far quicker to find.
        if (place_within(bottom_up, chains, fixed + least * scaled, stock.copy()) == NOWHERE).any():
            if (needed := least_scale(chains, fixed, scaled, stock)) is None:
                return None
            least = max(least, math.ceil(needed - _NOISE))
    return least
