"""Take chains off the places where they have failed, and keep policies from putting them back."""

import numpy as np

from bupu_controller.engine.agents.failures import MOST_AVOIDED
from bupu_controller.engine.copies import life_cycle
from bupu_controller.engine.copies.life_cycle import MAIN, OLD, WANTED
from bupu_controller.engine.reasons import DOWN, FAILED
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct
from bupu_controller.placement.policy import Exclusions


def note_failure(state: State, row: Ints, cause: str) -> None:
    """Of a start or of a running copy."""
    agents, (copy,) = state.agents, state.copies[row]
    if copy["role"] == OLD:
        state.copies.stop(row, agents.heard_at)
        agents.stops_due = True
        return
    state.copies.fail(row, agents.heard_at)
    agents.repair_due, slot, name = True, int(copy["slot"]), state.tree.names[copy["host"]]
    main = bool(copy["role"] == MAIN)
    agents.failures.note_failure(slot, state.fleet.vehicles[slot], name, cause, agents.liveness.now, main=main)


def lose_the_down(state: State) -> None:
    """Nothing on a datacenter that is down counts as running."""
    rows, copies, time = state.fleet.rows, state.copies, state.agents.heard_at
    is_down = np.zeros(len(state.used) + 1, np.bool_)  # the last stands for NOWHERE
    is_down[list(state.down)] = True
    copies.mains(np.flatnonzero(is_down[rows["host"]]))
    lost = copies.where(*WANTED)
    lost = lost[is_down[copies.column("host", lost)]]
    copies.stop(lost[copies.column("role", lost) == OLD], time)
    copies.fail(lost[copies.column("role", lost) != OLD], time)


def evict_failed(state: State) -> Ints:
    """The chains whose main copy or resize has failed become pending. Returns their slots."""
    rows, failed = state.fleet.rows, state.copies.slots_where(life_cycle.FAILED, role=MAIN)
    for slot, host in zip(failed.tolist(), rows["host"][failed].tolist(), strict=True):
        if host not in state.down:  # it may be back already, but a chain starts anew only in another place
            state.agents.failures.avoid(
                slot, state.fleet.vehicles[slot], state.tree.names[host], state.agents.liveness.now
            )
    slots = distinct(failed, np.fromiter(state.agents.failures.paused(), np.int64))
    slots = slots[~rows["gone"][slots]]
    rows["cause"][slots] = np.where(np.isin(rows["host"][slots], list(state.down)), DOWN, FAILED)
    take_targets(state, slots[rows["target"][slots] != NOWHERE])
    return np.asarray(slots)


def take_targets(state: State, slots: Ints) -> None:
    rows = state.fleet.rows
    np.subtract.at(state.used, rows["target"][slots], rows["units"][slots].astype(np.int64))
    rows["target"][slots], rows["units"][slots] = NOWHERE, 0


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
    return Exclusions(closed, np.isin(slots, state.unplaced), list_of[slots], lists, waits)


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
