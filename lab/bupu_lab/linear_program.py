"""One window's placement as a linear programme, solved by HiGHS. Identical chains share their variables."""

import highspy
import numpy as np

from bupu_controller.native.arrays import Floats, Ints
from bupu_controller.placement.model.chains import NEVER_FITS, Chains

_NOISE = 1e-7


class _Groups:
    """A variable for each group of identical chains and each of their delay-feasible steps."""

    def __init__(self, chains: Chains, cost: Floats) -> None:
        traits = np.column_stack([chains.poa, chains.units, chains.resources, cost.round(7)]) + 0.0
        keys = np.ascontiguousarray(traits).view(f"V{traits.shape[1] * 8}").ravel()
        _, self.sample, self.of_chain, self.size = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        self.group, self.step = np.nonzero(chains.units[self.sample] % NEVER_FITS)
        chain = self.sample[self.group]
        self.datacenter, self.units = chains.path[chain, self.step], chains.units[chain, self.step]
        self.cost, self.resources = cost[chain, self.step], chains.resources[chain]

    def programme(self, cost: Floats, capacity: Ints, stock: Ints) -> highspy.Highs:
        """Rows: each group is placed whole, then each datacenter holds at most its CPU, and then each resource."""
        solver, groups, count = highspy.Highs(), len(self.size), len(self.group)
        limits, entries = np.r_[capacity, stock.T.ravel()], 2 + stock.shape[1]
        for option, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
            solver.setOptionValue(option, value)
        lower, upper = np.r_[self.size, np.full(len(limits), -np.inf)], np.r_[self.size, limits].astype(np.float64)
        solver.addRows(len(lower), lower, upper, 0, [], [], [])
        rows = np.column_stack([self.group, groups + self.datacenter[:, None] + len(capacity) * np.arange(entries - 1)])
        values = np.column_stack([np.ones(count), self.units, self.resources]).ravel()
        bounds, starts = (np.zeros(count), np.full(count, np.inf)), np.arange(count) * entries
        solver.addCols(count, cost, *bounds, entries * count, starts, rows.ravel(), values)
        return solver


def _solve(solver: highspy.Highs) -> Floats | None:
    """None if the programme is infeasible."""
    solver.run()
    status = solver.getModelStatus()
    if status in (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible):
        return None
    if status != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS ended with {solver.modelStatusToString(status)}")
    return np.array(solver.getSolution().col_value)


def cheapest_fractions(chains: Chains, cost: Floats, capacity: Ints, stock: Ints) -> Floats:
    """Each chain's share on each step. Under overload the most that fits is served, and the rest has no share."""
    if not len(chains):
        return np.zeros(chains.units.shape)
    groups = _Groups(chains, cost)
    solver = groups.programme(groups.cost, capacity, stock)
    solution = _solve(solver) if (chains.units % NEVER_FITS).any(axis=1).all() else None
    if solution is None:
        count, rows = len(groups.size), np.arange(len(groups.size))
        penalty = np.full(count, 1000 * (1 + groups.cost.max(initial=0)))
        solver.addCols(count, penalty, np.zeros(count), np.full(count, np.inf), count, rows, rows, np.ones(count))
        solution = _solve(solver)
        assert solution is not None
    amounts = np.zeros((len(groups.size), cost.shape[1]))
    amounts[groups.group, groups.step] = solution[: len(groups.group)]
    return _deal_out(amounts, groups)


def _deal_out(amounts: Floats, groups: _Groups) -> Floats:
    """Fill a group's chains one after another. Equal slices would make all of them pay to migrate next window."""
    order = np.argsort(groups.of_chain, kind="stable")
    place = np.empty(len(order))
    place[order] = np.arange(len(order)) - (groups.size.cumsum() - groups.size)[groups.of_chain[order]]
    filled = np.clip(amounts.cumsum(axis=1)[groups.of_chain] - place[:, None], 0, 1)
    shares: Floats = np.diff(filled, axis=1, prepend=0)
    shares[shares < _NOISE] = 0
    return shares


def least_scale(chains: Chains, fixed: Ints, scaled: Ints, stock: Ints) -> float | None:
    """The least x for which capacities `fixed + x * scaled` hold all chains as fractions, if any does."""
    groups = _Groups(chains, np.zeros(chains.units.shape))
    solver = groups.programme(np.zeros(len(groups.group)), fixed, stock)
    growing = np.flatnonzero(scaled)
    solver.addCol(1, 0, np.inf, len(growing), len(groups.size) + growing, -scaled[growing].astype(np.float64))
    solution = _solve(solver)
    return None if solution is None else float(solution[-1])
