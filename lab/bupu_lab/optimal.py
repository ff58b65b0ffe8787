"""The least mean cost of a whole small trace, as a mixed-integer programme for HiGHS.

A variable says that a chain ends a window on a datacenter. Each chain takes one in each window, within every capacity,
and pays for a migration where that is not the one before. As in a summary, the first window is free.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement import Decision, Problem
from bupu_lab.run_engine import closed_windows
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region
from bupu_schemas.scenario import Service

MOST_CHOICES, MOST_SECONDS = 40_000, 300
_SMALLER = "use fewer --vehicles, or an earlier --until"


class Replay:
    """The solution as a policy."""

    def __init__(self, hosts: dict[tuple[float, int], int]) -> None:
        """By a window's end and a chain's id."""
        self._hosts = hosts

    def needs_every_window(self, services: Sequence[Service]) -> bool:
        return True

    def decide(self, problem: Problem) -> Decision:
        slots = problem.present_slots()
        hosts = [self._hosts.get((problem.time, chain), NOWHERE) for chain in problem.ids(slots).tolist()]
        return Decision(slots, np.array(hosts, np.int64), optional=np.ones(len(slots), np.bool_))


class _Programme(NamedTuple):
    costs: list[float]
    is_whole: list[bool]
    entries: list[tuple[int, int, float]]
    bounds: list[tuple[float, float]]
    """Of the rows."""

    def column(self, cost: float, *, is_whole: bool = False) -> int:
        self.costs.append(cost)
        self.is_whole.append(is_whole)
        return len(self.costs) - 1

    def row(self, terms: Iterable[tuple[int, float]], least: float, most: float) -> None:
        self.entries.extend((len(self.bounds), column, value) for column, value in terms)
        self.bounds.append((least, most))


def solve(region: Region, steps: Iterable[Step]) -> Replay:
    """Where not all chains fit, it serves as many chain-windows as it can."""
    _check(region)
    state, programme = State(region), _Programme([], [], [], [])
    choices, unserved, before = dict[tuple[float, int, int], int](), list[int](), dict[int, dict[int, int]]()
    for number, window in enumerate(closed_windows(Engine(state, Replay({})), steps)):
        problem, weight = WindowProblem(state, state.fleet.unplaced), float(number > 0)
        now, loads = dict[int, dict[int, int]](), defaultdict[int, list[tuple[int, Ints]]](list)
        slots = state.fleet.present()
        for slot, chain, service in zip(
            slots.tolist(), problem.ids(slots).tolist(), state.fleet.services(slots).tolist(), strict=True
        ):
            own = now[chain] = {NOWHERE: programme.column(0)}
            unserved.append(own[NOWHERE])
            for host, units, cost in zip(*(part.tolist() for part in problem.candidates(slot)), strict=True):
                own[host] = programme.column(cost * window.report.seconds * weight, is_whole=True)
                choices[state.clock.start, chain, host] = own[host]
                loads[host].append((own[host], np.append(units, state.model.resources.amounts[service])))
            programme.row(((column, 1) for column in own.values()), 1, 1)
            if chain in before:
                _pay_for_a_move(programme, before[chain], own, region.services[service].migration_cost)
            if len(choices) > MOST_CHOICES:
                raise InputError(
                    f"this trace is too large for `optimal`, with over {MOST_CHOICES:,} choices: {_SMALLER}"
                )
        room = np.column_stack([state.ledger.stretched(region.control.max_augmentation), state.model.resources.stock])
        for host, sizes in loads.items():
            for part in np.flatnonzero(np.sum([size for _, size in sizes], axis=0) > room[host]).tolist():
                programme.row(((column, size[part]) for column, size in sizes), 0, room[host, part])
        before = now
    values = _optimum(programme, unserved)
    return Replay({(time, chain): host for (time, chain, host), column in choices.items() if values[column] > 0.5})


def _check(region: Region) -> None:
    services = region.services
    unknown = {
        "acknowledgements": region.control.acknowledgements,
        "shared services": any(service.seats for service in services),
        "priorities": len({service.priority for service in services}) > 1,
        "priced state": any(service.state_mb for service in services) and any(region.topology.link_price_per_gb or ()),
        "resources with start times": any(one.resources for one in services)
        and any(one.start_seconds for one in services),
    }
    if found := [name for name, is_used in unknown.items() if is_used]:
        raise InputError(f"`optimal` does not model {' or '.join(found)}")


def _pay_for_a_move(programme: _Programme, before: dict[int, int], now: dict[int, int], cost: float) -> None:
    """Each datacenter that it comes to has a variable of its own, which keeps the relaxation tight."""
    for host in sorted(now.keys() - {NOWHERE}):
        was = [(before[place], 1) for place in (host, NOWHERE) if place in before]
        programme.row([(programme.column(cost), 1), (now[host], -1), *was], 0, np.inf)


def _optimum(programme: _Programme, unserved: list[int]) -> Floats:
    """First as if all could be served. If not: the fewest unserved, and then the least cost with so many."""
    if not (count := len(programme.costs)):
        return np.zeros(0)
    programme.row(((column, 1) for column in unserved), 0, 0)
    rows, columns, values = zip(*programme.entries, strict=True)
    matrix, solver = (
        csr_array((np.array(values, float), (rows, columns)), (len(programme.bounds), count)),
        highspy.Highs(),
    )
    for option, value in (
        ("output_flag", False),
        ("threads", 1),
        ("mip_rel_gap", 1e-9),
        ("time_limit", float(MOST_SECONDS)),
    ):
        solver.setOptionValue(option, value)
    everything, costs = np.arange(count), np.array(programme.costs)
    costs /= costs.max() or 1  # prices by the hour are below the solver's tolerances
    solver.addVars(count, np.zeros(count), np.ones(count))
    solver.changeColsIntegrality(count, everything, np.array(programme.is_whole, np.uint8))
    solver.addRows(
        matrix.shape[0],
        *np.array(programme.bounds, float).T,
        matrix.nnz,
        matrix.indptr[:-1],
        matrix.indices,
        matrix.data,
    )

    def minimise(objective: Floats, most_unserved: float) -> bool:
        solver.changeRowBounds(matrix.shape[0] - 1, 0, most_unserved)
        solver.changeColsCost(count, everything, objective)
        solver.run()
        if (status := solver.getModelStatus()) == highspy.HighsModelStatus.kTimeLimit:
            raise InputError(f"HiGHS has not proved an optimum within {MOST_SECONDS} s: {_SMALLER}")
        return bool(status == highspy.HighsModelStatus.kOptimal)

    if not minimise(1000 * costs, 0):
        minimise(np.isin(everything, unserved).astype(float), np.inf)
        minimise(1000 * costs, round(solver.getObjectiveValue()))
    return np.array(solver.getSolution().col_value)
