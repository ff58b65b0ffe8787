"""Carry out commands through a user's program, for many chains at once. A chain that fails holds up no other."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from time import monotonic

from msgspec.structs import replace

from bupu_agents.program import Program
from bupu_agents.reconcile import SYNC, placement_after, sync_command
from bupu_agents.state_file import StateFile
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.chain import Chain, ChainName, retry_seconds
from bupu_schemas.outputs import Command, Placement

_ROOM_SECONDS = 5
"""A start waits so long for the stops on its datacenter. On a crowded one, old copies are stopped after so long."""
_REPAIRS = "failed", "down"
_POLL_SECONDS, _FIRST_RETRY, _LONGEST_RETRY = 0.1, 0.1, 3


@dataclass(slots=True)
class ProgramChain(Chain):
    running: dict[str, Placement] = field(default_factory=dict)
    """By datacenter: where it may be running."""
    stops: dict[str, Command] = field(default_factory=dict)
    """By datacenter: the command that took it away from there."""
    unusable: set[str] = field(default_factory=set)
    """Of those, where it has failed or never started. Nothing migrates from there."""
    in_the_way: set[str] = field(default_factory=set)
    """Where its old copy is to stop before anything else is done."""
    attempt: tuple[Command, asyncio.Task[str | None]] | None = None
    """The start that the program is at."""
    takeovers: list[Command] = field(default_factory=list)
    """In which this chain is the successor of one on another agent's datacenter."""
    started: Command | None = None
    applied: Command | None = None
    """What `start` and `wanted` were at the last success."""
    failed_stops: int = 0
    stop_at: float = 0


