"""Where room is short: what the chains that do not fit are lacking, and the stretch that would serve all."""

import numpy as np

from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.ledger import STANDBYS, Ledger
from bupu_controller.engine.model import Model
from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.augmentation import augmented, least_augmentation
from bupu_controller.placement.model.chains import NEVER_FITS, Chains
from bupu_controller.placement.model.resources import PARTS
from bupu_controller.placement.within_resources import Place, place_within
from bupu_schemas.outputs import Shortage

_MOST_NAMED = 5
_MOST_STRETCH = 10_000
_NO_PRIORITY = np.iinfo(np.int64).min


def augmentation_for_all(chains: Chains, capacity: Ints, stock: Ints, place: Place) -> float | None:
    """The least R at which the rule places all these chains anew on their paths. Only CPU can be stretched."""
    capacity = np.minimum(capacity, int(chains.units.max(axis=1).sum(dtype=np.int64)))  # so R x this cannot overflow

    def fits(augmentation: float) -> bool:
        limit = augmented(capacity, augmentation)
        limit = np.minimum(limit, NEVER_FITS - 1) if stock.size else limit
        return not (place_within(place, chains, limit, stock.copy()) == NOWHERE).any()

    return least_augmentation(fits, _MOST_STRETCH)


def lacking_resources(ledger: Ledger, hosts: Ints, amounts: Ints) -> Ints:
    """For a chain on each of these: the first resource of which too little is free, or NOWHERE. Standbys give way."""
    lacks = amounts > np.maximum(ledger.free_resources() + ledger.resources[STANDBYS], 0)[hosts]
    return np.where(lacks.any(axis=1), np.column_stack([lacks, np.ones(len(hosts))]).argmax(axis=1), NOWHERE)


def highest_priorities(model: Model, fleet: Fleet) -> Ints:
    """Of each datacenter's main chains."""
    highest = np.full(len(model.tree.names), _NO_PRIORITY)
    if np.ptp(model.demands.priority):
        slots = fleet.hosted()
        np.maximum.at(highest, fleet.rows["host"][slots], model.demands.priority[fleet.services(slots)])
    return highest


def find_shortages(chains: Chains, model: Model, fleet: Fleet, ledger: Ledger) -> list[Shortage]:
    """Of these chains that do not fit, the largest first. Each counts on the highest datacenter that could hold it, or
    else on the highest that meets its target. One whose target no place meets, or whose starts fail, lacks no room.
    """
    could_hold = (chains.within(model.resources.stock).units < NEVER_FITS) & (chains.units > 0)
    steps = np.where(
        could_hold.any(axis=1), chains.path.shape[1] - 1 - could_hold[:, ::-1].argmax(axis=1), chains.reach - 1
    )
    rows = np.flatnonzero((chains.reach > 0) & (chains.units < NEVER_FITS).all(axis=1))
    hosts, units, amounts = chains.path[rows, steps[rows]], chains.units[rows, steps[rows]], chains.resources[rows]
    resources = lacking_resources(ledger, hosts, amounts)
    kinds, groups = np.unique(np.stack([hosts, resources], axis=1), axis=0, return_inverse=True)
    highest, shortages = highest_priorities(model, fleet), []
    for group in np.argsort(-np.bincount(groups, units), kind="stable")[:_MOST_NAMED].tolist():
        (host, resource), here = kinds[group], groups == group
        poa, cpu = model.tree.poa_names[int(np.bincount(chains.poa[rows[here]]).argmax())], int(units[here].sum())
        shortage = Shortage(model.tree.names[host], poa, int(here.sum()), cpu, amount=cpu)
        if resource != NOWHERE:
            shortage.resource, shortage.amount = (
                model.resources.names[resource],
                int(amounts[here, resource].sum()) / PARTS,
            )
        if (could_hold[rows, steps[rows]] & (chains.priority[rows] < highest[host]))[here].any():
            shortage.priority = int(highest[host])
        shortages.append(shortage)
    return shortages
