"""A start is in flight from its command until its answer. Meanwhile the chain's old copy keeps running."""

import numpy as np

from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.table import OLD
from bupu_controller.engine.reasons import DEPLOY, MIGRATE, OPTIMISE, READY, RESIZE
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records
from bupu_controller.placement.policy import NO_LIMIT, MoveLimits


def ready_by(state: State, slots: Ints, time: float) -> None:
    """Copies of these vehicles that have been answered were ready by this time of the feed."""
    for times in (state.copies.table["ready_at"], state.copies.rows["counted_from"]):
        now = times[slots]
        times[slots] = np.where(now == np.inf, now, np.minimum(now, time))


def before_moves(state: State, slots: Ints) -> None:
    """A vehicle whose first copy is dropped unanswered counts from when that was due."""
    ready_by(state, slots, state.clock.end)
    rows, counted_from, measured = state.fleet.rows, state.copies.rows["counted_from"], state.agents.start_seconds()
    slots = slots[(counted_from[slots] == np.inf) & (rows["host"][slots] != NOWHERE)]
    seconds = np.array([measured.get(service.name, service.start_seconds) for service in state.region.services])
    counted_from[slots] = rows["placed_at"][slots] + seconds[state.fleet.latest["service"][slots]]


def add_stops(state: State, commands: Records, slots: Ints) -> Records:
    """Say in the window's commands which old copies stay and which stop. `slots` is in order, and holds all of theirs.

    A chain with no other command gets a resize to the CPU that it has, which is harmless to any agent.
    """
    rows, old, kept_on = state.fleet.rows, state.copies.table[:, OLD], state.copies.rows["kept_on"]
    hosts, before = rows["host"][slots], kept_on[slots]
    needed = (old["ready_at"][slots] == np.inf) & (old["host"][slots] != hosts)
    kept_on[slots] = after = np.where(needed, old["host"][slots], NOWHERE)
    moves = np.flatnonzero(commands["type"] == MIGRATE)
    commands["keep_source"][moves] = kept_on[commands["slot"][moves]] == commands["source"][moves]

    own = np.full(len(slots), NOWHERE)  # after a takeover, the first is that of the chain which has the old copy
    mains = np.flatnonzero(commands["standby_for"] == 0)[::-1]
    own[slots.searchsorted(commands["slot"][mains])] = mains
    taken_over = np.append(commands["successor"], 0)[own] > 0
    stops = (before != NOWHERE) & (before != after) & ((before != hosts) | taken_over)
    commands["stop_on"][own[stops & (own != NOWHERE)]] = before[stops & (own != NOWHERE)]

    alone = stops & (own == NOWHERE)
    extra, chains = new_commands(int(alone.sum())), rows.take(slots[alone])
    extra["type"], extra["reason"], extra["slot"], extra["stop_on"] = RESIZE, READY, slots[alone], before[alone]
    extra["id"], extra["allocation"] = chains["chain"], chains["allocation"]
    extra["service"] = state.demands.table["service"][chains["demand"]]
    extra["source"] = extra["target"] = chains["host"]
    return np.concatenate([extra, commands])


def note_flights(state: State, commands: Records) -> None:
    """The window's commands, in their final order. Those that may have to wait for an old copy's room are marked."""
    copies, starts = state.copies, np.flatnonzero((commands["type"] == DEPLOY) | (commands["type"] == MIGRATE))
    seqs, started = state.seq + 1 + starts, commands.take(starts)
    slots, is_main = started["slot"], started["standby_for"] == 0
    standbys = copies.table[slots, OLD + 1 :]
    is_it = (standbys["chain"] == started["id"][:, None]) & (standbys["host"] != NOWHERE)
    places = np.where(is_main, OLD, OLD + 1 + is_it.argmax(axis=1))
    values = {"seq": seqs, "waiting_since": state.agents.liveness.now, "started_at": state.clock.end, "failed": False}
    for name, value in values.items():
        copies.table[name][slots, places] = value
    copies.start_seq[commands["slot"][commands["successor"] > 0]] = 0  # a standby has had no other datacenter
    copies.start_seq[slots[is_main]] = seqs[is_main]
    copies.rows["kept_by"][slots[started["keep_source"]]] = seqs[started["keep_source"]]
    kept = copies.watched[copies.rows["kept_on"][copies.watched] != NOWHERE]
    overlap = np.bincount(copies.rows["kept_on"][kept], copies.table["units"][kept, OLD], len(state.used))
    hosts, used = started["target"], state.used_with_standbys()
    commands["crowded"][starts] = (overlap[hosts] > 0) & (used[hosts] + overlap[hosts] > state.capacity[hosts])


def optional_in_flight(state: State) -> Ints:
    """The datacenters that these moves go to."""
    slots, places = state.copies.in_flight()
    rows, slots = state.fleet.rows, slots[places == OLD]
    return np.asarray(rows["host"][slots[rows["reason"][slots] == OPTIMISE]])


def is_in_flight(state: State, slots: Ints) -> Bools:
    waits, watched = np.zeros(len(state.fleet.rows), np.bool_), state.copies.watched
    waits[watched] = state.copies.table["ready_at"][watched, OLD] == np.inf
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
