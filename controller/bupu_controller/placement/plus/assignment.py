"""The assignment of chains to datacenters that the search works on."""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, kernel_part, lean_kernel
from bupu_controller.placement.model.chains import Chains


class Assignment(NamedTuple):
    """Arrays only, so that kernels can take it. Rows are those of the chains."""

    path: Ints
    units: Ints
    reach: Ints
    value: Floats
    """What each step is expected to cost over the horizon, with the migration to it."""
    home: Ints
    """The step on which the chain runs and could stay, or NOWHERE."""
    may_move: Bools
    """Whether it has stayed long enough for an optional move."""
    step: Ints
    optional: Bools
    """Whether it left home only to save cost."""
    residual: Ints
    first: Ints
    """By datacenter: its residents are a linked list."""
    following: Ints
    preceding: Ints

    @classmethod
    def of(cls, chains: Chains, value: Floats, home: Ints, may_move: Bools, capacity: Ints) -> "Assignment":
        """Every chain at home, as far as this capacity holds them."""
        step, following, preceding = np.full((3, len(chains)), NOWHERE, np.int32)
        first, optional = np.full(len(capacity), NOWHERE, np.int32), np.zeros(len(chains), np.bool_)
        assignment = cls(
            chains.path,
            chains.units,
            chains.reach,
            value,
            home,
            may_move,
            step,
            optional,
            capacity,
            first,
            following,
            preceding,
        )
        rearrange(assignment, np.arange(len(chains)), home)
        return assignment

    def unplaced(self) -> Ints:
        return np.flatnonzero(self.step == NOWHERE)


@kernel_part
def assign(assignment: Assignment, chain: int, step: int) -> None:
    datacenter = assignment.path[chain, step]
    assignment.step[chain] = step
    assignment.residual[datacenter] -= assignment.units[chain, step]
    after = assignment.first[datacenter]
    assignment.first[datacenter], assignment.following[chain], assignment.preceding[chain] = chain, after, NOWHERE
    if after != NOWHERE:
        assignment.preceding[after] = chain


@kernel_part
def unassign(assignment: Assignment, chain: int) -> None:
    step = assignment.step[chain]
    if step != NOWHERE:
        datacenter, before, after = (
            assignment.path[chain, step],
            assignment.preceding[chain],
            assignment.following[chain],
        )
        assignment.residual[datacenter] += assignment.units[chain, step]
        assignment.step[chain] = NOWHERE
        if before == NOWHERE:
            assignment.first[datacenter] = after
        else:
            assignment.following[before] = after
        if after != NOWHERE:
            assignment.preceding[after] = before


@lean_kernel
def fits(assignment: Assignment, chain: int, step: int) -> bool:
    return bool(assignment.residual[assignment.path[chain, step]] >= assignment.units[chain, step])


@lean_kernel
def rearrange(assignment: Assignment, chains: Ints, steps: Ints) -> None:
    """Unassign all these chains, then assign each to its step if it fits."""
    for chain in chains:
        unassign(assignment, chain)
    for number in range(len(chains)):
        if steps[number] != NOWHERE and fits(assignment, chains[number], steps[number]):
            assign(assignment, chains[number], steps[number])
