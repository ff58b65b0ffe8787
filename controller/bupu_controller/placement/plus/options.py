"""Each chain's options: the datacenters that it could take, and what each is expected to cost it over the horizon."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel_part, lean_kernel
from bupu_controller.placement.model.chains import NEVER_FITS, Chains, rows_of
from bupu_controller.placement.model.routes import fork_step, route_price
from bupu_controller.placement.model.subtrees import Sizing
from bupu_controller.placement.model.transfers import transfer
from bupu_controller.placement.plus.mobility import MARGIN, expected_departures
from bupu_controller.placement.plus.size_penalty import add_size_penalty
from bupu_controller.placement.policy import MOST_STANDBYS, Problem

_CHAIN = np.dtype(
    [
        ("move_cost", "f8"),  # of ending the window on another datacenter than `origin`
        ("start_cost", "f8"),  # of the violation while a new copy starts, if the chain is critical
        ("departure_cost", "f8"),  # of its vehicle's leaving the area that its host can serve
        ("overlap", "f8"),  # the share of the horizon for which a move holds two places
        ("state_mb", "f8"),
        ("violation_cost", "f8"),  # a second
        ("poa", "i4"),
        ("origin", "i4"),
        ("standing", "i4"),
        ("reach", "i4"),
    ],
    align=True,
)
_VIOLATION_SHARE = 0.3
"""Of a departure's violation. Standbys save the rest, at a cost."""


class Outlook(NamedTuple):
    """What it takes to value any datacenter for some chains."""

    chains: Records
    departures: Floats
    """To expect within the horizon, from the subtree of each step."""
    horizon: float
    sizing: Sizing
    standbys: Ints
    """See `standby_table`."""

    @classmethod
    def of(cls, problem: Problem, chains: Chains, horizon: float) -> "Outlook":
        sizing, rows = problem.sizing(chains.slots), np.zeros(len(chains), _CHAIN)
        rows["poa"], rows["origin"], rows["reach"] = chains.poa, chains.origin, chains.reach
        rows["standing"], rows["departure_cost"] = problem.standing(chains.slots), chains.migration
        rows["move_cost"] = chains.migration
        costs, starts = np.array([(s.violation_cost, s.start_seconds) for s in problem.services], float).T
        rows["overlap"] = starts[sizing.needs["service"]] / horizon
        if any(megabytes := [service.state_mb for service in problem.services]):
            rows["state_mb"], rows["violation_cost"] = np.take(megabytes, chains.service), costs[chains.service]
        if costs.any():
            cost, start = costs[sizing.needs["service"]], starts[sizing.needs["service"]]
            rows["start_cost"] = cost * start * (rows["standing"] == NOWHERE)
            rows["departure_cost"] += _VIOLATION_SHARE * cost * (start + chains.period)
        standbys = standby_table(chains.slots, problem.standbys)
        return cls(rows, expected_departures(problem, chains, horizon), float(horizon), sizing, standbys)


def standby_table(slots: Ints, standbys: Records) -> Ints:
    """A row for each of these chains: its standbys' datacenters, and then their units."""
    table = np.full((len(slots), 2, MOST_STANDBYS if len(standbys) else 0), NOWHERE, np.int32)
    if len(standbys):
        owners, places = rows_of(slots, standbys["slot"]), np.arange(len(standbys))
        places -= standbys["slot"].searchsorted(standbys["slot"])
        for part, name in enumerate(("datacenter", "units")):
            table[owners[owners != NOWHERE], part, places[owners != NOWHERE]] = standbys[name][owners != NOWHERE]
    return table


@kernel_part
def standby_units(standbys: Ints, chain: int, datacenter: int) -> int:
    """Of the chain's standby there, or 0."""
    for place in range(standbys.shape[2]):
        if standbys[chain, 0, place] == datacenter:
            return int(standbys[chain, 1, place])
    return 0


class Options(NamedTuple):
    """A row for each chain. Its first options are the steps of its path that meet its target.

    With detours, two more follow: where it stands if that is off its path, and the last, for `routed.detours` to fill.
    """

    datacenter: Ints
    units: Ints
    value: Floats
    """What the option is expected to cost over the horizon, with the migration to it."""
    number: Ints
    """How many options each chain has."""
    home: Ints
    """The option on which it runs and could stay, or NOWHERE."""

    @classmethod
    def of(cls, problem: Problem, chains: Chains, outlook: Outlook) -> "Options":
        datacenter, units, number = chains.path, chains.units, chains.reach
        if problem.routes.detours:
            datacenter, units = (np.pad(table, ((0, 0), (0, 2))) for table in (datacenter, units))
            number = number + np.int32(2)
        options = cls(datacenter, units, np.empty(units.shape), number, np.empty(len(chains), np.int32))
        _fill(options, outlook, chains.cost)
        if not problem.routes.detours:
            residual = problem.residual(problem.augmentation)
            add_size_penalty(options.value, chains, options.home, residual, outlook.horizon)
        return options


