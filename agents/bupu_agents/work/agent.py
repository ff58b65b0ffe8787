"""An agent that works on many chains at once, and on each in order. A subclass makes the steps, and knows what runs."""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import BinaryIO, Generic

import msgspec
import structlog
from msgspec.structs import replace

from bupu_agents.reports import Reports
from bupu_agents.wanted import ChainName, Change, Role, Scope, Wanted, sync_command
from bupu_agents.work.chain import AnyCopy, Chain
from bupu_agents.work.queue import WorkQueue
from bupu_schemas.outputs import Command, Placement
from bupu_transport.tasks import until_first_ends

_log = structlog.get_logger()


@dataclass(frozen=True)
class WorkOptions:
    scope: Scope
    concurrency: int
    overlap_timeout: float
    """May be infinite."""
    is_supervised: bool
    """A controller hears the reports. It then says when old copies stop, and finds failed chains another place."""
    reports: Reports
    log: BinaryIO

    def carried_out(self, command: Command) -> None:
        self.log.write(msgspec.json.encode(command) + b"\n")
        self.log.flush()


class ConcurrentAgent(ABC, Generic[AnyCopy]):
    def __init__(self, options: WorkOptions, kind: type[AnyCopy]) -> None:
        self._options, self._reports, self._kind = options, options.reports, kind
        self._chains: dict[ChainName, Chain[AnyCopy]] = {}
        self._queue: WorkQueue[ChainName] = WorkQueue()
        self._leaving: defaultdict[str, dict[ChainName, AnyCopy]] = defaultdict(dict)
        """By datacenter, the oldest first: all copies but the main ones that have no stop to answer."""
        self.on_stopped: Callable[[Placement], None] = lambda copy: None

    async def run(self, changes: AsyncIterator[Change]) -> None:
        await until_first_ends(self._read(changes), *(self._work() for _ in range(self._options.concurrency)))

    def copies(self) -> Iterator[AnyCopy]:
        """Those that may be running, or are about to."""
        return (copy for chain in self._chains.values() for copy in chain.copies.values())

    def found(self, placement: Placement) -> AnyCopy:
        """A copy that no command has named. It is left alone until one says what is to become of it."""
        name, found = ChainName.of(placement), Wanted(Role.FOUND, placement.datacenter, placement)
        copy = self._chain(name).copy_for(found, sync_command("deploy", placement))
        self._leaving[copy.datacenter][name] = copy
        return copy

    def wake(self, copy: AnyCopy) -> None:
        """Its chain needs a step."""
        self._queue.add(ChainName.of(copy.placement))

    def stopped_to(self, region: str, read: int) -> int:
        """The seq up to which all stops have been carried out, if the agent knows of all up to `read`."""
        for copies in self._leaving.values():
            for name, copy in copies.items():
                if name.region == region and copy.role is Role.FOUND:  # its stop may be about to be discovered
                    read = min(read, max(0, copy.placement.seq - 1))
                elif name.region == region and copy.stop and copy.stop.stopped_to is not None:
                    read = min(read, copy.stop.stopped_to)
        return read

    @abstractmethod
    def _noted(self, chain: Chain[AnyCopy], command: Command) -> None:
        """The chain has taken in the command."""

    @abstractmethod
    async def _step(self, chain: Chain[AnyCopy]) -> float | None:
        """Do one thing that the chain needs. Returns the seconds until the next step, or None if it needs none."""

    @abstractmethod
    def _is_gone(self, copy: AnyCopy) -> bool:
        """Whether nothing of it runs. Of a main copy: nothing that was to stop before it was wanted again."""

    def _stopped(self, chain: Chain[AnyCopy], copy: AnyCopy) -> None:
        """The chain has dropped the copy's record."""

    def _hurry(self, copy: AnyCopy) -> bool:
        """Something waits for this stopping copy's room. Returns whether it will now stop sooner."""
        return False

    def _chain(self, name: ChainName) -> Chain[AnyCopy]:
        if name not in self._chains:
            self._chains[name] = Chain(name, self._kind)
        return self._chains[name]

    async def _read(self, changes: AsyncIterator[Change]) -> None:
        """It awaits nothing else, so no heartbeat comes between a command's reading and its noting."""
        async for change in changes:
            chain = self._chain(ChainName.of(change.command))
            chain.take(change, monotonic() + self._options.overlap_timeout)
            self._noted(chain, change.command)
            self._confirm_stops(chain)
            self._queue.add(chain.name)

    async def _work(self) -> None:
        while True:
            chain = self._chain(name := await self._queue.take())
            for copy in chain.having(Role.OLD):
                if copy.kept_until <= monotonic():
                    self._stop_early(copy, "the overlap timeout has passed")
            wait = await self._step(chain)
            self._confirm_stops(chain)
            timeouts = (copy.kept_until - monotonic() for copy in chain.having(Role.OLD))
            wait = min([inf if wait is None else wait, *timeouts])
            if not chain.copies:
                del self._chains[name]
            self._queue.give_back(name, None if wait == inf else wait)
            await asyncio.sleep(0)  # a step that had nothing to wait for must not keep the others from running

    def _confirm_stops(self, chain: Chain[AnyCopy]) -> None:
        """Answer for the copies that have stopped, old ones that are gone unasked included, and forget them."""
        for datacenter, copy in list(chain.copies.items()):
            if (copy.stop or copy.role is Role.OLD) and not copy.is_busy and self._is_gone(copy):
                copy.stop_early()
                if copy.stop and not copy.stop.is_answered:
                    self._reports.done(replace(copy.placement, seq=copy.stop.seq), datacenter)
                copy.stop = None
                if copy.role is Role.STOPPING:
                    del chain.copies[datacenter]
                    self._stopped(chain, copy)
                    self.on_stopped(copy.placement)
            if datacenter in chain.copies and (copy.stop or copy.role is not Role.MAIN):
                self._leaving[datacenter][chain.name] = copy
            else:
                self._leaving[datacenter].pop(chain.name, None)

    def _stop_failed(self, copy: AnyCopy, cause: str) -> None:
        if stop := copy.stop:
            stop.failure = cause
            if stop.stopped_to is not None and not stop.is_answered:
                self._reports.failed(replace(copy.placement, seq=stop.seq), copy.datacenter, cause)

    def _why_no_room(self, start: Command) -> str | None:
        """A crowded start counts on the stops on its datacenter."""
        if not (start.crowded and self._options.is_supervised):
            return None
        for name, copy in self._leaving[start.datacenter].items():
            if copy.stop and copy.stop.failure:
                return f"chain {name.chain} holds its room, and cannot be stopped: {copy.stop.failure}"
        return None

    def _free_room(self, datacenter: str, units: int) -> bool:
        """For a start that waits, stop old copies of so many units. False if nothing will stop sooner.

        Those that no longer serve their vehicles go first, and otherwise the oldest.
        """
        copies = list(self._leaving[datacenter].values())
        hurried = [self._hurry(copy) for copy in copies if copy.role is Role.STOPPING]
        freed = 0
        for copy in sorted((copy for copy in copies if copy.role is Role.OLD), key=lambda old: old.command.can_wait):
            if freed < units:
                freed += sum(copy.placement.cpu)
                self._stop_early(copy, "a start waits for its room")
        return freed > 0 or any(hurried)

    def _stop_early(self, copy: AnyCopy, cause: str) -> None:
        _log.info("stopping an old copy early", chain=copy.placement.chain, on=copy.datacenter, cause=cause)
        copy.stop_early()
        self._hurry(copy)
        self.wake(copy)
