"""What a main chain's commands do to its copies. A move to the datacenter of a standby is that one's takeover."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.life_cycle import (
    AS_IN_THE_FLEET,
    MAIN,
    OLD,
    READY,
    STANDBY,
    STARTING,
    Copies,
    main_copies,
)
from bupu_controller.engine.copies.violations import begin_counting, best_ready, meet_target
from bupu_controller.engine.reasons import DEPLOY, HANDOVER, MIGRATE, RELEASE, RESIZE
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records
from bupu_controller.placement.model.routes import Routes


class Times(NamedTuple):
    """Of a window's commands, on the feed's clock."""

    end: float
    now: float
    """When they are given, which for a repair on a quiet feed is later than the window's end."""
    due: Floats
    """By service: when a copy that starts now should be ready."""
    are_answered: bool

    @property
    def ready_at(self) -> Floats:
        return np.full(len(self.due), np.inf) if self.are_answered else self.due


def find_takeovers(copies: Copies, rows: Records, slots: Ints, routes: Routes) -> Ints:
    """The standbys that take over, of these chains that leave their hosts.

    A takeover stops the main chain at once. If that still serves, the standby must be ready.
    """
    standbys = copies.find(copies.where(STARTING, READY, role=STANDBY), "slot", slots, rows["target"][slots])
    slots, standbys = slots[standbys != NOWHERE], standbys[standbys != NOWHERE]
    served = (ready := best_ready(copies, rows, slots, routes)) != NOWHERE
    served[served] = meet_target(copies[ready[served]], rows, routes)
    return np.asarray(standbys[copies.are(standbys, READY) | ~served])


def take_over(copies: Copies, rows: Records, standbys: Ints, times: Times, bounce_after: float) -> Records:
    """Make them their vehicles' main chains. Returns the releases of the chains that they replace."""
    new = copies[standbys]
    slots, commands = new["slot"], new_commands(len(new))
    chains = rows.take(slots)
    commands["type"], commands["slot"], commands["successor"], commands["target"] = (
        RELEASE,
        slots,
        new["chain"],
        new["host"],
    )
    for name, was in (("id", "chain"), ("reason", "cause"), ("source", "host"), ("freed", "held"), ("allocation",) * 2):
        commands[name] = chains[was]
    commands["bounce"] = (new["host"] == chains["previous_host"]) & (chains["placed_at"] > bounce_after)
    _stop_chains(copies, slots, times.now)
    copies.give_role(standbys, MAIN)
    _become(rows, new)
    _note_move(rows, slots, chains, times.end)
    rows["cause"][slots] = HANDOVER
    return commands


def return_to_ready_copies(
    copies: Copies, rows: Records, waiting: Ints, routes: Routes, cpu: Ints, end: float
) -> Records:
    """The commands that put these chains back where their ready copies run, with the CPU that those have."""
    ready = copies[best_ready(copies, rows, waiting, routes)]
    ready = ready[(ready["role"] == OLD) | (cpu[ready["allocation"]] != cpu[rows["allocation"][waiting]]).any(axis=1)]
    slots, commands, moves = ready["slot"], new_commands(len(ready)), ready["role"] == OLD
    chains = rows.take(slots)
    commands["type"], commands["slot"], commands["id"] = np.where(moves, MIGRATE, RESIZE), slots, chains["chain"]
    commands["source"], commands["freed"], commands["reason"] = chains["host"], chains["held"], chains["cause"]
    commands["target"], commands["taken"], commands["allocation"] = ready["host"], ready["units"], ready["allocation"]
    _become(rows, ready)
    _note_move(rows, slots[moves], chains[moves], end)
    return commands


def _become(rows: Records, copies: Records) -> None:
    """These are their vehicles' main chains now."""
    for name in AS_IN_THE_FLEET:
        rows[name][copies["slot"]] = copies[name]
    rows["held"][copies["slot"]] = copies["units"]


def _note_move(rows: Records, slots: Ints, before: Records, end: float) -> None:
    rows["previous_host"][slots], rows["placed_at"][slots], rows["reason"][slots] = before["host"], end, before["cause"]


def follow_commands(copies: Copies, rows: Records, commands: Records, routes: Routes, times: Times) -> None:
    """The fleet's rows are as the commands leave them."""
    kinds, slots = commands["type"].copy(), commands["slot"]
    _stop_chains(copies, slots[kinds == RELEASE], times.now)

    moves = np.flatnonzero(kinds == MIGRATE)
    mains, olds = copies.of(slots[moves], MAIN), copies.of(slots[moves], OLD)
    returns = copies.find(copies.where(READY, role=OLD), "slot", slots[moves], commands["target"][moves]) != NOWHERE
    returns &= times.are_answered  # the clock knows no way back: such a start takes its time too
    stays = (best_ready(copies, rows, slots[moves], routes) == mains) & ~returns
    copies.stop(np.concatenate([mains[~stays], olds[stays & (olds != NOWHERE)]]), times.now)
    copies.give_role(mains[stays], OLD)
    copies.give_role(olds[returns], MAIN)
    kinds[moves[returns]] = RESIZE

    resized = copies.of(slots[kinds == RESIZE], MAIN)
    chains = rows.take(slots[kinds == RESIZE][resized != NOWHERE])
    copies.resize(resized[resized != NOWHERE], chains["allocation"], chains["held"], chains["slack"], times.now)

    starts = commands.take(np.flatnonzero((kinds == DEPLOY) | (kinds == MIGRATE)))
    copies.start(main_copies(rows, starts["slot"], since=times.ready_at[starts["service"]], started_at=times.end))
    begin_counting(rows, starts["slot"], times.due[starts["service"]])


def _stop_chains(copies: Copies, slots: Ints, time: float) -> None:
    stopped = np.concatenate([copies.of(slots, MAIN), copies.of(slots, OLD)])
    copies.stop(stopped[stopped != NOWHERE], time)
