"""Which agents have fallen silent.

Real time is told from the heartbeats themselves: it moves on by the time between two of the same agent. So agents'
clocks need not agree, and time in which nobody is heard, as in an outage of the broker, counts against nobody.
"""

from collections.abc import Collection, Iterable

from msgspec import Struct

from bupu_schemas.events import Heartbeat

_LEAST_OUTAGE = 5
"""Seconds. A shorter gap between two heartbeats is never taken for an outage."""


class Agent(Struct, array_like=True):
    datacenters: tuple[str, ...] | None
    """None for all."""
    sent: float
    """Its last heartbeat, on its own clock."""
    counted: float
    """Our time, as its heartbeats alone have counted it."""
    heard: float
    down: bool = False
    stopped_to: int | None = None


class Liveness(Struct):
    now: float = 0
    agents: dict[str, Agent] = {}
    most_silent: bool = False
    most_unnamed: bool = False
    """No agent has named most of the datacenters, as while acknowledgements are being turned on site by site."""
    unnamed_since: float | None = None

    def hear(self, heartbeat: Heartbeat, datacenters: tuple[str, ...] | None, sent: float, timeout: float) -> bool:
        """Returns whether this may bring a datacenter back."""
        name = "\0".join([heartbeat.host or "", *(datacenters or ())])
        is_new = name not in self.agents
        agent = self.agents.setdefault(name, Agent(datacenters, sent, self.now, self.now))
        gap, outage = max(0, sent - agent.sent), max(_LEAST_OUTAGE, timeout / 2)
        if gap > outage:
            if self.now - agent.heard < gap / 2:  # nobody else was heard either
                self.now += outage
                self._give_all_time()
            agent.counted = self.now
        else:
            agent.counted = max(agent.counted + gap, self.now - outage)
        self.now = agent.heard = max(self.now, agent.counted)
        agent.sent, was_down, agent.down = sent, agent.down, False
        agent.stopped_to = heartbeat.stopped_to
        return is_new or was_down

    def unknown(self, names: set[str]) -> set[str]:
        """Those of these datacenters that no agent has ever named."""
        return names - _served_by(self.agents.values(), names)

    def stopped_to(self, names: list[str]) -> list[int | None]:
        """As the agent of each datacenter that was heard last has said."""
        found, asked = dict[str, int | None](), set(names)
        for agent in sorted(self.agents.values(), key=lambda agent: agent.heard):
            found |= dict.fromkeys(asked.intersection(agent.datacenters or asked), agent.stopped_to)
        return [found.get(name) for name in names]

    def all_answer_stops(self) -> bool:
        return bool(self.agents) and all(agent.stopped_to is not None for agent in self.agents.values())

    def quiet(self, timeout: float) -> list[Agent]:
        """Those that have missed several heartbeats, whether or not they are down yet."""
        return [agent for agent in self.agents.values() if self._is_quiet(agent, timeout)]

    def find_down(self, timeout: float, names: Collection[str], unused: set[str], before: list[str]) -> set[str]:
        """The datacenters for which no heartbeat has come for the timeout. `names` are all of the region."""
        if self.quiet(timeout):
            self._forget_the_replaced(timeout, names)
        counted = [a for a in self.agents.values() if not a.down and not unused.issuperset(a.datacenters or names)]
        most_silent = 2 * sum(self._is_quiet(agent, timeout) for agent in counted) > len(counted)
        if self.most_silent and not most_silent:  # they come back one by one
            self._give_all_time()
        self.most_silent = most_silent
        for agent in () if most_silent else self.quiet(timeout):
            agent.down |= self.now - agent.heard >= timeout
        down = _served_by((agent for agent in self.agents.values() if agent.down), names)
        down = down and down - _served_by((agent for agent in self.agents.values() if not agent.down), names)
        return down | self._unnamed_and_down(timeout, names, unused, before)

    def _unnamed_and_down(
        self, timeout: float, names: Collection[str], unused: set[str], before: list[str]
    ) -> set[str]:
        """Nobody knows how many agents they should have, so datacenters are counted in the place of agents."""
        unnamed = self.unknown(set(names)) if all(agent.datacenters for agent in self.agents.values()) else set()
        self.most_unnamed = 2 * len(unnamed - unused - set(before)) > len(names) - len(unused.union(before))
        if self.unnamed_since is None or self.most_unnamed or self.most_silent:
            self.unnamed_since = self.now
        return unnamed if self.now - self.unnamed_since >= timeout else unnamed.intersection(before)

    def _is_quiet(self, agent: Agent, timeout: float) -> bool:
        return self.now - agent.heard > timeout / 2

    def _give_all_time(self) -> None:
        self.unnamed_since = self.now
        for agent in self.agents.values():
            agent.heard = agent.heard if agent.down else self.now

    def _forget_the_replaced(self, timeout: float, names: Collection[str]) -> None:
        served = _served_by((agent for agent in self.agents.values() if not self._is_quiet(agent, timeout)), names)
        self.agents = {
            name: agent
            for name, agent in self.agents.items()
            if not (self._is_quiet(agent, timeout) and served >= _served_by([agent], names))
        }


def _served_by(agents: Iterable[Agent], names: Collection[str]) -> set[str]:
    return {name for agent in agents for name in agent.datacenters or names if name in names}
