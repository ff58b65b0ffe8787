"""From names to numbers, as a dict would, but in a few flat arrays that kernels can use.

Gain over a dict, at 300,000 vehicles: a window's look-ups take 34 ms in place of 53. That is 19% of the 96 ms from its
close to its commit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Bytes, Ints, kernel, kernel_part, lean_kernel, with_room
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.native.text_columns import TextColumn, copy_bytes

_FREE = (0, 3)
"""The span of a number that nobody has: the text begins with an empty string."""
_EMPTY, _VACATED = 0, -1
_CACHED_NAMES = 10_000
"""An index of so few stays in the CPU's cache."""
_LOW_HALF = (1 << 32) - 1
_TEXT_END, _LOWEST_FREE, _TAKEN, LISTED, _CELLS_USED = range(5)


class IndexArrays(NamedTuple):
    text: Bytes
    spans: Ints
    cells: Ints
    """Open addressing. A cell holds a name's hash in its high half, and its number plus one in the low half."""
    counts: Ints


class NameIndex:
    """A name that is removed can no longer be found, but its number stays taken until it is freed."""

    def __init__(
        self, names: Sequence[str] | TextColumn = (), numbers: Ints | None = None, listed: Bools | None = None
    ) -> None:
        """Without `numbers` they count from 0. Those that are `listed`, by default all, must differ."""
        lines = names.copy() if isinstance(names, TextColumn) else TextColumn.of(names)
        count, text = len(lines.spans), np.concatenate([TextColumn.of([""]).text, lines.text])
        numbers = np.arange(count) if numbers is None else numbers.astype(np.int64)
        by_number = np.full((int(numbers.max(initial=0)) + 1, 2), _FREE)
        by_number[numbers] = lines.spans + _FREE[1]
        listed = np.ones(count, np.bool_) if listed is None else listed
        counts = np.array([len(text), 0, count, listed.sum(), listed.sum()])
        self.arrays = IndexArrays(text, by_number, _cells_for(count), counts)
        _list_all(self.arrays, hashes_of(lines)[listed], numbers[listed])

    def __len__(self) -> int:
        return int(self.arrays.counts[LISTED])

    def __getitem__(self, number: int) -> str:
        return str(self.names(np.array([number])).values()[0])

    def names(self, numbers: Ints) -> TextColumn:
        """Valid until the index changes. A free number has the empty name."""
        return TextColumn(self.arrays.text, self.arrays.spans).pick(numbers)

    def numbers(self, names: TextColumn) -> Ints:
        """NOWHERE for a name that is not listed."""
        numbers = np.empty(len(names.spans), np.int32)
        hashes = hashes_of(names) if len(self) > _CACHED_NAMES else np.zeros(0, np.int64)
        _find_all(self.arrays, names, hashes, numbers)
        return numbers

    def make_room(self, names: int, size: int) -> None:
        """Call before `add_name`: so many names may come, with lines of this size in all."""
        text, spans, cells, counts = self.arrays
        text_end, _, taken, listed, cells_used = counts.tolist()
        if taken + names > len(spans):
            spans = with_room(spans, taken + names, np.array(_FREE))
        if text_end + size > len(text):
            named = np.flatnonzero(spans[:, 0])
            text, packed = TextColumn(text, np.vstack([_FREE, spans[named]])).copy()
            spans[named], counts[_TEXT_END] = packed[1:], len(text)
            text = with_room(text, 2 * (len(text) + size))
        if 2 * (cells_used + names) > len(cells):
            cells, counts[_CELLS_USED] = _rehash(cells, _cells_for(listed + names)), listed
        self.arrays = IndexArrays(text, spans, cells, counts)

    def add_unlisted(self, names: TextColumn) -> Ints:
        """Numbers for names that are not to be found."""
        self.make_room(len(names.spans), int(np.diff(names.spans).sum()))
        _add_all_unlisted(self.arrays, names, numbers := np.empty(len(names.spans), np.int64))
        return numbers

    def remove(self, numbers: Ints) -> None:
        """Their names must be listed."""
        _remove_all(self.arrays, numbers.astype(np.int64))

    def free(self, numbers: Ints) -> None:
        """Their names must have been removed."""
        counts = self.arrays.counts
        self.arrays.spans[numbers] = _FREE
        counts[_TAKEN] -= len(numbers)
        counts[_LOWEST_FREE] = numbers.min(initial=counts[_LOWEST_FREE])


