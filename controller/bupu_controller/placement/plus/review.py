"""Which chains a window looks at. In a large fleet: those that have changed, and one area's in turn."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import Floats, Ints, distinct
from bupu_controller.placement.policy import Problem

_CHAINS_AN_AREA, _MOST_AREAS = 20_000, 32
"""A fleet of up to so many chains is one area. Beyond so many areas, they grow instead."""


class Review(NamedTuple):
    turn: int
    area: Ints | None
    """Its chains' slots, or None for the whole fleet."""
    observed: Ints
    """In order: the slots to learn from."""
    weights: Floats
    """For each of those: for how many chains its time at its PoA stands."""


def plan_review(problem: Problem) -> Review:
    areas = min(_MOST_AREAS, -(-problem.fleet_size // _CHAINS_AN_AREA))
    if areas <= 1:
        observed = distinct(problem.by_datacenter.slots)
        return Review(0, None, observed, np.ones(len(observed)))
    turn = problem.memory["turn"] = problem.memory.get("turn", np.zeros(1, np.int64)) + 1
    area = problem.area(int(turn[0]) % areas, areas)
    weights = np.zeros(len(observed := distinct(area, problem.changed)))
    weights[observed.searchsorted(area)] = areas
    return Review(int(turn[0]), area, observed, weights)
