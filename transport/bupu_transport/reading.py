"""Read records."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from math import inf
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition

from bupu_schemas import topics
from bupu_transport import embedded
from bupu_transport.cluster import Cluster

Record = Any
"""aiokafka's ConsumerRecord."""
_OPEN_TRANSACTION_SECONDS = 90
"""Kafka aborts a transaction whose owner is gone after 60 s, and looks for those every 10 s."""
_FIRST_SPAN, _LONGEST_SPAN = 250, 250_000
Spans = Mapping[TopicPartition, tuple[int, int]]
"""The first offset to read in each partition, and the one at which to stop."""


def assign(consumer: AIOKafkaConsumer, offsets: Mapping[TopicPartition, int]) -> None:
    """It reads only these partitions, each from its offset."""
    consumer.assign(list(offsets))
    for partition, offset in offsets.items():
        consumer.seek(partition, offset)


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


async def read_spans(cluster: Cluster, consumer: AIOKafkaConsumer, spans: Spans) -> AsyncIterator[list[Record]]:
    ends = {partition: end for partition, (first, end) in spans.items() if first < end}
    assign(consumer, {partition: spans[partition][0] for partition in ends})
    loop = asyncio.get_running_loop()
    progressed = loop.time()
    while ends:
        records = await poll(cluster, consumer, 0.02)
        if records := [r for r in records if r.offset < spans[TopicPartition(r.topic, r.partition)][1]]:
            yield records
            progressed = loop.time()
        elif loop.time() - progressed > _OPEN_TRANSACTION_SECONDS:
            raise TimeoutError
        for partition in [p for p, end in ends.items() if not await is_behind(cluster, consumer, {p: end})]:
            consumer.pause(partition)
            del ends[partition]


async def whole_spans(cluster: Cluster, consumer: AIOKafkaConsumer, partitions: list[TopicPartition]) -> Spans:
    """From each partition's first offset to its end, as this consumer sees it."""
    firsts = await cluster.with_deadline(consumer.beginning_offsets(partitions))
    ends = await cluster.with_deadline(consumer.end_offsets(partitions))
    return {partition: (firsts[partition], ends[partition]) for partition in partitions}


async def read_whole(
    cluster: Cluster, partitions: list[TopicPartition], start: int | None = None
) -> AsyncIterator[list[Record]]:
    """Every committed record that was written before this call, and the rest of any transaction that was open then."""
    async with uncommitted(cluster) as eager, cluster.consumer(auto_offset_reset="earliest") as consumer:
        spans = await whole_spans(cluster, eager, partitions)
        async for records in read_spans(cluster, consumer, {p: (start or a, b) for p, (a, b) in spans.items()}):
            yield records
        ends = await cluster.with_deadline(eager.end_offsets(partitions))
        async for records in read_spans(cluster, consumer, {p: (spans[p][1], ends[p]) for p in partitions}):
            yield records


async def last_record(
    cluster: Cluster,
    partitions: list[TopicPartition],
    matches: Callable[[Record], bool],
    *,
    depth: float = inf,
    before: Mapping[TopicPartition, int] | None = None,
) -> Record | None:
    """Search backwards from the end, or from the offsets `before`, over about `depth` offsets of each partition.

    The search reads uncommitted records, so that another region's open transaction does not hold it up. Only where
    that finds something does it read again, committed.
    """
    async with uncommitted(cluster) as eager:
        whole = await whole_spans(cluster, eager, partitions)
        ends, size = {partition: end for partition, (_, end) in whole.items()} | dict(before or {}), _FIRST_SPAN
        while depth > 0 and (spans := {p: (max(whole[p][0], e - size), e) for p, e in ends.items() if e > whole[p][0]}):
            seen = {r.partition async for records in read_spans(cluster, eager, spans) for r in records if matches(r)}
            if seen:
                async with cluster.consumer(auto_offset_reset="earliest") as consumer:
                    reading = read_spans(
                        cluster, consumer, {p: span for p, span in spans.items() if p.partition in seen}
                    )
                    found = [record async for records in reading for record in records if matches(record)]
                if last := {record.partition: record for record in found}:
                    return max(last.values(), key=lambda record: record.timestamp)
            ends, depth, size = {p: span[0] for p, span in spans.items()}, depth - size, min(8 * size, _LONGEST_SPAN)
    return None


def uncommitted(cluster: Cluster) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
    return cluster.consumer(isolation_level="read_uncommitted", auto_offset_reset="earliest")


def log_of(record: Record) -> int:
    """Which of its region's logs a command, placement or report belongs to."""
    return int(header(record, topics.LOG_HEADER) or 0)


def header(record: Record, name: str) -> bytes | None:
    return next((value for key, value in record.headers if key == name), None)
