"""Refuse a scenario that states prices in one currency, and leaves others at the paper's, which are in another.

Placements follow the sum of all costs. Beside CPU at a millionth of a euro, the paper's bandwidth price of 3 would
decide everything.
"""

from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any, NamedTuple, Self

from bupu_producers.scenario.topology import default_cpu_price, some
from bupu_schemas.errors import InputError
from bupu_schemas.region import Topology
from bupu_schemas.scenario import Datacenter, Levels, Service

_FAR_OFF = 1000
_PAPERS_MIGRATION_COST = Service(name="default", target_delay_ms=1).migration_cost
_PAPERS_DEAREST_CPU = 32


class StatedPrices(NamedTuple):
    """Beside those of single datacenters, which are None unless they are stated."""

    in_levels: frozenset[str]
    """The keys of `[levels]`."""
    migrations: frozenset[str]
    """The services that have a `migration_cost`."""

    @classmethod
    def of(cls, document: dict[str, Any]) -> Self:
        services = (service["name"] for service in document.get("services", ()) if "migration_cost" in service)
        return cls(frozenset(document.get("levels", ())), frozenset(services))


class _Price(NamedTuple):
    """One key, over all that can have it."""

    key: str
    factors: list[float]
    """Each stated value, over the paper's."""
    unstated: list[str]
    """The datacenters or services that are left at the paper's."""
    where: str


def refuse_mixed_currencies(
    topology: Topology, listed: Sequence[Datacenter], services: Sequence[Service], stated: StatedPrices
) -> None:
    has_own = any(one.cpu_price is not None or one.bandwidth_price is not None for one in listed)
    states_any = has_own or stated.migrations or stated.in_levels & {"cpu_price", "bandwidth_price"}
    if not states_any or len(topology.names) == 1:  # a single datacenter has no link and no migration
        return
    prices = list(_prices(topology, listed, services, stated))
    missing = [f"`{price.key}` of {some(price.unstated)} ({price.where})" for price in prices if price.unstated]
    for price in prices:
        factor = median([factor for factor in price.factors if factor] or [1])  # what is free is so in any currency
        if missing and round(max(factor, 1 / factor), 6) >= _FAR_OFF:
            outcome = "swamp it" if factor < 1 else "count for nothing"
            raise InputError(
                f"its `{price.key}` is {factor:.3g} times the paper's, and the prices that it leaves at the paper's "
                f"would {outcome}. State these in the scenario file too, with 0 for what is free: {'; '.join(missing)}"
            )


def _prices(
    topology: Topology, listed: Sequence[Datacenter], services: Sequence[Service], stated: StatedPrices
) -> Iterator[_Price]:
    def of_tree(key: str, first: int, factors: Iterator[float]) -> _Price:
        own = {one.name for one in listed if getattr(one, key) is not None}
        price = _Price(key, [], [], f"or `levels.{key}` for all")
        for name, factor in list(zip(topology.names, factors, strict=True))[first:]:
            if name in own or key in stated.in_levels:
                price.factors.append(factor)
            else:
                price.unstated.append(name)
        return price

    root = topology.level[0]
    cpu = zip(topology.cpu_price, topology.level, strict=True)
    yield of_tree("cpu_price", 0, (_cpu_factor(price, default_cpu_price(root, level)) for price, level in cpu))
    if any(service.uplink or service.downlink for service in services):
        papers = Levels().bandwidth_price
        yield of_tree("bandwidth_price", 1, (price / papers for price in topology.bandwidth_price))
    yield _Price(
        "migration_cost",
        [one.migration_cost / _PAPERS_MIGRATION_COST for one in services if one.name in stated.migrations],
        [one.name for one in services if one.name not in stated.migrations],
        "under `[[services]]`",
    )


def _cpu_factor(price: float, default: float) -> float:
    """Defaults go on doubling in a tree that is higher than the paper's. A price that stops at the paper's is near."""
    return price / min(max(price, _PAPERS_DEAREST_CPU), default)
