"""Agents that carry out commands and answer them as a script says. For them the trace runs in real time."""

import heapq
import random
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np
from msgspec import Struct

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
_Deed = tuple[Callable[[Any, Any, float], AgentEvent | None], object, object]
"""What an agent does at some time: a method that returns its answer, and the two arguments before the time."""


class Copy(Struct, gc=False, eq=False):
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
        self._deeds: dict[float, list[_Deed]] = {}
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
        self._deeds, self._times, self._next_heartbeat = {time: due}, [time], time

    def read(self, commands: Commands, time: float) -> None:
        stops, at, begin_stop, run = self._stops, self._at, self._begin_stop, self._run
        for command in commands:
            is_release = command.type == "release"
            left = None if command.keep_source else command.datacenter if is_release else command.source
            for datacenter in command.stop_on, left:
                if datacenter:
                    stops[place := (command.chain, datacenter)] = command
                    at(time, datacenter, (begin_stop, command, place))
            if not is_release and command.reason != "ready":
                is_new = stops.pop((command.chain, command.datacenter), None) is not None
                at(time, command.datacenter, (run, command, is_new))
            self._seq = command.seq

    def until(self, time: float) -> Iterator[tuple[float, list[AgentEvent]]]:
        """What they send up to and at this time, in order. Commands may be read meanwhile."""
        while (due := min(self._times[:1] or [inf])) <= time or self._next_heartbeat <= time:
            if due > self._next_heartbeat:
                now, self._next_heartbeat = self._next_heartbeat, self._next_heartbeat + HEARTBEAT_SECONDS
                yield now, self._heartbeats(now)
                continue
            # The list grows by what is to be done at once.
            answers = [answer for do, what, how in self._deeds[due] if (answer := do(what, how, due)) is not None]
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
                is_ready = copy.ready_at < inf
                return _failure(command, command.datacenter) if is_ready else self._end_start(copy, True, now)
            copy.cpu = command.cpu
            return self._ready(command, copy) if copy.ready_at < inf else None
        if command.type != "resize":
            self.copies[place] = copy = Copy(command, command.cpu)
            fails, hangs, seconds = False, False, self._start_seconds[command.service]
            if self._script.starts:
                fails, hangs, seconds = self._luck(self._script.starts, command, command.datacenter, now, seconds)
            if command.source is not None and self._state_mb[command.service]:
                seconds += self._carrying_seconds(command.service, command.source, command.datacenter)
            if not hangs:
                self._at(_after(now, seconds), command.datacenter, (self._end_start, copy, fails))
        return None

    def _carrying_seconds(self, service: str, *ends: str) -> float:
        """Of a migration's state, on the slowest link of its route."""
        source, target = np.array([[self._numbers[name]] for name in ends])
        return float(self._links.carry(source, target, np.array([self._state_mb[service]], np.float64))[1][0])

    def _end_start(self, copy: Copy, fails: bool, now: float) -> AgentEvent | None:
        if self.copies.get(place := (copy.start.chain, copy.start.datacenter)) is not copy:
            return None
        if fails:
            del self.copies[place]
        copy.ready_at = now
        return _failure(copy.start, copy.start.datacenter) if fails else self._ready(copy.start, copy)

    def _ready(self, command: Command, copy: Copy) -> Done:
        """Each copy has an endpoint of its own, under a name that never resolves."""
        endpoint = f"copy-{copy.start.seq}.invalid:7000" if self._names_endpoints else None
        return Done(command.seq, command.chain, command.vehicle, command.datacenter, endpoint=endpoint)

    def _begin_stop(self, command: Command, place: _Place, now: float) -> None:
        """What never became ready goes at once."""
        then: Callable[[Command, _Place, float], AgentEvent | None] = self._end_stop
        if self._script.stops and (copy := self.copies.get(place)) and copy.ready_at < inf:
            fails, hangs, seconds = self._luck(self._script.stops, command, place[1], now)
            then = self._begin_stop if hangs else self._fail_stop if fails else then
            now = _after(now, _HANG_SECONDS if hangs else seconds)
        if self._stops.get(place) is command:
            self._at(now, place[1], (then, command, place))

    def _end_stop(self, command: Command, place: _Place, _: float) -> AgentEvent | None:
        if self._stops.get(place) is not command:
            return None
        del self._stops[place]
        self.copies.pop(place, None)
        return Done(command.seq, command.chain, command.vehicle, place[1])

    def _fail_stop(self, command: Command, place: _Place, now: float) -> AgentEvent | None:
        if self._stops.get(place) is not command:
            return None
        self._at(now + _RETRY_SECONDS, place[1], (self._begin_stop, command, place))
        return _failure(command, place[1])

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
        due = self._end_of_outage(datacenter, time) if self._script.outages else time
        if due in self._deeds:
            self._deeds[due].append(deed)
        elif due < inf:
            self._deeds[due] = [deed]
            heapq.heappush(self._times, due)

    def _end_of_outage(self, datacenter: str, time: float) -> float:
        """The time itself if its agent is at work."""
        for outage in self._script.outages:
            if outage.holds(time) and (outage.datacenters is None or datacenter in outage.datacenters):
                return self._end_of_outage(datacenter, outage.until)
        return time


@lru_cache(maxsize=16)
def _after(now: float, seconds: float) -> float:
    """In hundredths of a second, so that many answers come together."""
    return max(now, round(now + seconds, 2)) if seconds else now


def _failure(command: Command, datacenter: str) -> Failed:
    return Failed(command.seq, command.chain, command.vehicle, datacenter, _CAUSE)