@lean_kernel
def _fill(options: Options, outlook: Outlook, cost: Floats) -> None:
    for chain in range(len(cost)):
        row, home = outlook.chains[chain], NOWHERE
        reach, standing = row["reach"], row["standing"]
        for step in range(reach):
            datacenter = options.datacenter[chain, step]
            options.value[chain, step] = _value(outlook, chain, datacenter, step, cost[chain, step])
            home = step if datacenter == standing else home
        for unused in range(reach, options.value.shape[1]):
            options.value[chain, unused] = np.inf
            if unused < options.number[chain]:
                options.datacenter[chain, unused], options.units[chain, unused] = 0, NEVER_FITS
        if home == NOWHERE and standing != NOWHERE:
            home, units = reach, outlook.sizing.units[chain]
            options.datacenter[chain, home], options.units[chain, home] = standing, units
            options.value[chain, home] = value_on(outlook, chain, standing, units)
        if home != NOWHERE:
            # A move must promise several times what it costs: the migration, and running twice for a while.
            overlap = row["overlap"] * options.value[chain, home]
            options.value[chain, home] -= (MARGIN - 1) * row["move_cost"] + MARGIN * overlap
        options.home[chain] = home


@kernel_part
def value_on(outlook: Outlook, chain: int, datacenter: int, units: int) -> float:
    """Of any datacenter, on its path or not."""
    sizing, poa = outlook.sizing, outlook.chains[chain]["poa"]
    running = units * sizing.cpu_price[datacenter]
    running += sizing.needs[chain]["traffic"] * route_price(sizing.routes, poa, datacenter)
    return _value(outlook, chain, datacenter, fork_step(sizing.routes, poa, datacenter), running)


@kernel_part
def _value(outlook: Outlook, chain: int, datacenter: int, fork: int, running: float) -> float:
    """The running cost over the horizon, the move there, and the moves to expect from there."""
    sizing, row, routes = outlook.sizing, outlook.chains[chain], outlook.sizing.routes
    if routes.detours:
        # It must move only when its vehicle leaves the largest subtree from all of which it could be served there.
        # Each smaller one that the vehicle leaves makes the route longer, by a link up and a link down.
        need, poa = sizing.needs[chain], row["poa"]
        slack = sizing.minimal_cpu[need["end"] - 1]["slack"] - routes.delay_to_root[datacenter]
        while fork + 1 < routes.path_length[poa]:
            below, above = routes.paths[poa, fork], routes.paths[poa, fork + 1]
            if sizing.subtrees.farthest[above] - routes.delay_to_root[above] > slack:
                break
            link = routes.price_to_root[below] - routes.price_to_root[above]
            running += 2 * link * need["traffic"] * min(1.0, outlook.departures[chain, fork])
            fork += 1
    total = running * outlook.horizon + row["departure_cost"] * outlook.departures[chain, fork]
    if row["origin"] != NOWHERE and row["origin"] != datacenter:
        total += row["move_cost"] + row["start_cost"] * (standby_units(outlook.standbys, chain, datacenter) == 0)
    return float(total + _carrying(outlook, chain, datacenter, fork) if row["state_mb"] else total)


@kernel_part
def _carrying(outlook: Outlook, chain: int, datacenter: int, fork: int) -> float:
    """What its state costs on the way there, and on the way out: up past the fork, and as far down again."""
    row, links = outlook.chains[chain], outlook.sizing.links
    price, seconds = transfer(links, row["origin"], datacenter)
    if row["standing"] != NOWHERE:
        total = MARGIN * price
    else:
        total = price + seconds * row["violation_cost"] * (standby_units(outlook.standbys, chain, datacenter) == 0)
    price, seconds = transfer(links, datacenter, links.parent[outlook.sizing.routes.paths[row["poa"], fork]])
    total += outlook.departures[chain, fork] * (2 * price + _VIOLATION_SHARE * seconds * row["violation_cost"])
    return float(row["state_mb"] * total)
