"""The records of the commands topic, from whichever partitions hold them."""

import asyncio
from collections.abc import Mapping

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from bupu_agents.hints import warn
from bupu_agents.wanted import Scope
from bupu_schemas import topics
from bupu_schemas.errors import BupuError
from bupu_schemas.outputs import Command
from bupu_transport.cluster import Cluster
from bupu_transport.placements import Placements, read_placements
from bupu_transport.reading import Record, assign, is_behind, last_record, poll

WATCH_SECONDS = 2
"""How often a reader should have `Cluster.watch` look at the topics."""
_RECENT = 2000
"""So far back a region's last command is looked for."""
_PLACEMENTS_RETRY_SECONDS = 5
_decode = msgspec.json.Decoder(Command).decode


class GapError(BupuError):
    """Commands are missing, as after retention, or the log is a new one.

    Open a new stream, and bring what runs into line with its `chains`.
    """


def read_command(record: Record) -> Command:
    try:
        return _decode(record.value or b"")
    except (msgspec.DecodeError, UnicodeError) as error:
        raise GapError(f"offset {record.offset} of {record.topic}:{record.partition} is no command: {error}") from None


async def whole_placements(cluster: Cluster, scope: Scope, commands: Mapping[TopicPartition, int]) -> Placements:
    """Wait while the placements are empty, though a command before these offsets has left a chain running.

    They have then been deleted, and the controller writes them anew. To go on would release the running chains.
    """

    def is_ours(record: Record) -> bool:
        return scope.region is None or record.key == scope.region.encode()

    while True:
        found = await read_placements(cluster, scope.region, scope.datacenters)
        if found.seq or cluster.embedded:
            return found
        record = await last_record(cluster, list(commands), is_ours, depth=_RECENT, before=commands)
        if record is None or (last := read_command(record)).type == "release":
            return found
        name = cluster.name(topics.PLACEMENTS)
        warn([f"{name} has lost the chains of region {last.region!r}; waiting for its controller to write them anew"])
        await asyncio.sleep(_PLACEMENTS_RETRY_SECONDS)


class CommandReader:
    """A region stays in the partition in which it began, also when the topic gets more. So this reads all partitions,
    until the region's first command shows which. `Cluster.watch` must be running.
    """

    def __init__(
        self, cluster: Cluster, consumer: AIOKafkaConsumer, region: str | None, offsets: Mapping[TopicPartition, int]
    ) -> None:
        """`offsets` says where to start in each partition of the topic."""
        self._cluster, self._consumer, self._region = cluster, consumer, region
        self._topic_id, self._count = cluster.topics[topics.COMMANDS].id, len(offsets)
        self._regions_partition: TopicPartition | None = None
        self._exists = True
        assign(consumer, offsets)

    async def read(self) -> list[Record]:
        """What has arrived for the region, after a short wait. Raises GapError."""
        topic = self._cluster.topics[topics.COMMANDS]
        if topic.partitions and topic.id != self._topic_id:
            raise GapError(f"topic {self._cluster.name(topics.COMMANDS)} has been deleted and made anew")
        if self._exists and not topic.partitions:
            warn([f"topic {self._cluster.name(topics.COMMANDS)} is gone, or we may no longer see it; waiting for it"])
        self._exists = bool(topic.partitions)
        await self._follow_partitions()
        try:
            records = await poll(self._cluster, self._consumer)
        except OffsetOutOfRangeError:
            raise GapError("commands were removed before they were read, by retention or with their topic") from None
        if self._region is not None:
            key = self._region.encode()
            if records := [record for record in records if record.key == key]:
                self._regions_partition = TopicPartition(records[-1].topic, records[-1].partition)
        return records

    async def ends(self) -> dict[TopicPartition, int]:
        return await self._cluster.with_deadline(self._consumer.end_offsets(list(self._consumer.assignment())))

    async def is_behind(self, ends: Mapping[TopicPartition, int]) -> bool:
        """In the partitions that it still reads."""
        return await is_behind(self._cluster, self._consumer, {p: ends.get(p, 0) for p in self._consumer.assignment()})

    async def _follow_partitions(self) -> None:
        cluster, consumer = self._cluster, self._consumer
        existing, assigned = cluster.partitions(topics.COMMANDS), consumer.assignment()
        if len(existing) < self._count:  # the topic is gone, or this broker has not heard of its growth yet
            return
        wanted = set(existing)
        if self._region is not None and self._regions_partition is not None:
            # If the region begins anew, it does so in its default partition.
            wanted = {self._regions_partition, cluster.partition(topics.COMMANDS, self._region)}
        if wanted != assigned:
            skipped = [partition for partition in wanted - assigned if partition.partition < self._count]
            offsets = dict.fromkeys(wanted, 0) | {p: await consumer.position(p) for p in wanted & assigned}
            assign(consumer, offsets | (await cluster.with_deadline(consumer.end_offsets(skipped)) if skipped else {}))
        self._count = len(existing)
