"""The two usual baselines of papers on service migration. Both begin a chain on the nearest datacenter with room."""

from dataclasses import replace

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Ints
from bupu_controller.placement.baselines import nearest
from bupu_controller.placement.model.chains import NEVER_FITS, Chains
from bupu_controller.placement.model.resources import are_lacking
from bupu_controller.placement.policy import Decision, Problem
from bupu_controller.placement.within_resources import place_within


class NeverMigrate:
    """A chain stays where it began, however far its vehicle drives. Only a drain or a failure moves it."""

    def decide(self, problem: Problem) -> Decision:
        chains, room = problem.pending, (problem.residual(1), problem.residual_resources())
        stays = _keep(problem, chains, np.ones(len(chains), np.bool_), *room)
        at_home = np.where(chains.path == chains.origin[:, None], chains.units, 0).sum(axis=1)
        grows = np.flatnonzero(stays & (at_home > 0))
        for row, more in zip(
            grows.tolist(), (at_home[grows] - problem.held(chains.slots[grows])).tolist(), strict=True
        ):
            at_home[row] *= more <= room[0][chains.origin[row]]
            room[0][chains.origin[row]] -= more * bool(at_home[row])
        hosts, others = np.where(stays & (at_home > 0), chains.origin, NOWHERE), chains.take(~stays)
        hosts[~stays] = others.datacenters(place_within(nearest, others, *room))
        return Decision(chains.slots, hosts, staying=chains.slots[stays & (at_home == 0)])


class AlwaysMigrate:
    """At each handover a chain follows its vehicle to the nearest datacenter with room. With none, it stays."""

    def decide(self, problem: Problem) -> Decision:
        chains, room = problem.pending, (problem.residual(1), problem.residual_resources())
        hosts = chains.datacenters(place_within(nearest, chains, *room))
        stays = _keep(problem, chains, hosts == NOWHERE, *room)

        others = problem.chains(problem.changed[problem.standing(problem.changed) != NOWHERE])
        steps = others.steps(problem.standing(others.slots))
        is_nearer = (np.arange(others.path.shape[1]) < steps[:, None]) | (steps == NOWHERE)[:, None]
        others = replace(others, units=np.where(is_nearer | (others.units == 0), others.units, np.int32(NEVER_FITS)))
        nearer = others.datacenters(place_within(nearest, others, np.minimum(room[0], NEVER_FITS - 1), room[1]))
        slots, nearer = others.slots[nearer != NOWHERE], nearer[nearer != NOWHERE]
        optional = np.arange(len(chains) + len(slots)) >= len(chains)
        return Decision(
            np.append(chains.slots, slots), np.append(hosts, nearer), False, optional, staying=chains.slots[stays]
        )


def _keep(problem: Problem, chains: Chains, wanted: Bools, residual: Ints, free: Ints) -> Bools:
    """Of the `wanted` chains, marks those whose room on their origins is still there, and takes that."""
    stays, held = wanted & problem.may_stay(chains.slots), problem.held(chains.slots)
    for row in np.flatnonzero(stays).tolist():
        host = chains.origin[row]
        stays[row] = held[row] <= residual[host] and not are_lacking(chains.resources[row], free[host])
        residual[host] -= held[row] * stays[row]
        free[host] -= chains.resources[row] * stays[row]
    return stays
