"""JSON values in one buffer, a line each. Kernels can read them, and they cost no Python object apiece."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from bupu_controller.placement.arrays import Bytes, Ints, kernel, lean_kernel

_NEWLINE = ord("\n")
_encode, _decode = msgspec.json.Encoder().encode_lines, msgspec.json.Decoder().decode_lines


class Lines(NamedTuple):
    """Equal strings have equal lines."""

    text: Bytes
    spans: Ints
    """Where each line begins and ends in `text`, its newline included. An empty span stands for no value."""

    @classmethod
    def of(cls, values: Iterable[object]) -> "Lines":
        text = _as_array(_encode(values))
        return cls(text, _find_lines(text))

    def pick(self, numbers: Ints) -> "Lines":
        """These lines, still in the same buffer."""
        return Lines(self.text, self.spans.take(numbers, axis=0))

    def copy(self) -> "Lines":
        """The same lines in a buffer of their own, with nothing between them."""
        return Lines(*_pack(self))

    def values(self) -> list[Any]:
        return _decode(self.copy().text.data)


def json_objects(fields: Mapping[str, Lines]) -> list[bytes]:
    """An object for each row of these columns. The first column must have a value in every row."""
    keys = [_as_array(f'{"," if number else "{"}"{name}":'.encode()) for number, name in enumerate(fields)]
    columns = list(zip(keys, fields.values(), strict=True))
    sizes = np.full(len(columns[0][1].spans), len("}\n"))
    for key, lines in columns:
        _measure_field(sizes, key, lines)
    ends = sizes.cumsum()
    text, cursors = np.empty(sizes.sum(), np.uint8), ends - sizes
    for key, lines in columns:
        _write_field(text, cursors, key, lines)
    text[ends - 2], text[ends - 1] = b"}\n"
    return text.tobytes().split(b"\n")[:-1]


def _as_array(data: bytes) -> Bytes:
    return np.frombuffer(bytearray(data), np.uint8)


@lean_kernel
def copy_bytes(source: Bytes, begin: int, end: int, target: Bytes, at: int) -> int:
    """Returns where the copy ends."""
    for offset in range(end - begin):
        target[np.uint64(at + offset)] = source[np.uint64(begin + offset)]  # unsigned: no check for a negative index
    return at + end - begin


@kernel
def _find_lines(text: Bytes) -> Ints:
    spans = np.empty((np.count_nonzero(text == _NEWLINE), 2), np.int64)
    line = begin = 0
    for at in range(len(text)):
        if text[at] == _NEWLINE:
            spans[line, 0], spans[line, 1] = begin, at + 1
            line, begin = line + 1, at + 1
    return spans


@kernel
def _pack(lines: Lines) -> tuple[Bytes, Ints]:
    old_text, old = lines
    spans, size = np.empty_like(old), 0
    for line in range(len(old)):
        spans[line, 0] = size
        spans[line, 1] = size = size + old[line, 1] - old[line, 0]
    text = np.empty(size, np.uint8)
    for line in range(len(old)):
        copy_bytes(old_text, old[line, 0], old[line, 1], text, spans[line, 0])
    return text, spans


@lean_kernel
def _measure_field(sizes: Ints, key: Bytes, lines: Lines) -> None:
    for row in range(len(sizes)):
        length = lines.spans[row, 1] - lines.spans[row, 0]
        if length:
            sizes[row] += len(key) + length - 1


@lean_kernel
def _write_field(text: Bytes, cursors: Ints, key: Bytes, lines: Lines) -> None:
    for row in range(len(cursors)):
        begin, end = lines.spans[row, 0], lines.spans[row, 1]
        if begin < end:
            at = copy_bytes(key, 0, len(key), text, cursors[row])
            cursors[row] = copy_bytes(lines.text, begin, end - 1, text, at)
