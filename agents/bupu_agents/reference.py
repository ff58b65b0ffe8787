"""The reference agent: it keeps its datacenters' chains in line with the controller's."""

from collections.abc import AsyncIterator, Callable
from typing import BinaryIO

import msgspec
import structlog

from bupu_agents.program import Program
from bupu_agents.reconcile import reconcile
from bupu_agents.state_file import StateFile
from bupu_agents.stream import CommandStream, GapError
from bupu_schemas.outputs import Command

_log = structlog.get_logger()


async def follow_kafka(new_stream: Callable[[], CommandStream], state_file: StateFile) -> AsyncIterator[Command]:
    """The commands. On joining and after a gap, first those that bring the state file into line with the placements."""
    unsure = True
    while True:
        async with new_stream() as stream:
            _log.info("following", chains=len(stream.chains))
            if not (stream.seq or stream.from_beginning):
                _log.info("nothing is placed yet; if it should be, check the region's name")
            for command in reconcile(state_file.chains(), stream.chains.values(), unsure=unsure):
                yield command
            try:
                async for command in stream:
                    yield command
            except GapError as gap:
                if stream.from_beginning:
                    raise
                _log.error("catching up from the placements", cause=str(gap))
        unsure = False


async def act(commands: AsyncIterator[Command], state_file: StateFile, program: Program | None, log: BinaryIO) -> None:
    """A command is logged once it has been carried out."""
    async for command in commands:
        with state_file.carrying_out(command):
            if program is not None:
                await program.carry_out(command)
        log.write(msgspec.json.encode(command) + b"\n")
        log.flush()
