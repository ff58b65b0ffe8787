"""Agents that carry out commands and answer them as a script says. For them the trace runs in real time."""

import heapq
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from bupu_controller.engine.commands import Commands
from bupu_controller.placement.model.transfers import Links
from bupu_lab.agent_script import AgentScript, Rule
from bupu_schemas.events import HEARTBEAT_SECONDS, AgentEvent, Done, Failed, Heartbeat
from bupu_schemas.outputs import Command
from bupu_schemas.region import Region

_OTHER_AGENTS = 20
"""A datacenter that an outage names has an agent of its own. The rest share so many."""
_RETRY_SECONDS, _HANG_SECONDS = 5, 60
"""After which a stop that has failed, or has hung, is tried again."""
_CAUSE = "as scripted"
_Place = tuple[str, str]
"""A chain and a datacenter."""
_Deed = Callable[[float], AgentEvent | None]
"""What an agent does at some time, and what it then answers."""


@dataclass(slots=True)
class Copy:
    """It holds its CPU from the beginning of its start until it has stopped."""

    start: Command
    cpu: tuple[int, ...]
    ready_at: float = inf


class SimulatedAgents:
    def __init__(self, region: Region, script: AgentScript) -> None:
        self._script, self._draw = script, random.Random(region.control.seed)
        self._names_endpoints = region.control.endpoints
        self._start_seconds = {service.name: service.start_seconds for service in region.services}
        self._state_mb = {service.name: service.state_mb for service in region.services}
        self._links, self._numbers = Links.of(region.topology), {n: i for i, n in enumerate(region.topology.names)}
        named = dict.fromkeys(name for outage in script.outages for name in outage.datacenters or ())
        rest = [name for name in region.topology.names if name not in named]
        shared = (tuple(rest[first::_OTHER_AGENTS]) for first in range(min(_OTHER_AGENTS, len(rest))))
        self._agents: list[tuple[str, ...] | None] = [*((name,) for name in named), *shared] if named else [None]
        self._agent_of = {name: agent for agent in self._agents for name in agent or ()}
        self._deeds: defaultdict[float, list[_Deed]] = defaultdict(list)
        self._times: list[float] = []
        """A heap of that one's keys."""
        self._next_heartbeat, self._seq = inf, 0
        self._stops: dict[_Place, Command] = {}
        """Those that have not been carried out."""
        self.copies: dict[_Place, Copy] = {}
        """What runs, or is starting."""

    def restart_at(self, time: float) -> None:
        """The trace's clock begins here, or has jumped. What was due comes first."""
        due = [deed for _, deeds in sorted(self._deeds.items()) for deed in deeds]
        self._deeds, self._times, self._next_heartbeat = defaultdict(list, {time: due}), [time], time

    def read(self, commands: Commands, time: float) -> None:
        for command in commands:
            self._seq, left = command.seq, command.datacenter if command.type == "release" else command.source
            for datacenter in filter(None, (command.stop_on, None if command.keep_source else left)):
                self._stops[command.chain, datacenter] = command
                self._at(time, datacenter, partial(self._begin_stop, command, datacenter))
            if command.type != "release" and command.reason != "ready":
                is_new = self._stops.pop((command.chain, command.datacenter), None) is not None
                self._at(time, command.datacenter, partial(self._run, command, is_new))

    def until(self, time: float) -> Iterator[tuple[float, list[AgentEvent]]]:
        """What they send up to and at this time, in order. Commands may be read meanwhile."""
        while (due := min(self._times[:1] or [inf])) <= time or self._next_heartbeat <= time:
            if due > self._next_heartbeat:
                now, self._next_heartbeat = self._next_heartbeat, self._next_heartbeat + HEARTBEAT_SECONDS
                yield now, self._heartbeats(now)
                continue
            # The list grows by what is to be done at once.
            answers = [answer for deed in self._deeds[due] if (answer := deed(due))]
            del self._deeds[heapq.heappop(self._times)]
            if answers:
                yield due, answers

    def _heartbeats(self, now: float) -> list[AgentEvent]:
        stopped_to = dict.fromkeys(self._agents, self._seq)
        for (_, datacenter), command in self._stops.items():
            agent = self._agent_of.get(datacenter)
            stopped_to[agent] = min(stopped_to[agent], command.seq - 1)
        heard = [names for names in self._agents if self._end_of_outage(names[0] if names else "", now) == now]
        return [Heartbeat(names, self._seq, stopped_to=stopped_to[names]) for names in heard]

    def _run(self, command: Command, is_new: bool, now: float) -> AgentEvent | None:
        """A copy that is there already stays, and at most gets other CPU."""
        place = command.chain, command.datacenter
        if (copy := self.copies.get(place)) and not is_new:
            if copy.cpu != command.cpu and self._luck(self._script.resizes, command, command.datacenter, now)[0]:
                return (
                    _answer(command, command.datacenter, failed=True)
                    if copy.ready_at < inf
                    else self._end_start(copy, True, now)
                )
            copy.cpu = command.cpu
            return self._ready(command, copy) if copy.ready_at < inf else None
        if command.type != "resize":
            self.copies[place] = copy = Copy(command, command.cpu)
            usual = self._start_seconds[command.service]
            fails, hangs, seconds = self._luck(self._script.starts, command, command.datacenter, now, usual)
            if not hangs:
                ready_at = _after(now, seconds + self._carrying_seconds(command))
                self._at(ready_at, command.datacenter, partial(self._end_start, copy, fails))
        return None

    def _carrying_seconds(self, command: Command) -> float:
        """Of a migration's state, on the slowest link of its route."""
        if command.source is None or not (megabytes := self._state_mb[command.service]):
            return 0
        source, target = np.array([[self._numbers[command.source]], [self._numbers[command.datacenter]]])
        return float(self._links.carry(source, target, np.array([megabytes], np.float64))[1][0])

    def _end_start(self, copy: Copy, fails: bool, now: float) -> AgentEvent | None:
        if self.copies.get(place := (copy.start.chain, copy.start.datacenter)) is not copy:
            return None
        if fails:
            del self.copies[place]
        copy.ready_at = now
        return _answer(copy.start, copy.start.datacenter, failed=True) if fails else self._ready(copy.start, copy)

    def _ready(self, command: Command, copy: Copy) -> Done:
        """Each copy has an endpoint of its own, under a name that never resolves."""
        endpoint = f"copy-{copy.start.seq}.invalid:7000" if self._names_endpoints else None
        return Done(command.seq, command.chain, command.vehicle, command.datacenter, endpoint=endpoint)

    def _begin_stop(self, command: Command, datacenter: str, now: float) -> None:
        """What never became ready goes at once."""
        copy, fails, hangs, seconds = self.copies.get((command.chain, datacenter)), False, False, 0.0
        if copy and copy.ready_at < inf:
            fails, hangs, seconds = self._luck(self._script.stops, command, datacenter, now)
        if self._stops.get((command.chain, datacenter)) is command:
            deed = partial(self._begin_stop if hangs else self._end_stop, command, datacenter, *[fails] * (not hangs))
            self._at(_after(now, _HANG_SECONDS if hangs else seconds), datacenter, deed)

    def _end_stop(self, command: Command, datacenter: str, fails: bool, now: float) -> AgentEvent | None:
        if self._stops.get(place := (command.chain, datacenter)) is not command:
            return None
        if fails:
            self._at(now + _RETRY_SECONDS, datacenter, partial(self._begin_stop, command, datacenter))
        else:
            del self._stops[place]
            self.copies.pop(place, None)
        return _answer(command, datacenter, failed=fails)

    def _luck(
        self, rules: Sequence[Rule], command: Command, datacenter: str, time: float, seconds: float = 0
    ) -> tuple[bool, bool, float]:
        """Whether it fails, whether it hangs, and how long it takes."""
        if not rules:
            return False, False, seconds
        how = {"seconds": seconds, "spread": 0.0, "fail": 0.0, "hang": 0.0}
        for rule in rules:
            if rule.matches(command, datacenter, time):
                how |= {name: value for name in how if (value := getattr(rule, name)) is not None}
        luck, seconds = self._draw.random(), how["seconds"] * self._draw.lognormvariate(0, how["spread"])
        return luck < how["fail"], luck >= 1 - how["hang"], seconds

    def _at(self, time: float, datacenter: str, deed: _Deed) -> None:
        if (due := self._end_of_outage(datacenter, time)) < inf:
            if due not in self._deeds:
                heapq.heappush(self._times, due)
            self._deeds[due].append(deed)

    def _end_of_outage(self, datacenter: str, time: float) -> float:
        """The time itself if its agent is at work."""
        for outage in self._script.outages:
            if outage.holds(time) and (outage.datacenters is None or datacenter in outage.datacenters):
                return self._end_of_outage(datacenter, outage.until)
        return time


def _after(now: float, seconds: float) -> float:
    """In hundredths of a second, so that many answers come together."""
    return max(now, round(now + seconds, 2)) if seconds else now


def _answer(command: Command, datacenter: str, *, failed: bool = False) -> AgentEvent:
    names = command.seq, command.chain, command.vehicle, datacenter
    return Failed(*names, _CAUSE) if failed else Done(*names)
