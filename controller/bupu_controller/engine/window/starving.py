"""The room that is kept, before the policy is asked, for large chains that smaller ones have overtaken."""

import numpy as np

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.model import Model
from bupu_controller.engine.slots import TRIAL
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import NOWHERE, is_in
from bupu_controller.placement.admission.claims import Claims, find_claims
from bupu_controller.placement.attempt import Attempt
from bupu_controller.placement.registry import placement_rule


def claims_of_the_starving(
    problem: WindowProblem, model: Model, fleet: Fleet, ledger: Ledger, agents: AgentsState
) -> Claims:
    """A chain that waits for its turn to start, or after a failure, is not short of room."""
    rows, resources, slots = fleet.rows, model.resources, fleet.without_target(fleet.unplaced)
    slots = fleet.movable(slots[fleet.latest["phase"][slots] != TRIAL])
    slots = slots[
        (rows["host"][slots] == NOWHERE) & ~is_in(slots, np.array([*agents.queued, *agents.failures.chains], int))
    ]
    if not len(slots) or _all_fit(problem, model):
        return Claims(none := slots[:0], none, np.zeros((0, 1 + len(resources.names)), np.int64), none)
    later = fleet.hosted()
    later = later[rows["id"][later] > rows["id"][slots].min()]
    fields = [("id", "i8"), ("host", "i4"), ("placed_at", "f8")]
    others = np.zeros(len(later), [*fields, ("priority", "i8"), ("size", "i8", (1 + len(resources.names),))])
    for name, _ in fields:
        others[name] = rows[name][later]
    others["priority"] = model.demands.priority[fleet.services(later)]
    others["size"] = np.column_stack([rows["held"][later], resources.amounts[fleet.services(later)]])

    waiting, most = problem.chains(slots), problem.max_augmentation
    since = np.maximum(rows["arrived_at"][waiting.slots], problem.placed_at(waiting.slots))
    room = np.column_stack([problem.residual(most), problem.residual_resources()])
    stock = np.column_stack([ledger.stretched(most), resources.stock])
    return find_claims(waiting, problem.ids(waiting.slots), since, others, room, stock, problem.time)


def _all_fit(problem: WindowProblem, model: Model) -> bool:
    """Then no room is kept, so that the paper's guarantee holds."""
    room = problem.capacity(problem.max_augmentation), problem.resources()
    return Attempt.run(placement_rule(model.control), problem.everyone, *room).complete
