"""The reference agent: it keeps its datacenters' chains in line with the controller's."""

from collections.abc import AsyncIterator, Callable
from typing import BinaryIO

import msgspec
import structlog

from bupu_agents.ledger import Ledger
from bupu_agents.program import Program
from bupu_agents.reconcile import reconcile
from bupu_agents.stream import CommandStream, GapError
from bupu_schemas.outputs import Command

_log = structlog.get_logger()


async def follow_kafka(new_stream: Callable[[], CommandStream], ledger: Ledger) -> AsyncIterator[Command]:
    """On joining, and again after a gap, first what brings the ledger into line with the present placement."""
    unsure = True
    while True:
        async with new_stream() as stream:
            _log.info("following", chains=len(stream.chains))
            if not (stream.seq or stream.from_beginning):
                _log.info("nothing is placed yet; if it should be, check the region's name")
            for command in reconcile(ledger.chains(), stream.chains.values(), unsure=unsure):
                yield command
            try:
                async for command in stream:
                    yield command
            except GapError as gap:
                if stream.from_beginning:
                    raise
                _log.error("catching up from the placements", cause=str(gap))
        unsure = False


async def act(commands: AsyncIterator[Command], ledger: Ledger, program: Program | None, log: BinaryIO) -> None:
    """A command is logged once it has been carried out."""
    async for command in commands:
        with ledger.carrying_out(command):
            if program is not None:
                await program.carry_out(command)
        log.write(msgspec.json.encode(command) + b"\n")
        log.flush()
