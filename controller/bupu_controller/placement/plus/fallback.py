"""When no sequence of displacements makes room: bottom-up over the smallest subtree that suffices."""

from dataclasses import replace

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.plus.assignment import Assignment, rearrange
from bupu_controller.placement.within_resources import place_within


def reshuffle_subtrees(assignment: Assignment, chains: Chains, failed: Ints) -> Ints:
    """Returns the chains that were placed anew. If bottom-up can place all chains, none of `failed` is left over."""
    depth = chains.top_depth + chains.reach - 1
    placed_anew = [failed[:0]]
    for root_depth in range(int(depth[failed].max(initial=-1)), -1, -1):
        top = depth - root_depth
        root = np.where(top >= 0, chains.datacenters(np.maximum(top, 0)), NOWHERE)
        # A chain on a detour takes part only when the whole tree does.
        on_path = (assignment.option <= top) & (assignment.option < chains.reach)
        inside = (assignment.option != NOWHERE) & (on_path | (root_depth == 0))
        inside[failed] = top[failed] >= 0
        members = np.flatnonzero(inside & np.isin(root, root[failed]))
        members = members[np.argsort(chains.rank[members])]
        # Bottom-up fills from below in the order of the rows, so this order leaves most chains where they are.
        in_place = members[
            np.argsort(
                np.where(assignment.option[members] == NOWHERE, top[members], assignment.option[members]), kind="stable"
            )
        ]
        for order in (in_place, members) if root_depth == 0 else (in_place,):
            placed_anew.append(_bottom_up_within(assignment, chains, order, top[order], root[order]))
            failed = failed[assignment.option[failed] == NOWHERE]
            if not len(failed):
                return np.concatenate(placed_anew)
    return np.concatenate(placed_anew)


def _bottom_up_within(assignment: Assignment, chains: Chains, members: Ints, top: Ints, root: Ints) -> Ints:
    """Each subtree is changed only if all its members fit."""
    part, residual, steps = chains.take(members), assignment.residual.copy(), assignment.option[members]
    standing = members[steps != NOWHERE], steps[steps != NOWHERE]
    np.add.at(residual, assignment.datacenter[standing], assignment.units[standing].astype(np.int64))
    free = assignment.free.copy()
    np.add.at(free, assignment.datacenter[standing], assignment.amounts[standing[0]])
    reach = np.minimum(part.reach, top + 1).astype(np.int32)
    part = replace(part, reach=reach, top_depth=part.top_depth + part.reach - reach)
    steps = place_within(bottom_up, part, residual, free)
    solved = ~np.isin(root, root[steps == NOWHERE])
    rearrange(assignment, members[solved], steps[solved])
    assignment.optional[members[solved]] = False
    return members[solved]
