"""A transaction's records, as batches that the topics will take."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer

from bupu_controller.engine.commands import Commands
from bupu_controller.engine.reasons import RELEASE
from bupu_controller.native.record_batches import Columns, encode_header, encode_records
from bupu_controller.native.text_columns import TextColumn, as_bytes, join
from bupu_schemas import topics
from bupu_schemas.endpoints import EndpointRecord, endpoint_key
from bupu_schemas.errors import BrokerError
from bupu_schemas.outputs import DeadLetter, WindowReport
from bupu_transport.aiokafka_internals import BATCH_HEADER_BYTES, PreparedBatch

TopicBatch = tuple[str, Any]
Headers = list[tuple[str, bytes]]
_ENDPOINTS_AT_ONCE = 4000
RECORD_OVERHEAD = 1000
"""Room for a record's key and headers, and for its batch's own header."""


def command_batches(commands: Commands, log: int, timestamp: int, most_bytes: int) -> Iterator[TopicBatch]:
    """Each command goes out twice: in order, and as its chain's placement, which for a release is a tombstone."""
    region, header = commands.region.name, as_bytes(topics.SEQ_HEADER)
    name, log_header = as_bytes(region + "\n"), encode_header(topics.LOG_HEADER, b"%d" % log)
    for numbers in commands.chunks():
        table, values, seqs = commands.table.take(numbers), commands.json(numbers), commands.seqs(numbers)
        released = table["type"] == RELEASE
        regions = TextColumn(name, np.tile([0, len(name)], (len(numbers), 1)))
        chains = join([(f"{region}/", TextColumn.of(table["id"].tolist()))])
        for topic, columns in (
            (topics.COMMANDS, Columns(regions, values, header, seqs.only(np.zeros_like(released)), log_header)),
            (topics.PLACEMENTS, Columns(chains, values.only(~released), header, seqs.only(released), log_header)),
        ):
            for data, count in encode_records(columns, BATCH_HEADER_BYTES, most_bytes):
                yield topic, PreparedBatch(data, count, timestamp)


def endpoint_batches(
    region: str, changes: Mapping[str, EndpointRecord | None], timestamp: int, most_bytes: int
) -> Iterator[PreparedBatch]:
    """Keyed as `endpoint_key` says. None is a tombstone."""
    prefix, entries, nothing = endpoint_key(region, "").decode(), iter(changes.items()), as_bytes("")
    while part := dict(islice(entries, _ENDPOINTS_AT_ONCE)):
        ends = np.fromiter(map(len, map(str.encode, part)), np.int64, len(part)).cumsum() + np.arange(len(part)) + 1
        names = TextColumn(as_bytes("\n".join(part) + "\n"), np.column_stack([np.append(0, ends[:-1]), ends]))
        values = TextColumn.of(part.values())
        values = values.only(values.text[values.spans[:, 0]] == ord("{"))
        columns = Columns(join([(prefix, names)]), values, nothing, names.only(np.zeros(len(part), np.bool_)), nothing)
        for data, count in encode_records(columns, BATCH_HEADER_BYTES, most_bytes):
            yield PreparedBatch(data, count, timestamp)


def plain_batches(
    producer: AIOKafkaProducer, topic: str, records: Iterable[tuple[bytes, bytes | None, Headers]], timestamp: int
) -> Iterator[TopicBatch]:
    batch = producer.create_batch()
    for key, value, headers in records:
        while batch.append(key=key, value=value, timestamp=timestamp, headers=headers) is None:
            yield topic, batch
            batch = producer.create_batch()
    if batch.record_count():
        yield topic, batch


def encode_within(message: WindowReport | DeadLetter, most_bytes: int) -> bytes:
    """Cut a report's list of unserved vehicles, or a dead letter's payload, until the message fits a batch."""
    field = "unserved_vehicles" if isinstance(message, WindowReport) else "payload"
    while len(data := msgspec.json.encode(message)) > most_bytes - RECORD_OVERHEAD:
        if not (long := getattr(message, field)):
            raise BrokerError(f"a message of {len(data)} bytes is too large for the topics: raise max.message.bytes")
        message = msgspec.structs.replace(message, **{field: long[: len(long) // 2]})
    return data
