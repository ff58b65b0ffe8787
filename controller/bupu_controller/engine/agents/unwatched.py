"""A copy that died while its agent was away has been counted as serving. The next report adds that time to its own."""

from bupu_controller.engine.copies.life_cycle import READY, STANDBY, STOPPING
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, Records


def note_unwatched_death(state: State, row: Ints) -> None:
    """Before the copy is taken for dead. Nobody knows when it died, so it counts from when it was last watched.

    If its vehicle has driven out of its reach meanwhile, the few seconds until it was told to stop count twice.
    """
    agents, (copy,) = state.agents, state.copies[row]
    agent, slot = agents.liveness.agent_of(state.tree.names[copy["host"]]), int(copy["slot"])
    if agent is None or copy["role"] == STANDBY or copy["state"] not in (READY, STOPPING):
        return
    since = max(agent.unwatched_since, float(copy["since"]))
    if slot == NOWHERE:
        service = state.copies.departed[int(copy["chain"])][1]
    elif not (state.fleet.rows[slot]["waits"] and state.fleet.rows[slot]["critical"]):  # that is a violation already
        service = state.region.services[state.fleet.latest["service"][slot]].name
        since = max(since, float(state.fleet.rows["arrived_at"][slot]))
    else:
        return
    if (seconds := min(float(copy["until"]), agents.heard_at, state.clock.end) - since) > 0:
        agents.unbooked[service] = agents.unbooked.get(service, 0) + seconds


def book_unwatched(state: State, totals: Records) -> None:
    totals["late_violation_seconds"] = [state.agents.unbooked.get(service, 0.0) for service in state.service_numbers]
    totals["violation_seconds"] += totals["late_violation_seconds"]
    state.agents.unbooked = {}
