"""Start, keep and drop standbys. They get only the room that main chains leave, and never a stretch."""

import numpy as np

from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.table import OLD
from bupu_controller.engine.reasons import DEPLOY, MAKE_ROOM, RELEASE, RESIZE, STANDBY, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Record, Records, kernel, kernel_part
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import Routes, round_trip
from bupu_controller.placement.policy import MOST_STANDBYS


def update_standbys(state: State, wanted: Records, gone_for: Ints, ready_at: Floats) -> Records:
    """After the main chains' commands. `wanted` is in order of worth; `gone_for` is by watched slot: the reason for
    which its vehicle has gone, or NOWHERE.
    """
    copies, demands = state.copies, state.demands
    commands = new_commands(len(wanted) + MOST_STANDBYS * len(copies.watched))
    count, state.last_id = _update(
        wanted,
        copies.watched,
        gone_for,
        state.fleet.rows,
        copies.table,
        (demands.table, demands.minimal_cpu),
        state.routes,
        state.capacity - state.used,
        ready_at,
        state.last_id,
        commands,
    )
    return commands[:count]


@kernel
def _update(
    wanted: Records,
    watched: Ints,
    gone_for: Ints,
    rows: Records,
    table: Records,
    demands: tuple[Records, Records],
    routes: Routes,
    room: Ints,
    ready_at: Floats,
    last_id: int,
    commands: Records,
) -> tuple[int, int]:
    # Mark the running ones that are wanted and fit, drop the others, and then start the new ones.
    count, fate = 0, np.full((len(watched), table.shape[1]), STANDBY)
    is_new = np.ones(len(wanted), np.bool_)
    for number, wish in enumerate(wanted):
        row = rows[wish["slot"]]
        for place in range(OLD + 1, table.shape[1]):
            standby = table[wish["slot"], place]
            if standby["host"] != wish["datacenter"] or row["host"] == NOWHERE or standby["failed"]:
                continue
            is_new[number], watch = False, np.searchsorted(watched, wish["slot"])
            allocation = _allocation(row, standby["for_poa"], standby["host"], demands, routes)
            units, fate[watch, place] = demands[1][allocation]["units"], MAKE_ROOM
            if allocation != NOWHERE and units <= room[standby["host"]]:
                room[standby["host"]] -= units
                fate[watch, place], standby["chance"] = NOWHERE, wish["chance"]
                if units != standby["units"] or standby["slack"] < round_trip(
                    routes, standby["for_poa"], standby["host"]
                ):
                    _command(commands[count], RESIZE, TRAFFIC, wish["slot"], row, standby, allocation, demands)
                    count += 1
    for watch, slot in enumerate(watched):
        for place in range(OLD + 1, table.shape[1]):
            if table[slot, place]["host"] != NOWHERE and fate[watch, place] != NOWHERE:
                reason = fate[watch, place] if gone_for[watch] == NOWHERE else gone_for[watch]
                _command(commands[count], RELEASE, reason, slot, rows[slot], table[slot, place], NOWHERE, demands)
                count += 1
    for wish in wanted[is_new]:
        row, host = rows[wish["slot"]], wish["datacenter"]
        allocation = _allocation(row, wish["poa"], host, demands, routes)
        if (
            allocation == NOWHERE
            or row["host"] == NOWHERE
            or row["host"] == host
            or demands[1][allocation]["units"] > room[host]
        ):
            continue
        for standby in table[wish["slot"], OLD + 1 :]:
            if standby["host"] == NOWHERE:
                last_id, room[host] = last_id + 1, room[host] - demands[1][allocation]["units"]
                standby["chain"], standby["host"], standby["units"] = last_id, host, 0
                standby["for_poa"], standby["chance"] = wish["poa"], wish["chance"]
                standby["ready_at"] = ready_at[demands[0][row["demand"]]["service"]]
                _command(commands[count], DEPLOY, STANDBY, wish["slot"], row, standby, allocation, demands)
                count += 1
                break
    return count, last_id


@kernel_part
def _allocation(row: Record, poa: int, host: int, demands: tuple[Records, Records], routes: Routes) -> int:
    demand = demands[0][row["demand"]]
    if poa == NOWHERE:  # the scenario no longer has it
        return NOWHERE
    return find_minimal_cpu(demands[1], demand["first"], demand["end"], round_trip(routes, poa, host))


@kernel_part
def _command(
    command: Record,
    kind: int,
    reason: int,
    slot: int,
    row: Record,
    standby: Record,
    allocation: int,
    demands: tuple[Records, Records],
) -> None:
    """Fill it in, and give the standby its new allocation."""
    command["type"], command["reason"], command["slot"], command["id"] = kind, reason, slot, standby["chain"]
    command["service"], command["standby_for"] = demands[0][row["demand"]]["service"], row["chain"]
    command["source"], command["freed"] = NOWHERE if kind == DEPLOY else standby["host"], standby["units"]
    command["allocation"] = standby["allocation"] if kind == RELEASE else allocation
    standby["allocation"] = allocation
    if kind == RELEASE:
        standby["host"] = NOWHERE
    else:
        standby["units"], standby["slack"] = demands[1][allocation]["units"], demands[1][allocation]["slack"]
        command["taken"] = standby["units"]
    command["target"] = standby["host"]
