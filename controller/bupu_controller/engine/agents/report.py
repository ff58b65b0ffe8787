"""What operators see of the agents."""

from itertools import islice

from bupu_controller.engine.agents.flights import optional_in_flight
from bupu_controller.engine.copies.life_cycle import STARTING
from bupu_controller.engine.state import State
from bupu_schemas.outputs import AgentsReport

_MOST_NAMED = 100


def describe_agents(state: State) -> AgentsReport | None:
    if not state.region.control.acknowledgements:
        return None
    agents, failures, liveness = state.agents, state.agents.failures, state.agents.liveness
    silent, avoided = len(liveness.quiet(state.region.control.agent_timeout)), failures.avoided()
    return AgentsReport(
        in_flight=len(state.copies.where(STARTING)),
        optional_in_flight=len(optional_in_flight(state)),
        failing_chains=sum(chain.in_a_row > 0 for chain in failures.chains.values()),
        agents=len(liveness.agents) - silent,
        silent_agents=silent,
        most_silent=liveness.most_silent,
        down=len(agents.down),
        avoided=len(avoided),
        troubled={name: trouble_of(state, name) or "" for name in islice([*agents.down, *avoided], _MOST_NAMED)},
        start_seconds=agents.start_seconds(),
        outcomes=dict(agents.outcomes),
    )


def trouble_of(state: State, datacenter: str) -> str | None:
    if state.tree.index.get(datacenter) in state.down:
        return "down: its agent is silent"
    if (one := state.agents.failures.datacenters.get(datacenter)) is None or one.avoided_until is None:
        return None
    left = max(0, one.avoided_until - state.agents.liveness.now)
    return f"avoided for {left:.0f} s more: starts fail there ({one.cause})"
