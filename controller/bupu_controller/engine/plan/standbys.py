"""The standbys' part of a plan. They get only the room that main chains leave, and never a stretch."""

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents.failures import Failures
from bupu_controller.engine.agents.repair import exclusions
from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.rows import MAIN, READY, STANDBY, STARTING, WANTED, new_copies
from bupu_controller.engine.copies.table import Changes, CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.plan.main_chains import MainChains, Times
from bupu_controller.engine.plan.resources import free_beside_copies, of_standbys
from bupu_controller.engine.plan.waits import Waits
from bupu_controller.engine.reasons import DEPLOY, MAKE_ROOM, RELEASE, RESIZE, TRAFFIC
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct, is_in, joined, kernel
from bupu_controller.placement.model.resources import add_resources, has_resources
from bupu_controller.placement.policy import MOST_STANDBYS


def plan_standbys(
    before: CopyTable,
    copies: CopyTable,
    main: MainChains,
    wanted: Records,
    waits: Waits,
    ledger: Ledger,
    failures: Failures,
    times: Times,
) -> tuple[Records, Changes]:
    """`copies` are as the main chains' commands leave them. `wanted` is in order of worth."""
    rows, resources = copies.fleet.rows, copies.model.resources
    freed = ledger.load(rows["target"][waits.held_back], rows["units"][waits.held_back])
    needed = distinct(waits.awaited, _lingering(before, waits.awaited, ledger, freed))
    needed = distinct(needed, _serving(copies)) if times.are_answered else needed
    needed = needed[copies.column("role", needed) == STANDBY]  # the others have just taken over
    room = ledger.spare_room() + freed - ledger.load(copies.column("host", needed), copies.column("units", needed))

    chains = main.rows_after(rows, wanted["slot"])
    failing = exclusions(failures, copies.model.tree, wanted["slot"], chains, chains["target"] == NOWHERE)
    allowed = (chains["host"] != NOWHERE) & ~failing.cover(wanted["datacenter"][:, None])[:, 0]
    wanted, hosts = wanted[allowed], chains["host"][allowed]
    found = copies.on(wanted["slot"], wanted["datacenter"], STARTING, READY, role=STANDBY)
    may_go = (found != NOWHERE) & ~is_in(found, needed)
    running = found[may_go]
    for_new = free_beside_copies(before, main.slots, ledger) - copies.fleet.load(waits.blocked, "target", resources)
    for_new -= copies.load(len(before) + np.arange(len(main.changes.starts)))
    if not times.are_answered:  # stops take no time
        for_new += before.load(main.changes.stops)
    free = for_new + of_standbys(copies, but=needed)
    sized, stays, is_resized = _grant(copies, copies[running], room, free)
    free = np.minimum(free, for_new) if times.are_answered else free
    staying, standbys = np.append(running[stays], needed), copies.where(*WANTED, role=STANDBY)
    dropped = standbys[~is_in(standbys, staying)]
    dropped = dropped[np.lexsort((copies.column("number", dropped), copies.column("slot", dropped)))]

    new = np.flatnonzero(found == NOWHERE)[: 0 if len(waits.queued) else copies.starts_left()]
    starts = _start(copies, wanted[new[hosts[new] != wanted["datacenter"][new]]], copies[staying], room, free, times)
    changes = Changes(dropped, resizes=running[is_resized], resized=sized[is_resized], starts=starts)
    changes = changes._replace(rated=running[stays], chances=wanted["chance"][may_go][stays])
    return _commands(copies, main, changes, running), changes


def _lingering(copies: CopyTable, awaited: Ints, ledger: Ledger, freed: Ints) -> Ints:
    """Those that have room beside the main chains and the awaited standbys."""
    standbys = copies.where(READY, role=STANDBY)
    standbys = standbys[copies.linger(standbys)]
    both = copies[distinct(standbys, awaited)]
    fits = ledger.load(both["host"], both["units"]) <= ledger.free_room() + freed
    return np.asarray(standbys[fits[copies.column("host", standbys)]])


