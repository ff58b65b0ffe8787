"""Keep a standby where the violation that it is expected to save is worth more than its CPU."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records, kernel, kernel_part, lean_kernel
from bupu_controller.placement.model.chains import Chains, rows_of
from bupu_controller.placement.model.routes import round_trip
from bupu_controller.placement.plus.review import Review
from bupu_controller.placement.plus.routed.board import Board, add_standby, allocation, drop_standby, standby_place
from bupu_controller.placement.plus.routed.detours import FREE, evict, eviction_cost, may_evict, room_for
from bupu_controller.placement.plus.routed.handovers import Passages, fleet_shares, foresee, learn, scratch_space
from bupu_controller.placement.policy import MOST_STANDBYS, NO_LIMIT, STANDBY, RoutedProblem

_LOOK_AHEAD = 2
"""In outages: a window and a start."""
_TO_START, _TO_KEEP = 2.4, 0.01
"""The saving must be so many times the CPU's cost. The gap keeps standbys from coming and going."""
_WORK_A_WINDOW = 160_000
"""In a large fleet, planning ends when so many handovers have been foreseen. The other chains keep their standbys."""
_GOLDEN = 0.618
WISH = np.dtype(
    [
        ("gain", "f8"),
        ("chance", "f8"),
        ("chain", "i4"),
        ("datacenter", "i4"),
        ("poa", "i4"),
        ("units", "i4"),
        ("runs", "?"),
    ],
    align=True,
)


def plan_standbys(
    problem: RoutedProblem, chains: Chains, board: Board, review: Review, budget: int, moves: int
) -> Records:
    """All the standbys to have, as the engine takes them. To make room, it may make so many optional `moves`."""
    wishes = wished_standbys(problem, chains, board, review)
    wishes = wishes[np.lexsort((chains.rank[wishes["chain"]], -wishes["gain"], ~wishes["runs"]))]
    wishes = wishes[_grant(board, wishes, budget, moves)]
    standbys = np.zeros(len(wishes), STANDBY)
    standbys["slot"] = chains.slots[wishes["chain"]]
    for name in ("datacenter", "poa", "chance"):
        standbys[name] = wishes[name]
    return standbys


def wished_standbys(problem: RoutedProblem, chains: Chains, board: Board, review: Review) -> Records:
    costs, starts = np.array([(s.violation_cost, s.start_seconds) for s in problem.services], float).T.copy()
    passages, services = learn(problem, review, int(chains.slots.max(initial=0))), board.sizing.needs["service"]
    outage, at_risk = starts + chains.period, np.flatnonzero(costs[services] > 0)
    if review.area is not None:
        at_risk = _in_order_of_need(problem, chains, board, at_risk, review.turn)
    wishes, shares = np.zeros(len(at_risk) * MOST_STANDBYS, WISH), fleet_shares(passages)
    work = NO_LIMIT if review.area is None else _WORK_A_WINDOW
    count, planned = _wish(
        board, at_risk, chains.slots, passages, shares, problem.time, outage, costs, work, wishes, *scratch_space()
    )
    if review.area is None:
        return wishes[:count]
    is_left = np.ones(len(chains), np.bool_)
    is_left[at_risk[:planned]] = False
    return np.concatenate([wishes[:count], _as_they_are(problem, chains, board, is_left, costs * outage)])


def _in_order_of_need(problem: RoutedProblem, chains: Chains, board: Board, at_risk: Ints, turn: int) -> Ints:
    """First those that have changed, then the others. Each window begins at another place among both."""
    at_risk = np.roll(at_risk, int(len(at_risk) * (turn * _GOLDEN % 1)))
    moved = board.chains["host"][at_risk] != board.chains["standing"][at_risk]
    changed = moved | np.isin(chains.slots[at_risk], problem.changed, kind="table")
    return np.concatenate([at_risk[changed], at_risk[~changed]])


def _as_they_are(problem: RoutedProblem, chains: Chains, board: Board, which: Bools, worth: Floats) -> Records:
    """Wishes for the standbys that these chains have."""
    running = problem.standbys()
    owners = rows_of(chains, running["slot"])
    on_board = board.standbys[owners, 0] == running["datacenter"][:, None]
    stays = (owners != NOWHERE) & which[owners] & on_board.any(axis=1)
    wishes, owners, running = np.zeros(stays.sum(), WISH), owners[stays], running[stays]
    wishes["chain"], wishes["datacenter"], wishes["poa"], wishes["runs"] = owners, running["datacenter"], NOWHERE, True
    wishes["units"], wishes["chance"] = board.standbys[owners, 1, on_board[stays].argmax(axis=1)], running["chance"]
    wishes["gain"] = running["chance"] * worth[board.sizing.needs["service"][owners]]
    return wishes