class ProgramAgent(ConcurrentAgent[ProgramChain]):
    def __init__(self, options: WorkOptions, program: Program | None, state_file: StateFile) -> None:
        super().__init__(options)
        self._program, self._state_file = program, state_file
        self._stopping: defaultdict[str, dict[ChainName, float]] = defaultdict(dict)
        """By datacenter: the stops that starts wait for, and until when."""
        self._starting: Counter[str] = Counter()
        has_one = options.datacenters is not None and len(options.datacenters) == 1
        self._most_starting = options.concurrency if has_one else -(-3 * options.concurrency // 4)
        """On one datacenter, so that starts which hang there leave workers for the others."""
        self._remembered = {(ChainName.of(chain), chain.datacenter): chain for chain in state_file.chains()}

    def _running(self) -> list[Placement]:
        return self._state_file.chains()

    def _new_chain(self, name: ChainName) -> ProgramChain:
        return ProgramChain(name)

    def _has_ended(self, chain: ProgramChain) -> bool:
        return not (chain.running or chain.takeovers)

    def _noted(self, chain: ProgramChain, command: Command) -> None:
        for datacenter in filter(None, (command.datacenter, command.source)):
            if remembered := self._remembered.pop((chain.name, datacenter), None):
                chain.running[datacenter] = remembered
        if command.reason == SYNC and (placement := placement_after(command)):
            chain.running.setdefault(command.datacenter, placement)  # from before a restart, for all we know
        left = command.datacenter if command.type == "release" else command.source
        if left in chain.running:
            chain.stops[left] = command
        if command.reason in _REPAIRS and left:
            chain.unusable.add(left)
            if chain.attempt and chain.attempt[0].datacenter == left:
                chain.attempt[1].cancel()
        if command.successor and left not in chain.running and self._is_ours(command.successor_datacenter):
            successor = self._chain(chain.name._replace(chain=command.successor))
            successor.takeovers.append(command)
            self._queue.add(successor.name)
        self._expect_stops(chain)

    def _give_up_old_copy(self, chain: ProgramChain, datacenter: str, cause: str) -> None:
        super()._give_up_old_copy(chain, datacenter, cause)
        self._stopping[datacenter][chain.name] = monotonic() + _ROOM_SECONDS
        chain.in_the_way.add(datacenter)
        if chain.attempt and chain.attempt[0].crowded:  # it may be waiting for the very chain that waits for it
            chain.attempt[1].cancel()

    def _expect_stops(self, chain: ProgramChain) -> None:
        """Those that come after a start of the chain are not waited for."""
        for datacenter in () if self._next_start(chain) else self._due_stops(chain, None):
            self._stopping[datacenter].setdefault(chain.name, monotonic() + _ROOM_SECONDS)

    async def _step(self, chain: ProgramChain) -> float | None:
        start, now = self._next_start(chain), monotonic()
        stops = sorted(self._due_stops(chain, start), key=lambda datacenter: datacenter not in chain.in_the_way)
        may_stop = bool(stops) and now >= chain.stop_at
        if start and now >= chain.retry_at and not (may_stop and stops[0] in chain.in_the_way):
            if self._waits_for_stops(start.datacenter) or self._starting[start.datacenter] >= self._most_starting:
                return _POLL_SECONDS
            await self._start(chain, start)
        elif may_stop:
            await self._stop(chain, stops[0])
        elif chain.takeovers and not start:
            await self._run(chain.takeovers.pop(0), 1)
        else:
            return min([chain.stop_at - now] * bool(stops) + [chain.retry_at - now] * bool(start), default=None)
        return 0

    def _next_start(self, chain: ProgramChain) -> Command | None:
        """The one command that stands for all that have not been carried out."""
        wanted, start = chain.wanted, chain.start
        if wanted is None or start is None or wanted is chain.applied:
            return None
        if start is chain.started:
            return wanted
        command = replace(start, seq=wanted.seq, window=wanted.window, cpu=wanted.cpu)
        usable = [
            name for name in chain.running if name not in {command.datacenter, *chain.unusable, *chain.in_the_way}
        ]
        if command.source and (
            command.source not in usable if self._is_ours(command.source) else command.reason in _REPAIRS
        ):
            source = next(iter(usable), None)
            return replace(command, source=source, type="migrate" if source else "deploy", keep_source=False)
        return command

    def _due_stops(self, chain: ProgramChain, start: Command | None) -> list[str]:
        """A migration stops its own source. If it fails, the controller decides; with none to ask, the source stays."""
        stays = {*chain.kept, chain.wanted and chain.wanted.datacenter}
        if start and not (chain.failures and self._answers):
            stays.add(start.source)
        return [datacenter for datacenter in chain.running if datacenter not in stays]

    def _waits_for_stops(self, datacenter: str) -> bool:
        stopping = self._stopping[datacenter]
        while stopping and stopping[first := next(iter(stopping))] <= monotonic():
            del stopping[first]
        return bool(stopping)

    async def _stop(self, chain: ProgramChain, datacenter: str) -> None:
        command = chain.stops.get(datacenter)
        if command is None or (
            command.type == "migrate" and (self._is_ours(command.datacenter) or command.reason in _REPAIRS)
        ):
            command = sync_command("release", chain.running[datacenter])
        failure = await self._run(command, chain.failed_stops + 1)
        self._stopping[datacenter].pop(chain.name, None)
        if failure:
            chain.failed_stops += 1
            chain.stop_at = monotonic() + self._pause(chain.failed_stops)
        else:
            chain.failed_stops = 0
            self._forget(chain, datacenter)
        if command.type == "release" and command.reason != SYNC:
            self._answer(command, failure, chain.failed_stops)

    async def _start(self, chain: ProgramChain, command: Command) -> None:
        wanted, start, units = chain.wanted, chain.start, sum(command.cpu)
        if command.datacenter not in chain.running:
            chain.unusable.add(command.datacenter)
        if placement := placement_after(command):
            chain.running[command.datacenter] = placement
        timer = asyncio.get_running_loop().call_later(_ROOM_SECONDS, self._free_room, command.datacenter, units)
        if not command.crowded:
            timer.cancel()
        chain.attempt = command, (attempt := asyncio.create_task(self._run(command, chain.failures + 1)))
        self._starting[command.datacenter] += 1
        try:
            await asyncio.wait([attempt])
        finally:
            self._starting[command.datacenter] -= 1
            chain.attempt = None
            timer.cancel()
            if attempt.cancel():  # the agent is stopping
                await asyncio.wait([attempt])
        if attempt.cancelled():
            return
        if (failure := attempt.result()) is None:
            chain.unusable.discard(command.datacenter)
            chain.in_the_way.discard(command.datacenter)
            chain.applied, chain.started = wanted, start
            if command.source:
                self._forget(chain, command.source)
        elif chain.wanted is wanted:
            chain.failures += 1
            chain.retry_at = monotonic() + self._pause(chain.failures)
            if command.crowded and self._free_room(command.datacenter, units):
                return
        self._answer(command, failure, chain.failures)

    def _forget(self, chain: ProgramChain, datacenter: str) -> None:
        for entries in (chain.running, chain.stops, chain.kept):
            entries.pop(datacenter, None)
        chain.unusable.discard(datacenter)
        chain.in_the_way.discard(datacenter)
        self._stopping[datacenter].pop(chain.name, None)

    def _answer(self, command: Command, failure: str | None, failures: int) -> None:
        if self._answers and failure is None:
            self._answers.done(command, command.datacenter)
        elif self._answers and failure and self._program and failures > self._program.retries:
            self._answers.failed(command, command.datacenter, failure)

    def _pause(self, failures: int) -> float:
        """Short for the retries. After those, only in case that no command comes to mend it."""
        retries = self._program.retries if self._program else 0
        if failures > retries:
            return retry_seconds(failures - retries)
        return min(_LONGEST_RETRY, _FIRST_RETRY * 2.0 ** min(failures - 1, 10))

    async def _run(self, command: Command, attempt: int) -> str | None:
        self._state_file.note_start(command)
        if self._program and (failure := await self._program.try_once(command, attempt)):
            return failure
        self._state_file.note_stop(command)
        self._carried_out(command)
        return None
