"""Which agents have fallen silent.

Real time is told from the heartbeats themselves: it moves on by the time between two of the same agent. So agents'
clocks need not agree, and time in which nobody is heard, as in an outage of the broker, counts against nobody.
"""

from collections.abc import Collection, Iterable

import numpy as np
from msgspec import Struct

from bupu_controller.engine.agents.roster import Agent, in_charge, served_by, served_twice
from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_schemas.events import Heartbeat

_MOST_NAMED = 10
_LEAST_OUTAGE = 5
"""Seconds. A shorter gap between two heartbeats is never taken for an outage."""


class Liveness(Struct):
    now: float = 0
    agents: dict[str, Agent] = {}
    most_silent: bool = False
    most_unnamed: bool = False
    """No agent has named most of the datacenters, as while acknowledgements are being turned on site by site."""
    unnamed_since: float | None = None
    served_twice: list[str] = []
    most_unusable: bool = False
    """Agents say of most datacenters that nothing can run there. The fault is then more likely in what they see."""

    @property
    def most_unheard(self) -> bool:
        return self.most_silent or self.most_unnamed

    def hear(
        self, heartbeat: Heartbeat, datacenters: tuple[str, ...] | None, sent: float, feed_time: float, timeout: float
    ) -> bool:
        """Returns whether this may take a datacenter down, or bring one back."""
        name = "\0".join([heartbeat.host or "", *(datacenters or ())]) + "\0" * heartbeat.pretending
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
        unusable = agent.unusable
        agent.note(heartbeat, self.now, feed_time, self.agents.values())
        return is_new or was_down or unusable != agent.unusable

    def unknown(self, datacenters: Iterable[str]) -> set[str]:
        """Those of these datacenters that no agent has ever named."""
        if not all(agent.datacenters for agent in self.agents.values()):  # one is for all of them
            return set()
        return (names := set(datacenters)) - served_by(self.agents.values(), names)

    def stopped_to(self, hosts: Ints, names: list[str]) -> Ints:
        """Up to which seq all stops on each of these datacenters are done. NOWHERE if its agent does not say."""
        seqs = {agent.stopped_to for agent in self.agents.values()} or {None}
        if len(seqs) == 1 and (None in seqs or not all(agent.datacenters for agent in self.agents.values())):
            return np.full(len(hosts), NOWHERE if (seq := seqs.pop()) is None else seq)
        each, places = np.unique(hosts, return_inverse=True)
        found = in_charge(self.agents.values(), asked := [names[host] for host in each.tolist()])
        known = (found[name].stopped_to if name in found else None for name in asked)
        return np.array([NOWHERE if seq is None else seq for seq in known], np.int64)[places]

    def agent_of(self, datacenter: str) -> Agent | None:
        return in_charge(self.agents.values(), [datacenter]).get(datacenter)

    def all_answer_stops(self) -> bool:
        return bool(self.agents) and all(agent.stopped_to is not None for agent in self.agents.values())

    def heard(self, timeout: float) -> list[Agent]:
        return [agent for agent in self.agents.values() if not self._is_quiet(agent, timeout)]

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
        self.served_twice = served_twice(self.agents.values(), names, self.now)[:_MOST_NAMED]
        return (
            self._silent(names) | self._unusable(names, unused) | self._unnamed_and_down(timeout, names, unused, before)
        )

    def _silent(self, names: Collection[str]) -> set[str]:
        """An agent that pretends keeps only those alive that no real one has named."""
        agents = self.agents.values()
        if not (down := served_by((agent for agent in agents if agent.down), names)):
            return down
        real = served_by((agent for agent in agents if not agent.pretending), down)
        return (
            down
            - served_by((a for a in agents if not (a.down or a.pretending)), down)
            - served_by((a for a in agents if a.pretending and not a.down), down - real)
        )

    def _unusable(self, names: Collection[str], unused: set[str]) -> set[str]:
        said = {name for agent in self.agents.values() for name in agent.unusable if name in names}
        said = {name for name, agent in in_charge(self.agents.values(), said).items() if name in agent.unusable}
        self.most_unusable = 2 * len(said - unused) > len(names) - len(unused)
        return set() if self.most_unusable else said

    def _unnamed_and_down(
        self, timeout: float, names: Collection[str], unused: set[str], before: list[str]
    ) -> set[str]:
        """Nobody knows how many agents they should have, so datacenters are counted in the place of agents."""
        unnamed = self.unknown(names)
        self.most_unnamed = 2 * len(unnamed - unused - set(before)) > len(names) - len(unused.union(before))
        if self.unnamed_since is None or self.most_unheard:
            self.unnamed_since = self.now
        return unnamed if self.now - self.unnamed_since >= timeout else unnamed.intersection(before)

    def _is_quiet(self, agent: Agent, timeout: float) -> bool:
        return self.now - agent.heard > timeout / 2

    def _give_all_time(self) -> None:
        self.unnamed_since = self.now
        for agent in self.agents.values():
            agent.heard = agent.heard if agent.down else self.now

    def _forget_the_replaced(self, timeout: float, names: Collection[str]) -> None:
        heard = self.heard(timeout)
        by_any, by_real = served_by(heard, names), served_by((agent for agent in heard if not agent.pretending), names)
        self.agents = {
            name: agent
            for name, agent in self.agents.items()
            if not (
                self._is_quiet(agent, timeout)
                and served_by([agent], names) <= (by_any if agent.pretending else by_real)
            )
        }
