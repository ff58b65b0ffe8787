"""A copy that died while its agent was away has been counted as serving. The next report adds that time to its own."""

import numpy as np

from bupu_controller.engine.agents.known import AgentsState, LateOutage
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import READY, STANDBY, STOPPING
from bupu_controller.engine.copies.spans import UNWATCHED
from bupu_controller.engine.slots import INSTANCE, RIDER
from bupu_controller.native.arrays import NOWHERE, Ints


def note_unwatched_death(copies: Copies, agents: AgentsState, row: Ints, end: float) -> None:
    """Before the copy is taken for dead. Nobody knows when it died, so it counts from when it was last watched.

    If its vehicle has driven out of its reach meanwhile, the few seconds until it was told to stop count twice.
    """
    fleet, (copy,) = copies.fleet, copies[row]
    agent, slot = agents.liveness.agent_of(copies.model.tree.names[copy["host"]]), int(copy["slot"])
    if agent is None or copy["role"] == STANDBY or copy["state"] not in (READY, STOPPING):
        return
    since, until = max(agent.unwatched_since, float(copy["since"])), min(float(copy["until"]), agents.heard_at, end)
    if slot == NOWHERE:
        vehicle, service = copies.departed[int(copy["chain"])]
        if service not in copies.model.shared:
            agents.book_late(LateOutage(vehicle, service, None, since, until, UNWATCHED))
        return
    rows, service = fleet.rows, copies.model.service_names[fleet.latest["service"][slot]]
    if fleet.latest["kind"][slot] == INSTANCE:
        slots = np.flatnonzero((rows["chain"] == copy["chain"]) & (fleet.latest["kind"] == RIDER) & ~rows["gone"])
        began = rows["placed_at"][slots]
    else:
        slots, began = np.array([slot]), rows["arrived_at"][[slot]]
    for one, start in zip(slots.tolist(), np.maximum(since, began).tolist(), strict=True):
        if not (rows[one]["waits"] and rows[one]["critical"]):  # that is a violation already
            poa = copies.model.tree.poa_names[rows[one]["poa"]]
            agents.book_late(LateOutage(fleet.vehicles[one], service, poa, start, until, UNWATCHED))
