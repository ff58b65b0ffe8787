"""One run of a placement rule over some chains."""

from dataclasses import dataclass

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.within_resources import Place, place_within


@dataclass(frozen=True)
class Attempt:
    chains: Chains
    steps: Ints
    residual: Ints
    resources: Ints
    """What is left of the others."""
    reshuffled: bool

    @classmethod
    def run(
        cls, place: Place, chains: Chains, residual: Ints, resources: Ints, *, reshuffled: bool = False
    ) -> "Attempt":
        return cls(chains, place_within(place, chains, residual, resources), residual, resources, reshuffled)

    @property
    def complete(self) -> bool:
        return not (self.steps == NOWHERE).any()
