"""Place chains anywhere that their target allows.

Bound chains come first, and may send a tolerant resident elsewhere. Tolerant chains leave each datacenter as much room
as bound ones have lately needed there. A chain looks at its path, and at a few datacenters below each step of it.
"""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel, kernel_part, lean_kernel
from bupu_controller.placement.model.routes import fork_step, route_price
from bupu_controller.placement.plus.mobility import MARGIN
from bupu_controller.placement.plus.routed.board import (
    Board,
    allocation,
    drop_standby,
    is_excluded,
    lift,
    put,
    standby_place,
    value,
)
from bupu_controller.placement.policy import MOST_STANDBYS, NEVER_FITS

SPARE, FREE, ANY = range(3)
"""The room that a chain may take: beside the reserve, beside the standbys, or all that main chains leave."""
_LOOKED_AT, _SKIPPED = 3, 64
"""Below each step: the datacenters with room that a chain tries, and the full ones that it passes at most."""
_MOST_EVICTED = 3

_EVICTION_SHARE = 0.5
"""Of an eviction's cost, for a chain that must move: the room serves later ones too."""
_IDLE_HORIZONS = 1.4
"""For which room must have stood idle, for an optional move into it to count in full."""
_ROUTE_FADING, _ROUTE_DOUBT = 2, 0.3
"""A shorter route's saving shrinks by so much for each expected departure, and by so much in any case."""
Place = tuple[float, int, int]
"""Its value, the datacenter, and the chain's units there."""


@kernel_part
def room_for(board: Board, chain: int, datacenter: int, kind: int) -> int:
    if is_excluded(board, chain, datacenter):
        return -NEVER_FITS
    there = board.datacenters[datacenter]
    room = there["room"] - there["standby"] * (kind != ANY)
    place = standby_place(board, chain, datacenter)
    if kind != ANY and place != NOWHERE:
        room += board.standbys[chain, 1, place]
    if kind == SPARE and board.chains[chain]["tolerant"]:
        room -= max(0, there["reserve"] - there["bound"] - there["standby"])
    return int(room)


@kernel_part
def _better(board: Board, chain: int, datacenter: int, kind: int, best: Place) -> Place:
    minimal = NOWHERE if datacenter == NOWHERE else allocation(board, chain, board.chains[chain]["poa"], datacenter)
    if minimal == NOWHERE:
        return best
    units = board.sizing.minimal_cpu[minimal]["units"]
    found = value(board, chain, datacenter, minimal) if units <= room_for(board, chain, datacenter, kind) else np.inf
    return (found, datacenter + 0, units + 0) if found < best[0] else best


@kernel_part
def best_place(board: Board, chain: int, kind: int, but: int) -> Place:
    """The datacenter is NOWHERE if none has room, and never `but`."""
    row, subtrees, best = board.chains[chain], board.sizing.subtrees, (np.inf, NOWHERE, 0)
    least = board.sizing.minimal_cpu[board.sizing.needs[chain]["first"]]["units"]
    for place in range(MOST_STANDBYS + 1):
        own = row["origin"] if place == MOST_STANDBYS else board.standbys[chain, 0, place]
        best = best if own == but else _better(board, chain, own, max(kind, FREE), best)
    for step in range(row["reach"]):
        fork = board.sizing.routes.paths[row["poa"], step]
        best = best if fork == but else _better(board, chain, fork, kind, best)
        own, end = board.datacenters[fork], subtrees.first[fork + 1]
        at, tried = own["cursor"] if kind == SPARE else subtrees.first[fork], 0
        last = min(end, at + _SKIPPED)
        while row["tolerant"] and at < last and tried < _LOOKED_AT:
            there = subtrees.below[at]
            room = room_for(board, chain, there, kind)
            if room >= least:
                tried += 1
                if there != but and (kind != SPARE or room - board.datacenters[there]["claimed"] >= least):
                    best = _better(board, chain, there, kind, best)
            elif kind == SPARE and not tried and not row["failed_on"]:
                own["cursor"] = at + 1
            at += 1
    return best


@kernel_part
def eviction_cost(board: Board, datacenter: int, lacking: int) -> float:
    """What it costs to send tolerant residents elsewhere until so many more units are free. Infinite if it fails."""
    total, resident = 0.0, board.datacenters[datacenter]["first"]
    for _ in range(_MOST_EVICTED):
        if lacking <= 0 or resident == NOWHERE:
            break
        row = board.chains[resident]
        here = value(board, resident, datacenter, allocation(board, resident, row["poa"], datacenter))
        total += best_place(board, resident, SPARE, datacenter)[0] - here
        lacking, resident = lacking - row["units"], row["following"]
    return _EVICTION_SHARE * max(0.0, total) if lacking <= 0 else np.inf


@kernel_part
def evict(board: Board, datacenter: int, lacking: int, optional: bool) -> int:
    """Returns how many chains have moved."""
    moved = 0
    while lacking > 0 and board.datacenters[datacenter]["first"] != NOWHERE:
        resident = board.datacenters[datacenter]["first"]
        _, there, units = best_place(board, resident, SPARE, datacenter)
        if there == NOWHERE or (optional and board.datacenters[there]["moves_into"] <= 0):
            break
        board.datacenters[there]["moves_into"] -= optional
        lacking, moved = lacking - board.chains[resident]["units"], moved + 1
        lift(board, resident)
        _settle(board, resident, there, units)
        board.chains[resident]["optional"] = optional
    return moved


