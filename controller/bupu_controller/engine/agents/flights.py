"""A start is in flight from its command until its answer. Meanwhile the chain's old copy keeps running."""

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.life_cycle import FAILED, MAIN, OLD, READY, STARTING, STOPPING
from bupu_controller.engine.reasons import DEPLOY, MIGRATE, OPTIMISE, RESIZE
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records
from bupu_controller.placement.policy import NO_LIMIT, MoveLimits


def add_stops(state: State, commands: Records) -> Records:
    """Say in the window's commands which old copies stay and which stop.

    A chain with no other command gets a resize to the CPU that it has, which is harmless to any agent.
    """
    copies, rows = state.copies, state.fleet.rows
    olds = copies.where(READY, role=OLD)
    mains = copies.of(copies[olds]["slot"], MAIN)
    replaced = copies.are(mains, READY)
    copies.stop(olds[replaced], np.maximum(state.clock.end, copies[mains[replaced]]["since"]))
    copies.give_role(olds[~replaced & (copies[olds]["host"] == copies[mains]["host"])], OLD)
    moves = np.flatnonzero(commands["type"] == MIGRATE)
    kept = copies.find(copies.where(READY, role=OLD), "chain", commands["id"][moves], commands["source"][moves])
    commands["keep_source"][moves] = kept != NOWHERE

    stops = copies[copies.where(STOPPING, role=OLD)]
    chains = rows.take(stops["slot"])
    stops = stops[(stops["kept_by"] > 0) & ((chains["host"] != stops["host"]) | (chains["chain"] != stops["chain"]))]
    stops = stops.take(np.argsort(stops["slot"]))
    alone = stops[~np.isin(stops["chain"], commands["id"])]
    extra, chains = new_commands(len(alone)), rows.take(alone["slot"])
    extra["type"], extra["reason"], extra["slot"], extra["id"] = RESIZE, reasons.READY, alone["slot"], alone["chain"]
    extra["service"], extra["allocation"] = state.fleet.latest["service"][alone["slot"]], chains["allocation"]
    extra["source"] = extra["target"] = chains["host"]
    order = np.argsort((commands := np.concatenate([extra, commands]))["id"])
    commands["stop_on"][order[commands["id"][order].searchsorted(stops["chain"])]] = stops["host"]
    return commands


def note_flights(state: State, commands: Records) -> None:
    """The window's commands, in their final order. Those that may have to wait for an old copy's room are marked."""
    copies, starts = state.copies, np.flatnonzero((commands["type"] == DEPLOY) | (commands["type"] == MIGRATE))
    copies.note_seqs(commands, state.seq + 1, state.agents.liveness.now)
    olds = copies.where(READY, role=OLD)
    overlap = copies.load(olds[copies[olds]["kept_by"] > 0], len(state.used))
    hosts, used = commands["target"][starts], state.used_with_standbys()
    commands["crowded"][starts] = (overlap[hosts] > 0) & (used[hosts] + overlap[hosts] > state.capacity[hosts])


def optional_in_flight(state: State) -> Ints:
    """The datacenters that these moves go to."""
    starts = state.copies[state.copies.where(STARTING, role=MAIN)]
    return np.asarray(starts["host"][state.fleet.rows["reason"][starts["slot"]] == OPTIMISE])


def is_in_flight(state: State, slots: Ints) -> Bools:
    waits = np.zeros(len(state.fleet.rows), np.bool_)
    waits[state.copies[state.copies.where(STARTING, FAILED, role=MAIN)]["slot"]] = True
    return waits[slots]


def move_limits(state: State) -> MoveLimits:
    """A repair between two windows makes no optional move."""
    control, into = state.region.control, optional_in_flight(state)
    in_all, each = (
        NO_LIMIT if limit is None else limit
        for limit in (control.moves_in_flight, control.moves_in_flight_per_datacenter)
    )
    left = np.full(len(state.used), each, np.int32)
    np.subtract.at(left, into, np.int32(1))
    return MoveLimits(max(0, in_all - len(into)) if state.clock.seconds else 0, left)


def over_limits(state: State, slots: Ints, datacenters: Ints) -> Bools:
    """Of these optional moves, those that must wait."""
    limits, waits = move_limits(state), is_in_flight(state, slots)
    for move in (
        np.flatnonzero(~waits).tolist() if state.region.control.moves_in_flight_per_datacenter is not None else ()
    ):
        limits.into[datacenters[move]] -= 1
        waits[move] = limits.into[datacenters[move]] < 0
    return np.asarray(waits | ((~waits).cumsum() > limits.in_all))
