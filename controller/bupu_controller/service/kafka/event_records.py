"""Decode the records of the events topic, many at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.feed.dispatch import Envelope
from bupu_controller.engine.state import State
from bupu_controller.service.kafka.record_scanner import RecordScanner
from bupu_schemas import topics
from bupu_schemas.decoding import decode_record
from bupu_schemas.events import BadEvent, Event
from bupu_transport.reading import Record

_GROUP_BYTES = 400_000
_FROM_AGENT = topics.FEED_HEADER, topics.AGENT
_PACED = topics.FEED_HEADER, topics.PACED


class RecordGroup:
    """Records that share one `EventBatch`, whose fixed cost would otherwise be paid for every event."""

    def __init__(self, records: list[Record], state: State, scanner: RecordScanner) -> None:
        self._records = records
        scanned = scanner.scan([record.value or b"" if record.key else b"" for record in records])
        if scanned is None:
            decoded = list(map(_events_of, records))
            scanned = EventBatch.of(state.model, list(chain.from_iterable(decoded))), np.array(list(map(len, decoded)))
        self.batch, self._stops = scanned[0], scanned[1].cumsum()
        self.last_offset: int = records[-1].offset
        self.current = Envelope()
        """The record that was last asked for, which is the one being fed."""

    def record_of(self, event: int) -> Envelope:
        number = int(self._stops.searchsorted(event, "right"))
        record, first = self._records[number], int(self._stops[number - 1]) if number else 0
        place = record.partition, record.offset, first, int(self._stops[number])
        self.current = Envelope(record.timestamp / 1000, *place, _PACED in record.headers)
        return self.current


def in_groups(records: Iterable[Record]) -> Iterator[list[Record]]:
    """Agents' records go apart, since the scanner would decline the feed's along with them."""
    group: list[Record] = []
    size, of_agents = 0, False
    for record in records:
        if (_FROM_AGENT in record.headers) != of_agents or size >= _GROUP_BYTES:
            if group:
                yield group
            group, size, of_agents = [], 0, _FROM_AGENT in record.headers
        group.append(record)
        size += len(record.value or b"")
    if group:
        yield group


def _events_of(record: Record) -> list[Event | BadEvent]:
    value = record.value or b""
    if record.key:
        return decode_record(value)
    return [BadEvent.of("no-key", "the record has no key; it must be the region's name", value)]
