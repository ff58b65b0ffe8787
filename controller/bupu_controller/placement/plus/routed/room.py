"""The loops of a routed draft over its chains."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, lean_kernel
from bupu_controller.placement.model.chains import NEVER_FITS
from bupu_controller.placement.model.resources import add_resources, has_resources
from bupu_controller.placement.plus.assignment import Assignment, assign, fits
from bupu_controller.placement.plus.routed.detours import Survey, offer_detour, own_units, residual_needed
from bupu_controller.placement.plus.routed.headroom import Headroom, kept_from, note_start


@lean_kernel
def update_options(assignment: Assignment, survey: Survey, chains: Ints, place: bool) -> None:
    """Offer each of these chains a detour, and note the residual that each of its options needs.

    With `place`, each then takes its best option that has room, and displaces nobody.
    """
    for chain in chains:
        number, best = assignment.number[chain], NOWHERE
        if survey.outlook.sizing.routes.detours and assignment.option[chain] != number - 1:
            offer_detour(assignment, survey, chain)
        for option in range(number):
            datacenter, units = assignment.datacenter[chain, option], assignment.units[chain, option]
            assignment.needs[chain, option] = residual_needed(survey, chain, datacenter, units)
            is_better = best == NOWHERE or assignment.value[chain, option] < assignment.value[chain, best]
            if place and is_better and units != NEVER_FITS and fits(assignment, chain, option):
                best = option
        if best != NOWHERE:
            assign(assignment, chain, best)


@lean_kernel
def take_room(assignment: Assignment, survey: Survey, chains: Ints, free: Ints, stock: Ints, granted: Bools) -> None:
    """Take what these chains add on their options from `free`, and their other resources from `stock`.

    One that is not `granted` is so only if it fits.
    """
    for turn, chain in enumerate(chains):
        option = assignment.option[chain]
        datacenter = assignment.datacenter[chain, option]
        own = own_units(survey, chain, datacenter)
        added = max(0, assignment.units[chain, option] - own)
        has_others = own > 0 or has_resources(assignment.amounts, chain, stock, datacenter)
        granted[turn] = granted[turn] or (added <= free[datacenter] and has_others)
        free[datacenter] -= added * granted[turn]
        add_resources(assignment.amounts, chain, stock, datacenter, -1 if granted[turn] and not own else 0)


@lean_kernel
def note_starts(assignment: Assignment, survey: Survey, chains: Ints) -> None:
    """Where these chains start, and on the steps of their paths that they would have preferred."""
    for chain in chains:
        taken = assignment.option[chain]
        if taken != NOWHERE and own_units(survey, chain, assignment.datacenter[chain, taken]):
            continue
        worst = np.inf if taken == NOWHERE else assignment.value[chain, taken]
        for option in range(assignment.number[chain]):
            units = assignment.units[chain, option]
            if units != NEVER_FITS and assignment.value[chain, option] <= worst:
                note_start(survey.headroom.starts, assignment.datacenter[chain, option], survey.depth[chain], units)


@lean_kernel
def urge_to_leave(assignment: Assignment, headroom: Headroom, depth: Ints, chains: Ints, margins: Floats) -> None:
    """In this order, double what these chains' homes cost them, until their leaving would restore the headroom."""
    for chain in chains:
        home = assignment.home[chain]
        datacenter = assignment.datacenter[chain, home]
        kept = kept_from(headroom, datacenter, depth[chain])
        lacking = kept - max(assignment.residual[datacenter], headroom.taken[datacenter])
        if 2 * lacking > assignment.units[chain, home]:
            assignment.value[chain, home] += abs(assignment.value[chain, home]) + margins[chain]
            headroom.taken[datacenter] -= assignment.units[chain, home]
