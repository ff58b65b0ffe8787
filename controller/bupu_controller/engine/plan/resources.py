"""A copy starts only where its resources are free beside every other copy. Unlike CPU, they cannot be crowded.

The policy plans as if moves took no time. So copies that are yet to leave may **block** a start, which then waits.
"""

import numpy as np

from bupu_controller.engine.copies.rows import MAIN, OLD, READY, STANDBY, WANTED
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.plan.moves import Moves
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, is_in, without
from bupu_controller.placement.model.resources import take_resources

_LOWEST = np.iinfo(np.int64).min


def free_beside_copies(copies: CopyTable, slots: Ints, ledger: Ledger) -> Ints:
    """Before the plan for the chains in these slots."""
    return np.asarray(ledger.free_resources() - copies.fleet.in_transit(slots, copies.model.resources))


def find_blocked(copies: CopyTable, moves: Moves, starts: Bools, free: Ints) -> Bools:
    """The `starts` take from `free`: by priority, then those whose vehicles nothing serves, then by arrival."""
    services, blocked = copies.fleet.services(moves.slots), np.zeros(len(starts), np.bool_)
    order = np.lexsort((moves.chains["id"], moves.served, -copies.model.demands.priority[services]))
    order = order[starts[order]]
    blocked[order] = ~take_resources(
        copies.model.resources.amounts[services[order]], moves.chains["target"][order], free
    )
    return blocked


def make_way(
    copies: CopyTable, moves: Moves, blocked: Bools, staying: Bools, free: Ints, soon: Ints
) -> tuple[Ints, Bools]:
    """For the blocked starts of vehicles that nothing serves. `soon` is what stops and dropped standbys will free.

    Returns the old copies that must stop, and marks the `staying` chains that must give up their copies.
    """
    fleet, resources, priorities = copies.fleet, copies.model.resources, copies.model.demands.priority
    services, urgent, targets = fleet.services(moves.slots), blocked & ~moves.served, moves.chains["target"]
    lacking = resources.load(targets[urgent], services[urgent])
    lacking = np.where(lacking > 0, lacking - free - soon, 0)

    def give_way(rows: Ints) -> Bools:
        marks, hosts = np.zeros(len(rows), np.bool_), copies.column("host", rows)
        amounts = resources.amounts[copies.column("service", rows)]
        for turn in np.flatnonzero(((lacking[hosts] > 0) & (amounts > 0)).any(axis=1)).tolist():
            marks[turn] = ((lacking[hosts[turn]] > 0) & (amounts[turn] > 0)).any()
            lacking[hosts[turn]] -= amounts[turn] * marks[turn]
        return marks

    # First old copies that serve nobody. The others will stop by themselves, as will those of chains that start now.
    olds = copies.where(READY, role=OLD)
    olds = olds[~is_in(copies.column("slot", olds), moves.slots) & ~fleet.rows["gone"][copies.column("slot", olds)]]
    best = copies.best(copies.column("slot", olds))
    is_idle = ((best["row"] != olds) | ~best["meets_target"]) & (copies.column("kept_by", olds) > 0)
    stops = olds[is_idle][give_way(olds[is_idle])]
    lacking -= copies.load(
        np.append(olds[~is_idle], moves.ready[~staying & (targets != NOWHERE) & (moves.ready != NOWHERE)])
    )

    # Then chains with no place, and blocked ones whose copies do not serve, or are of a lower priority.
    highest = np.full(len(lacking), _LOWEST)
    np.maximum.at(highest, targets[urgent], priorities[services[urgent]])
    rows = np.flatnonzero(staying)
    own, serves = priorities[services[rows]], moves.ready_serves[rows]
    may = (targets[rows] == NOWHERE) | ~serves | (own < highest[copies.column("host", moves.ready[rows])])
    rows = rows[may][np.lexsort((-moves.chains["id"][rows[may]], own[may], serves[may]))]
    marks = np.zeros(len(staying), np.bool_)
    marks[rows] = give_way(moves.ready[rows])
    return stops, marks


def of_the_departed(copies: CopyTable, slots: Ints) -> Ints:
    """The resources of the main and old copies of those among these vehicles that have gone."""
    gone = slots[copies.fleet.rows["gone"][slots]]
    rows = np.append(copies.of(gone, MAIN), copies.of(gone, OLD))
    return copies.load(rows[rows != NOWHERE])


def of_standbys(copies: CopyTable, but: Ints) -> Ints:
    return copies.load(without(copies.where(*WANTED, role=STANDBY), but))