@lean_kernel
def _wish(
    board: Board,
    at_risk: Ints,
    slots: Ints,
    passages: Passages,
    shares: Floats,
    now: float,
    outages: Floats,
    costs: Floats,
    work: int,
    wishes: Records,
    found: Records,
    scratch: Floats,
) -> tuple[int, int]:
    """Returns how many wishes there are, and for how many of the chains the work was enough."""
    count, sizing, routes = 0, board.sizing, board.sizing.routes
    for planned, chain in enumerate(at_risk):
        if work <= 0:
            return count, planned
        row, service = board.chains[chain], sizing.needs[chain]["service"]
        within, worth, foreseen = _LOOK_AHEAD * outages[service], costs[service] * outages[service], 0
        main = NOWHERE if row["host"] == NOWHERE else allocation(board, chain, row["poa"], row["host"])
        if main != NOWHERE:
            slack = sizing.minimal_cpu[main]["slack"]
            serves_all = sizing.subtrees.farthest[0] + routes.delay_to_root[row["host"]] <= slack
            if not (serves_all and (routes.detours or row["host"] == 0)):
                foreseen = foresee(passages, shares, slots[chain], now, within, found, scratch)
                _cover(board, found, foreseen, row["host"], slack, True)
        own, work = count, work - 1 - foreseen - foreseen**2 // 32  # each is compared with the others too
        for place in range(MOST_STANDBYS):
            datacenter = board.standbys[chain, 0, place]
            if datacenter != NOWHERE:
                units = board.standbys[chain, 1, place]
                slack = _slack_with(board, chain, units)
                chance = _cover(board, found, foreseen, datacenter, slack, False)
                gain = chance * worth - _TO_KEEP * units * sizing.cpu_price[datacenter] * within
                if gain > 0 and datacenter != row["host"]:
                    _note(wishes[count], gain, chance, chain, datacenter, NOWHERE, units, True)
                    _cover(board, found, foreseen, datacenter, slack, True)
                    count += 1
                else:
                    drop_standby(board, chain, place)
        while count - own < MOST_STANDBYS and _best_new(
            board, chain, found, foreseen, worth, within, wishes[own:count], wishes[count]
        ):
            wish = wishes[count]
            _cover(board, found, foreseen, wish["datacenter"], _slack_with(board, chain, wish["units"]), True)
            count += 1
    return count, len(at_risk)


@kernel_part
def _best_new(
    board: Board, chain: int, found: Records, foreseen: int, worth: float, within: float, own: Records, best: Records
) -> bool:
    """Try the path of each PoA where the vehicle may come, and would not be served."""
    sizing, routes, best["gain"] = board.sizing, board.sizing.routes, 0.0
    for handover in found[1:foreseen]:
        for step in range(routes.path_length[handover["poa"]] if handover["chance"] > 0 else 0):
            datacenter = routes.paths[handover["poa"], step]
            minimal = allocation(board, chain, handover["poa"], datacenter)
            if minimal == NOWHERE:
                break
            units, slack = sizing.minimal_cpu[minimal]["units"], sizing.minimal_cpu[minimal]["slack"]
            cost, is_taken = (
                _TO_START * units * sizing.cpu_price[datacenter] * within,
                datacenter == board.chains[chain]["host"],
            )
            for other in own:
                is_taken = is_taken or other["datacenter"] == datacenter
            if is_taken or worth - cost <= best["gain"]:
                continue
            chance = _cover(board, found, foreseen, datacenter, slack, False)
            gain = chance * worth - cost
            if gain > best["gain"]:
                gain -= eviction_cost(board, datacenter, units - room_for(board, chain, datacenter, FREE))
                if gain > best["gain"]:
                    _note(best, gain, chance, chain, datacenter, handover["poa"], units, False)
    return bool(best["gain"] > 0)


@kernel_part
def _cover(board: Board, found: Records, foreseen: int, datacenter: int, slack: int, mark: bool) -> float:
    """The chance that the vehicle comes to where a copy there would be the first to serve it. `mark` says that the
    copy is to run, so that those PoAs need no other.
    """
    routes, chance = board.sizing.routes, 0.0
    for number in range(foreseen - 1, 0, -1):
        handover = found[number]
        if handover["chance"] > 0 and round_trip(routes, handover["poa"], datacenter) <= slack:
            parent = found[handover["parent"]]
            is_new = (
                handover["parent"] == 0
                or parent["chance"] == 0
                or round_trip(routes, parent["poa"], datacenter) > slack
            )
            chance += handover["chance"] * is_new
            handover["chance"] *= not mark
    return min(1.0, chance)


@kernel_part
def _slack_with(board: Board, chain: int, units: int) -> int:
    need, slack = board.sizing.needs[chain], NOWHERE
    for minimal in board.sizing.minimal_cpu[need["first"] : need["end"]]:
        slack = minimal["slack"] if minimal["units"] <= units else slack
    return slack


@kernel_part
def _note(
    wish: Records, gain: float, chance: float, chain: int, datacenter: int, poa: int, units: int, runs: bool
) -> None:
    wish["gain"], wish["chance"], wish["chain"], wish["datacenter"] = gain, chance, chain, datacenter
    wish["poa"], wish["units"], wish["runs"] = poa, units, runs


@kernel
def _grant(board: Board, wishes: Records, budget: int, moves: int) -> Ints:
    """Those that get room, in order."""
    granted = np.zeros(len(wishes), np.bool_)
    board.standbys[:, 0] = NOWHERE
    for datacenter in range(len(board.datacenters)):
        board.datacenters[datacenter]["standby"] = 0
    for number, wish in enumerate(wishes):
        chain, datacenter, units = wish["chain"], wish["datacenter"], wish["units"]
        if (not wish["runs"] and budget <= 0) or board.chains[chain]["host"] == datacenter:
            continue
        lacking = units - room_for(board, chain, datacenter, FREE)
        if (
            lacking > 0
            and may_evict(board, datacenter, lacking, moves)
            and eviction_cost(board, datacenter, lacking) < np.inf
        ):
            moves -= evict(board, datacenter, lacking, True)
        if units <= room_for(board, chain, datacenter, FREE) and standby_place(board, chain, NOWHERE) != NOWHERE:
            add_standby(board, chain, datacenter, units)
            granted[number], budget = True, budget - (not wish["runs"])
    return np.flatnonzero(granted)
