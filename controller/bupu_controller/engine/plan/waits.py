"""Never give up a working copy, whatever the policy. A ready copy is stopped only when its successor is ready, its
vehicle has gone, or a vehicle that has no serving copy needs its room.

A chain that has a ready copy and no other place **waits** on that copy. Like an unserved chain, it has no target, and
is offered to the policy again in each window.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.rows import MAIN, OLD, READY, STANDBY, STARTING
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, is_in

_NONE: Ints = np.zeros(0, np.int64)


class Moves(NamedTuple):
    """The present chains whose target is not their host, and the rows of their copies, or NOWHERE."""

    slots: Ints
    chains: Records
    main: Ints
    old: Ints
    ready: Ints
    """The better of those two that is ready."""
    ready_serves: Bools
    standby: Ints
    """The one on the target, if it has not failed."""

    @classmethod
    def of(cls, copies: CopyTable, slots: Ints) -> "Moves":
        rows = copies.fleet.rows
        slots = slots[(rows["target"][slots] != rows["host"][slots]) & ~rows["gone"][slots]]
        chains, best = rows.take(slots), copies.best(slots, with_standbys=False)
        standby = copies.find(copies.where(STARTING, READY, role=STANDBY), "slot", slots, chains["target"])
        own = copies.of(slots, MAIN), copies.of(slots, OLD)
        return cls(slots, chains, *own, best["row"], best["meets_target"], standby)

    def own_copy_lingers(self, copies: CopyTable, since: float = -np.finfo(float).max) -> Bools:
        """Whether the main or the old one does. A takeover would stop both at once."""
        return np.asarray(copies.linger(self.main, since) | copies.linger(self.old, since))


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
    """The old copies that must stop, while their chains wait on the main ones."""


def plan_waits(copies: CopyTable, moves: Moves, protected: Ints, ledger: Ledger, now: float) -> Waits:
    slots, targets, has_ready = moves.slots, moves.chains["target"], moves.ready != NOWHERE
    served = copies.best(slots)["meets_target"]
    returns = copies.find(copies.where(READY, role=OLD), "slot", slots, targets) != NOWHERE
    for_standby = has_ready & copies.are(moves.standby, STARTING)
    for_linger = (targets != NOWHERE) & _would_end_a_linger(copies, moves, returns, served, now)
    starts = (targets != NOWHERE) & (moves.standby == NOWHERE) & ~returns & ~for_linger
    queued = _over_the_limit(copies, moves, starts, served)
    held_back, starts = for_standby | for_linger | queued, starts & ~queued

    # The policy may have given away the room of a copy that was to leave.
    freed = ledger.load(targets[held_back], moves.chains["units"][held_back])
    homeless = np.flatnonzero(has_ready & (targets == NOWHERE) & ~is_in(slots, protected))
    staying = copies[moves.ready[homeless]]
    gives_way = _give_way(
        staying, moves.chains["id"][homeless], targets[starts & ~served], ledger.lacking(staying, freed)
    )
    held_back |= starts & served & has_ready & (ledger.lacking(staying[~gives_way], freed)[targets] > 0)
    # A chain whose main copy is ready loses only the old one that lingers.
    only_old = (staying["role"] == OLD) & copies.are(moves.main[homeless], READY)
    waits = has_ready & (held_back | (targets == NOWHERE))
    waits[homeless[gives_way & ~only_old]] = False

    awaited = moves.standby[(for_standby | for_linger) & (moves.standby != NOWHERE)]
    return Waits(slots[held_back], slots[queued], slots[waits], awaited, moves.old[homeless[gives_way & only_old]])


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