def _cells_for(names: int) -> Ints:
    return np.full(1 << (5 * names // 2 + 8).bit_length(), _EMPTY, np.int64)


@kernel_part
def _digest(names: TextColumn, line: int) -> int:
    bits = np.uint64(0xCBF29CE484222325)
    for at in range(names.spans[line, 0], names.spans[line, 1]):
        bits = (bits ^ np.uint64(names.text[at])) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return int(np.int64(bits >> np.uint64(33)))


@kernel
def hashes_of(names: TextColumn) -> Ints:
    hashes = np.empty(len(names.spans), np.int64)
    for line in range(len(hashes)):
        hashes[line] = _digest(names, line)
    return hashes


@kernel_part
def look_ahead(arrays: IndexArrays, hashes: Ints, line: int) -> int:
    """In a loop over names, have memory fetch what the next ones need. Returns the likely number of one of them."""
    last = len(hashes) - 1
    prefetch(arrays.cells, hashes[min(line + 3 * LEAD, last)] & len(arrays.cells) - 1)
    number = _likely_number(arrays.cells, hashes[min(line + 2 * LEAD, last)])
    prefetch(arrays.spans, number)
    prefetch(arrays.text, arrays.spans[_likely_number(arrays.cells, hashes[min(line + LEAD, last)]), 0])
    return number


@kernel_part
def _likely_number(cells: Ints, digest: int) -> int:
    cell = digest & len(cells) - 1
    while cells[cell] != _EMPTY and cells[cell] >> 32 != digest:
        cell = (cell + 1) & len(cells) - 1
    return int(max(0, (cells[cell] & _LOW_HALF) - 1))


@kernel_part
def find_name(arrays: IndexArrays, names: TextColumn, line: int) -> tuple[int, int, int]:
    """A name's number, or NOWHERE; the cell that holds it, or would; and its hash."""
    text, spans, cells, _ = arrays
    begin, end = names.spans[line, 0], names.spans[line, 1]
    digest, mask = _digest(names, line), len(cells) - 1
    cell, vacated = digest & mask, NOWHERE
    while cells[cell] != _EMPTY:
        if cells[cell] >> 32 == digest:
            number, at = (cells[cell] & _LOW_HALF) - 1, begin
            shift = spans[number, 0] - begin
            while at < end and text[at + shift] == names.text[at]:  # a line is no prefix of another
                at += 1
            if at == end:
                return number, cell, digest
        elif cells[cell] == _VACATED and vacated == NOWHERE:
            vacated = cell
        cell = (cell + 1) & mask
    return NOWHERE, cell if vacated == NOWHERE else vacated, digest


@kernel_part
def add_name(arrays: IndexArrays, names: TextColumn, line: int, cell: int, digest: int) -> int:
    """List a new name."""
    number = add_unlisted(arrays, names, line)
    arrays.counts[LISTED] += 1
    arrays.counts[_CELLS_USED] += arrays.cells[cell] == _EMPTY
    arrays.cells[cell] = digest << 32 | number + 1
    return number


@kernel_part
def add_unlisted(arrays: IndexArrays, names: TextColumn, line: int) -> int:
    """Give a name the lowest free number, a choice that a restored index repeats."""
    text, spans, _, counts = arrays
    number = counts[_LOWEST_FREE]
    while spans[number, 0]:
        number += 1
    end = copy_bytes(names.text, names.spans[line, 0], names.spans[line, 1], text, counts[_TEXT_END])
    spans[number, 0], spans[number, 1] = counts[_TEXT_END], end
    counts[_TEXT_END], counts[_LOWEST_FREE] = end, number + 1
    counts[_TAKEN] += 1
    return int(number)


@kernel_part
def relist(arrays: IndexArrays, cell: int, number: int) -> None:
    """The name in this cell is to be found under another of its numbers."""
    arrays.cells[cell] = arrays.cells[cell] >> 32 << 32 | number + 1


@kernel_part
def remove_name(arrays: IndexArrays, cell: int) -> None:
    arrays.cells[cell] = _VACATED
    arrays.counts[LISTED] -= 1


@lean_kernel
def _list_all(arrays: IndexArrays, hashes: Ints, numbers: Ints) -> None:
    cells, mask = arrays.cells, len(arrays.cells) - 1
    for line, digest in enumerate(hashes):
        prefetch(cells, hashes[min(line + 2 * LEAD, len(hashes) - 1)] & mask)
        cell = digest & mask
        while cells[cell] != _EMPTY:
            cell = (cell + 1) & mask
        cells[cell] = digest << 32 | numbers[line] + 1


@lean_kernel
def _add_all_unlisted(arrays: IndexArrays, names: TextColumn, numbers: Ints) -> None:
    for line in range(len(numbers)):
        numbers[line] = add_unlisted(arrays, names, line)


@lean_kernel
def _remove_all(arrays: IndexArrays, numbers: Ints) -> None:
    for number in numbers:
        remove_name(arrays, find_name(arrays, TextColumn(arrays.text, arrays.spans), number)[1])


@lean_kernel
def _find_all(arrays: IndexArrays, names: TextColumn, hashes: Ints, numbers: Ints) -> None:
    for line in range(len(numbers)):
        if len(hashes):
            look_ahead(arrays, hashes, line)
        numbers[line] = find_name(arrays, names, line)[0]


@kernel
def _rehash(old: Ints, cells: Ints) -> Ints:
    mask = len(cells) - 1
    for content in old:
        if content > 0:
            cell = content >> 32 & mask
            while cells[cell] != _EMPTY:
                cell = (cell + 1) & mask
            cells[cell] = content
    return cells
