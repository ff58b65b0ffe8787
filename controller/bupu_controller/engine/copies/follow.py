"""What a main chain's commands do to its copies. A move to the datacenter of a standby is that one's takeover."""

import numpy as np

from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.life_cycle import MAIN, OLD, READY, STANDBY, WANTED, Copies, new_copies
from bupu_controller.engine.copies.violations import begin_counting, meet_target
from bupu_controller.engine.reasons import DEPLOY, HANDOVER, MIGRATE, RELEASE, RESIZE
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records
from bupu_controller.placement.model.routes import Routes


def find_takeovers(copies: Copies, rows: Records, slots: Ints, routes: Routes) -> Ints:
    """The standbys that take over, of these chains that leave their hosts.

    A takeover stops the main chain at once. If that still serves, the standby must be ready.
    """
    standbys = copies.find(copies.where(*WANTED, role=STANDBY), "slot", slots, rows["target"][slots])
    slots, standbys = slots[standbys != NOWHERE], standbys[standbys != NOWHERE]
    served = (ready := copies.last_ready(slots)) != NOWHERE
    served[served] = meet_target(copies[ready[served]], rows, routes)
    return np.asarray(standbys[copies.are(standbys, READY) | ~served])


def take_over(copies: Copies, rows: Records, standbys: Ints, end: float, bounce_after: float) -> Records:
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
    _stop_chains(copies, slots, end)
    copies.give_role(standbys, MAIN)
    taken = {name: new[name] for name in ("chain", "host", "allocation", "slack")} | {"held": new["units"]}
    moved = {"previous_host": chains["host"], "placed_at": end, "reason": chains["cause"], "cause": HANDOVER}
    for name, value in (taken | moved).items():
        rows[name][slots] = value
    return commands


def follow_commands(copies: Copies, rows: Records, commands: Records, end: float, ready_at: Floats) -> None:
    """The fleet's rows are as the commands leave them. `ready_at` is by service."""
    kinds, slots = commands["type"], commands["slot"]
    _stop_chains(copies, slots[kinds == RELEASE], end)

    mains, olds = copies.of(slots[kinds == MIGRATE], MAIN), copies.of(slots[kinds == MIGRATE], OLD)
    is_ready = copies.are(mains, READY)
    copies.stop(np.concatenate([mains[~is_ready], olds[is_ready & (olds != NOWHERE)]]), end)
    copies.give_role(mains[is_ready], OLD)

    resized = copies.of(slots[kinds == RESIZE], MAIN)
    chains = rows.take(slots[kinds == RESIZE][resized != NOWHERE])
    copies.resize(resized[resized != NOWHERE], chains["allocation"], chains["held"], chains["slack"])

    starts = commands.take(np.flatnonzero((kinds == DEPLOY) | (kinds == MIGRATE)))
    chains, since = rows.take(starts["slot"]), ready_at[starts["service"]]
    same = {name: chains[name] for name in ("chain", "host", "allocation", "slack")}
    copies.start(
        new_copies(len(starts), slot=starts["slot"], units=chains["held"], since=since, started_at=end, **same)
    )
    begin_counting(rows, starts["slot"], since)


def _stop_chains(copies: Copies, slots: Ints, time: float) -> None:
    stopped = np.concatenate([copies.of(slots, MAIN), copies.of(slots, OLD)])
    copies.stop(stopped[stopped != NOWHERE], time)
