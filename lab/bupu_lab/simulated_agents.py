"""Agents that answer commands as a script says. For them the trace runs in real time."""

import heapq
import random
from collections import defaultdict
from collections.abc import Iterator
from math import inf

from bupu_controller.engine.commands import Commands
from bupu_lab.agent_script import AgentScript
from bupu_schemas.events import HEARTBEAT_SECONDS, AgentEvent, Done, Failed, Heartbeat
from bupu_schemas.outputs import Command
from bupu_schemas.region import Region

_OTHER_AGENTS = 20
"""A datacenter that an outage names has an agent of its own. The rest share so many."""


class SimulatedAgents:
    def __init__(self, region: Region, script: AgentScript) -> None:
        self._script, self._draw = script, random.Random(region.control.seed)
        self._start_seconds = {service.name: service.start_seconds for service in region.services}
        named = dict.fromkeys(name for outage in script.outages for name in outage.datacenters or ())
        rest = [name for name in region.topology.names if name not in named]
        shared = (tuple(rest[first::_OTHER_AGENTS]) for first in range(min(_OTHER_AGENTS, len(rest))))
        self._agents: list[tuple[str, ...] | None] = [*((name,) for name in named), *shared] if named else [None]
        self._answers: defaultdict[float, list[AgentEvent]] = defaultdict(list)
        self._times: list[float] = []
        """A heap of that one's keys."""
        self._next_heartbeat, self._seq = inf, 0

    def restart_at(self, time: float) -> None:
        """The trace's clock begins here, or has jumped. Answers that were due come first."""
        due = [answer for _, answers in sorted(self._answers.items()) for answer in answers]
        self._answers, self._times, self._next_heartbeat = defaultdict(list, {time: due}), [time], time

    def read(self, commands: Commands, time: float) -> None:
        for command in commands:
            self._seq = command.seq
            if command.type in ("deploy", "migrate"):
                self._start(command, self._end_of_outage(command.datacenter, time))

    def until(self, time: float) -> Iterator[tuple[float, list[AgentEvent]]]:
        """What they send up to and at this time, in order. Commands may be read meanwhile."""
        while (due := min(self._times[:1] or [inf])) <= time or self._next_heartbeat <= time:
            if due <= self._next_heartbeat:
                yield heapq.heappop(self._times), self._answers.pop(due)
                continue
            now, self._next_heartbeat = self._next_heartbeat, self._next_heartbeat + HEARTBEAT_SECONDS
            heard = [names for names in self._agents if self._end_of_outage(names[0] if names else "", now) == now]
            yield now, [Heartbeat(names, self._seq) for names in heard]

    def _start(self, command: Command, time: float) -> None:
        how = {"seconds": self._start_seconds[command.service], "spread": 0.0, "fail": 0.0, "hang": 0.0}
        for rule in self._script.starts:
            if rule.matches(command, time):
                how |= {name: value for name in how if (value := getattr(rule, name)) is not None}
        luck, seconds = self._draw.random(), how["seconds"] * self._draw.lognormvariate(0, how["spread"])
        names = command.seq, command.chain, command.vehicle, command.datacenter
        if luck < 1 - how["hang"] and (due := self._end_of_outage(command.datacenter, round(time + seconds, 2))) < inf:
            if due not in self._answers:
                heapq.heappush(self._times, due)
            self._answers[due].append(Failed(*names, "as scripted") if luck < how["fail"] else Done(*names))

    def _end_of_outage(self, datacenter: str, time: float) -> float:
        """The time itself if its agent is at work."""
        for outage in self._script.outages:
            if outage.holds(time) and (outage.datacenters is None or datacenter in outage.datacenters):
                return self._end_of_outage(datacenter, outage.until)
        return time
