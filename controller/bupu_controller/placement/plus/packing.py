"""Which chains to serve, when not all fit and they differ in priority or in several resources.

The search for displacements trades one chain for one. Here a few datacenters at a time are cleared, and filled
again in another order. The result stays unless it serves fewer (by priority, and running chains first), or serves as
many and moves more.
"""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel
from bupu_controller.placement.model.chains import NEVER_FITS, Chains
from bupu_controller.placement.plus.assignment import Assignment, assign, fits, rearrange, unassign

_WORK, _TRIES_A_CHAIN = 1_000_000, 200
"""Chains that one round's tries together may look at, and the most tries for each chain."""


def repack(assignment: Assignment, chains: Chains) -> None:
    """First with the pending chains alone, which moves nobody. Then with the residents in their way as well."""
    is_pending = assignment.home == NOWHERE
    _repack(assignment, chains, np.flatnonzero(is_pending))
    hosts, usable = assignment.hosts(), (assignment.units > 0) & (assignment.units < NEVER_FITS)
    involved = hosts == NOWHERE
    for _ in range(2):  # those where an unserved chain could run, and those where these could go
        involved |= np.isin(hosts, assignment.datacenter[usable & involved[:, None]])
    if (involved & ~is_pending).any():
        _repack(assignment, chains, np.flatnonzero(involved))


def _repack(assignment: Assignment, chains: Chains, rows: Ints) -> None:
    before = assignment.option[rows]
    if not (before == NOWHERE).any():
        return
    ranks = np.unique(-2 * chains.priority[rows] - (chains.origin[rows] != NOWHERE), return_inverse=True)[1]
    needs = np.column_stack([(assignment.units[rows] % NEVER_FITS).max(axis=1), chains.resources[rows]])
    shares = needs / np.maximum(needs.mean(axis=0), 1)
    tries = min(_WORK // len(rows), _TRIES_A_CHAIN * len(rows))
    if not _clear_and_fill(assignment, rows, ranks, shares, tries):
        rearrange(assignment, rows, before)
    _cheapen(assignment, rows[assignment.option[rows] != assignment.home[rows]])


@kernel
def _clear_and_fill(assignment: Assignment, rows: Ints, ranks: Ints, shares: Floats, tries: int) -> bool:
    """Returns whether it has served more. The last place of `gain` counts the chains that stay at home."""
    np.random.seed(0)
    gain, improved = np.zeros(ranks.max() + 2, np.int64), False
    cleared, keys = np.zeros(len(assignment.residual), np.bool_), np.empty(len(rows))
    for _ in range(tries):
        before, weights = assignment.option[rows], np.random.rand(shares.shape[1])
        if before.min() != NOWHERE:
            break
        chosen = rows[np.random.randint(0, len(rows), np.random.randint(1, 4))]
        for chain in chosen:
            cleared[assignment.datacenter[chain, np.random.randint(max(1, assignment.number[chain]))]] = True
        gain[:], noise, restless = 0, np.random.random(), np.random.random()
        for turn, chain in enumerate(rows):
            if before[turn] != NOWHERE and cleared[assignment.datacenter[chain, before[turn]]]:
                unassign(assignment, chain)
                gain[ranks[turn]] -= 1
                gain[-1] -= before[turn] == assignment.home[chain]
            size = 0.0
            for resource in range(len(weights)):
                size += weights[resource] * shares[turn, resource]
            size *= 1 + 3 * noise * np.random.random()
            keys[turn] = ranks[turn] + size / (1 + size)
        cleared[:] = False
        for turn in np.argsort(keys):
            chain, number, home = rows[turn], assignment.number[rows[turn]], assignment.home[rows[turn]]
            first = np.random.randint(max(1, number))
            if home != NOWHERE and np.random.random() > restless:
                first = int(home)
            for offset in range(number if assignment.option[chain] == NOWHERE else 0):
                option = (first + offset) % number
                if fits(assignment, chain, option):
                    assign(assignment, chain, option)
                    gain[ranks[turn]] += 1
                    gain[-1] += option == home
                    break
        change = 0
        for served in gain[:-1]:
            change = change or served
        improved = improved or change > 0
        if (change or gain[-1]) < 0:
            rearrange(assignment, rows, before)
    return improved


@kernel
def _cheapen(assignment: Assignment, rows: Ints) -> None:
    """Move each to its cheapest option that has room."""
    for chain in rows:
        best = assignment.option[chain]
        if best != NOWHERE:
            unassign(assignment, chain)
            for option in range(assignment.number[chain]):
                if assignment.value[chain, option] < assignment.value[chain, best] and fits(assignment, chain, option):
                    best = option
            assign(assignment, chain, best)
