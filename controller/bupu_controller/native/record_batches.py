"""The records of Kafka batches (message format 2, uncompressed), encoded in bulk from text columns.

Gain over aiokafka's builder, at 300,000 vehicles: 104 ms in place of 300 for a window with a command for every chain.
That is 18% of the time from its close to its commit. In the median window it is 12%.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import Bytes, kernel_part, lean_kernel
from bupu_controller.native.text_columns import TextColumn, as_bytes, copy_bytes

_MOST_OVERHEAD = 32
"""Bytes of a record beside its key, value and header."""


class Columns(NamedTuple):
    """A record for each row. A row with no value is a tombstone, and one with no header value lacks that header."""

    keys: TextColumn
    values: TextColumn
    header_name: Bytes
    header_values: TextColumn
    common_header: Bytes
    """A further header that every record has, as `encode_header` gives it. It may be empty."""


def encode_header(name: str, value: bytes) -> Bytes:
    """Both must be shorter than 64 bytes, so that their lengths take one byte each."""
    return as_bytes(b"".join(bytes([2 * len(part)]) + part for part in (name.encode(), value)))


def encode_records(columns: Columns, header_bytes: int, most_bytes: int) -> Iterator[tuple[memoryview, int]]:
    """As few batches as hold the records: each one's bytes, with room for its header first, and its record count."""
    first, buffer = 0, np.empty(most_bytes, np.uint8)
    while first < len(columns.keys.spans):
        count, size = _write_records(columns, first, buffer, header_bytes)
        if not count:
            raise ValueError(f"a record is larger than {most_bytes} bytes")
        yield buffer[:size].copy().data, count
        first += count


@lean_kernel
def _write_records(columns: Columns, first: int, out: Bytes, at: int) -> tuple[int, int]:
    """How many records fit, and where they end."""
    keys, values, name, header_values, common = columns
    for row in range(first, len(keys.spans)):
        key, value, header_value = _length(keys, row), _length(values, row), _length(header_values, row)
        if at + key + value + len(name) + header_value + len(common) + _MOST_OVERHEAD > len(out):
            return row - first, at
        header = len(common) + (_field_size(len(name)) + _field_size(header_value) if header_value >= 0 else 0)
        at = _write_varint(3 + _varint_size(row - first) + _field_size(key) + _field_size(value) + header, out, at)
        out[at] = out[at + 1] = 0  # attributes, and the timestamp's delta
        at = _write_varint(row - first, out, at + 2)
        at = _write_field(values, row, out, _write_field(keys, row, out, at))
        at = copy_bytes(common, 0, len(common), out, _write_varint(min(1, len(common)) + (header_value >= 0), out, at))
        if header_value >= 0:
            at = copy_bytes(name, 0, len(name), out, _write_varint(len(name), out, at))
            at = _write_field(header_values, row, out, at)
    return len(keys.spans) - first, at


@kernel_part
def _length(lines: TextColumn, row: int) -> int:
    """Without the newline, and so -1 for no value, which is Kafka's null too."""
    return int(lines.spans[row, 1] - lines.spans[row, 0] - 1)


@kernel_part
def _field_size(length: int) -> int:
    return _varint_size(length) + max(0, length)


@kernel_part
def _write_field(lines: TextColumn, row: int, out: Bytes, at: int) -> int:
    begin, length = lines.spans[row, 0], _length(lines, row)
    return copy_bytes(lines.text, begin, begin + max(0, length), out, _write_varint(length, out, at))


@kernel_part
def _varint_size(number: int) -> int:
    size = 1
    while number >= 1 << 7 * size - 1:
        size += 1
    return size


@kernel_part
def _write_varint(number: int, out: Bytes, at: int) -> int:
    bits = number << 1 ^ number >> 63
    while bits >= 0x80:
        out[at] = bits & 0x7F | 0x80
        bits, at = bits >> 7, at + 1
    out[at] = bits
    return at + 1
