"""Costs that follow from a scenario's prices, in its own currency: of a migration, and of a second of violation."""

from collections.abc import Container, Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from bupu_producers.scenario.topology import default_cpu_price
from bupu_schemas.region import Topology
from bupu_schemas.scenario import Levels, Service

_AT_DEFAULT_PRICES = 5000.0
_DEFAULT = Service(name="default", target_delay_ms=1)
_MIGRATION_SECONDS = 60


def with_migration_costs(
    services: Sequence[Service], topology: Topology, stated: Container[str]
) -> tuple[Service, ...]:
    """A service has one cost for all its migrations, so its minute of CPU is at the typical price.

    Those in `stated`, and those whose cost is not the default, keep their own.
    """
    price = _MIGRATION_SECONDS * _typical(topology.cpu_price)
    return tuple(
        one
        if one.name in stated or one.migration_cost != _DEFAULT.migration_cost
        else replace(one, migration_cost=price * one.least_units)
        for one in services
    )


def profile_violation_cost(topology: Topology, services: Sequence[Service]) -> float:
    """5000, times the largest factor by which one of a chain's costs exceeds what it is by default.

    The costs are a migration, its traffic on a link, and its CPU on each level. The largest factor counts, so that a
    violation outweighs each of them whichever others are free. Nothing is rounded, so it scales exactly.
    """
    levels, cpu_prices = np.array(topology.level), np.array(topology.cpu_price)
    size = _typical([service.least_units for service in services]) / _DEFAULT.least_units
    traffic = _typical([one.uplink + one.downlink for one in services]) / (_DEFAULT.uplink + _DEFAULT.downlink)
    root = topology.level[0]
    factor = max(
        _typical([service.migration_cost for service in services]) / _DEFAULT.migration_cost,
        traffic * _typical(topology.bandwidth_price[1:]) / Levels().bandwidth_price,
        *(size * _typical(cpu_prices[levels == level]) / default_cpu_price(root, level) for level in range(root + 1)),
    )
    return _AT_DEFAULT_PRICES * (factor or 1)


def _typical(values: ArrayLike) -> float:
    """The median of those above 0, or 0."""
    positive = np.extract(np.greater(values, 0), values)
    return float(np.median(positive)) if len(positive) else 0.0
