"""An agent that works on many chains at once, and on each in order. A subclass makes the steps."""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from time import monotonic
from typing import BinaryIO, Generic, TypeVar

import msgspec
import structlog
from msgspec.structs import replace

from bupu_agents.answers import Answers
from bupu_agents.reconcile import SYNC, placement_after
from bupu_agents.work.chain import Chain, ChainName
from bupu_agents.work.queue import WorkQueue
from bupu_schemas.outputs import Command, Placement
from bupu_transport.tasks import until_first_ends

_Chain = TypeVar("_Chain", bound=Chain)


@dataclass(frozen=True)
class WorkOptions:
    datacenters: Collection[str] | None
    concurrency: int
    overlap_timeout: float
    answers: Answers | None
    log: BinaryIO
    """Gets each command once it has been carried out."""


class ConcurrentAgent(ABC, Generic[_Chain]):
    def __init__(self, options: WorkOptions) -> None:
        self._options, self._answers = options, options.answers
        self._chains: dict[ChainName, _Chain] = {}
        self._queue: WorkQueue[ChainName] = WorkQueue()
        self._keeping: defaultdict[str, dict[ChainName, None]] = defaultdict(dict)
        """By datacenter, the oldest first: the chains that may have an old copy there."""

    async def run(self, commands: AsyncIterator[Command]) -> None:
        await until_first_ends(self._read(commands), *(self._work() for _ in range(self._options.concurrency)))

    def chains(self) -> list[Placement]:
        """Those that may be running, or are about to."""
        wanted = (placement_after(chain.wanted) for chain in self._chains.values() if chain.wanted)
        return [*self._running(), *filter(None, wanted)]

    @abstractmethod
    def _running(self) -> list[Placement]: ...

    @abstractmethod
    def _new_chain(self, name: ChainName) -> _Chain: ...

    @abstractmethod
    def _noted(self, chain: _Chain, command: Command) -> None:
        """The chain has taken in the command."""

    @abstractmethod
    async def _step(self, chain: _Chain) -> float | None:
        """Do one thing that the chain needs. Returns the seconds until the next step, or None if it needs none."""

    @abstractmethod
    def _has_ended(self, chain: _Chain) -> bool:
        """Whether nothing of an unwanted chain is left."""

    def _chain(self, name: ChainName) -> _Chain:
        if name not in self._chains:
            self._chains[name] = self._new_chain(name)
        return self._chains[name]

    def _is_ours(self, datacenter: str | None) -> bool:
        chosen = self._options.datacenters
        return datacenter is not None and (chosen is None or datacenter in chosen)

    def _carried_out(self, command: Command) -> None:
        self._options.log.write(msgspec.json.encode(command) + b"\n")
        self._options.log.flush()

    async def _read(self, commands: AsyncIterator[Command]) -> None:
        async for command in commands:
            chain = self._chain(ChainName.of(command))
            chain.note(command, self._is_ours, monotonic() + self._options.overlap_timeout if self._answers else None)
            self._noted(chain, command)
            if self._answers and (command.type, command.reason) == ("release", SYNC):  # it may be a kept old copy
                self._answers.done(replace(command, seq=self._answers.last_read(command.region)), command.datacenter)
            for datacenter in chain.kept:
                self._note_old_copy(chain.name, datacenter)
            self._queue.add(chain.name)

    async def _work(self) -> None:
        while True:
            name = await self._queue.take()
            chain = self._chain(name)
            for datacenter in [datacenter for datacenter, old in chain.kept.items() if old.until <= monotonic()]:
                self._give_up_old_copy(chain, datacenter, "the overlap timeout has passed")
            wait = await self._step(chain)
            waits = [*(old.until - monotonic() for old in chain.kept.values()), *([] if wait is None else [wait])]
            if not (waits or chain.wanted) and self._has_ended(chain):
                del self._chains[name]
            self._queue.give_back(name, min(waits, default=None))
            await asyncio.sleep(0)  # a step that had nothing to wait for must not keep the others from running

    def _note_old_copy(self, name: ChainName, datacenter: str) -> None:
        keeping = self._keeping[datacenter]
        keeping.setdefault(name)
        while keeping and not self._has_old_copy(first := next(iter(keeping)), datacenter):
            del keeping[first]

    def _has_old_copy(self, name: ChainName, datacenter: str) -> bool:
        return name in self._chains and datacenter in self._chains[name].kept

    def _free_room(self, datacenter: str, units: int) -> bool:
        """Stop old copies there, the oldest first, for a start that waits for their room. False if there is none."""
        freed = 0
        for name in list(self._keeping[datacenter]):
            if freed < units and self._has_old_copy(name, datacenter):
                freed += sum(self._chains[name].kept[datacenter].replaced_by.cpu)
                self._give_up_old_copy(self._chains[name], datacenter, "a start waits for its room")
                self._queue.add(name)
        return freed > 0

    def _give_up_old_copy(self, chain: _Chain, datacenter: str, cause: str) -> None:
        command = chain.kept.pop(datacenter).replaced_by
        structlog.get_logger().info("stopping an old copy early", chain=command.chain, on=datacenter, cause=cause)
        if self._answers and datacenter != command.datacenter:
            self._answers.done(command, datacenter)