def _serving(copies: CopyTable) -> Ints:
    """Those that are their vehicles' only serving copies."""
    slots = distinct(copies.slots_where(READY, role=STANDBY))
    best = copies.best(slots[copies.of(slots, MAIN) != NOWHERE])
    return np.asarray(best["row"][best["meets_target"]])


def _start(copies: CopyTable, wanted: Records, staying: Records, room: Ints, free: Ints, times: Times) -> Records:
    fleet, place = copies.fleet, {"slot": wanted["slot"], "host": wanted["datacenter"], "for_poa": wanted["poa"]}
    wishes = new_copies(len(wanted), role=STANDBY, started_at=times.end, chance=wanted["chance"], **place)
    taken = np.zeros((len(fleet.rows), MOST_STANDBYS), np.bool_)
    taken[staying["slot"], staying["number"]] = True
    wishes, granted, _ = _grant(copies, wishes, room, free, taken)
    starts = wishes[granted]
    starts["chain"] = fleet.last_id + 1 + np.arange(len(starts))
    starts["since"] = times.ready_at[fleet.latest["service"][starts["slot"]]]
    return starts


def _grant(
    copies: CopyTable, standbys: Records, room: Ints, free: Ints, taken: Bools | None = None
) -> tuple[Records, Bools, Bools]:
    """Size them for their vehicles' loads. Marks those that get `room`, and of these the ones whose size changes."""
    sizes, allocations, delays = copies.least_sizes(standbys)
    differs = (sizes["units"] != standbys["units"]) | (standbys["slack"] < delays)
    standbys["allocation"], standbys["units"], standbys["slack"] = allocations, sizes["units"], sizes["slack"]
    amounts = copies.model.resources.amounts[copies.fleet.services(standbys["slot"])]
    granted = _take_room(standbys, room, amounts, free, np.zeros((0, 0), np.bool_) if taken is None else taken)
    return standbys, granted, granted & differs


def _commands(copies: CopyTable, main: MainChains, changes: Changes, wished: Ints) -> Records:
    """One that is released though it is among the `wished` has been crowded out."""
    parts = changes.resized, copies[changes.stops], changes.starts
    standbys, counts = joined(parts), [len(part) for part in parts]
    commands, chains = new_commands(len(standbys)), main.rows_after(copies.fleet.rows, slots := standbys["slot"])
    commands["type"] = kinds = np.repeat([RESIZE, RELEASE, DEPLOY], counts)
    commands["reason"] = np.repeat([TRAFFIC, reasons.STANDBY, reasons.STANDBY], counts)
    commands["reason"][counts[0] + np.flatnonzero(is_in(changes.stops, wished))] = MAKE_ROOM
    commands["reason"][chains["gone"]] = chains["cause"][chains["gone"]]
    commands["slot"], commands["id"], commands["allocation"] = slots, standbys["chain"], standbys["allocation"]
    commands["service"], commands["standby_for"] = copies.fleet.latest["service"][slots], chains["chain"]
    for host, units, none in (("source", "freed", kinds == DEPLOY), ("target", "taken", kinds == RELEASE)):
        commands[host], commands[units] = np.where(none, NOWHERE, standbys["host"]), standbys["units"] * ~none
    commands["freed"][: counts[0]] = copies.column("units", changes.resizes)
    return commands


@kernel
def _take_room(copies: Records, room: Ints, amounts: Ints, free: Ints, taken: Bools) -> Bools:
    """Marks those that get room, in their order. New ones also need a `number` that their vehicle has not `taken`."""
    granted = np.zeros(len(copies), np.bool_)
    for turn, copy in enumerate(copies):
        granted[turn] = copy["allocation"] != NOWHERE and copy["units"] <= room[copy["host"]]
        granted[turn] = granted[turn] and has_resources(amounts, turn, free, copy["host"])
        if granted[turn] and len(taken):
            copy["number"] = number = taken[copy["slot"]].argmin()
            granted[turn], taken[copy["slot"], number] = not taken[copy["slot"], number], True
        room[copy["host"]] -= copy["units"] * granted[turn]
        add_resources(amounts, turn, free, copy["host"], -1 if granted[turn] else 0)
    return granted
