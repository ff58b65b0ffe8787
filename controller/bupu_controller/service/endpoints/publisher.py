"""Write a region's answers to the endpoints topic.

They have transactions of their own, so that none waits for a large window's commit. That also fences an earlier owner
of the region. The topic is all that is stored of them: a new owner reads it, and writes what differs from its state.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from statistics import median

import msgspec
from aiokafka import AIOKafkaProducer, TopicPartition

from bupu_controller.service.endpoints.answers import Changes
from bupu_controller.service.kafka.batches import Headers, endpoint_batches, plain_batches
from bupu_controller.service.kafka.transaction import transacting
from bupu_schemas import topics
from bupu_schemas.endpoints import EndpointRecord, endpoint_key, heartbeat_key
from bupu_schemas.errors import BrokerError
from bupu_schemas.events import HEARTBEAT_SECONDS
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, last_record, read_whole

_decode = msgspec.json.Decoder(EndpointRecord).decode


class Publisher:
    def __init__(self, cluster: Cluster, producer: AIOKafkaProducer, region: str, count: Callable[[int], None]) -> None:
        self._cluster, self._producer, self._region, self._count = cluster, producer, region, count
        self._partition, self._topic_id = (
            cluster.partition(topics.ENDPOINTS, region),
            cluster.topics[topics.ENDPOINTS].id,
        )
        self._waiting: Changes = {}
        self._heartbeat_waits, self._next_heartbeat = False, 0.0
        self._task: asyncio.Task[None] | None = None
        self._commits: deque[float] = deque(maxlen=9)

    @classmethod
    @asynccontextmanager
    async def open(
        cls, cluster: Cluster, transactional_id: str, region: str, count: Callable[[int], None]
    ) -> AsyncIterator["Publisher"]:
        """`count` is told how many records each commit held."""
        async with cluster.producer(transactional_id) as producer:
            publisher = cls(cluster, producer, region, count)
            try:
                yield publisher
            finally:
                if publisher._task:
                    publisher._task.cancel()
                    await asyncio.gather(publisher._task, return_exceptions=True)

    @property
    def commit_seconds(self) -> float:
        """The median of the last few."""
        return median(self._commits) if self._commits else 0.0

    async def read(self) -> dict[str, EndpointRecord]:
        """By vehicle. A region keeps its partition when the topic gets more."""
        others = [other for other in self._cluster.partitions(topics.ENDPOINTS) if other != self._partition]
        found = await self._read_partition()
        if not found and others and (record := await last_record(self._cluster, others, lambda r: bool(self._own(r)))):
            self._partition = TopicPartition(record.topic, record.partition)
            found = await self._read_partition()
        return found

    def send(self, changes: Changes) -> None:
        """While a commit is under way, only each vehicle's newest answer waits. Raises an earlier commit's error."""
        if (now := self._cluster.topics[topics.ENDPOINTS]).partitions and now.id != self._topic_id:
            raise BrokerError(f"topic {self._partition.topic} has been deleted and made anew")
        if self._task and self._task.done():
            self._task.result()
            self._task = None
        self._waiting |= changes
        if (self._waiting or self._heartbeat_waits) and not self._task:
            self._task = asyncio.create_task(self._commit_all())

    def note_current(self) -> None:
        """With the next `send` the answers are up to date. A heartbeat now and then tells the readers so."""
        if (now := time.monotonic()) >= self._next_heartbeat:
            self._heartbeat_waits, self._next_heartbeat = True, now + HEARTBEAT_SECONDS

    async def finish(self) -> None:
        if self._task:
            await self._task

    async def _commit_all(self) -> None:
        producer, partition = self._producer, self._partition
        while self._waiting or self._heartbeat_waits:
            began = time.monotonic()
            async with transacting(self._cluster, producer) as send:
                changes, self._waiting = self._waiting, {}
                now, most_bytes = round(time.time() * 1000), self._cluster.batch_bytes
                heartbeat = self._take_heartbeat()
                for prepared in endpoint_batches(self._region, changes, now, most_bytes):
                    await send(prepared, partition)
                for _, batch in plain_batches(producer, partition.topic, heartbeat, now):
                    await send(batch, partition)
            self._commits.append(time.monotonic() - began)
            self._count(len(changes))

    def _take_heartbeat(self) -> list[tuple[bytes, bytes | None, Headers]]:
        waits, self._heartbeat_waits = self._heartbeat_waits, False
        return [(heartbeat_key(self._region), None, [])] if waits else []

    async def _read_partition(self) -> dict[str, EndpointRecord]:
        found: dict[bytes, EndpointRecord] = {}
        async for records in read_whole(self._cluster, [self._partition]):
            for record in records:
                if own := self._own(record):
                    found[record.key] = own
                else:
                    found.pop(record.key, None)
        return {record.vehicle: record for record in found.values()}

    def _own(self, record: Record) -> EndpointRecord | None:
        """One that cannot be read is written anew, if its vehicle is present."""
        if record.value and (record.key or b"").startswith(endpoint_key(self._region, "")):
            with suppress(msgspec.DecodeError):
                return found if (found := _decode(record.value)).region == self._region else None
        return None
