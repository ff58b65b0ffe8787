"""Write events to Kafka, each record exactly once, through an outage."""

import secrets
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from time import monotonic, time

import msgspec
import structlog
from aiokafka import AIOKafkaProducer, errors

from bupu_schemas import topics
from bupu_schemas.errors import BrokerError
from bupu_schemas.events import Event
from bupu_transport import roles
from bupu_transport.backoff import Backoff
from bupu_transport.checks import LEAST_MESSAGE_BYTES
from bupu_transport.cluster import BATCH_BYTES, Cluster
from bupu_transport.failures import OUTAGE_ERRORS, describe, is_caused_by
from bupu_transport.reading import header, read_whole

_EVENTS_PER_RECORD = 4000
_MARK_HEADER = "bupu-record"
_METADATA_SECONDS = 5
_PERMANENT_ERRORS = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
)
_log = structlog.get_logger()


def pack(events: Sequence[Event]) -> list[bytes]:
    """Arrays of events, each small enough for a topic with Kafka's default limit."""
    if len(events) <= _EVENTS_PER_RECORD and len(record := msgspec.json.encode(events)) <= BATCH_BYTES:
        return [record]
    return pack(events[: len(events) // 2]) + pack(events[len(events) // 2 :])


class EventWriter:
    """After an outage of `patience` seconds, `write` raises BrokerError. `clock` dates the records."""

    def __init__(self, cluster: Cluster, region: str, patience: float, clock: Callable[[], float] = time) -> None:
        self._clock = clock
        self._cluster, self._key, self._patience = cluster, region.encode(), patience
        self._region, self._partition = region, cluster.partition(topics.EVENTS, region)
        self._topic_id = cluster.topics[topics.EVENTS].id
        self._stack = AsyncExitStack()
        self._producer: AIOKafkaProducer = None
        self._looked_at = monotonic()
        self.offset = -1
        """Of the last record written."""

    async def __aenter__(self) -> "EventWriter":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def write(self, record: bytes, feed: bytes | None = None) -> None:
        """An array of events that is too large for the topic is written as several."""
        if len(record) <= self._cluster.batch_bytes and await self._write_once(record, feed):
            return
        events = msgspec.json.decode(record, type=list[msgspec.Raw]) if record.startswith(b"[") else []
        if len(events) < 2:
            name = self._cluster.name(topics.EVENTS)
            raise BrokerError(
                f"topic {name} refuses one event as too large: it needs max.message.bytes={LEAST_MESSAGE_BYTES}"
            )
        for half in (events[: len(events) // 2], events[len(events) // 2 :]):
            await self.write(msgspec.json.encode(half), feed)

    async def _write_once(self, record: bytes, feed: bytes | None) -> bool:
        """False if the broker finds it too large.

        A producer can stay broken after an outage, and a new one is unknown to the broker's duplicate check. So each
        record bears a mark, and is sent again only if the log does not hold that mark. Answers may be repeated.
        """
        mark, backoff, in_doubt, cluster = secrets.token_hex(8).encode(), Backoff(), False, self._cluster
        headers = [(topics.FEED_HEADER, feed)] if feed else []
        give_up = monotonic() + self._patience
        while True:
            try:
                if in_doubt and cluster.role != roles.ANSWERS and cluster.may_read(topics.EVENTS):
                    await self._wait_for_replicas(headers)
                    if await self._is_in_log(mark):
                        return True
                await self._follow_topic()
                await self._start_producer()
                in_doubt = True
                self.offset = await self._send(record, [(_MARK_HEADER, mark), *headers])
                return True
            except OUTAGE_ERRORS as error:
                await self._drop_producer()
                if is_caused_by(error, errors.MessageSizeTooLargeError):
                    cluster.halve_batches()
                    return False
                if monotonic() > give_up or is_caused_by(error, *_PERMANENT_ERRORS):
                    where, cause = cluster.settings.bootstrap, await cluster.explain(error)
                    raise BrokerError(f"cannot write events to Kafka at {where}: {cause}") from None
                _log.warning("cannot write events; trying again", cause=describe(error))
                await backoff.wait()

    async def _wait_for_replicas(self, headers: list[tuple[str, bytes]]) -> None:
        """Readers cannot see a record that the leader holds until all replicas in sync have it, and a dead one counts
        as in sync for some seconds. Once an empty array is acknowledged, all that came before it can be read.
        """
        state = self._cluster.topics[topics.EVENTS].partitions.get(self._partition.partition)
        if state is not None and state.replicas > 1:
            await self._start_producer()
            await self._send(b"[]", headers)

    async def _start_producer(self) -> None:
        if self._producer is None:
            self._producer = await self._stack.enter_async_context(self._cluster.producer())

    async def _send(self, record: bytes, headers: list[tuple[str, bytes]]) -> int:
        """Returns the record's offset."""
        name, number = self._partition
        sending = self._producer.send_and_wait(name, record, self._key, number, int(1000 * self._clock()), headers)
        return int((await self._cluster.with_deadline(sending)).offset)

    async def _follow_topic(self) -> None:
        """Like any producer, move when the topic has got more partitions or has been made anew."""
        cluster = self._cluster
        if monotonic() > self._looked_at + _METADATA_SECONDS and not cluster.embedded:
            await cluster.with_deadline(cluster.refresh())
            self._looked_at = monotonic()
        now = cluster.partition(topics.EVENTS, self._region), cluster.topics[topics.EVENTS].id
        if now != (self._partition, self._topic_id):
            (self._partition, self._topic_id), self.offset = now, -1
            await self._drop_producer()

    async def _drop_producer(self) -> None:
        self._producer = None
        await self._stack.aclose()

    async def _is_in_log(self, mark: bytes) -> bool:
        landed = False
        async for records in read_whole(self._cluster, [self._partition], self.offset + 1):
            for record in records:
                if header(record, _MARK_HEADER) == mark:
                    self.offset, landed = record.offset, True
        return landed
