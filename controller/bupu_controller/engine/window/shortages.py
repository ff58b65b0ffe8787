"""Where capacity is short: the chains that do not fit without a stretch, and the stretch that would serve all."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.attempt import Place
from bupu_controller.placement.augmentation import augmented, least_augmentation
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.model.tree import Tree
from bupu_controller.placement.policy import NEVER_FITS
from bupu_schemas.outputs import Shortage

_MOST_NAMED = 5
_MOST_STRETCH = 10_000


def augmentation_for_all(chains: Chains, capacity: Ints, place: Place) -> float | None:
    """The least R at which the rule places all these chains anew on their paths."""
    capacity = np.minimum(capacity, int(chains.units.max(axis=1).sum(dtype=np.int64)))  # so R x this cannot overflow

    def fits(augmentation: float) -> bool:
        return not (place(chains, augmented(capacity, augmentation)) == NOWHERE).any()

    return least_augmentation(fits, _MOST_STRETCH)


def find_shortages(chains: Chains, tree: Tree) -> list[Shortage]:
    """Of these chains that do not fit: by the highest datacenter open to them, the largest first.

    A chain whose target no place meets, or whose starts fail, is not short of capacity.
    """
    rows = np.flatnonzero((chains.reach > 0) & (chains.units < NEVER_FITS).all(axis=1))
    top = chains.reach[rows] - 1
    datacenters, poas, units = chains.path[rows, top], chains.poa[rows], chains.units[rows, top]
    lacking = np.bincount(datacenters, units)
    shortages = []
    for datacenter in np.argsort(-lacking, kind="stable")[: min(_MOST_NAMED, np.count_nonzero(lacking))]:
        here = poas[datacenters == datacenter]
        poa = tree.poa_names[int(np.bincount(here).argmax())]
        shortages.append(Shortage(tree.names[datacenter], poa, len(here), int(lacking[datacenter])))
    return shortages
