"""A set of chains with all that it costs to place each on each step of its path."""

from dataclasses import dataclass, fields, replace

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records, kernel, kernel_part
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.resources import are_lacking
from bupu_controller.placement.model.tree import Tree, step_of

NEVER_FITS = 1 << 30
"""A chain's units on a datacenter on which it may not start."""


@dataclass(frozen=True)
class Chains:
    """One row for each chain.

    Column k of the two-dimensional arrays is step k of the chain's path: 0 is its PoA's own datacenter. Steps below
    `reach` are delay-feasible (S_u in the paper); beyond it `units` is 0 and `cost` is infinite.
    """

    slots: Ints
    """The engine's numbers for these chains."""
    poa: Ints
    path: Ints
    units: Ints
    """The least CPU that meets the chain's target there. Where starts have failed, it is more than any room,
    and so it is where another resource is lacking.
    """
    cost: Floats
    """CPU and bandwidth cost a second."""
    reach: Ints
    top_depth: Ints
    """Links from the highest delay-feasible datacenter up to the root."""
    origin: Ints
    """The datacenter on which the chain stood when the window began, or -1."""
    migration: Floats
    """The cost of ending the window on another datacenter than `origin`."""
    rank: Ints
    """Breaks ties: the lowest comes first. The rows are in this order, except in `Problem.by_datacenter`."""
    push_rank: Ints
    """Breaks ties in push-up. It differs from `rank` only with random ties."""
    period: float
    service: Ints
    priority: Ints
    resources: Ints
    """A column for each resource beside CPU, in the order of their names: what it holds of that, in thousandths."""
    route_cost: Floats
    """For each step, what its state costs on the way from `origin`, beside `migration`. With no state, no columns."""

    def __len__(self) -> int:
        return len(self.slots)

    def take(self, rows: Ints | Bools) -> "Chains":
        arrays = {field.name: getattr(self, field.name)[rows] for field in fields(self) if field.name != "period"}
        return Chains(**arrays, period=self.period)

    def window_cost(self) -> Floats:
        """The paper's cost function (phi) for one window, for each chain and step."""
        return self.cost_over(self.period)

    def cost_over(self, seconds: float) -> Floats:
        """Of running so long on each step, with the migration to it."""
        total = np.empty_like(self.cost)
        _cost_over(total, self.cost, self.path, self.origin, self.migration, float(seconds))
        return total + self.route_cost if self.route_cost.size else total

    def within(self, free: Ints) -> "Chains":
        """The same, with no room on the steps where `free`, by datacenter, has too little of a resource."""
        if not self.resources.size:
            return self
        lacking = are_lacking(self.resources[:, None], free[self.path]) & (self.units > 0)
        return replace(self, units=np.where(lacking, np.int32(NEVER_FITS), self.units))

    def datacenters(self, steps: Ints) -> Ints:
        """The datacenter at each chain's step, or -1 where the step is -1."""
        return np.where(steps == NOWHERE, NOWHERE, self.path[np.arange(len(self)), steps])

    def steps(self, datacenters: Ints) -> Ints:
        """Each datacenter's step on its chain's path, or -1 where it is not on it."""
        return _steps(self.path, datacenters)

    def fit_somewhere(self, capacity: Ints) -> Bools:
        """Whether each chain could be served if it were alone."""
        return _fit_somewhere(self.path, self.units, self.reach, capacity)


def rows_of(among: Ints, slots: Ints) -> Ints:
    """Each slot's place among these others, or NOWHERE."""
    rows = np.full(max(among.max(initial=0), slots.max(initial=0)) + 1, NOWHERE)
    rows[among] = np.arange(len(among))
    return np.asarray(rows[slots])


def tabulate(
    tree: Tree,
    demands: Demands,
    slots: Ints,
    poa: Ints,
    demand: Ints,
    origin: Ints,
    ranks: tuple[Ints, Ints],
    period: float,
) -> Chains:
    path = tree.paths.take(poa, axis=0)
    units, cost = np.empty(path.shape, np.int32), np.empty(path.shape)
    reach = _options(
        units,
        cost,
        path,
        tree.kind[poa],
        demand,
        tree.delay,
        tree.bandwidth_price,
        tree.cpu_price,
        demands.table,
        demands.minimal_cpu,
    )
    migration, service = demands.table["migration"][demand], demands.table["service"][demand]
    route_cost: Floats = np.zeros((len(path), 0))
    if demands.state_mb.any() and tree.links.price.any():
        sources, megabytes = origin.repeat(path.shape[1]), demands.state_mb[service].repeat(path.shape[1])
        route_cost = tree.links.carry(sources, path.ravel(), megabytes)[0].reshape(path.shape)
    of_service = service, demands.priority[service], demands.resources.amounts.take(service, axis=0)
    top_depth = tree.path_length[poa] - reach
    return Chains(
        slots, poa, path, units, cost, reach, top_depth, origin, migration, *ranks, period, *of_service, route_cost
    )


@kernel
def _options(
    units: Ints,
    cost: Floats,
    path: Ints,
    kind: Ints,
    demand: Ints,
    delay: Ints,
    bandwidth_price: Floats,
    cpu_price: Floats,
    table: Records,
    minimal_cpu: Records,
) -> Ints:
    """Fills `units` and `cost`, and returns each chain's reach."""
    reach = np.zeros(len(path), np.int32)
    for chain in range(len(path)):
        coming = min(chain + LEAD, len(path) - 1)
        prefetch(table, demand[coming])
        prefetch(cpu_price, path[coming, 0])
        need = table[demand[chain]]
        minimal = need["first"]
        for step in range(path.shape[1]):
            while minimal < need["end"] and minimal_cpu[minimal]["slack"] < delay[kind[chain], step]:
                minimal += 1
            if minimal == need["end"] or path[chain, step] == NOWHERE:
                break
            units[chain, step] = minimal_cpu[minimal]["units"]
            bandwidth = need["traffic"] * bandwidth_price[kind[chain], step]
            cost[chain, step] = units[chain, step] * cpu_price[path[chain, step]] + bandwidth
            reach[chain] = step + 1
        for step in range(reach[chain], path.shape[1]):
            units[chain, step], cost[chain, step] = 0, np.inf
    return reach


@kernel
def _fit_somewhere(path: Ints, units: Ints, reach: Ints, capacity: Ints) -> Bools:
    fits = np.zeros(len(path), np.bool_)
    for chain in range(len(path)):
        for step in range(reach[chain]):
            if units[chain, step] <= capacity[path[chain, step]]:
                fits[chain] = True
                break
    return fits


@kernel
def _cost_over(total: Floats, cost: Floats, path: Ints, origin: Ints, migration: Floats, seconds: float) -> None:
    for chain in range(len(path)):
        for step in range(path.shape[1]):
            total[chain, step] = cost_at(path[chain, step], cost[chain, step], origin[chain], migration[chain], seconds)


@kernel_part
def cost_at(datacenter: int, cost: float, origin: int, migration: float, seconds: float) -> float:
    """Of running so long there, with the migration to it."""
    return cost * seconds + (migration if origin != NOWHERE and datacenter != origin else 0.0)


@kernel
def _steps(path: Ints, datacenters: Ints) -> Ints:
    steps = np.empty(len(path), np.int32)
    for chain in range(len(path)):
        steps[chain] = step_of(path, chain, datacenters[chain])
    return steps
