"""Write events to Kafka, each record exactly once, through an outage."""

import secrets
from collections.abc import Sequence
from contextlib import AsyncExitStack
from time import monotonic

import msgspec
import structlog
from aiokafka import AIOKafkaProducer, errors

from bupu_schemas import topics
from bupu_schemas.errors import BrokerError
from bupu_schemas.events import Event
from bupu_schemas.limits import MAX_RECORD_BYTES
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import OUTAGE_ERRORS, Cluster, describe
from bupu_transport.reading import header, read_whole

_EVENTS_PER_RECORD = 4000
_MARK_HEADER = "bupu-record"
_PERMANENT_ERRORS = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.MessageSizeTooLargeError,
)
_log = structlog.get_logger()


def pack(events: Sequence[Event]) -> list[bytes]:
    """Arrays of events, each within the record limit."""
    if len(events) <= _EVENTS_PER_RECORD and len(record := msgspec.json.encode(events)) <= MAX_RECORD_BYTES:
        return [record]
    return pack(events[: len(events) // 2]) + pack(events[len(events) // 2 :])


class EventWriter:
    """`patience` is how many seconds an outage may last before `write` raises BrokerError."""

    def __init__(self, cluster: Cluster, region: str, patience: float) -> None:
        self._cluster, self._key, self._patience = cluster, region.encode(), patience
        self._partition = cluster.partition(topics.EVENTS, region)
        self._stack = AsyncExitStack()
        self._producer: AIOKafkaProducer = None
        self.offset = -1
        """Of the last record written."""

    async def __aenter__(self) -> "EventWriter":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def write(self, record: bytes, feed: bytes | None = None) -> None:
        """A producer can stay broken after an outage, and a new one is unknown to the broker's duplicate check.

        So each record bears a mark, and is sent again only if the log does not hold that mark.
        """
        mark, backoff, in_doubt = secrets.token_hex(8).encode(), Backoff(), False
        headers = [(_MARK_HEADER, mark), *([(topics.FEED_HEADER, feed)] if feed else [])]
        give_up = monotonic() + self._patience
        while True:
            try:
                if self._producer is None:
                    self._producer = await self._stack.enter_async_context(self._cluster.producer())
                if in_doubt and await self._is_in_log(mark):
                    return
                in_doubt = True
                sending = self._producer.send_and_wait(
                    topics.EVENTS, record, self._key, self._partition.partition, headers=headers
                )
                self.offset = (await self._cluster.with_deadline(sending)).offset
                return
            except OUTAGE_ERRORS as error:
                if monotonic() > give_up or isinstance(error, _PERMANENT_ERRORS):
                    where = self._cluster.settings.bootstrap
                    raise BrokerError(f"cannot write events to Kafka at {where}: {describe(error)}") from None
                _log.warning("cannot write events; trying again", cause=describe(error))
                self._producer = None
                await self._stack.aclose()
                await backoff.wait()

    async def _is_in_log(self, mark: bytes) -> bool:
        landed = False
        async for records in read_whole(self._cluster, [self._partition], self.offset + 1):
            for record in records:
                if header(record, _MARK_HEADER) == mark:
                    self.offset, landed = record.offset, True
        return landed
