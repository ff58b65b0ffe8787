"""Kafka record batches (message format 2, transactional, uncompressed), written in bulk from `Lines`.

aiokafka's builder costs a microsecond a record and holds the interpreter lock, which made it the largest part of a
reshuffle's delay. A test holds this one to the same bytes.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from aiokafka.record.util import calc_crc32c

from bupu_controller.engine.lines import Lines, copy_bytes
from bupu_controller.placement.arrays import Bytes, lean_kernel
from bupu_transport.cluster import BATCH_BYTES

_FRONT = struct.Struct(">qiibI")
"""Base offset, length of what follows it, leader epoch, format, and the checksum of all the rest."""
_HEAD = struct.Struct(">hiqqqhii")
"""Attributes, last offset delta, first and last timestamp, producer id, its epoch, first sequence, record count."""
_FORMAT, _TRANSACTIONAL, _UNCOUNTED = 2, 0x10, 12
_MOST_OVERHEAD = 32
"""Bytes of a record beside its key, value and header."""


class Columns(NamedTuple):
    """A record for each row. A row with no value is a tombstone, and one with no header value has no header."""

    keys: Lines
    values: Lines
    header_name: Bytes
    header_values: Lines


class RecordBatch:
    """Stands in for aiokafka's closed `BatchBuilder` in `send_batch`: a reason to hold it to a minor version."""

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


def record_batches(columns: Columns, timestamp: int) -> Iterator[RecordBatch]:
    """As few as hold the records. `timestamp` is in ms."""
    first, buffer = 0, np.empty(BATCH_BYTES, np.uint8)
    while first < len(columns.keys.spans):
        count, size = _write_records(columns, first, buffer, _FRONT.size + _HEAD.size)
        if not count:
            raise ValueError(f"a record is larger than {BATCH_BYTES} bytes")
        yield RecordBatch(buffer[:size].copy().data, count, timestamp)
        first += count


@lean_kernel
def _write_records(columns: Columns, first: int, out: Bytes, at: int) -> tuple[int, int]:
    """How many records fit, and where they end."""
    keys, values, name, notes = columns
    for row in range(first, len(keys.spans)):
        key, value, note = _length(keys, row), _length(values, row), _length(notes, row)
        if at + key + value + len(name) + note + _MOST_OVERHEAD > len(out):
            return row - first, at
        header = _field_size(len(name)) + _field_size(note) if note >= 0 else 0
        at = _write_varint(3 + _varint_size(row - first) + _field_size(key) + _field_size(value) + header, out, at)
        out[at] = out[at + 1] = 0  # attributes, and the timestamp's delta
        at = _write_varint(row - first, out, at + 2)
        at = _write_field(values, row, out, _write_field(keys, row, out, at))
        at = _write_varint(int(note >= 0), out, at)
        if note >= 0:
            at = copy_bytes(name, 0, len(name), out, _write_varint(len(name), out, at))
            at = _write_field(notes, row, out, at)
    return len(keys.spans) - first, at


@lean_kernel
def _length(lines: Lines, row: int) -> int:
    """Without the newline, and so -1 for no value, which is Kafka's null too."""
    return int(lines.spans[row, 1] - lines.spans[row, 0] - 1)


@lean_kernel
def _field_size(length: int) -> int:
    return _varint_size(length) + max(0, length)


@lean_kernel
def _write_field(lines: Lines, row: int, out: Bytes, at: int) -> int:
    begin, length = lines.spans[row, 0], _length(lines, row)
    return copy_bytes(lines.text, begin, begin + max(0, length), out, _write_varint(length, out, at))


@lean_kernel
def _varint_size(number: int) -> int:
    size = 1
    while number >= 1 << 7 * size - 1:
        size += 1
    return size


@lean_kernel
def _write_varint(number: int, out: Bytes, at: int) -> int:
    bits = number << 1 ^ number >> 63
    while bits >= 0x80:
        out[at] = bits & 0x7F | 0x80
        bits, at = bits >> 7, at + 1
    out[at] = bits
    return at + 1
