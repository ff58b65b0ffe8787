"""Find the values in records of flat JSON objects, with no Python object for any.

It takes only plain records: an object or an array of them, whose values are numbers, or text in printable ASCII with no
escape. The caller gives all others to a real parser.

Gain over msgspec objects, at a million vehicles: a window's events are read in about 130 ms in place of 260.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from bupu_controller.native.arrays import Bytes, Floats, Ints, kernel_part, lean_kernel
from bupu_controller.native.text_columns import TextColumn, as_bytes, copy_bytes

_QUOTE, _BACKSLASH, _COMMA, _COLON, _SPACE, _TILDE, _NEWLINE = b'"\\,: ~\n'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_ZERO, _NINE, _POINT, _PLUS, _MINUS, _SMALL_E = b"09.+-e"
_SHORTEST_OBJECT = 20
"""Bytes, on average. Records of shorter ones are declined."""
_DECLINED = -1
"""In place of a position. The text ends with a zero byte, so whatever reads on from there declines too."""
_read_numbers = msgspec.json.Decoder(list[float]).decode


class Scanned(NamedTuple):
    """A row for each object. A field that an object lacks has no text, or NaN."""

    counts: Ints
    """Of the objects in each record."""
    texts: list[TextColumn]
    numbers: Floats
    objects: Ints
    """Where each begins and ends in `joined`."""
    joined: bytes


class Scanner:
    def __init__(self, texts: Sequence[str], numbers: Sequence[str]) -> None:
        """The keys of each kind, told apart by their first eight bytes. The values of other keys are skipped."""
        self._keys = np.array([int.from_bytes(key.encode()[:8]) for key in (*texts, *numbers)])
        self._texts = len(texts)

    def scan(self, records: Sequence[bytes]) -> Scanned | None:
        joined, counts = b"\0".join([*records, b""]), np.fromiter(map(len, records), np.int64, len(records))
        text, most = as_bytes(joined), len(joined) // _SHORTEST_OBJECT + 1
        spans, digits = np.empty((len(self._keys) + 1, most, 2), np.int64), np.empty(len(text) + 2, np.uint8)
        rows, size = _scan_records(text, self._keys, self._texts, counts, spans, digits)
        if rows == _DECLINED:
            return None
        try:
            values = _read_numbers(digits[:size].data)  # so their grammar and their rounding are the real parser's
        except msgspec.DecodeError:
            return None
        numbers = np.fromiter(values, np.float64, len(values))
        numbers[0] = np.nan
        texts = [TextColumn(text, spans[key, :rows]) for key in range(self._texts)]
        return Scanned(counts, texts, numbers[spans[self._texts : -1, :rows, 0]], spans[-1, :rows], joined)


@lean_kernel
def _scan_records(text: Bytes, keys: Ints, texts: int, counts: Ints, spans: Ints, digits: Bytes) -> tuple[int, int]:
    """`counts` comes with the records' sizes. The numbers are copied to `digits` as one JSON array, and a number's span
    begins with its place there. Returns how many objects there are, and the size of that array.
    """
    digits[0], digits[1], row, begin, size, numbers = _OPEN_LIST, _ZERO, 0, 0, 2, 1
    for record in range(len(counts)):
        at, end, first = _skip_space(text, begin), begin + counts[record], row
        listed, more = text[at] == _OPEN_LIST, True
        while more:
            if row == spans.shape[1]:
                return _DECLINED, 0
            at, size, numbers = _scan_object(
                text, _skip_space(text, at + listed), keys, texts, spans, row, digits, size, numbers
            )
            at = _skip_space(text, at)
            row, more = row + 1, listed and text[at] == _COMMA
        if (_after(text, at, _CLOSE_LIST) if listed else at) != end:
            return _DECLINED, 0
        begin, counts[record] = end + 1, row - first
    digits[size] = _CLOSE_LIST
    for key in range(texts):
        for number in range(row):
            text[spans[key, number, 1] - 1] = _NEWLINE
    return row, size + 1


@kernel_part
def _scan_object(
    text: Bytes, at: int, keys: Ints, texts: int, spans: Ints, row: int, digits: Bytes, size: int, numbers: int
) -> tuple[int, int, int]:
    """Returns where it ends, and the new `size` and count of `numbers`."""
    for key in range(len(keys)):
        spans[key, row, 0] = spans[key, row, 1] = 0
    spans[-1, row, 0], before = at, _OPEN
    while text[at] == before:
        at, word = _scan_text(text, _skip_space(text, at + 1))
        begin, key, before = _after(text, _skip_space(text, at), _COLON), 0, _COMMA
        while key < len(keys) and keys[key] != word:
            key += 1
        is_text = text[begin] == _QUOTE
        at = _scan_text(text, begin)[0] if is_text else _number_end(text, begin)
        if at <= begin or (key < len(keys) and (is_text != (key < texts) or spans[key, row, 1])):
            return _DECLINED, size, numbers
        if key < len(keys):
            spans[key, row, 0], spans[key, row, 1] = begin if is_text else numbers, at + 1
        if not is_text:
            digits[size] = _COMMA
            size, numbers = copy_bytes(text, begin, at, digits, size + 1), numbers + 1
        at = _skip_space(text, at)
    spans[-1, row, 1] = at + 1
    return at + 1 if before == _COMMA and text[at] == _CLOSE else _DECLINED, size, numbers


@kernel_part
def _scan_text(text: Bytes, at: int) -> tuple[int, int]:
    """Where it ends, and its first eight bytes as one number."""
    if text[at] != _QUOTE:
        return _DECLINED, 0
    end, word, one = np.uint64(at + 1), 0, np.uint64(1)  # unsigned: no check for a negative index
    while text[end] != _QUOTE and text[end] != _BACKSLASH and _SPACE <= text[end] <= _TILDE:
        end, word = end + one, word if word >> 56 else word << 8 | text[end]
    return np.int64(end) + 1 if text[end] == _QUOTE else _DECLINED, word  # type: ignore[return-value]


@kernel_part
def _number_end(text: Bytes, at: int) -> int:
    while (
        _ZERO <= text[at] <= _NINE
        or text[at] == _POINT
        or text[at] == _MINUS
        or text[at] == _PLUS
        or text[at] | 32 == _SMALL_E
    ):
        at += 1
    return at


@kernel_part
def _after(text: Bytes, at: int, mark: int) -> int:
    return _skip_space(text, at + 1) if text[at] == mark else _DECLINED


@kernel_part
def _skip_space(text: Bytes, at: int) -> int:
    while text[at] == _SPACE or text[at] == _NEWLINE:
        at += 1
    return at
