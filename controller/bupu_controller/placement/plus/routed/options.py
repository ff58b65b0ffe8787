"""Between the board and the search, which knows a chain's places as a row of options."""

from dataclasses import replace

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, kernel
from bupu_controller.placement.model.chains import Chains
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
from bupu_controller.placement.policy import NEVER_FITS


def options_on(board: Board, chains: Chains, hosts: Ints) -> tuple[Chains, Ints, Floats]:
    """The chains, each with its host as a further option if that is off its path; the host's option; their values."""
    path, units = (np.pad(table, ((0, 0), (0, 1))) for table in (chains.path, chains.units))
    options = replace(chains, path=path, units=units, reach=chains.reach.copy(), cost=np.full(path.shape, np.inf))
    home = np.full(len(chains), NOWHERE, np.int32)
    _fill(board, np.ascontiguousarray(hosts), path, units, options.reach, home, options.cost)
    return options, home, options.cost


@kernel
def _fill(board: Board, hosts: Ints, path: Ints, units: Ints, reach: Ints, home: Ints, values: Floats) -> None:
    for chain, host in enumerate(hosts):
        row = board.chains[chain]
        if host != NOWHERE and host not in path[chain, : reach[chain]]:
            path[chain, reach[chain]] = host
            reach[chain] += 1
        for option in range(reach[chain]):
            datacenter = path[chain, option]
            minimal = allocation(board, chain, row["poa"], datacenter)
            units[chain, option] = (
                NEVER_FITS if is_excluded(board, chain, datacenter) else _units(board, chain, datacenter)
            )
            values[chain, option] = value(board, chain, datacenter, max(0, minimal))
            if datacenter == host:
                home[chain] = option
                values[chain, option] -= (MARGIN - 1) * row["migration"]


@kernel
def take_placement(board: Board, hosts: Ints, optional: Bools) -> None:
    for chain, host in enumerate(hosts):
        row = board.chains[chain]
        if host != row["host"]:
            row["optional"] = optional[chain]
            board.datacenters[host]["moves_into"] -= optional[chain]
            if row["host"] != NOWHERE:
                lift(board, chain)
            if host != NOWHERE:
                place = standby_place(board, chain, host)
                if place != NOWHERE:
                    drop_standby(board, chain, place)
                put(board, chain, host, _units(board, chain, host))


@kernel
def _units(board: Board, chain: int, datacenter: int) -> int:
    if datacenter == board.chains[chain]["standing"]:
        return int(board.sizing.held[chain])
    return int(board.sizing.minimal_cpu[allocation(board, chain, board.chains[chain]["poa"], datacenter)]["units"])
