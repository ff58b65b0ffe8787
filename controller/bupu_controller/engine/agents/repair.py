"""Take chains off the places where they have failed, and keep policies from putting them back."""

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents.failures import MOST_AVOIDED, Failures
from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import FAILED, MAIN, OLD, WANTED
from bupu_controller.engine.ledger import Ledger
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct, places_in
from bupu_controller.placement.exclusions import EXCLUDED_CHAIN, Exclusions
from bupu_controller.placement.model.tree import Tree


def note_failure(copies: Copies, agents: AgentsState, row: Ints, cause: str) -> None:
    """Of a start or of a running copy."""
    (copy,) = copies[row]
    if copy["role"] == OLD:
        copies.stop(row, agents.heard_at)
        agents.stops_due = True
        return
    copies.fail(row, agents.heard_at)
    agents.repair_due, slot, name = True, int(copy["slot"]), copies.model.tree.names[copy["host"]]
    main = bool(copy["role"] == MAIN)
    agents.failures.note_failure(slot, copies.fleet.vehicles[slot], name, cause, agents.liveness.now, main=main)


def lose_the_down(copies: Copies, down: set[int], time: float) -> None:
    """Nothing on a datacenter that is down counts as running."""
    hosted = copies.fleet.hosted()
    copies.mains(hosted[np.isin(copies.fleet.rows["host"][hosted], list(down))])
    lost = copies.where(*WANTED)
    lost = lost[np.isin(copies.column("host", lost), list(down))]
    copies.stop(lost[copies.column("role", lost) == OLD], time)
    copies.fail(lost[copies.column("role", lost) != OLD], time)


def evict_failed(copies: Copies, ledger: Ledger, agents: AgentsState) -> Ints:
    """The chains whose main copy or resize has failed become pending. Returns their slots."""
    fleet, rows, failed = copies.fleet, copies.fleet.rows, copies.slots_where(FAILED, role=MAIN)
    for slot, host in zip(failed.tolist(), rows["host"][failed].tolist(), strict=True):
        if host not in ledger.down:  # it may be back already, but a chain starts anew only in another place
            agents.failures.avoid(slot, fleet.vehicles[slot], copies.model.tree.names[host], agents.liveness.now)
    slots = distinct(failed, np.fromiter(agents.failures.paused(), np.int64))
    slots = slots[~rows["gone"][slots]]
    rows["cause"][slots] = np.where(np.isin(rows["host"][slots], list(ledger.down)), reasons.DOWN, reasons.FAILED)
    fleet.withdraw_targets(slots[rows["target"][slots] != NOWHERE], ledger)
    return np.asarray(slots)


def stay_where_served(copies: Copies, ledger: Ledger, agents: AgentsState, touched: Ints) -> Ints:
    """Before the policy is asked. A pending chain goes to a ready copy that serves its vehicle, if there is room.

    Returns the chains that are still pending though such a copy runs. The ledger then reserves its room.
    """
    rows = copies.fleet.rows
    copies.mains(hosted := touched[(rows["target"][touched] == NOWHERE) & (rows["host"][touched] != NOWHERE)])
    best = copies.best(hosted[~rows["gone"][hosted]])
    serving = copies[best["row"][best["meets_target"]]]
    slots, hosts, serving["for_poa"] = serving["slot"], serving["host"], rows["poa"][serving["slot"]]
    agents.failures.resume(set(slots[ledger.capacity[hosts] > 0].tolist()), agents.liveness.now)
    units = np.minimum(serving["units"], copies.least_sizes(serving)[0]["units"])
    stays = ~np.isin(slots, list(agents.failures.paused()))
    stays[stays] = ledger.hold_what_fits(hosts[stays], units[stays], serving["service"][stays])
    rows["target"][slots[stays]], rows["units"][slots[stays]] = hosts[stays], units[stays]
    wanted = copies.where(*WANTED)
    ledger.reserve(serving[~stays], copies[wanted[rows["gone"][copies.column("slot", wanted)]]])
    return np.asarray(slots[~stays])


def exclusions(failures: Failures, tree: Tree, slots: Ints, chains: Records, unserved: Bools) -> Exclusions:
    """Where these chains may not start."""
    if not failures.exclude_any:
        return Exclusions()
    closed = np.zeros(len(tree.names), np.bool_)
    closed[[tree.index[name] for name in failures.avoided() if name in tree.index]] = True
    failed_on = np.full((1 + len(failures.chains), MOST_AVOIDED), NOWHERE, np.int32)
    for number, chain in enumerate(failures.chains.values(), 1):
        failed_on[number, : len(chain.avoids)] = [tree.index.get(name, NOWHERE) for name in chain.avoids]
    rows = np.zeros(len(slots), EXCLUDED_CHAIN)
    rows["origin"], rows["standing"], rows["unserved"] = chains["host"], chains["target"], unserved
    rows["list"] = 1 + places_in(np.fromiter(failures.chains, np.int64), slots)
    rows["waits"] = np.array([False, *(chain.waits for chain in failures.chains.values())])[rows["list"]]
    return Exclusions(rows, closed, failed_on)