@kernel_part
def _settle(board: Board, chain: int, datacenter: int, units: int) -> None:
    place = standby_place(board, chain, datacenter)
    if place != NOWHERE:
        drop_standby(board, chain, place)
    put(board, chain, datacenter, units)


@kernel_part
def _best_with_evictions(board: Board, chain: int, weight: float) -> Place:
    row, best = board.chains[chain], best_place(board, chain, SPARE, NOWHERE)
    for step in range(0 if row["tolerant"] else row["reach"]):
        datacenter = board.sizing.routes.paths[row["poa"], step]
        minimal = allocation(board, chain, row["poa"], datacenter)
        units = board.sizing.minimal_cpu[minimal]["units"]
        lacking, found = units - room_for(board, chain, datacenter, FREE), value(board, chain, datacenter, minimal)
        if lacking > 0 and found < best[0]:
            found += weight * eviction_cost(board, datacenter, lacking)
            best = (found, datacenter + 0, units + 0) if found < best[0] else best
    return best


@kernel_part
def _claim(board: Board, chain: int, sign: int) -> None:
    row, least = board.chains[chain], board.sizing.minimal_cpu[board.sizing.needs[chain]["first"]]["units"]
    for step in range(row["reach"] * row["tolerant"]):
        board.datacenters[board.sizing.routes.paths[row["poa"], step]]["claimed"] += sign * least


@kernel
def place_pending(board: Board, pending: Ints) -> bool:
    """In this order. Returns whether all found a place."""
    complete = True
    for chain in pending:
        _claim(board, chain, 1)
    for chain in pending:
        _claim(board, chain, -1)
        _, datacenter, units = _best_with_evictions(board, chain, 1.0)
        if datacenter != NOWHERE:
            evict(board, datacenter, units - room_for(board, chain, datacenter, FREE), False)
        for kind in (FREE, ANY):
            if datacenter == NOWHERE or units > room_for(board, chain, datacenter, ANY):
                _, datacenter, units = best_place(board, chain, kind, NOWHERE)
        if datacenter == NOWHERE:
            complete = False
        else:
            _settle(board, chain, datacenter, units)
    return complete


def make_optional_moves(board: Board, chains: Ints, budget: int) -> None:
    """Of these chains, the most promising first. A move must promise to save a margin times its cost."""
    gains = np.zeros(len(chains))
    _note_gains(board, chains, gains)
    promising = np.flatnonzero(gains > 0)
    _take_gains(board, chains[promising[np.argsort(-gains[promising], kind="stable")]], budget)


@lean_kernel
def _take_gains(board: Board, chains: Ints, budget: int) -> None:
    for chain in chains:
        gain, datacenter, units = _best_move(board, chain)
        lacking = units - room_for(board, chain, datacenter, FREE)
        there = board.datacenters[datacenter]
        if gain > 0 and min(budget, there["moves_into"]) > 0 and may_evict(board, datacenter, lacking, budget - 1):
            budget -= evict(board, datacenter, lacking, True)
            if units <= room_for(board, chain, datacenter, FREE):
                lift(board, chain)
                _settle(board, chain, datacenter, units)
                board.chains[chain]["optional"], budget = True, budget - 1
                there["moves_into"] -= 1


@kernel_part
def may_evict(board: Board, datacenter: int, lacking: int, budget: int) -> bool:
    """Within the limits on optional moves."""
    resident = board.datacenters[datacenter]["first"]
    while lacking > 0 and budget > 0 and resident != NOWHERE and board.chains[resident]["may_move"]:
        budget -= 1
        lacking, resident = lacking - board.chains[resident]["units"], board.chains[resident]["following"]
    return lacking <= 0


@lean_kernel
def _note_gains(board: Board, chains: Ints, gains: Floats) -> None:
    for number, chain in enumerate(chains):
        gains[number] = _best_move(board, chain)[0]


@kernel_part
def _best_move(board: Board, chain: int) -> Place:
    row = board.chains[chain]
    if row["host"] == NOWHERE or row["host"] != row["standing"] or not row["may_move"]:
        return 0.0, 0, 0
    minimal = allocation(board, chain, row["poa"], row["host"])
    if minimal == NOWHERE:
        return 0.0, 0, 0
    found, datacenter, units = _best_with_evictions(board, chain, 1 / _EVICTION_SHARE)
    saving = value(board, chain, row["host"], minimal) - found + row["migration"]
    if datacenter == NOWHERE:
        return 0.0, 0, 0
    if row["tolerant"]:  # a shorter route lasts only until the vehicle drives on
        routes, poa = board.sizing.routes, row["poa"]
        shorter = route_price(routes, poa, row["host"]) - route_price(routes, poa, datacenter)
        fading = _ROUTE_FADING * board.departures[chain, fork_step(routes, poa, datacenter)] + _ROUTE_DOUBT
        saving -= max(0.0, shorter) * board.sizing.needs[chain]["traffic"] * board.horizon * min(1.0, fading)
    else:  # room that has not stood idle will soon go to another, which has to move anyway
        saving *= min(1.0, board.datacenters[datacenter]["idle"] / (_IDLE_HORIZONS * board.horizon))
    gain = saving - MARGIN * row["migration"]
    return (gain, datacenter, units) if datacenter != NOWHERE and datacenter != row["host"] else (0.0, 0, 0)
