"""What operators see of the agents."""

from itertools import islice

import numpy as np

from bupu_controller.engine.agents.flights import optional_in_flight
from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import STARTING, STOPPING
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.native.arrays import Records, distinct, without
from bupu_schemas.outputs import AgentsReport

_MOST_NAMED, _MOST_WARNINGS = 100, 10
_MOST_UNUSABLE = "agents say that nothing can run on most datacenters, so none of those is emptied"


def describe_agents(copies: Copies, ledger: Ledger, agents: AgentsState) -> AgentsReport | None:
    """A datacenter that is out of use needs no agent."""
    control, tree, failures, liveness = copies.model.control, copies.model.tree, agents.failures, agents.liveness
    if not control.acknowledgements:
        return None
    heard, quiet = liveness.heard(control.agent_timeout), liveness.quiet(control.agent_timeout)
    unused, avoided, stuck = ledger.out_of_use(), failures.avoided(), stuck_copies(copies, ledger)
    down = [name for name in agents.down if name not in unused]
    troubled = islice([*down, *avoided, *map(tree.names.__getitem__, distinct(stuck["host"]))], _MOST_NAMED)
    stopping_units = copies.column("units", copies.stopping())
    return AgentsReport(
        in_flight=len(copies.where(STARTING)),
        optional_in_flight=len(optional_in_flight(copies)),
        failing_chains=sum(chain.in_a_row > 0 for chain in failures.chains.values()),
        agents=len(heard),
        silent_agents=sum(not unused.issuperset(agent.datacenters or tree.index) for agent in quiet),
        most_silent=liveness.most_unheard,
        down=len(down),
        avoided=len(avoided),
        troubled={
            name: trouble_of(agents, name) or failing_stops(agents, name, tree.index[name], stuck) for name in troubled
        },
        start_seconds=agents.start_seconds(),
        outcomes=dict(agents.outcomes),
        queued=len(agents.queued),
        waiting=len(without(copies.fleet.waiting(), copies.lingering_vehicles())),
        stopping=len(stopping_units),
        stopping_cpu=int(stopping_units.sum()),
        failing_stops=len(stuck),
        served_twice=liveness.served_twice,
        pretending=sum(agent.pretending for agent in heard),
        warnings=[_MOST_UNUSABLE] * liveness.most_unusable
        + [agent.warning for agent in heard if agent.warning][:_MOST_WARNINGS],
    )


def trouble_of(agents: AgentsState, datacenter: str) -> str | None:
    """Why it takes no chain."""
    if datacenter in agents.down:
        if (agent := agents.liveness.agent_of(datacenter)) is None:
            return "down: no agent has sent a heartbeat for it"
        return "down: its agent " + ("says that nothing can run there" if datacenter in agent.unusable else "is silent")
    if (one := agents.failures.datacenters.get(datacenter)) is None or one.avoided_until is None:
        return None
    left = max(0, one.avoided_until - agents.liveness.now)
    return f"avoided for {left:.0f} s more: starts fail there ({one.cause})"


def stuck_copies(copies: CopyTable, ledger: Ledger) -> Records:
    stops = copies.where(STOPPING)
    stuck = copies[stops[copies.column("stuck", stops)]]
    return stuck[~np.isin(stuck["host"], list(ledger.down))]


def failing_stops(agents: AgentsState, name: str, number: int, stuck: Records) -> str:
    """Of the datacenter with this name and number. Empty if it has none."""
    if not len(units := stuck["units"][stuck["host"] == number]):
        return ""
    return f"short of {units.sum()} units: {len(units)} copies do not stop there ({agents.failures.stops.get(name)})"


def why_it_waits(copies: CopyTable, agents: AgentsState, slot: int) -> str:
    """Of a chain that has no target."""
    failing = agents.failures.chains.get(slot)
    if slot in agents.queued:
        return f"{copies.model.control.starts_in_flight} starts are in flight, which is the limit"
    if slot in copies.lingering_vehicles():
        return "the copy that served last stays for a moment"
    if slot in copies.slots_where(STARTING):
        return "its standby is not ready yet"
    if failing and failing.avoids:
        wait = max(0, failing.until - agents.liveness.now)
        what = "its resize" if failing.paused else "it"
        return f"{what} has failed on {', '.join(failing.avoids)} ({failing.cause}), and is tried again in {wait:.0f} s"
    return "no other datacenter that meets its target is in use, and has room beside the copies that run there"
