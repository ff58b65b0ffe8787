"""Write a region's feed from Kafka to a file, with the timeouts at which its controller closed windows."""

from collections import deque
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import msgspec
from aiokafka import TopicPartition

from bupu_schemas import topics
from bupu_schemas.recording import Header, Line, TimeoutNote
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, header, last_record, read_spans, read_whole, whole_spans

_encode = msgspec.json.Encoder().encode


class Recorded(NamedTuple):
    records: int
    timeouts: int
    is_from_start: bool
    """Else the region had earlier events, of which the recording knows nothing."""


async def record(cluster: Cluster, region: str, file: BinaryIO, since: float | None, until: float | None) -> Recorded:
    """Up to the topic's present end. `since` and `until` are Unix times at which records were sent."""
    partition, key, records = cluster.partition(topics.EVENTS, region), region.encode(), 0
    async with cluster.consumer(auto_offset_reset="earliest") as consumer:
        first, end = (await whole_spans(cluster, consumer, [partition]))[partition]
        span = [first, end]
        for side, time in enumerate((since, until)):
            if time is not None:
                found = await cluster.with_deadline(consumer.offsets_for_times({partition: max(0, round(time * 1000))}))
                span[side] = end if found[partition] is None else found[partition].offset
        notes = deque(note for note in await _timeouts(cluster, region, partition) if span[0] < note.offset <= span[1])
        timeouts, sent = len(notes), 0.0
        file.write(_encode(Header(1, region)) + b"\n")

        def write_timeouts(before: int) -> None:
            while notes and notes[0].offset <= before:
                file.write(_encode(Line(sent, timeout=notes.popleft().timeout)) + b"\n")

        async for batch in read_spans(cluster, consumer, {partition: (span[0], span[1])}):
            for own in (found for found in batch if found.key == key):
                write_timeouts(own.offset)
                records, sent = records + 1, own.timestamp / 1000
                line = _line(own.value or b"", sent)
                line.paced = header(own, topics.FEED_HEADER) == topics.PACED
                file.write(_encode(line) + b"\n")
        write_timeouts(span[1])
    return Recorded(records, timeouts, span[0] == 0)


def _line(value: bytes, sent: float) -> Line:
    with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        if value.decode().isprintable():
            return Line(sent, msgspec.json.decode(value, type=msgspec.Raw))
    return Line(sent, base64=value)


async def _timeouts(cluster: Cluster, region: str, events: TopicPartition) -> list[TimeoutNote]:
    def is_ours(report: Record) -> bool:
        return bool(report.key == region.encode())

    if (last := await last_record(cluster, cluster.partitions(topics.WINDOWS), is_ours)) is None:
        return []
    notes = [
        msgspec.json.decode(note, type=TimeoutNote)
        async for reports in read_whole(cluster, [TopicPartition(last.topic, last.partition)])
        for report in reports
        if is_ours(report) and (note := header(report, topics.TIMEOUT_HEADER))
    ]
    return [n for n in notes if (n.topic_id, n.partition) == (cluster.topics[topics.EVENTS].id, events.partition)]
