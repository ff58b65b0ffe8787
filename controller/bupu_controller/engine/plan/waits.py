"""Never give up a working copy, whatever the policy. A ready copy is stopped only when its successor is ready, its
vehicle has gone, or a vehicle that has no serving copy needs its room.

A chain that has a ready copy and no other place **waits** on that copy. Like an unserved chain, it has no target, and
is offered to the policy again in each window.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.rows import OLD, READY, STARTING
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.plan import resources
from bupu_controller.engine.plan.moves import Moves
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, is_in

_NONE: Ints = np.zeros(0, np.int64)


class Waits(NamedTuple):
    held_back: Ints = _NONE
    """The chains that lose their targets."""
    queued: Ints = _NONE
    """Those of them that the limit on starts in flight holds back."""
    waiting: Ints = _NONE
    """All that stay on a ready copy with no target."""
    awaited: Ints = _NONE
    """The standbys that chains wait for."""
    giving_way: Ints = _NONE
    """The old copies that must stop, while their chains wait on the main ones or start anew."""
    blocked: Ints = _NONE
    """The chains that nothing serves, and whose starts wait for resources."""
    staying: Ints = _NONE
    """The chains that wait on their main copies by the policy's choice."""


def plan_waits(copies: CopyTable, changed: Ints, moves: Moves, protected: Ints, ledger: Ledger, now: float) -> Waits:
    """With acknowledgements."""
    slots, targets, has_ready = moves.slots, moves.chains["target"], moves.ready != NOWHERE
    served = moves.served
    returns = copies.on(slots, targets, READY, role=OLD) != NOWHERE
    for_standby = has_ready & copies.are(moves.standby, STARTING)
    for_linger = (targets != NOWHERE) & _would_end_a_linger(copies, moves, returns, served, now)
    starts = (targets != NOWHERE) & (moves.standby == NOWHERE) & ~returns & ~for_linger
    queued = _over_the_limit(copies, moves, starts, served)
    held_back, starts = for_standby | for_linger | queued, starts & ~queued

    # The policy may have given away the room of a copy that was to leave.
    is_homeless = has_ready & (targets == NOWHERE) & ~is_in(slots, protected)
    blocked, idle, ousted = np.zeros_like(starts), _NONE, np.zeros_like(starts)
    if copies.model.resources.names:
        free = resources.free_beside_copies(copies, changed, ledger)
        blocked = resources.find_blocked(copies, moves, starts, free)
        soon = ledger.stopping_resources(stuck=False) + resources.of_the_departed(copies, changed)
        soon += resources.of_standbys(copies, but=moves.standby)
        idle, ousted = resources.make_way(copies, moves, blocked, is_homeless | (blocked & has_ready), free, soon)
        held_back, starts = held_back | blocked, starts & ~blocked
    freed = ledger.load(targets[held_back], moves.chains["units"][held_back])
    homeless = np.flatnonzero(is_homeless & ~ousted)
    staying = copies[moves.ready[homeless]]
    gives_way = _give_way(
        staying, moves.chains["id"][homeless], targets[starts & ~served], ledger.lacking(staying, freed)
    )
    held_back |= starts & served & has_ready & (ledger.lacking(staying[~gives_way], freed)[targets] > 0)
    ousted[homeless[gives_way]] = True
    # A chain whose main copy is ready loses only the old one that lingers.
    only_old = ousted & (moves.ready == moves.old) & copies.are(moves.main, READY)
    waits = has_ready & (held_back | (targets == NOWHERE)) & (only_old | ~ousted)

    awaited = moves.standby[(for_standby | for_linger) & (moves.standby != NOWHERE)]
    giving_way = np.append(moves.old[only_old], idle)
    return Waits(slots[held_back], slots[queued], slots[waits], awaited, giving_way, slots[blocked & ~served])


def plan_timed_waits(copies: CopyTable, changed: Ints, moves: Moves, ledger: Ledger, due: Bools) -> Waits:
    """Without acknowledgements, a chain waits only for resources. `due` marks the services whose starts take no time.

    Stops take none either, so whatever the plan releases is free for its starts.
    """
    if not (model := copies.model).resources.names:
        return Waits()
    slots, targets, services = moves.slots, moves.chains["target"], copies.fleet.services(moves.slots)
    takes_over, has_host = moves.may_be_taken_over(copies), moves.chains["host"] != NOWHERE
    starts, can_wait = (targets != NOWHERE) & ~takes_over, has_host & (moves.ready == moves.main)
    carrying = model.tree.links.carry(moves.chains["host"], targets, model.demands.state_mb[services])[1]
    is_instant = (due[services] & (carrying == 0)) | ~starts
    beside = resources.free_beside_copies(copies, changed, ledger) + resources.of_the_departed(copies, changed)
    beside += resources.of_standbys(copies, but=moves.standby[takes_over])

    blocked = np.zeros_like(starts)
    while True:
        leaving = np.append(moves.main[is_instant & ~blocked], moves.old[is_instant & ~blocked])
        free = beside + copies.load(leaving[leaving != NOWHERE])
        more = resources.find_blocked(copies, moves, starts & ~blocked, free)
        # A chain that waits keeps its CPU too, which the policy may have given to another.
        freed = ledger.load(targets[blocked], moves.chains["units"][blocked])
        overfull = ledger.lacking(copies[moves.main[blocked & can_wait]], freed) > 0
        if not (more := more | (starts & ~blocked & overfull[targets])).any():
            break
        blocked |= more
    staying = blocked & can_wait & ~overfull[moves.chains["host"]]
    idle, ousted = resources.make_way(copies, moves, blocked, staying, free, np.zeros_like(free))
    return Waits(slots[blocked], _NONE, slots[staying & ~ousted], _NONE, idle, slots[blocked & ~moves.served])


def _would_end_a_linger(copies: CopyTable, moves: Moves, returns: Bools, served: Bools, now: float) -> Bools:
    takes_over = copies.are(moves.standby, READY) & ~moves.own_copy_lingers(copies, np.inf)
    # A start keeps one of the two as its old copy. A vehicle in violation waits for one window at most.
    dropped = np.where(moves.ready == moves.main, moves.old, moves.main)
    by_start = copies.linger(dropped) & (served | copies.linger(dropped, now))
    return np.where(takes_over, moves.own_copy_lingers(copies), np.where(returns, copies.linger(moves.main), by_start))


def _over_the_limit(copies: CopyTable, moves: Moves, starts: Bools, served: Bools) -> Bools:
    """Vehicles in violation go first, then newcomers, and among equals the one that arrived first."""
    queued, further = np.zeros(len(starts), np.bool_), np.flatnonzero(starts & ~copies.are(moves.main, STARTING))
    if len(further) > (left := copies.starts_left()):
        chains = moves.chains.take(further)
        queued[further[np.lexsort((chains["id"], ~chains["in_violation"], served[further]))[left:]]] = True
    return queued


def _give_way(copies: Records, ids: Ints, needed_on: Ints, lacking: Ints) -> Bools:
    """Marks those that must stop for the starts on these datacenters, the last to arrive first."""
    marks, in_the_way = np.zeros(len(copies), np.bool_), np.flatnonzero(is_in(copies["host"], needed_on))
    for turn in in_the_way[np.argsort(-ids[in_the_way])].tolist():
        marks[turn] = lacking[copies[turn]["host"]] > 0
        lacking[copies[turn]["host"]] -= copies[turn]["units"] * marks[turn]
    return marks
