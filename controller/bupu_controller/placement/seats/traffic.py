"""Learn how fast vehicles enter and leave the area below each datacenter, and from that how many seats to keep free.

A start takes a window and `start_seconds`, its **lead**. The free seats must take whoever comes meanwhile. This is the
reorder point of a stock that is filled in lots: the seats expected to be lacking cost as much as one more instance.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bupu_controller.native.arrays import Floats, Ints

_FADING_SECONDS, _FADING = 16, 0.85
"""What is known fades in steps, so that little of it changes in most windows."""
_PRIOR_STAY, _PRIOR_SECONDS = 60, 10
"""At first a vehicle is taken to stay so long in an area, and that counts as so many seconds of watching."""
_BURST = 3
"""A window counts for at most so many times the usual vehicles, and so many more. A crowd comes only once."""
_VIOLATION_IN_INSTANCES = 20
"""What a second of violation is worth, if the service does not say: so many seconds of an instance."""
_DEVIATIONS = np.linspace(0, 5, 101)
_CHANCES = np.array([NormalDist().cdf(-deviations) for deviations in _DEVIATIONS])


class Traffic(NamedTuple):
    """The planner's memory, by datacenter. These names and types are part of the stored state."""

    entries: Floats
    exits: Floats
    surplus_seconds: Floats
    """For which its zone could have done without an instance."""
    seconds: Floats
    """Two numbers: those watched, and those since the last fading."""

    @classmethod
    def of(cls, memory: dict[str, NDArray[Any]], service: str, datacenters: int) -> "Traffic":
        sizes = zip(cls._fields, (datacenters, datacenters, datacenters, 2), strict=True)
        return cls(*(memory.setdefault(f"{service}/{name}", np.zeros(size, np.float32)) for name, size in sizes))

    def learn(self, entered: Ints, left: Ints, riders: Ints, seconds: float) -> None:
        for counts, more in ((self.entries, entered), (self.exits, left)):
            places = np.flatnonzero(more)
            usual = self.rate(counts[places], riders[places]) * seconds
            counts[places] += np.minimum(more[places], _BURST * (usual + bool(self.seconds[0])))
        self.seconds[:] += seconds
        if steps := int(self.seconds[1] // _FADING_SECONDS):
            for counts in (self.entries, self.exits, self.seconds[:1]):
                counts *= _FADING**steps
                counts[counts < 1e-3] = 0
            self.seconds[1] %= _FADING_SECONDS

    def rate(self, counts: Floats, riders: Ints) -> Floats:
        return np.asarray(
            (counts + riders * (_PRIOR_SECONDS / _PRIOR_STAY)) / (float(self.seconds[0]) + _PRIOR_SECONDS)
        )

    def spare_seats(self, riders: Ints, cost: Floats, seats: int, violation_cost: float, lead: float) -> Ints:
        """`riders` are those below each datacenter, and `cost` is an instance's there."""
        spare, places = np.zeros(len(riders), np.int64), np.flatnonzero((riders > 0) | (self.entries > 0))
        entries, exits = (lead * self.rate(counts[places], riders[places]) for counts in (self.entries, self.exits))
        dearness = (
            cost[places] / violation_cost if violation_cost else np.full(len(places), 1 / _VIOLATION_IN_INSTANCES)
        )
        spread = np.sqrt(entries + exits)
        chances = dearness / np.clip(spread / 2, 1, seats)  # a shortage, once it comes, is of about so many seats
        needed = np.ceil(np.maximum(entries - exits, 0) + spread * np.interp(-chances, -_CHANCES, _DEVIATIONS))
        spare[places] = np.where(
            (riders[places] > 0) | (entries > dearness), needed, 0
        )  # else it takes a whole instance
        return spare
