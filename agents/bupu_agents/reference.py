"""The reference agent: it keeps its datacenters' chains in line with the controller's."""

from collections.abc import AsyncIterator, Callable
from typing import BinaryIO

import msgspec
import structlog

from bupu_agents.command_reader import GapError
from bupu_agents.program import Program
from bupu_agents.reconcile import reconcile
from bupu_agents.state_file import StateFile
from bupu_agents.stream import CommandStream
from bupu_schemas.outputs import Command

_log = structlog.get_logger()


async def follow_kafka(new_stream: Callable[[], CommandStream], state_file: StateFile) -> AsyncIterator[Command]:
    """The commands. On joining and after a gap, first those that bring the state file into line with the placements."""
    rejoining = False
    while True:
        async with new_stream() as stream:
            _log.info("following", chains=len(stream.chains))
            running = state_file.chains()
            # New topics say nothing of a region until its controller is back. Its chains stay until then.
            silent = {chain.region for chain in running} - set(stream.seq) if rejoining else set()
            known = [chain for chain in running if chain.region not in silent]
            for command in reconcile(known, stream.chains.values(), unsure=not rejoining):
                yield command
            try:
                async for command in stream:
                    if command.region in silent:
                        silent.remove(command.region)
                        for release in reconcile([chain for chain in running if chain.region == command.region], []):
                            yield release
                    yield command
            except GapError as gap:
                if stream.from_beginning:
                    raise
                _log.error("catching up from the placements", cause=str(gap))
        rejoining = True


async def act(commands: AsyncIterator[Command], state_file: StateFile, program: Program | None, log: BinaryIO) -> None:
    """A command is logged once it has been carried out."""
    async for command in commands:
        with state_file.carrying_out(command):
            if program is not None:
                await program.carry_out(command)
        log.write(msgspec.json.encode(command) + b"\n")
        log.flush()
