"""Where capacity is short: the chains that do not fit without a stretch, and the stretch that would serve all."""

import numpy as np

from bupu_controller.engine.copies.life_cycle import STARTING
from bupu_controller.engine.state import State
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import NOWHERE
from bupu_controller.placement.augmentation import augmented, least_augmentation
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.policy import NEVER_FITS
from bupu_controller.placement.registry import placement_rule
from bupu_schemas.outputs import Shortage

_MOST_NAMED = 5
_MOST_STRETCH = 10_000


def augmentation_for_all(state: State) -> float | None:
    """The least R at which the policy's rule places every chain anew on its path, as if no start had failed."""
    chains, place = (
        WindowProblem(state, state.unplaced, with_failures=False).present,
        placement_rule(state.region.control),
    )
    capacity = np.minimum(
        state.capacity, int(chains.units.max(axis=1).sum(dtype=np.int64))
    )  # so R x this cannot overflow

    def fits(augmentation: float) -> bool:
        return not (place(chains, augmented(capacity, augmentation)) == NOWHERE).any()

    return least_augmentation(fits, _MOST_STRETCH)


def find_shortages(state: State) -> list[Shortage]:
    """By the highest datacenter open to the chains, the largest first.

    A chain whose target no place meets, or whose starts fail, is not short of capacity.
    """
    if state.augmentation > 1:
        chains = WindowProblem(state, state.unplaced).present
        left_out = bottom_up(chains, state.capacity.copy()) == NOWHERE
    elif len(state.unplaced):
        may_start = np.append(state.agents.queued, state.copies.slots_where(STARTING))
        chains = WindowProblem(state, state.unplaced).chains(state.unplaced[~np.isin(state.unplaced, may_start)])
        left_out = np.ones(len(chains), np.bool_)
    else:
        return []
    rows = np.flatnonzero(left_out & (chains.reach > 0) & (chains.units < NEVER_FITS).all(axis=1))
    top = chains.reach[rows] - 1
    datacenters, poas, units = chains.path[rows, top], chains.poa[rows], chains.units[rows, top]
    lacking = np.bincount(datacenters, units)
    shortages = []
    for datacenter in np.argsort(-lacking, kind="stable")[: min(_MOST_NAMED, np.count_nonzero(lacking))]:
        here = poas[datacenters == datacenter]
        poa = state.tree.poa_names[int(np.bincount(here).argmax())]
        shortages.append(Shortage(state.tree.names[datacenter], poa, len(here), int(lacking[datacenter])))
    return shortages
