"""The client: commands for chosen datacenters, each once and in order."""

from collections import deque
from collections.abc import Iterable
from contextlib import AsyncExitStack

import msgspec
from aiokafka.errors import OffsetOutOfRangeError

from bupu_agents.placements import ChainKey, placement_after, read_placements
from bupu_schemas import topics
from bupu_schemas.errors import BrokerError, BupuError
from bupu_schemas.outputs import Command, Placement
from bupu_transport.cluster import OUTAGE_ERRORS, Cluster, describe
from bupu_transport.reading import Record, poll
from bupu_transport.settings import KafkaSettings

_decode = msgspec.json.Decoder(Command).decode


class GapError(BupuError):
    """Commands are missing, as after retention. Open a new stream, and bring what runs into line with its `chains`."""


def read_command(record: Record) -> Command:
    try:
        return _decode(record.value or b"")
    except (msgspec.DecodeError, UnicodeError) as error:
        raise GapError(f"offset {record.offset} of {record.topic}:{record.partition} is no command: {error}") from None


class CommandStream:
    """Use as `async with CommandStream(...) as stream: async for command in stream`.

    A migration is yielded if either of its ends is among `datacenters`; None means all, as it does for `region`.
    The stream joins late: on entry `chains` holds what runs there now, and the commands go on from exactly that
    state. With `from_beginning` it starts empty, at seq 1, which Kafka must still have. It rides out a broker
    outage, and raises GapError rather than skip a command.
    """

    def __init__(
        self,
        kafka: KafkaSettings | None = None,
        *,
        region: str | None = None,
        datacenters: Iterable[str] | None = None,
        from_beginning: bool = False,
    ) -> None:
        self._kafka = kafka or KafkaSettings.from_environment()
        self._region, self.from_beginning = region, from_beginning
        chosen = [datacenters] if isinstance(datacenters, str) else datacenters
        self._datacenters = None if chosen is None else frozenset(chosen)
        self.chains: dict[ChainKey, Placement] = {}
        """By region and chain id: the chains on the chosen datacenters, after the last command yielded."""
        self.seq: dict[str, int] = {}
        """By region: the last command read, whether or not it was for these datacenters."""
        self._unbroken: set[str] = set()
        self._records: deque[Record] = deque()
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> "CommandStream":
        self._cluster = cluster = await Cluster.connect(self._kafka, [topics.COMMANDS, topics.PLACEMENTS])
        partitions = cluster.partitions(topics.COMMANDS, self._region)
        try:
            async with AsyncExitStack() as stack:
                self._consumer = consumer = await stack.enter_async_context(cluster.consumer())
                # Note the place in the commands first. The placements, read after, then include all before it.
                ask = consumer.beginning_offsets if self.from_beginning else consumer.end_offsets
                offsets = await cluster.with_deadline(ask(partitions))
                if not self.from_beginning:
                    self.chains, self.seq = await read_placements(cluster, self._region, self._datacenters)
                consumer.assign(partitions)
                for partition, offset in offsets.items():
                    consumer.seek(partition, offset)
                self._stack = stack.pop_all()
        except OUTAGE_ERRORS as error:
            raise BrokerError(f"cannot read from Kafka at {self._kafka.bootstrap}: {describe(error)}") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def __aiter__(self) -> "CommandStream":
        return self

    async def __anext__(self) -> Command:
        while True:
            while self._records:
                record = self._records.popleft()
                if self._region is not None and record.key != self._region.encode():
                    continue
                command = read_command(record)
                if self._is_next(command) and self._apply(command):
                    return command
            try:
                self._records.extend(await poll(self._cluster, self._consumer))
            except OffsetOutOfRangeError:
                raise GapError("retention has removed commands that were not read yet") from None
            except OUTAGE_ERRORS as error:
                raise BrokerError(f"cannot read from Kafka at {self._kafka.bootstrap}: {describe(error)}") from None

    def _is_next(self, command: Command) -> bool:
        last = self.seq.get(command.region, 0)
        if command.seq <= last:
            return False
        # Compaction may have dropped the last releases from the placements, so the first step after a join is free.
        if command.seq != last + 1 and (self.from_beginning or command.region in self._unbroken):
            raise GapError(f"commands {last + 1} to {command.seq - 1} of region {command.region!r} are missing")
        self.seq[command.region] = command.seq
        self._unbroken.add(command.region)
        return True

    def _apply(self, command: Command) -> bool:
        """Whether the command concerns the chosen datacenters."""
        chosen, key = self._datacenters, (command.region, command.chain)
        here = chosen is None or command.datacenter in chosen
        if here and (placement := placement_after(command)):
            self.chains[key] = placement
        else:
            self.chains.pop(key, None)
        return here or (chosen is not None and command.source in chosen)
