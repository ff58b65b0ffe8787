"""A copy that died while its agent was away has been counted as serving. The next report adds that time to its own."""

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import READY, STANDBY, STOPPING
from bupu_controller.native.arrays import NOWHERE, Ints, Records


def note_unwatched_death(copies: Copies, agents: AgentsState, row: Ints, end: float) -> None:
    """Before the copy is taken for dead. Nobody knows when it died, so it counts from when it was last watched.

    If its vehicle has driven out of its reach meanwhile, the few seconds until it was told to stop count twice.
    """
    fleet, (copy,) = copies.fleet, copies[row]
    agent, slot = agents.liveness.agent_of(copies.model.tree.names[copy["host"]]), int(copy["slot"])
    if agent is None or copy["role"] == STANDBY or copy["state"] not in (READY, STOPPING):
        return
    since = max(agent.unwatched_since, float(copy["since"]))
    if slot == NOWHERE:
        service = copies.departed[int(copy["chain"])][1]
    elif not (fleet.rows[slot]["waits"] and fleet.rows[slot]["critical"]):  # that is a violation already
        service = copies.model.service_names[fleet.latest["service"][slot]]
        since = max(since, float(fleet.rows["arrived_at"][slot]))
    else:
        return
    if (seconds := min(float(copy["until"]), agents.heard_at, end) - since) > 0:
        agents.unbooked[service] = agents.unbooked.get(service, 0) + seconds


def book_unwatched(agents: AgentsState, services: list[str], totals: Records) -> None:
    totals["late_violation_seconds"] = [agents.unbooked.get(service, 0.0) for service in services]
    totals["violation_seconds"] += totals["late_violation_seconds"]
    agents.unbooked = {}
