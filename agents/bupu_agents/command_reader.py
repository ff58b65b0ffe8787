"""The records of the commands topic, from whichever partitions hold them."""

from collections.abc import Mapping

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from bupu_agents.hints import warn
from bupu_schemas import topics
from bupu_schemas.errors import BupuError
from bupu_schemas.outputs import Command
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, last_record, poll

WATCH_SECONDS = 2
"""How often a reader should have `Cluster.watch` look at the topics."""
_RECENT = 2000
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


async def recent_command(cluster: Cluster, region: str | None, before: Mapping[TopicPartition, int]) -> Command | None:
    """The region's last command, or with None any region's, before these offsets, if it lies near them."""

    def matches(record: Record) -> bool:
        return region is None or record.key == region.encode()

    record = await last_record(cluster, list(before), matches, depth=_RECENT, before=before)
    return None if record is None else read_command(record)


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
        self._assign(offsets)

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
            self._assign(offsets | (await cluster.with_deadline(consumer.end_offsets(skipped)) if skipped else {}))
        self._count = len(existing)

    def _assign(self, offsets: Mapping[TopicPartition, int]) -> None:
        self._consumer.assign(list(offsets))
        for partition, offset in offsets.items():
            self._consumer.seek(partition, offset)
