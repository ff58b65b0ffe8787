"""Take chains off the places where they have failed, and keep policies from putting them back."""

import numpy as np

from bupu_controller.engine.agents.failures import MOST_AVOIDED
from bupu_controller.engine.copies import life_cycle
from bupu_controller.engine.copies.life_cycle import MAIN, OLD, WANTED
from bupu_controller.engine.copies.violations import begin_counting
from bupu_controller.engine.reasons import DOWN, FAILED
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct
from bupu_controller.placement.policy import Exclusions


def evict_failed(state: State) -> Ints:
    """Those that have failed, and all on a datacenter that is down, become pending. Returns their slots."""
    rows, copies, end = state.fleet.rows, state.copies, state.clock.end
    slots = failed = distinct(copies[copies.where(life_cycle.FAILED, role=MAIN)]["slot"])
    if state.down:
        is_down = np.zeros(len(state.used) + 1, np.bool_)  # the last stands for NOWHERE
        is_down[list(state.down)] = True
        olds, stranded = copies.where(*WANTED, role=OLD), np.flatnonzero(is_down[rows["host"]] & ~rows["gone"])
        copies.stop(olds[is_down[copies[olds]["host"]]], end)
        copies.fail(copies.mains(stranded), end)
        rows["cause"][stranded], slots = DOWN, distinct(failed, stranded)
        begin_counting(rows, stranded, end)
    rows["cause"][failed[~rows["gone"][failed]]] = FAILED
    placed = slots[rows["target"][slots] != NOWHERE]
    np.subtract.at(state.used, rows["target"][placed], rows["units"][placed].astype(np.int64))
    rows["target"][placed], rows["units"][placed] = NOWHERE, 0
    return np.asarray(slots)


def exclusions(state: State, slots: Ints) -> Exclusions | None:
    """Where these chains may not start. None if nothing has failed."""
    failures = state.agents.failures
    if not (avoided := failures.avoided()) and not failures.chains:
        return None
    closed, index = np.zeros(len(state.used), np.bool_), state.tree.index
    closed[[index[name] for name in avoided if name in index]] = True
    lists = np.full((1 + len(failures.chains), MOST_AVOIDED), NOWHERE, np.int32)
    waits, list_of = np.zeros(len(lists), np.bool_), np.zeros(len(state.fleet.rows), np.int32)
    for number, (slot, chain) in enumerate(failures.chains.items(), 1):
        lists[number, : len(chain.avoids)] = [index.get(name, NOWHERE) for name in chain.avoids]
        list_of[slot], waits[number] = number, chain.waits
    return Exclusions(closed, np.isin(slots, state.unserved), list_of[slots], lists, waits)


def are_excluded(state: State, slots: Ints, datacenters: Ints) -> Bools:
    """`datacenters` has a row for each chain. Where a chain can stay, it may."""
    if (found := exclusions(state, slots)) is None:
        return np.zeros(datacenters.shape, np.bool_)
    excluded, own = found.closed[datacenters], np.flatnonzero(found.list_of)
    excluded &= (datacenters != state.fleet.rows["host"][slots, None]) & ~found.unserved[:, None]
    listed = (datacenters[own, :, None] == found.lists[found.list_of[own], None, :]).any(axis=2)
    excluded[own] |= listed | found.waits[found.list_of[own], None]
    return np.asarray(excluded & (datacenters != NOWHERE) & (datacenters != state.fleet.rows["target"][slots, None]))


def allowed_standbys(state: State, wanted: Records) -> Records:
    """Those that have failed are left out, so that they are released."""
    return wanted[~are_excluded(state, wanted["slot"], wanted["datacenter"][:, None])[:, 0]]
