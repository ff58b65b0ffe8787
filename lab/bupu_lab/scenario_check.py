"""What a valid scenario amounts to, and from where each service can be served."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from bupu_controller.native.arrays import Bools
from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_controller.placement.registry import LBOUND, make_policy
from bupu_lab.reach import Reach
from bupu_producers.scenario.prices import profile_violation_cost
from bupu_schemas.errors import InputError
from bupu_schemas.numbers import plain
from bupu_schemas.region import Region
from bupu_schemas.scenario import Service


class Unserved(Struct):
    """PoAs from which not even a lone chain could be served, all for one reason."""

    poas: list[str]
    lacks: list[str]
    """Resources, or `cpu`. It is empty if no datacenter is near enough."""
    reason: str


class ServiceFit(Struct):
    name: str
    poas_served: int
    """At which a lone chain could be served."""
    highest_level: int
    least_units: int
    priority: int
    resources: dict[str, float]
    migration_cost: float
    unserved: list[Unserved]


class Checked(Struct):
    name: str
    poas: int
    datacenters_by_level: list[int]
    capacity: int
    resources: dict[str, float]
    """These two are of all datacenters together."""
    services: list[ServiceFit]
    profile_violation_cost: float
    """What `--profile available` makes of the scenario's prices."""


def check(region: Region) -> Checked:
    if region.control.policy != LBOUND:
        make_policy(region.control)
    reach, tree = Reach(region), region.topology
    return Checked(
        name=region.name,
        poas=len(tree.poa_names),
        datacenters_by_level=np.bincount(tree.level).tolist(),
        capacity=sum(tree.capacity),
        resources={name: round(sum(stock), 3) for name, stock in tree.resources.items()},
        services=[_fit(reach, number, service) for number, service in enumerate(region.services)],
        profile_violation_cost=profile_violation_cost(tree, region.services),
    )


def _fit(reach: Reach, number: int, service: Service) -> ServiceFit:
    slacks = np.minimum.reduce(list(reach.slacks(number)[1].values()))
    served, usable = reach.poas_within(slacks), reach.nearest_poa <= slacks
    unserved = [] if served.all() else list(_why_unserved(reach, number, service, ~served))
    if not served.any():
        raise InputError(f"service {service.name!r} fits nowhere: {unserved[-1].reason}")
    units, slack = reach.sizes(number)
    return ServiceFit(
        name=service.name,
        poas_served=int(served.sum()),
        highest_level=int(reach.tree.level[usable].max()),
        least_units=int(units[np.searchsorted(slack, reach.nearest_poa[usable].min())]),
        priority=service.priority,
        resources=service.resources,
        migration_cost=service.migration_cost,
        unserved=unserved,
    )


def _why_unserved(reach: Reach, number: int, service: Service, unserved: Bools) -> Iterator[Unserved]:
    def names(marks: Bools) -> list[str]:
        return [reach.tree.poa_names[poa] for poa in np.flatnonzero(marks).tolist()]

    (with_plenty, by_need), target = reach.slacks(number), f"{service.target_delay_ms:g} ms"
    is_near = reach.poas_within(with_plenty)
    if not is_near.all():
        limit = f"within its cpu_limit of {service.cpu_limit} units"
        if service.compute_ms is not None:
            limit = f"with a compute_ms of {service.compute_ms:g}"
        if access := reach.tree.access[~is_near].min() / NS_PER_MS:
            limit += f", after an access_rtt_ms of {access:g} or more"
        yield Unserved(names(~is_near), [], f"it cannot meet {target} {limit}")
    if not (unserved := unserved & is_near).any():
        return
    cpu = f"{service.vcpus:g} vCPUs" if service.vcpus else f"{reach.sizes(number)[0][0]} units or more"
    needs = {"cpu": cpu} | {name: f"{plain(amount, 15)} {name}" for name, amount in service.resources.items()}
    where = "" if reach.detours else " on its path"
    lacking = sum(~reach.poas_within(slacks) * (1 << bit) for bit, slacks in enumerate(by_need.values()))
    for bits in np.unique(np.extract(unserved, lacking)).tolist():
        # With no bit set, each thing is to be had within the target, but not all in one place.
        lacks = [name for bit, name in enumerate(by_need) if bits >> bit & 1 or not bits]
        wanted = " and ".join(needs[name] for name in lacks) + " in one place" * (not bits)
        reason = f"it needs {wanted}, which no datacenter{where} has within its target of {target}"
        yield Unserved(names(unserved & (lacking == bits)), lacks, reason)
