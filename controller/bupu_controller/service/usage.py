"""What each datacenter holds and has of each resource, for the metrics and the map."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bupu_controller.engine.queries.datacenter import usage
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import Floats
from bupu_schemas.region import Region

MOST_DATACENTERS = 500
"""A larger tree has no series for each datacenter, since they would swamp Prometheus."""


class Usage(NamedTuple):
    """It stays valid whatever becomes of the state."""

    region: Region
    by_resource: dict[str, tuple[Floats, Floats]]

    @classmethod
    def of(cls, state: State) -> "Usage | None":
        is_small = len(state.tree.names) - len(state.region.removed) <= MOST_DATACENTERS
        return cls(state.region, usage(state)) if is_small else None

    def rows(self) -> Iterator[tuple[str, str, float, float]]:
        """Datacenter, resource, use and capacity. A drained datacenter keeps its row for CPU, and a removed one not."""
        names = self.region.topology.names
        for resource, (used, capacity) in self.by_resource.items():
            for name, held, has in zip(names, used.tolist(), capacity.tolist(), strict=True):
                if held or has or (resource == "cpu" and name not in self.region.removed):
                    yield name, resource, held, has


def loads(state: State) -> dict[str, object]:
    """Lists by datacenter: of CPU, and of the fullest resource if there are others."""
    found: dict[str, object] = {"used": state.ledger.held_in_all().tolist(), "capacity": state.ledger.capacity.tolist()}
    if state.model.resources.names:
        by_resource = usage(state)
        used, capacity = np.array(list(by_resource.values())).transpose(1, 0, 2)
        fullest = np.divide(used, capacity, out=np.zeros_like(used), where=capacity > 0).argmax(axis=0)
        fullest[capacity[0] == 0] = 0  # so that a drained datacenter shows as one
        each = fullest, np.arange(len(fullest))
        found["fullest"] = {
            "names": list(by_resource),
            "resource": fullest.tolist(),
            "used": used[each].tolist(),
            "capacity": capacity[each].tolist(),
        }
    return found
