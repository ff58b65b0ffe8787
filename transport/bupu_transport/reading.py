"""Read records."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition

from bupu_transport import embedded
from bupu_transport.cluster import Cluster

Record = Any
"""aiokafka's ConsumerRecord."""
_OPEN_TRANSACTION_SECONDS = 90
"""Kafka aborts a transaction whose owner is gone after 60 s, and looks for those every 10 s."""


async def poll(cluster: Cluster, consumer: AIOKafkaConsumer, seconds: float = 0.1) -> list[Record]:
    """What has arrived, in order within each partition, after waiting at most so long for something."""
    if cluster.embedded:
        batches = await consumer.getmany(timeout_ms=embedded.POLL_MS)
        if not batches:  # aiokafka fetches in the background too, unless it is paused
            consumer.pause(*consumer.assignment())
            try:
                await asyncio.sleep(embedded.IDLE_PAUSE)
            finally:
                consumer.resume(*consumer.assignment())
    else:
        batches = await consumer.getmany(timeout_ms=round(seconds * 1000))
    return [record for batch in batches.values() for record in batch]


async def is_behind(cluster: Cluster, consumer: AIOKafkaConsumer, ends: dict[TopicPartition, int]) -> bool:
    """Transaction markers use up offsets, so only the position tells that an end is reached, not the last record."""
    return any(
        [await cluster.with_deadline(consumer.position(partition)) < end for partition, end in ends.items() if end]
    )


async def read_whole(
    cluster: Cluster, partitions: list[TopicPartition], start: int | None = None
) -> AsyncIterator[list[Record]]:
    """Every committed record that was written before this call, also of transactions that are still being committed."""
    async with cluster.consumer(isolation_level="read_uncommitted") as eager:
        ends = await cluster.with_deadline(eager.end_offsets(partitions))
    async with cluster.consumer(auto_offset_reset="earliest") as consumer:
        consumer.assign(partitions)
        if start is not None:
            consumer.seek(partitions[0], start)
        loop = asyncio.get_running_loop()
        progressed = loop.time()
        while await is_behind(cluster, consumer, ends):
            if records := await poll(cluster, consumer, 0.02):
                progressed = loop.time()
                yield records
            elif loop.time() - progressed > _OPEN_TRANSACTION_SECONDS:
                raise TimeoutError


def header(record: Record, name: str) -> bytes | None:
    return next((value for key, value in record.headers if key == name), None)
