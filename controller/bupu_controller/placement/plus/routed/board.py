"""The placement in progress. A chain is tolerant if none could run nearer to the root, and otherwise it is bound."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel, kernel_part
from bupu_controller.placement.model.chains import Chains, rows_of
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import fork_step, round_trip, route_price
from bupu_controller.placement.model.subtrees import Sizing
from bupu_controller.placement.policy import MOST_STANDBYS, RoutedProblem

CHAIN = np.dtype(
    [
        ("migration", "f8"),
        ("start_cost", "f8"),  # of the violation while a new copy starts, if the chain is critical
        ("departure_cost", "f8"),  # of its vehicle's leaving the area that its host can serve
        ("poa", "i4"),
        ("origin", "i4"),
        ("standing", "i4"),
        ("host", "i4"),
        ("units", "i4"),
        ("reach", "i4"),
        ("following", "i4"),  # the tolerant residents of a datacenter are a linked list
        ("preceding", "i4"),
        ("failed_on", "i4"),  # its row in `Board.failed_on`
        ("unserved", "?"),  # so that it may try a closed datacenter
        ("tolerant", "?"),
        ("may_move", "?"),
        ("optional", "?"),
    ],
    align=True,
)
DATACENTER = np.dtype(
    [
        ("room", "i8"),  # beside the main chains
        ("bound", "i8"),  # the units of bound chains
        ("standby", "i8"),
        ("reserve", "i8"),  # what bound chains and standbys have lately needed here
        ("claimed", "i8"),  # by the pending tolerant chains that have it on their path
        ("idle", "f8"),  # the seconds for which it has had room for a bound chain, if tolerant ones gave way
        ("first", "i4"),  # tolerant resident
        ("cursor", "i4"),  # in its part of `Subtrees.below`: those before have no room to spare
        ("moves_into", "i4"),  # the optional moves that it may yet take
        ("closed", "?"),  # to new starts
    ],
    align=True,
)

_VIOLATION_SHARE = 0.3
"""Of a departure's violation. Standbys save the rest, at a cost."""


class Board(NamedTuple):
    """Rows are those of the chains."""

    chains: Records
    datacenters: Records
    standbys: Ints
    """Each chain's standbys: their datacenters, and then their units."""
    departures: Floats
    """To expect within the horizon, from the subtree of each step."""
    horizon: float
    sizing: Sizing
    failed_on: Ints
    """Lists of datacenters on which a chain may not start."""

    @classmethod
    def of(cls, problem: RoutedProblem, chains: Chains, horizon: float, departures: Floats) -> "Board":
        sizing, rows = problem.sizing(chains.slots), np.zeros(len(chains), CHAIN)
        costs, starts = np.array([(s.violation_cost, s.start_seconds) for s in problem.services], float).T
        cost, start = costs[sizing.needs["service"]], starts[sizing.needs["service"]]
        rows["poa"], rows["origin"], rows["reach"], rows["migration"] = (
            chains.poa,
            chains.origin,
            chains.reach,
            chains.migration,
        )
        rows["standing"], rows["host"], rows["may_move"] = problem.standing(chains.slots), NOWHERE, True
        rows["start_cost"] = cost * start * (rows["standing"] == NOWHERE)
        rows["departure_cost"] = chains.migration + _VIOLATION_SHARE * cost * (start + chains.period)
        rows["tolerant"] = chains.top_depth == chains.top_depth.min(initial=len(problem.paths[0]))
        datacenters = np.zeros(len(sizing.cpu_price), DATACENTER)
        datacenters["room"], datacenters["first"] = problem.capacity(1), NOWHERE
        datacenters["cursor"] = sizing.subtrees.first[:-1]
        standbys = np.full((len(chains), 2, MOST_STANDBYS), NOWHERE, np.int32)
        failed_on = np.zeros((1, 0), np.int32)
        if excluded := problem.exclusions(chains.slots):
            datacenters["closed"], rows["failed_on"], failed_on = excluded.closed, excluded.list_of, excluded.lists
            rows["unserved"] = excluded.unserved
        board = cls(rows, datacenters, standbys, departures, float(horizon), sizing, failed_on)
        running = problem.standbys()
        _fill(board, rows_of(chains, running["slot"]), running)
        return board


