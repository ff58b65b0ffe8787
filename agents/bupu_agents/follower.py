"""Follow the commands for an agent, and catch up when some were missed."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping

import structlog

from bupu_agents.command_reader import GapError
from bupu_agents.stream import AgentsStream
from bupu_agents.wanted import Change, wanted_in
from bupu_agents.wanted_copies import WantedCopies
from bupu_schemas.outputs import Placement
from bupu_transport.settings import KafkaSettings

_log = structlog.get_logger()


class Follower(ABC):
    def __init__(self, wanted: WantedCopies) -> None:
        self.wanted = wanted
        self.joined_late = False
        """Commands had been given before the follower began."""

    @abstractmethod
    def changes(self) -> AsyncIterator[Change]: ...

    @abstractmethod
    def last_read(self) -> Mapping[str, int]:
        """By region: the seq of the last command."""

    @abstractmethod
    def knows(self, region: str, datacenter: str) -> bool:
        """Whether the agent has been told of every copy that is to run there. Until then, none is an orphan."""

    def complete_to(self, region: str) -> int:
        """The seq up to which the agent has been told of every stop."""
        return self.last_read().get(region, 0)

    @abstractmethod
    def stopped(self, copy: Placement) -> None:
        """The agent has stopped the copy. If that was an old one and it was not told to, no command may ever end it."""


class KafkaFollower(Follower):
    def __init__(self, wanted: WantedCopies, kafka: KafkaSettings, *, from_beginning: bool = False) -> None:
        super().__init__(wanted)
        self._kafka, self._from_beginning = kafka, from_beginning
        self._seq: dict[str, int] = {}
        self._has_caught_up = False

    def last_read(self) -> Mapping[str, int]:
        return self._seq

    def knows(self, region: str, datacenter: str) -> bool:
        """Topics that say nothing of a region may be new, or the wrong ones."""
        return self._has_caught_up and region in self._seq

    def stopped(self, copy: Placement) -> None:
        self.wanted.forget_old(copy)

    async def changes(self) -> AsyncIterator[Change]:
        """On joining and after a gap, first those that bring the wanted copies into line with the placements."""
        wanted, rejoining = self.wanted, False
        region, datacenters = wanted.scope
        while True:
            stream = AgentsStream(
                self._kafka, region=region, datacenters=datacenters, from_beginning=self._from_beginning
            )
            async with stream:
                _log.info("following", chains=len(stream.chains))
                self._seq = stream.seq
                self.joined_late |= bool(stream.seq) and not rejoining
                # From the beginning, the commands themselves will say what has become of the remembered copies.
                ours = set() if self._from_beginning else {name for name, _ in wanted.places}
                # New topics say nothing of a region until its controller is back. Its chains stay until then.
                silent = ours - set(stream.seq) if rejoining else set()
                copies = wanted_in(stream.chains.values(), stream.old_copies.values())
                for name in sorted(ours.union(stream.seq) - silent):
                    listed = (copy for copy in copies if copy.chain.region == name)
                    for change in wanted.catch_up(wanted.places_of(name), listed, stream.seq.get(name, 0)):
                        yield change
                self._has_caught_up = True
                try:
                    async for command in stream:
                        if command.region in silent:
                            silent.remove(command.region)
                            for change in wanted.catch_up(wanted.places_of(command.region), [], command.seq - 1):
                                yield change
                        for change in wanted.apply(command):
                            yield change
                except GapError as gap:
                    if self._from_beginning:
                        raise
                    self._has_caught_up = False
                    _log.error("catching up from the placements", cause=str(gap))
            rejoining = True
