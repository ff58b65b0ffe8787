"""Which of the pending chains to serve, when not all fit and they differ in priority or in several resources.

The search for displacements trades one chain for one. Here a few datacenters at a time are cleared of pending chains,
and filled again in another order. The result stays unless it serves fewer: by priority, and running chains first.
"""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel
from bupu_controller.placement.model.chains import NEVER_FITS, Chains
from bupu_controller.placement.plus.assignment import Assignment, assign, fits, rearrange, unassign

_WORK, _TRIES_A_CHAIN = 2_000_000, 200
"""Chains that all tries together may look at, and the most tries for each chain."""


def repack(assignment: Assignment, chains: Chains) -> None:
    pending = np.flatnonzero(assignment.home == NOWHERE)
    before = assignment.option[pending]
    if not (before == NOWHERE).any():
        return
    ranks = np.unique(-2 * chains.priority[pending] - (chains.origin[pending] != NOWHERE), return_inverse=True)[1]
    units = assignment.units[pending] % NEVER_FITS
    needs = np.column_stack([units.max(axis=1), chains.resources[pending]])
    shares = needs / np.maximum(needs.mean(axis=0), 1)
    tries = min(_WORK // len(pending), _TRIES_A_CHAIN * len(pending))
    if not _clear_and_fill(assignment, pending, ranks, shares, tries):
        rearrange(assignment, pending, before)
    _cheapen(assignment, pending)


@kernel
def _clear_and_fill(assignment: Assignment, pending: Ints, ranks: Ints, shares: Floats, tries: int) -> bool:
    """Returns whether it has served more."""
    np.random.seed(0)
    gain, improved = np.zeros(ranks.max() + 1, np.int64), False
    cleared, keys = np.zeros(len(assignment.residual), np.bool_), np.empty(len(pending))
    for _ in range(tries):
        before, weights = assignment.option[pending], np.random.random(shares.shape[1])
        if before.min() != NOWHERE:
            break
        chosen = pending[np.random.randint(0, len(pending), np.random.randint(1, 4))]
        for chain in chosen:
            cleared[assignment.datacenter[chain, np.random.randint(max(1, assignment.number[chain]))]] = True
        gain[:], noise = 0, np.random.random()
        for turn, chain in enumerate(pending):
            if before[turn] != NOWHERE and cleared[assignment.datacenter[chain, before[turn]]]:
                unassign(assignment, chain)
                gain[ranks[turn]] -= 1
            size = 0.0
            for resource in range(len(weights)):
                size += weights[resource] * shares[turn, resource]
            size *= 1 + 3 * noise * np.random.random()
            keys[turn] = ranks[turn] + size / (1 + size)
        cleared[:] = False
        for turn in np.argsort(keys):
            chain, number = pending[turn], assignment.number[pending[turn]]
            first = np.random.randint(max(1, number))
            for offset in range(number if assignment.option[chain] == NOWHERE else 0):
                if fits(assignment, chain, (first + offset) % number):
                    assign(assignment, chain, (first + offset) % number)
                    gain[ranks[turn]] += 1
                    break
        change = 0
        for served in gain:
            change = change or served
        improved = improved or change > 0
        if change < 0:
            rearrange(assignment, pending, before)
    return improved


@kernel
def _cheapen(assignment: Assignment, pending: Ints) -> None:
    """Move each to its cheapest option that has room."""
    for chain in pending:
        best = assignment.option[chain]
        if best != NOWHERE:
            unassign(assignment, chain)
            for option in range(assignment.number[chain]):
                if assignment.value[chain, option] < assignment.value[chain, best] and fits(assignment, chain, option):
                    best = option
            assign(assignment, chain, best)
