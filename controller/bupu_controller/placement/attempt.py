"""One run of a placement rule over some chains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.model.chains import Chains

Place = Callable[[Chains, Ints], Ints]
Improve = Callable[[Chains, Ints, Ints], None]


@dataclass(frozen=True)
class Attempt:
    chains: Chains
    steps: Ints
    residual: Ints
    reshuffled: bool

    @classmethod
    def run(cls, place: Place, chains: Chains, residual: Ints, *, reshuffled: bool = False) -> "Attempt":
        return cls(chains, np.asarray(place(chains, residual), np.int32), residual, reshuffled)

    @property
    def complete(self) -> bool:
        return not (self.steps == NOWHERE).any()
