"""Many JSON values in one buffer, a line each. Kernels can read them, and they cost no Python object apiece.

Gain over msgspec objects, at 300,000 vehicles: a window's commands are encoded in 5 ms in place of 23. That is 19% of
the 96 ms from its close to its commit.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from bupu_controller.native.arrays import Bools, Bytes, Ints, kernel, kernel_part, lean_kernel
from bupu_controller.native.prefetch import LEAD, prefetch

_NEWLINE = ord("\n")
_encode, _decode = msgspec.json.Encoder().encode_lines, msgspec.json.Decoder().decode_lines


class TextColumn(NamedTuple):
    """Equal strings have equal lines."""

    text: Bytes
    spans: Ints
    """Where each line begins and ends in `text`, its newline included. An empty span stands for no value."""

    @classmethod
    def of(cls, values: Iterable[object]) -> "TextColumn":
        return cls.from_lines(_encode(values))

    @classmethod
    def from_lines(cls, lines: bytes | bytearray) -> "TextColumn":
        text = as_bytes(lines)
        ends = np.flatnonzero(text == _NEWLINE) + 1
        return cls(text, np.column_stack([np.append(0, ends)[:-1], ends]))

    def pick(self, numbers: Ints) -> "TextColumn":
        """These lines, still in the same buffer."""
        return TextColumn(self.text, self.spans.take(numbers, axis=0))

    def copy(self) -> "TextColumn":
        """The same lines in a buffer of their own, with nothing between them."""
        return TextColumn(*_pack(self))

    def only(self, rows: Bools) -> "TextColumn":
        """With no value in the other rows."""
        return TextColumn(self.text, self.spans * rows[:, None])

    def values(self) -> list[Any]:
        return _decode(self.copy().text.data)


def join(parts: Sequence[tuple[str, TextColumn]], ending: str = "") -> TextColumn:
    """A line for each row: each part's label and value, unless it has no value in that row, and then the ending."""
    columns, end = [(as_bytes(label), lines) for label, lines in parts], as_bytes(ending + "\n")
    sizes = np.full(len(columns[0][1].spans), len(end))
    for label, lines in columns:
        _measure_part(sizes, label, lines)
    spans = np.stack([sizes.cumsum() - sizes] * 2, axis=1)
    text = np.empty(sizes.sum(), np.uint8)
    for label, lines in columns:
        _append_part(text, spans, label, lines)
    text[spans[:, 1:] + np.arange(len(end))] = end
    spans[:, 1] += len(end)
    return TextColumn(text, spans)


def as_bytes(text: str | bytes | bytearray) -> Bytes:
    """Writable, since a kernel would be compiled anew for a read-only array."""
    return np.frombuffer(bytearray(text.encode() if isinstance(text, str) else text), np.uint8)


@kernel_part
def copy_bytes(source: Bytes, begin: int, end: int, target: Bytes, at: int) -> int:
    """Returns where the copy ends."""
    for offset in range(end - begin):
        target[np.uint64(at + offset)] = source[np.uint64(begin + offset)]  # unsigned: no check for a negative index
    return at + end - begin


@kernel
def _pack(lines: TextColumn) -> tuple[Bytes, Ints]:
    old_text, old = lines
    spans, size = np.empty_like(old), 0
    for line in range(len(old)):
        spans[line, 0] = size
        spans[line, 1] = size = size + old[line, 1] - old[line, 0]
    text = np.empty(size, np.uint8)
    for line in range(len(old)):
        prefetch(old_text, old[min(line + 2 * LEAD, len(old) - 1), 0])
        copy_bytes(old_text, old[line, 0], old[line, 1], text, spans[line, 0])
    return text, spans


@lean_kernel
def _measure_part(sizes: Ints, label: Bytes, lines: TextColumn) -> None:
    for row in range(len(sizes)):
        length = lines.spans[row, 1] - lines.spans[row, 0]
        if length:
            sizes[row] += len(label) + length - 1


@lean_kernel
def _append_part(text: Bytes, spans: Ints, label: Bytes, lines: TextColumn) -> None:
    for row in range(len(spans)):
        begin, end = lines.spans[row, 0], lines.spans[row, 1]
        if begin < end:
            at = copy_bytes(label, 0, len(label), text, spans[row, 1])
            spans[row, 1] = copy_bytes(lines.text, begin, end - 1, text, at)
