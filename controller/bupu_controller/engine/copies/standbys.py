"""Start, keep and drop standbys. They get only the room that main chains leave, and never a stretch."""

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.life_cycle import READY, STANDBY, STARTING, WANTED, new_copies
from bupu_controller.engine.reasons import DEPLOY, MAKE_ROOM, RELEASE, RESIZE, TRAFFIC
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records, kernel
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import Routes, round_trip
from bupu_controller.placement.policy import MOST_STANDBYS


def update_standbys(state: State, wanted: Records, needed: Ints, most_starts: int, ready_at: Floats) -> Records:
    """After the main chains' commands. `wanted` is in order of worth. Those that are `needed` stay in any case."""
    copies, room = state.copies, state.capacity - state.used - state.copies.load(needed, len(state.used))
    room[state.held.datacenters] -= state.held.units
    wanted = wanted[state.fleet.rows["host"][wanted["slot"]] != NOWHERE]
    found = copies.find(copies.where(STARTING, READY, role=STANDBY), "slot", wanted["slot"], wanted["datacenter"])
    may_go = (found != NOWHERE) & ~np.isin(found, needed)
    stays, resizes = _keep(state, running := found[may_go], wanted["chance"][may_go], room)
    releases = _drop(state, np.append(running[stays], needed), running[~stays])
    return np.concatenate([resizes, releases, _start(state, wanted[found == NOWHERE][:most_starts], room, ready_at)])


def _keep(state: State, running: Ints, chances: Floats, room: Ints) -> tuple[Bools, Records]:
    """Marks those that still fit, and resizes them for their vehicles' loads."""
    copies, sizes = state.copies[running], state.demands.minimal_cpu
    allocations, delays = least_allocations(state, copies)
    stays = _grant(copies, allocations, sizes, room, np.zeros((0, 0), np.bool_))
    state.copies.note_chances(running[stays], chances[stays])
    new = sizes.take(allocations)
    changes = np.flatnonzero(stays & ((new["units"] != copies["units"]) | (copies["slack"] < delays)))
    state.copies.resize(
        running[changes], allocations[changes], new["units"][changes], new["slack"][changes], state.command_time
    )
    commands = _commands(state, state.copies[running[changes]], RESIZE, TRAFFIC)
    commands["freed"] = copies["units"][changes]
    return stays, commands


def _drop(state: State, staying: Ints, crowded_out: Ints) -> Records:
    dropped = np.setdiff1d(state.copies.where(*WANTED, role=STANDBY), staying)
    copies = state.copies[dropped]
    vehicles = state.fleet.rows.take(copies["slot"])
    why = np.where(
        vehicles["gone"], vehicles["cause"], np.where(np.isin(dropped, crowded_out), MAKE_ROOM, reasons.STANDBY)
    )
    state.copies.stop(dropped, state.command_time)
    return _commands(state, copies, RELEASE, why).take(np.lexsort((copies["number"], copies["slot"])))


def _start(state: State, wanted: Records, room: Ints, ready_at: Floats) -> Records:
    wanted = wanted[state.fleet.rows["host"][wanted["slot"]] != wanted["datacenter"]]
    wishes = {
        "slot": wanted["slot"],
        "host": wanted["datacenter"],
        "for_poa": wanted["poa"],
        "chance": wanted["chance"],
    }
    copies, sizes = (
        new_copies(len(wanted), role=STANDBY, started_at=state.clock.end, **wishes),
        state.demands.minimal_cpu,
    )
    taken, running = np.zeros((len(state.fleet.rows), MOST_STANDBYS), np.bool_), state.copies.standbys()
    taken[running["slot"], running["number"]] = True
    copies["allocation"] = allocations = least_allocations(state, copies)[0]
    copies = copies[_grant(copies, allocations, sizes, room, taken)]
    copies["units"], copies["slack"] = sizes["units"][copies["allocation"]], sizes["slack"][copies["allocation"]]
    copies["chain"], state.last_id = state.last_id + 1 + np.arange(len(copies)), state.last_id + len(copies)
    copies["since"] = ready_at[state.fleet.latest["service"][copies["slot"]]]
    state.copies.start(copies)
    return _commands(state, copies, DEPLOY, reasons.STANDBY)


def _commands(state: State, copies: Records, kind: int, reason: Ints | int) -> Records:
    commands, slots = new_commands(len(copies)), copies["slot"]
    commands["type"], commands["reason"], commands["slot"], commands["id"] = kind, reason, slots, copies["chain"]
    commands["service"], commands["standby_for"] = (
        state.fleet.latest["service"][slots],
        state.fleet.rows["chain"][slots],
    )
    commands["source"], commands["freed"] = (NOWHERE, 0) if kind == DEPLOY else (copies["host"], copies["units"])
    commands["target"], commands["taken"] = (NOWHERE, 0) if kind == RELEASE else (copies["host"], copies["units"])
    commands["allocation"] = copies["allocation"]
    return commands


def least_allocations(state: State, copies: Records) -> tuple[Ints, Ints]:
    """The least allocations that serve from the PoAs which they are for, or NOWHERE, and those round trips."""
    demands = state.demands.table.take(state.fleet.rows["demand"][copies["slot"]])
    return _least_allocations(copies, demands, state.demands.minimal_cpu, state.routes)


@kernel
def _least_allocations(copies: Records, demands: Records, minimal_cpu: Records, routes: Routes) -> tuple[Ints, Ints]:
    allocations, delays = np.full(len(copies), NOWHERE), np.zeros(len(copies), np.int64)
    for number, copy in enumerate(copies):
        if copy["for_poa"] != NOWHERE:  # or the scenario no longer has it
            demand, delays[number] = demands[number], round_trip(routes, copy["for_poa"], copy["host"])
            allocations[number] = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], delays[number])
    return allocations, delays


@kernel
def _grant(copies: Records, allocations: Ints, minimal_cpu: Records, room: Ints, taken: Bools) -> Bools:
    """Marks those that get room, in their order. New ones also need a `number` that their vehicle has not `taken`."""
    granted = np.zeros(len(copies), np.bool_)
    for turn, copy in enumerate(copies):
        units = minimal_cpu[allocations[turn]]["units"]
        granted[turn] = allocations[turn] != NOWHERE and units <= room[copy["host"]]
        if granted[turn] and len(taken):
            copy["number"] = number = taken[copy["slot"]].argmin()
            granted[turn], taken[copy["slot"], number] = not taken[copy["slot"], number], True
        room[copy["host"]] -= units * granted[turn]
    return granted