@kernel
def _fill(board: Board, owners: Ints, standbys: Records) -> None:
    for chain in range(len(board.chains)):
        if board.chains[chain]["standing"] != NOWHERE:
            put(board, chain, board.chains[chain]["standing"], board.sizing.held[chain])
    for number, chain in enumerate(owners):
        datacenter, poa = standbys[number]["datacenter"], standbys[number]["poa"]
        minimal = NOWHERE if chain == NOWHERE or poa == NOWHERE else allocation(board, chain, poa, datacenter)
        if minimal != NOWHERE:
            add_standby(board, chain, datacenter, board.sizing.minimal_cpu[minimal]["units"])


@kernel_part
def put(board: Board, chain: int, datacenter: int, units: int) -> None:
    row, there = board.chains[chain], board.datacenters[datacenter]
    row["host"], row["units"] = datacenter, units
    there["room"] -= units
    if row["tolerant"]:
        row["following"], row["preceding"] = there["first"], NOWHERE
        if there["first"] != NOWHERE:
            board.chains[there["first"]]["preceding"] = chain
        there["first"] = chain
    else:
        there["bound"] += units


@kernel_part
def lift(board: Board, chain: int) -> None:
    row = board.chains[chain]
    there, row["host"] = board.datacenters[row["host"]], NOWHERE
    there["room"] += row["units"]
    if not row["tolerant"]:
        there["bound"] -= row["units"]
        return
    if row["preceding"] == NOWHERE:
        there["first"] = row["following"]
    else:
        board.chains[row["preceding"]]["following"] = row["following"]
    if row["following"] != NOWHERE:
        board.chains[row["following"]]["preceding"] = row["preceding"]


@kernel_part
def is_excluded(board: Board, chain: int, datacenter: int) -> bool:
    """Whether failures keep the chain from starting there."""
    row = board.chains[chain]
    excluded = board.datacenters[datacenter]["closed"] and datacenter != row["origin"] and not row["unserved"]
    for place in range(board.failed_on.shape[1] if row["failed_on"] else 0):
        excluded = excluded or board.failed_on[row["failed_on"], place] == datacenter
    return bool(excluded and datacenter != row["standing"])


@kernel_part
def standby_place(board: Board, chain: int, datacenter: int) -> int:
    """Which of the chain's standbys runs there, or NOWHERE. Ask for NOWHERE to find a free place."""
    for place in range(MOST_STANDBYS):
        if board.standbys[chain, 0, place] == datacenter:
            return place
    return NOWHERE


@kernel_part
def add_standby(board: Board, chain: int, datacenter: int, units: int) -> None:
    place = standby_place(board, chain, NOWHERE)
    board.standbys[chain, 0, place], board.standbys[chain, 1, place] = datacenter, units
    board.datacenters[datacenter]["standby"] += units


@kernel_part
def drop_standby(board: Board, chain: int, place: int) -> None:
    board.datacenters[board.standbys[chain, 0, place]]["standby"] -= board.standbys[chain, 1, place]
    board.standbys[chain, 0, place] = NOWHERE


@kernel_part
def allocation(board: Board, chain: int, poa: int, datacenter: int) -> int:
    """The row in `minimal_cpu` with which the chain would meet its target there from this PoA, or NOWHERE."""
    sizing, need = board.sizing, board.sizing.needs[chain]
    return find_minimal_cpu(sizing.minimal_cpu, need["first"], need["end"], round_trip(sizing.routes, poa, datacenter))


@kernel_part
def value(board: Board, chain: int, datacenter: int, minimal: int) -> float:
    """What the chain is expected to cost there over the horizon, with the move to it."""
    sizing, row, routes = board.sizing, board.chains[chain], board.sizing.routes
    poa, step = row["poa"], fork_step(routes, row["poa"], datacenter)
    running = sizing.minimal_cpu[minimal]["units"] * sizing.cpu_price[datacenter]
    running += sizing.needs[chain]["traffic"] * route_price(routes, poa, datacenter)
    # It must move when its vehicle leaves the largest subtree from all of which it could be served there.
    slack = sizing.minimal_cpu[sizing.needs[chain]["end"] - 1]["slack"] - routes.delay_to_root[datacenter]
    while routes.detours and step + 1 < routes.path_length[poa]:
        above = routes.paths[poa, step + 1]
        if sizing.subtrees.farthest[above] - routes.delay_to_root[above] > slack:
            break
        step += 1
    total = running * board.horizon + row["departure_cost"] * board.departures[chain, step]
    if row["origin"] != NOWHERE and row["origin"] != datacenter:
        total += row["migration"] + row["start_cost"] * (standby_place(board, chain, datacenter) == NOWHERE)
    return float(total)
