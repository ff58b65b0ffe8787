"""Every use of aiokafka's private and undocumented parts. They are why pyproject.toml holds it to one minor version.

tests/transport/test_aiokafka_internals.py has a test for each, which names what broke when aiokafka changes.
"""

import struct
from collections.abc import Awaitable
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.conn import create_conn
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment, ConsumerProtocolMemberMetadata
from aiokafka.partitioner import murmur2
from aiokafka.record.util import calc_crc32c

_FRONT = struct.Struct(">qiibI")
"""Base offset, length of what follows it, leader epoch, format, and the checksum of all the rest."""
_HEAD = struct.Struct(">hiqqqhii")
"""Attributes, last offset delta, first and last timestamp, producer id, its epoch, first sequence, record count."""
_FORMAT, _TRANSACTIONAL, _UNCOUNTED = 2, 0x10, 12
BATCH_HEADER_BYTES = _FRONT.size + _HEAD.size


class PreparedBatch:
    """Encoded records of a transaction, in place of aiokafka's `BatchBuilder` in `send_batch`.

    `data` begins with BATCH_HEADER_BYTES of free room. `timestamp` is in ms.
    """

    def __init__(self, data: memoryview, count: int, timestamp: int) -> None:
        self._data, self._count, self._timestamp = data, count, timestamp
        self._producer = -1, -1, 0

    def record_count(self) -> int:
        return self._count

    def close(self) -> None:
        """It takes no more records as it is."""

    def closed(self) -> bool:
        return True

    def _set_producer_state(self, producer_id: int, producer_epoch: int, base_sequence: int) -> None:
        self._producer = producer_id, producer_epoch, base_sequence

    def _build(self) -> bytes:
        data, count, time = self._data, self._count, self._timestamp
        _HEAD.pack_into(data, _FRONT.size, _TRANSACTIONAL, count - 1, time, time, *self._producer, count)
        _FRONT.pack_into(data, 0, 0, len(data) - _UNCOUNTED, -1, _FORMAT, calc_crc32c(data[_FRONT.size :]))
        return bytes(data)


def abandon_producer(producer: AIOKafkaProducer) -> list[Awaitable[object]]:
    """What to await, in order. `stop()` waits for ever to flush to a broker that is gone."""
    return [producer._sender.close(), producer.client.close()]


def abandon_consumer(consumer: AIOKafkaConsumer) -> Awaitable[object]:
    """`stop()` waits to leave its group, also when the broker is gone."""
    closing: Awaitable[object] = consumer._client.close()
    return closing


def leave_group_on_stop(consumer: AIOKafkaConsumer) -> None:
    """aiokafka never lets a static member leave its group, which would keep a spare waiting after a clean stop."""
    consumer._coordinator._group_instance_id = None


def member_metadata(topics: list[str], user_data: bytes) -> Any:
    """What an assignor's `metadata` returns."""
    return ConsumerProtocolMemberMetadata(0, topics, user_data)


def member_assignment(user_data: bytes) -> Any:
    """What an assignor's `assign` returns for a member that gets no partitions."""
    return ConsumerProtocolMemberAssignment(0, [], user_data)


async def try_connection(host: str, port: int, **options: Any) -> None:
    """Raises the cause of a failure, which aiokafka's clients only log."""
    (await create_conn(host, port, **options)).close()


def default_partition(key: bytes, partitions: int) -> int:
    """Where the default partitioners of Java and aiokafka put a key."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions
