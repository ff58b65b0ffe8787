"""Resource augmentation R, which moves in steps of 0.001."""

from collections.abc import Callable
from math import floor

import numpy as np

from bupu_controller.native.arrays import Ints

_STEPS = 1000


def _in_steps(augmentation: float) -> int:
    return floor(augmentation * _STEPS + 1e-6)


def augmented(capacity: Ints, augmentation: float) -> Ints:
    """Whole CPU units of R x capacity. A drained datacenter has capacity 0, so no R revives it."""
    steps = _in_steps(augmentation)
    return capacity.copy() if steps == _STEPS else capacity * steps // _STEPS


def needed_augmentation(used: Ints, capacity: Ints) -> float:
    """The least R under which `used` fits."""
    over = np.flatnonzero(used > capacity)
    return int((-(-used[over] * _STEPS // capacity[over])).max(initial=_STEPS)) / _STEPS


def least_augmentation(fits: Callable[[float], bool], limit: float) -> float | None:
    """By binary search, an R that fits where the step below does not. None if not even `limit` fits."""
    low, high = _STEPS, _in_steps(limit)
    if fits(1.0):
        return 1.0
    if high == low or not fits(high / _STEPS):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        if fits(middle / _STEPS):
            high = middle
        else:
            low = middle
    return high / _STEPS
