"""Follow the commands over Kafka, with those that keep an agent's chains in line with the controller's."""

from collections.abc import AsyncIterator, Callable, Iterator

import structlog
from msgspec.structs import replace

from bupu_agents.command_reader import GapError
from bupu_agents.reconcile import reconcile, reconcile_answering
from bupu_agents.stream import CommandStream
from bupu_schemas.outputs import Command, Placement

_log = structlog.get_logger()


class KafkaFollower:
    def __init__(
        self, new_stream: Callable[[], CommandStream], running: Callable[[], list[Placement]], *, answers: bool = False
    ) -> None:
        """`running` gives the chains that the agent runs, or is about to."""
        self._new_stream, self._running, self._answers = new_stream, running, answers
        self.seq: dict[str, int] = {}
        """By region: the last command read."""
        self.joined_late = False
        self._has_caught_up = False

    def knows(self, region: str, datacenter: str) -> bool:
        """Topics that say nothing of a region may be new, or the wrong ones."""
        return self._has_caught_up and region in self.seq

    def complete_to(self, region: str) -> int:
        """The seq up to which the agent has been told of every stop."""
        return self.seq.get(region, 0)

    async def commands(self) -> AsyncIterator[Command]:
        """On joining and after a gap, first those that bring what runs into line with the placements."""
        rejoining = False
        while True:
            async with self._new_stream() as stream:
                _log.info("following", chains=len(stream.chains))
                running, self.seq = self._running(), stream.seq
                self.joined_late |= bool(stream.seq) and not rejoining
                # New topics say nothing of a region until its controller is back. Its chains stay until then.
                silent = {chain.region for chain in running} - set(stream.seq) if rejoining else set()
                # From the beginning, the commands themselves will say what has become of each chain.
                known = [] if stream.from_beginning else [chain for chain in running if chain.region not in silent]
                for command in self._catch_up(known, stream, unsure=not rejoining):
                    yield command
                self._has_caught_up = True
                try:
                    async for command in stream:
                        if command.region in silent:
                            silent.remove(command.region)
                            for release in reconcile([c for c in running if c.region == command.region], []):
                                yield replace(release, seq=command.seq - 1) if self._answers else release
                        yield command
                except GapError as gap:
                    if stream.from_beginning:
                        raise
                    self._has_caught_up = False
                    _log.error("catching up from the placements", cause=str(gap))
            rejoining = True

    def _catch_up(self, running: list[Placement], stream: CommandStream, *, unsure: bool) -> Iterator[Command]:
        wanted = stream.chains.values()
        if self._answers:
            return reconcile_answering(running, wanted, stream.old_copies.values(), stream.seq, unsure=unsure)
        return reconcile(running, wanted, unsure=unsure)
