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
from bupu_schemas.outputs import Command, Placement

_log = structlog.get_logger()


class KafkaFollower:
    def __init__(self, new_stream: Callable[[], CommandStream], running: Callable[[], list[Placement]]) -> None:
        """`running` gives the chains that the agent runs, or is about to."""
        self._new_stream, self._running = new_stream, running
        self.seq: dict[str, int] = {}
        """By region: the last command read."""

    async def commands(self) -> AsyncIterator[Command]:
        """On joining and after a gap, first those that bring what runs into line with the placements."""
        rejoining = False
        while True:
            async with self._new_stream() as stream:
                _log.info("following", chains=len(stream.chains))
                running, self.seq = self._running(), stream.seq
                # New topics say nothing of a region until its controller is back. Its chains stay until then.
                silent = {chain.region for chain in running} - set(stream.seq) if rejoining else set()
                known = [chain for chain in running if chain.region not in silent]
                for command in reconcile(known, stream.chains.values(), unsure=not rejoining):
                    yield command
                try:
                    async for command in stream:
                        if command.region in silent:
                            silent.remove(command.region)
                            for release in reconcile([c for c in running if c.region == command.region], []):
                                yield release
                        yield command
                except GapError as gap:
                    if stream.from_beginning:
                        raise
                    _log.error("catching up from the placements", cause=str(gap))
            rejoining = True


async def act(commands: AsyncIterator[Command], state_file: StateFile, program: Program | None, log: BinaryIO) -> None:
    """One command at a time, and a failure stops all. A command is logged once it has been carried out."""
    async for command in commands:
        state_file.note_start(command)
        if program is not None:
            await program.carry_out(command)
        state_file.note_stop(command)
        log.write(msgspec.json.encode(command) + b"\n")
        log.flush()
