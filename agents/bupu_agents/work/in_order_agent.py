"""A program's agent that reads a command only when the one before has been carried out, and hands it on unchanged."""

import asyncio
from collections.abc import AsyncIterator

from bupu_agents.program import ProgramError
from bupu_agents.wanted import SYNC, ChainName, Change, Role
from bupu_agents.work.chain import Chain
from bupu_agents.work.program_agent import ProgramAgent
from bupu_agents.work.program_commands import ProgramCopy, State, difference_of
from bupu_schemas.outputs import Command
from bupu_transport.backoff import Backoff


class InOrderAgent(ProgramAgent):
    """It needs a concurrency of 1. What a list calls for is done between the commands."""

    _next: Command | None = None

    async def run(self, changes: AsyncIterator[Change]) -> None:
        self._is_idle = asyncio.Event()
        await super().run(self._one_by_one(changes))

    async def _one_by_one(self, changes: AsyncIterator[Change]) -> AsyncIterator[Change]:
        async for change in changes:
            self._is_idle.clear()
            yield change
            await self._is_idle.wait()

    def _noted(self, chain: Chain[ProgramCopy], command: Command) -> None:
        self._checks.note(chain, command)
        self._next = command

    async def _step(self, chain: Chain[ProgramCopy]) -> float | None:
        if (command := self._next) is None or ChainName.of(command) != chain.name:
            return await super()._step(chain)
        main = next((copy for copy in chain.having(Role.MAIN) if copy.command is command), None)
        difference = difference_of(chain)
        runs_as_wanted = main and main.datacenter not in difference.start + difference.resize
        if command.reason == SYNC and command.type == "deploy" and runs_as_wanted:
            self._options.carried_out(command)
        else:
            await self._insist(chain, command)
        if main and main.state is State.READY:
            main.is_started, main.applied = True, command
        self._next = None
        self._is_idle.set()
        return 0 if self._unapplied(chain) else None

    async def _insist(self, chain: Chain[ProgramCopy], command: Command) -> None:
        site, backoff, attempt = self._site, Backoff(), 1
        while failure := await site.run(chain, command, attempt):
            if attempt > site.retries:
                raise ProgramError(
                    f"{site.program and site.program.name} failed {attempt} times ({failure}) on the {command.type} "
                    f"of chain {command.chain}, seq {command.seq} of region {command.region!r}"
                )
            attempt += 1
            await backoff.wait()
