"""What each agent's heartbeats say of it, and what follows for its datacenters. `liveness` judges their silence."""

from collections.abc import Collection, Iterable, Iterator
from math import inf

from msgspec import Struct

from bupu_schemas.events import Heartbeat

_SIDE_BY_SIDE = 6
"""Seconds for which two agents must both be heard. In a restart or a failover, a heartbeat or two may come late."""
_INSTANCES_REMEMBERED = 4


class Agent(Struct, array_like=True):
    """The processes on one host that serve the same datacenters."""

    datacenters: tuple[str, ...] | None
    """None for all."""
    sent: float
    """Its last heartbeat, on its own clock."""
    counted: float
    """Our time, as its heartbeats alone have counted it."""
    heard: float
    """From when its silence counts. An outage moves that on."""
    down: bool = False
    stopped_to: int | None = None
    pretending: bool = False
    unusable: tuple[str, ...] = ()
    warning: str | None = None
    instances: dict[str, tuple[float, float]] = {}
    """From when until when each of its last processes has been heard without a long gap."""
    feed_time: float = inf
    """Of its last heartbeat, on the feed's clock."""
    unwatched_since: float = inf
    """The same for the last heartbeat that its datacenters got before its present process began."""

    def note(self, heartbeat: Heartbeat, now: float, feed_time: float, others: Iterable["Agent"]) -> None:
        """`others` includes this one."""
        if (name := heartbeat.instance or "") not in self.instances:
            earlier = (other.feed_time for other in others if not other.pretending and self.overlaps(other))
            self.unwatched_since = max((time for time in earlier if time < inf), default=inf)
        since, last = self.instances.pop(name, (now, now))
        self.instances[name] = since if now - last < _SIDE_BY_SIDE else now, now
        self.instances = dict(list(self.instances.items())[-_INSTANCES_REMEMBERED:])
        self.stopped_to, self.pretending, self.feed_time = heartbeat.stopped_to, heartbeat.pretending, feed_time
        self.warning = heartbeat.warning and f"{heartbeat.host or 'an agent'}: {heartbeat.warning[:300]}"
        self.unusable = tuple(name for name in heartbeat.down if name in (self.datacenters or (name,)))

    def overlaps(self, other: "Agent") -> bool:
        return not (self.datacenters and other.datacenters and set(self.datacenters).isdisjoint(other.datacenters))


def served_by(agents: Iterable[Agent], names: Collection[str]) -> set[str]:
    return {name for agent in agents for name in agent.datacenters or names if name in names}


def in_charge(agents: Iterable[Agent], names: Collection[str]) -> dict[str, Agent]:
    """Of each of these datacenters: the agent that was heard last. A real one goes before any that pretends."""
    found, asked = dict[str, Agent](), set(names)
    for agent in sorted(agents, key=lambda agent: (not agent.pretending, agent.heard)):
        found |= dict.fromkeys(asked.intersection(agent.datacenters or asked), agent)
    return found


def served_twice(agents: Iterable[Agent], names: Collection[str], now: float) -> list[str]:
    """The datacenters for which two real agents' processes are at work."""
    steady = list(_steady_processes(agents, now))
    seen, twice = set[str](), set[str]()
    for agent in steady if len(steady) > 1 else ():
        twice |= seen.intersection(agent.datacenters or names)
        seen.update(agent.datacenters or names)
    return sorted(twice)


def _steady_processes(agents: Iterable[Agent], now: float) -> Iterator[Agent]:
    """One that has ended drops out before its successor has been heard for long enough."""
    for agent in agents:
        for since, last in () if agent.pretending else agent.instances.values():
            if last - since >= _SIDE_BY_SIDE and now - last < _SIDE_BY_SIDE - 1:
                yield agent
