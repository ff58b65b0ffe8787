"""Resources beside CPU, such as memory and GPUs. Amounts are whole thousandths, so that sums are exact."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import Bools, Ints, kernel, kernel_part
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.scenario import Service

PARTS = 1000
"""Of one unit of a resource."""


class Resources(NamedTuple):
    """The arrays have a column for each name, and so none in a scenario of CPU alone."""

    names: list[str]
    stock: Ints
    """By datacenter."""
    amounts: Ints
    """By service: what each copy holds. A last row of zeros stands for a service that is gone."""

    @classmethod
    def of(cls, tree: Tree, services: Sequence[Service]) -> "Resources":
        names = sorted({*tree.resources, *(name for service in services for name in service.resources)})
        stock, amounts = np.zeros((len(tree.names), len(names))), np.zeros((len(services) + 1, len(names)))
        for column, name in enumerate(names):
            stock[:, column] = tree.resources.get(name, 0)
            amounts[:-1, column] = [service.resources.get(name, 0) for service in services]
        stock, amounts = np.floor((stock * PARTS).round(2)), np.ceil((amounts * PARTS).round(2))
        return cls(names, stock.astype(np.int64), amounts.astype(np.int64))

    def load(self, hosts: Ints, services: Ints) -> Ints:
        """What copies of these services on these datacenters add up to."""
        load = np.zeros_like(self.stock)
        if self.names:
            np.add.at(load, hosts, self.amounts[services])
        return load


def are_lacking(amounts: Ints, free: Ints) -> Bools:
    """Along the last axis. A chain that asks for none of a resource lacks none, even where too much is held."""
    return np.asarray((amounts > np.maximum(free, 0)).any(axis=-1))


@kernel_part
def has_resources(amounts: Ints, row: int, free: Ints, datacenter: int) -> bool:
    for resource in range(amounts.shape[1]):  # noqa: SIM110 (numba compiles no generator)
        if amounts[row, resource] > max(0, free[datacenter, resource]):
            return False
    return True


@kernel_part
def add_resources(amounts: Ints, row: int, free: Ints, datacenter: int, sign: int) -> None:
    for resource in range(amounts.shape[1]):
        free[datacenter, resource] += sign * amounts[row, resource]


def take_resources(amounts: Ints, hosts: Ints, free: Ints) -> Bools:
    """Marks the rows that get theirs from `free`, in their order."""
    return _take(np.ascontiguousarray(amounts), hosts.astype(np.int64), free)


@kernel
def _take(amounts: Ints, hosts: Ints, free: Ints) -> Bools:
    granted = np.zeros(len(hosts), np.bool_)
    for row, host in enumerate(hosts):
        granted[row] = has_resources(amounts, row, free, host)
        add_resources(amounts, row, free, host, -1 if granted[row] else 0)
    return granted
