"""Find a chain's best datacenter off its path, and make that its last option.

A chain looks at its own copies, and at a few datacenters below each step of its path, however large the tree is. One
that has found no room at all looks at every datacenter that meets its target.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints, kernel_part
from bupu_controller.placement.exclusions import Exclusions, is_excluded
from bupu_controller.placement.model.chains import NEVER_FITS
from bupu_controller.placement.model.resources import has_resources
from bupu_controller.placement.model.routes import is_detour
from bupu_controller.placement.model.subtrees import Sizing, least_units
from bupu_controller.placement.plus.assignment import Assignment
from bupu_controller.placement.plus.options import Outlook, standby_units, value_on
from bupu_controller.placement.plus.routed.headroom import Headroom, kept_from

_LOOKED_AT, _SKIPPED = 3, 64
"""Below each step: the datacenters with room that a chain tries, and the full ones that it passes at most."""


class Survey(NamedTuple):
    """One pass over some chains, in which room only shrinks."""

    outlook: Outlook
    exclusions: Exclusions
    headroom: Headroom
    depth: Ints
    """By chain: of its highest feasible datacenter."""
    held: Ints
    """By chain: the units that its copy on its origin holds while it moves."""
    cursor: Ints
    """By datacenter: those before this place in its part of `Subtrees.below` are full."""
    smallest: int
    """The fewest units that any of the chains can do with."""
    thorough: bool
    copies_linger: bool
    resources: Ints
    """What a new copy may take of the others."""


@kernel_part
def own_units(survey: Survey, chain: int, datacenter: int) -> int:
    """Of a copy that runs there already and can become the chain, or 0."""
    row = survey.outlook.chains[chain]
    if datacenter == row["origin"]:
        return int(survey.held[chain])
    if survey.copies_linger and row["standing"] != NOWHERE:
        return 0
    return standby_units(survey.outlook.standbys, chain, datacenter)


@kernel_part
def residual_needed(survey: Survey, chain: int, datacenter: int, units: int) -> int:
    """A copy of its own has its room already, and leaves no headroom if it must grow."""
    own = own_units(survey, chain, datacenter)
    if own:
        return units if own >= units else units + max(0, survey.headroom.taken[datacenter] - own)
    sizing = survey.outlook.sizing
    if not has_resources(sizing.amounts, sizing.needs[chain]["service"], survey.resources, datacenter):
        return NEVER_FITS
    return min(NEVER_FITS, units + kept_from(survey.headroom, datacenter, survey.depth[chain]))


@kernel_part
def offer_detour(assignment: Assignment, survey: Survey, chain: int) -> None:
    outlook, last = survey.outlook, assignment.number[chain] - 1
    row, sizing, subtrees = outlook.chains[chain], outlook.sizing, outlook.sizing.subtrees
    assignment.units[chain, last], assignment.value[chain, last] = NEVER_FITS, np.inf
    for place in range(outlook.standbys.shape[2] + 1):
        _try(assignment, survey, chain, outlook.standbys[chain, 0, place - 1] if place else row["origin"])
    least = sizing.minimal_cpu[sizing.needs[chain]["first"]]["units"]
    for step in range(row["reach"]):
        fork = assignment.datacenter[chain, step]
        at, tried = survey.cursor[fork], 0
        end = subtrees.first[fork + 1] if survey.thorough else min(subtrees.first[fork + 1], at + _SKIPPED)
        while at < end and tried < _LOOKED_AT:
            there = subtrees.below[at]
            if _is_no_better(assignment, sizing, chain, there):
                break  # and those after it cost more still
            room = assignment.residual[there]
            if room >= survey.smallest:
                room -= kept_from(survey.headroom, there, survey.depth[chain])
            if room >= least and has_resources(sizing.amounts, sizing.needs[chain]["service"], survey.resources, there):
                tried += _try(assignment, survey, chain, there) or not survey.thorough
            elif room < survey.smallest and at == survey.cursor[fork]:
                survey.cursor[fork] = at + 1
            at += 1


@kernel_part
def _is_no_better(assignment: Assignment, sizing: Sizing, chain: int, datacenter: int) -> bool:
    """Than the detour found so far, which forks off no higher: its CPU is no cheaper, and it is no nearer the root."""
    last, routes = assignment.number[chain] - 1, sizing.routes
    found = assignment.datacenter[chain, last]
    return bool(
        assignment.units[chain, last] != NEVER_FITS
        and sizing.cpu_price[datacenter] >= sizing.cpu_price[found]
        and routes.delay_to_root[datacenter] >= routes.delay_to_root[found]
    )


@kernel_part
def _try(assignment: Assignment, survey: Survey, chain: int, datacenter: int) -> bool:
    """Make it the chain's last option if it is the best so far. Returns whether the chain could go there."""
    outlook, last = survey.outlook, assignment.number[chain] - 1
    row = outlook.chains[chain]
    if datacenter == NOWHERE:
        return False
    if datacenter == row["standing"] or not is_detour(outlook.sizing.routes, row["poa"], datacenter):
        return False
    units = least_units(outlook.sizing, chain, row["poa"], datacenter)
    if units == NOWHERE or is_excluded(survey.exclusions, chain, datacenter):
        return False
    if assignment.residual[datacenter] < residual_needed(survey, chain, datacenter, units):
        return False
    if not has_resources(assignment.amounts, chain, assignment.free, datacenter):
        return False
    value = value_on(outlook, chain, datacenter, units)
    if value < assignment.value[chain, last]:
        assignment.datacenter[chain, last], assignment.units[chain, last] = datacenter, units
        assignment.value[chain, last] = value
    return True
