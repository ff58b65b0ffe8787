"""Wish for a standby where the violation that it is expected to save is worth more than its CPU."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel_part, lean_kernel, widened
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.exclusions import Exclusions, is_excluded
from bupu_controller.placement.model.resources import has_resources
from bupu_controller.placement.model.routes import Routes, prefetch_routes, round_trip
from bupu_controller.placement.model.subtrees import Sizing, allocation
from bupu_controller.placement.plus.routed.handovers import MainChain, Passages, foresee
from bupu_controller.placement.plus.routed.headroom import note_start
from bupu_controller.placement.policy import MOST_STANDBYS

LOOK_AHEAD = 2
"""In outages: a window and a start."""
_TO_START, _TO_KEEP = 1.5, 0.1
"""The saving must be so many times the CPU's cost. The gap keeps standbys from coming and going."""
_AS_IF_FINISHED = 3
"""Work that is broken off counts so many times, so that it saves time instead of planning for more chains."""
WISH = np.dtype(
    [
        ("gain", "f8"),
        ("slot", "i8"),
        ("chance", "f4"),
        ("datacenter", "i4"),
        ("poa", "i4"),
        ("units", "i4"),
        ("runs", "?"),
    ],
    align=True,
)


class Owners(NamedTuple):
    """The chains whose standbys are planned, in that order."""

    slots: Ints
    poas: Ints
    hosts: Ints
    standbys: Ints
    sizing: Sizing
    exclusions: Exclusions
    forecasts: Records
    first_forecast: Ints
    """By slot, and the last one's end."""


class Terms(NamedTuple):
    now: float
    period: float
    outages: Floats
    """This and the next two are by service."""
    costs: Floats
    lowest_prices: Floats
    """Of the CPU that could serve it anywhere. With 0, every vehicle's way is foreseen to the end."""
    doubt: float
    free: Ints
    resources: Ints
    starts: Floats
    """See `headroom`."""


@lean_kernel
def wish(
    owners: Owners,
    terms: Terms,
    passages: Passages,
    shares: Floats,
    work: int,
    wishes: Records,
    found: Records,
    scratch: Floats,
) -> tuple[int, int, int]:
    """Returns how many wishes there are, for how many of the chains the work was enough, and the work that is left."""
    count, sizing, routes = 0, owners.sizing, owners.sizing.routes
    for chain, slot in enumerate(owners.slots):
        if work <= 0:
            return count, chain, work
        _look_ahead(owners, passages, chain)
        host, service = owners.hosts[chain], sizing.needs[chain]["service"]
        outage, foreseen = terms.outages[service], 0
        within, worth = LOOK_AHEAD * outage, terms.costs[service] * outage
        main = allocation(sizing, chain, owners.poas[chain], host) if worth else NOWHERE
        if main != NOWHERE:
            slack = sizing.minimal_cpu[main]["slack"]
            serves_all = sizing.subtrees.farthest[0] + routes.delay_to_root[host] <= slack
            if not (serves_all and (routes.detours or host == 0)):
                forecasts = owners.forecasts[owners.first_forecast[slot] : owners.first_forecast[slot + 1]]
                times = terms.now, within, outage + terms.period
                units = sizing.minimal_cpu[sizing.needs[chain]["first"]]["units"]
                least = _TO_START * units * terms.lowest_prices[service] * within / worth
                has_standbys = owners.standbys.shape[2] and owners.standbys[chain, 0, 0] != NOWHERE
                chain_now = MainChain(routes, widened(host), slack, 0.0 if has_standbys else least)
                foreseen = foresee(passages, shares, terms.doubt, slot, forecasts, times, chain_now, found, scratch)
                if foreseen < 0:
                    work -= 1 - _AS_IF_FINISHED * foreseen
                    continue
                _cover_until_it_leaves(routes, found[:foreseen], host, slack, outage)
        own, work, coming = count, work - 1 - foreseen - foreseen**2 // 32, found[:foreseen]
        for place in range(owners.standbys.shape[2]):
            datacenter, units = owners.standbys[chain, 0, place], owners.standbys[chain, 1, place]
            if datacenter != NOWHERE:
                slack = _slack_with(sizing, chain, units)
                chance = _cover(routes, coming, datacenter, slack, False)
                gain = chance * worth - _TO_KEEP * units * sizing.cpu_price[datacenter] * within
                if gain > 0:
                    _note(wishes[count], gain, chance, slot, datacenter, NOWHERE, units, True)
                    _cover(routes, coming, datacenter, slack, True)
                    count += 1
        while count - own < MOST_STANDBYS and _best_new(
            owners, terms, chain, coming, worth, within, wishes[own:count], wishes[count]
        ):
            new, count = wishes[count], count + 1
            _cover(routes, coming, new["datacenter"], _slack_with(sizing, chain, new["units"]), True)
    return count, len(owners.slots), work


