"""Decode the records of the events topic."""

from collections.abc import Iterable, Iterator

from bupu_schemas.decoding import decode_record
from bupu_schemas.events import BadEvent, Event
from bupu_transport.reading import Record

_GROUP_BYTES = 100_000


def in_groups(records: Iterable[Record]) -> Iterator[list[Record]]:
    """Small records share one `EventBatch`, whose fixed cost would otherwise be paid for every event."""
    group, size = [], 0
    for record in records:
        group.append(record)
        size += len(record.value or b"")
        if size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def events_of(record: Record) -> list[Event | BadEvent]:
    value = record.value or b""
    if record.key:
        return decode_record(value)
    return [BadEvent.of("no-key", "the record has no key; it must be the region's name", value)]
