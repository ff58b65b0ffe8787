"""A program's agent that reads a command only when the one before has been carried out, and hands it on unchanged."""

import asyncio
from collections.abc import AsyncIterator
from time import monotonic

from bupu_agents.program import ProgramError
from bupu_agents.reconcile import SYNC
from bupu_agents.work.chain import Chain, ChainName, Role
from bupu_agents.work.checking_agent import CheckingAgent
from bupu_agents.work.program_commands import ProgramCopy, State
from bupu_schemas.outputs import Command
from bupu_transport.backoff import Backoff


class InOrderAgent(CheckingAgent):
    """It needs a concurrency of 1. What a list calls for is done between the commands."""

    _next: Command | None = None

    async def run(self, commands: AsyncIterator[Command]) -> None:
        self._is_idle = asyncio.Event()
        await super().run(self._one_by_one(commands))

    async def _one_by_one(self, commands: AsyncIterator[Command]) -> AsyncIterator[Command]:
        async for command in commands:
            self._is_idle.clear()
            yield command
            await self._is_idle.wait()

    def _noted(self, chain: Chain[ProgramCopy], command: Command) -> None:
        self._compare(chain, command)
        self._next = command

    async def _step(self, chain: Chain[ProgramCopy]) -> float | None:
        if (command := self._next) is None or ChainName.of(command) != chain.name:
            return await super()._step(chain)
        named = [copy for copy in chain.copies.values() if copy.command is command]
        if command.reason == SYNC and any(_runs_as_wanted(copy) for copy in named if command.type == "deploy"):
            self._carried_out(command)
        else:
            await self._insist(command)
        for copy in named:
            if copy.role is Role.STOPPING:
                copy.state = State.ABSENT
            elif command.type != "resize" or copy.state is not State.UNSURE:  # a resize starts no missing copy
                if command.type != "resize":
                    copy.started_at = monotonic()
                copy.state, copy.cpu, copy.is_started, copy.applied = State.READY, command.cpu, True, command
        self._next = None
        self._is_idle.set()
        return 0 if self._unapplied(chain) else None

    async def _insist(self, command: Command) -> None:
        backoff, attempt = Backoff(), 1
        while failure := await self._run(command, attempt):
            if attempt > self._retries:
                raise ProgramError(
                    f"{self._program and self._program.name} failed {attempt} times ({failure}) on the {command.type} "
                    f"of chain {command.chain}, seq {command.seq} of region {command.region!r}"
                )
            attempt += 1
            await backoff.wait()


def _runs_as_wanted(copy: ProgramCopy) -> bool:
    return copy.is_started and copy.state is State.READY and copy.cpu == copy.command.cpu
