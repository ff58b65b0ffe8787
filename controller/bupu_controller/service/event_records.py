"""From records of the events topic to columns."""

from collections.abc import Iterable, Iterator
from itertools import chain

from bupu_controller.engine.columns import EventColumns
from bupu_controller.engine.scanning import scan
from bupu_schemas.decoding import BadEvent, decode_record
from bupu_schemas.events import Event
from bupu_transport.reading import Record

_GROUP_BYTES = 100_000


def in_groups(records: Iterable[Record]) -> Iterator[list[Record]]:
    """Small records share their columns, whose fixed cost would otherwise be paid for every event."""
    group, size = [], 0
    for record in records:
        group.append(record)
        size += len(record.value or b"")
        if size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def decode_group(group: list[Record]) -> tuple[EventColumns, list[int]]:
    """The events of all records, and how many each holds."""
    if all(record.key for record in group) and (plain := scan([record.value or b"" for record in group])):
        return plain
    events = list(map(_decode, group))
    return EventColumns.of(list(chain.from_iterable(events))), list(map(len, events))


def _decode(record: Record) -> list[Event | BadEvent]:
    value = record.value or b""
    if record.key:
        return decode_record(value)
    return [BadEvent.of("no-key", "the record has no key; it must be the region's name", value)]
