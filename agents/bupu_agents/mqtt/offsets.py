"""How far a bridge has forwarded the commands, kept in its consumer group."""

from collections.abc import Mapping

import structlog
from aiokafka import AIOKafkaConsumer, OffsetAndMetadata, TopicPartition

from bupu_schemas import topics
from bupu_transport.cluster import Cluster
from bupu_transport.reading import whole_spans

_log = structlog.get_logger()


class GroupOffsets:
    """Each is committed with the topic's id, since a commit can land on a topic that has just been made anew."""

    def __init__(self, cluster: Cluster, consumer: AIOKafkaConsumer, group: str) -> None:
        self._cluster, self._consumer, self._group = cluster, consumer, group
        self._topic_id = str(cluster.topics[topics.COMMANDS].id)
        self._committed: dict[TopicPartition, int] = {}

    async def starts(self) -> dict[TopicPartition, int]:
        """Where to go on in each partition: at the end, unless the group has an offset that can be trusted."""
        cluster, partitions = self._cluster, self._cluster.partitions(topics.COMMANDS)
        async with cluster.admin() as admin:
            found = await cluster.with_deadline(admin.list_consumer_group_offsets(self._group, partitions=partitions))
        stored = {partition: entry for partition, entry in found.items() if entry.offset >= 0}
        spans = await whole_spans(cluster, self._consumer, partitions)
        # Stored offsets may have no id.
        if not stored or any(entry.metadata not in ("", None, self._topic_id) for entry in stored.values()):
            _log.info("starting from the placements: the group has no offsets in this topic", group=self._group)
            return {partition: end for partition, (_, end) in spans.items()}
        starts = {}
        for partition, (first, end) in spans.items():
            # A partition without an offset has been added since.
            offset = stored[partition].offset if partition in stored else first
            starts[partition] = offset if first <= offset <= end else end
            if starts[partition] != offset:
                _log.warning("starting from the placements: the group's offset is gone", partition=partition.partition)
        return starts

    async def commit(self, offsets: Mapping[TopicPartition, int]) -> None:
        if moved := {p: offset for p, offset in offsets.items() if self._committed.get(p) != offset}:
            entries = {partition: OffsetAndMetadata(offset, self._topic_id) for partition, offset in moved.items()}
            await self._cluster.with_deadline(self._consumer.commit(entries))
            self._committed |= moved

    async def commit_positions(self) -> None:
        consumer = self._consumer
        await self.commit({p: await self._cluster.with_deadline(consumer.position(p)) for p in consumer.assignment()})
