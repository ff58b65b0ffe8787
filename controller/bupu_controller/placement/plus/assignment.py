"""The assignment of chains to datacenters that the search works on."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, kernel_part, lean_kernel
from bupu_controller.placement.model.resources import add_resources, has_resources
from bupu_controller.placement.plus.options import Options


class Assignment(NamedTuple):
    """Arrays only, so that kernels can take it. Rows are those of the chains, and the first five are `Options`."""

    datacenter: Ints
    units: Ints
    value: Floats
    number: Ints
    home: Ints
    needs: Ints
    """The residual that each option needs: its units, and any room that the chain must leave there."""
    may_move: Bools
    """Whether it has stayed long enough for an optional move."""
    option: Ints
    """The one that it has, or NOWHERE."""
    optional: Bools
    """Whether it left home only to save cost."""
    residual: Ints
    first: Ints
    """By datacenter: its residents are a linked list."""
    following: Ints
    preceding: Ints
    amounts: Ints
    free: Ints
    """Of the other resources: what each chain holds, and what each datacenter has left."""

    @classmethod
    def of(cls, options: Options, may_move: Bools, capacity: Ints, amounts: Ints, stock: Ints) -> "Assignment":
        """Every chain at home, as far as this capacity holds them."""
        option, following, preceding = np.full((3, len(may_move)), NOWHERE, np.int32)
        first, optional = np.full(len(capacity), NOWHERE, np.int32), np.zeros(len(may_move), np.bool_)
        residents = first, following, preceding
        assignment = cls(*options, options.units, may_move, option, optional, capacity, *residents, amounts, stock)
        rearrange(assignment, np.arange(len(may_move)), options.home)
        return assignment

    def hosts(self) -> Ints:
        return np.where(self.option == NOWHERE, NOWHERE, self.datacenter[np.arange(len(self.option)), self.option])


@kernel_part
def assign(assignment: Assignment, chain: int, option: int) -> None:
    datacenter = assignment.datacenter[chain, option]
    assignment.option[chain] = option
    assignment.residual[datacenter] -= assignment.units[chain, option]
    add_resources(assignment.amounts, chain, assignment.free, datacenter, -1)
    after = assignment.first[datacenter]
    assignment.first[datacenter], assignment.following[chain], assignment.preceding[chain] = chain, after, NOWHERE
    if after != NOWHERE:
        assignment.preceding[after] = chain


@kernel_part
def unassign(assignment: Assignment, chain: int) -> None:
    option = assignment.option[chain]
    if option != NOWHERE:
        datacenter, before, after = (
            assignment.datacenter[chain, option],
            assignment.preceding[chain],
            assignment.following[chain],
        )
        assignment.residual[datacenter] += assignment.units[chain, option]
        add_resources(assignment.amounts, chain, assignment.free, datacenter, 1)
        assignment.option[chain] = NOWHERE
        if before == NOWHERE:
            assignment.first[datacenter] = after
        else:
            assignment.following[before] = after
        if after != NOWHERE:
            assignment.preceding[after] = before


@lean_kernel
def fits(assignment: Assignment, chain: int, option: int) -> bool:
    datacenter = assignment.datacenter[chain, option]
    has_cpu = assignment.residual[datacenter] >= assignment.needs[chain, option]
    return bool(has_cpu and has_resources(assignment.amounts, chain, assignment.free, datacenter))


@lean_kernel
def rearrange(assignment: Assignment, chains: Ints, options: Ints) -> None:
    """Unassign all these chains, then assign each to its option if it fits."""
    for chain in chains:
        unassign(assignment, chain)
    for number in range(len(chains)):
        if options[number] != NOWHERE and fits(assignment, chains[number], options[number]):
            assign(assignment, chains[number], options[number])