@kernel_part
def _look_ahead(owners: Owners, passages: Passages, chain: int) -> None:
    far, near = min(chain + LEAD, len(owners.slots) - 1), min(chain + LEAD // 2, len(owners.slots) - 1)
    prefetch(passages.passage_first, owners.poas[far])
    prefetch(passages.trip_poas, owners.slots[far])
    prefetch(passages.trip_since, owners.slots[far])
    prefetch(owners.first_forecast, owners.slots[far])
    prefetch_routes(owners.sizing.routes, owners.poas[far])
    prefetch(passages.passage_ends, passages.passage_first[owners.poas[near]])
    prefetch(passages.passage_stays, passages.passage_first[owners.poas[near]])


@kernel_part
def _best_new(
    owners: Owners, terms: Terms, chain: int, coming: Records, worth: float, within: float, own: Records, best: Records
) -> bool:
    """Try the path of each PoA where the vehicle may come, and would not be served."""
    sizing, routes, best["gain"] = owners.sizing, owners.sizing.routes, 0.0
    depth, full, full_gain, full_units = 0, NOWHERE, 0.0, 0  # the best datacenter that has no room
    uncovered = 0.0
    for handover in coming[1:]:
        uncovered += handover["chance"]
    most = min(1.0, uncovered) * worth
    for handover in coming[1:]:
        poa = handover["poa"]
        for step in range(routes.path_length[poa] if handover["chance"] > 0 else 0):
            datacenter = int(routes.paths[poa, step])
            minimal = allocation(sizing, chain, poa, datacenter)
            if minimal == NOWHERE:
                break
            units, slack = int(sizing.minimal_cpu[minimal]["units"]), sizing.minimal_cpu[minimal]["slack"]
            cost, depth = _TO_START * units * sizing.cpu_price[datacenter] * within, routes.depth[datacenter]
            is_taken = datacenter == owners.hosts[chain]
            for other in own:
                is_taken = is_taken or other["datacenter"] == datacenter
            if is_taken or most - cost <= best["gain"] or is_excluded(owners.exclusions, chain, datacenter):
                continue
            if not has_resources(sizing.amounts, sizing.needs[chain]["service"], terms.resources, datacenter):
                continue
            chance = _cover(routes, coming, datacenter, slack, False)
            gain = chance * worth - cost
            if units > terms.free[datacenter]:
                if gain > full_gain:
                    full, full_gain, full_units = datacenter, gain, units
            elif gain > best["gain"]:
                _note(best, gain, chance, owners.slots[chain], datacenter, poa, units, False)
    if full_gain > best["gain"]:
        note_start(terms.starts, full, depth, full_units)
    if best["gain"] > 0:
        note_start(terms.starts, int(best["datacenter"]), depth, int(best["units"]))
    return bool(best["gain"] > 0)


@kernel_part
def _cover(routes: Routes, coming: Records, datacenter: int, slack: int, mark: bool) -> float:
    """The chance that the vehicle comes to where a copy there would be the first to serve it. `mark` says that the
    copy is to run, so that those PoAs need no other.
    """
    chance = 0.0
    for number in range(len(coming) - 1, 0, -1):
        handover = coming[number]
        if handover["chance"] > 0 and round_trip(routes, handover["poa"], datacenter) <= slack:
            parent = coming[handover["parent"]]
            is_new = (
                handover["parent"] == 0
                or parent["chance"] == 0
                or round_trip(routes, parent["poa"], datacenter) > slack
            )
            chance += handover["chance"] * is_new
            handover["chance"] *= not mark
    return min(1.0, chance)


@kernel_part
def _cover_until_it_leaves(routes: Routes, coming: Records, host: int, slack: int, outage: float) -> None:
    """Mark the PoAs that the main chain serves. Once the vehicle has been beyond them, that will have moved. So a
    return needs a standby now, if it comes too soon to start one then.
    """
    for handover in coming[1:]:
        parent = coming[handover["parent"]]
        is_there = handover["parent"] == 0 or parent["chance"] == 0
        if (is_there or handover["seconds"] - parent["seconds"] >= outage) and round_trip(
            routes, handover["poa"], host
        ) <= slack:
            handover["chance"] = 0.0


@kernel_part
def _slack_with(sizing: Sizing, chain: int, units: int) -> int:
    need, slack = sizing.needs[chain], NOWHERE
    for minimal in sizing.minimal_cpu[need["first"] : need["end"]]:
        slack = minimal["slack"] if minimal["units"] <= units else slack
    return slack


@kernel_part
def _note(
    one: Records, gain: float, chance: float, slot: int, datacenter: int, poa: int, units: int, runs: bool
) -> None:
    one["gain"], one["chance"], one["slot"], one["datacenter"] = gain, chance, slot, datacenter
    one["poa"], one["units"], one["runs"] = poa, units, runs
