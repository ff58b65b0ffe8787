"""Number names, in a hash table that kernels can use.

A dict of a million strings is scattered over the heap, and each look-up in it waits for memory four times. These
few flat arrays lie close together, and many look-ups in them can wait at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bupu_controller.engine.lines import Lines, copy_bytes
from bupu_controller.placement.arrays import NOWHERE, Bytes, Ints, kernel, lean_kernel, with_room

_FREE = (0, 3)
"""The span of a number that nobody has: the text begins with an empty string."""
AHEAD = 64
_EMPTY, _VACATED = 0, -1
_LOW_HALF = (1 << 32) - 1
_TEXT_END, _LOWEST_FREE, _TAKEN, LISTED, _CELLS_USED = range(5)


class Table(NamedTuple):
    text: Bytes
    spans: Ints
    cells: Ints
    """Open addressing. A cell holds a name's hash in its high half, and its number plus one in the low half."""
    counts: Ints
    ahead: Ints
    """Scratch space."""


class Register:
    """A name that is struck off can no longer be found, but its number stays taken until it is freed."""

    def __init__(self, names: Sequence[str] = (), numbers: Ints | None = None) -> None:
        """The names must differ. Without `numbers` they count from 0."""
        numbers = np.arange(len(names)) if numbers is None else numbers.astype(np.int64)
        text, spans = Lines.of(["", *names])
        by_number = np.full((int(numbers.max(initial=0)) + 1, 2), _FREE)
        by_number[numbers] = spans[1:]
        counts = np.array([len(text), 0, len(names), len(names), len(names)])
        self.table = Table(text, by_number, _cells_for(len(names)), counts, np.zeros(AHEAD, np.int64))
        _list_all(self.table, numbers)

    def __len__(self) -> int:
        return int(self.table.counts[LISTED])

    def __getitem__(self, number: int) -> str:
        return str(self.lines(np.array([number])).values()[0])

    def lines(self, numbers: Ints) -> Lines:
        """Valid until the register changes. A free number has the empty name."""
        return Lines(self.table.text, self.table.spans).pick(numbers)

    def numbers(self, names: Lines) -> Ints:
        """NOWHERE for a name that is not listed."""
        numbers = np.empty(len(names.spans), np.int32)
        _find_all(self.table, names, numbers)
        return numbers

    def make_room(self, names: int, size: int) -> None:
        """Call before `enter`: so many names may come, with lines of this size in all."""
        text, spans, cells, counts, ahead = self.table
        text_end, _, taken, listed, cells_used = counts.tolist()
        if taken + names > len(spans):
            spans = with_room(spans, taken + names, np.array(_FREE))
        if text_end + size > len(text):
            named = np.flatnonzero(spans[:, 0])
            text, packed = Lines(text, np.vstack([_FREE, spans[named]])).copy()
            spans[named], counts[_TEXT_END] = packed[1:], len(text)
            text = with_room(text, 2 * (len(text) + size))
        if 2 * (cells_used + names) > len(cells):
            cells, counts[_CELLS_USED] = _rehash(cells, _cells_for(listed + names)), listed
        self.table = Table(text, spans, cells, counts, ahead)

    def free(self, numbers: Ints) -> None:
        """Their names must have been struck off."""
        counts = self.table.counts
        self.table.spans[numbers] = _FREE
        counts[_TAKEN] -= len(numbers)
        counts[_LOWEST_FREE] = numbers.min(initial=counts[_LOWEST_FREE])


def _cells_for(names: int) -> Ints:
    return np.full(1 << (5 * names // 2 + 8).bit_length(), _EMPTY, np.int64)


@lean_kernel
def _digest(names: Lines, line: int) -> int:
    bits = np.uint64(0xCBF29CE484222325)
    for at in range(names.spans[line, 0], names.spans[line, 1]):
        bits = (bits ^ np.uint64(names.text[at])) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return int(np.int64(bits >> np.uint64(33)))


@lean_kernel
def fetch_ahead(table: Table, names: Lines, first: int, stop: int) -> None:
    """Bring into the CPU's cache what `locate` will read for the next AHEAD names.

    Short loops whose reads do not depend on each other wait for memory once, and not once for each name.
    """
    text, spans, cells, _, ahead = table
    count = min(AHEAD, stop - first)
    for place in range(count):
        ahead[place] = _digest(names, first + place) & len(cells) - 1
    for place in range(count):
        ahead[place] = max(0, cells[ahead[place]]) & _LOW_HALF
    for place in range(count):
        ahead[place] = spans[ahead[place] - 1, 0]
    for place in range(count):
        ahead[place] = text[ahead[place]]


@lean_kernel
def locate(table: Table, names: Lines, line: int) -> tuple[int, int, int]:
    """A name's number, or NOWHERE; the cell that holds it, or would; and its hash."""
    text, spans, cells, _, _ = table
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


@lean_kernel
def enter(table: Table, names: Lines, line: int, cell: int, digest: int) -> int:
    """List a new name under the lowest free number, a choice that a restored register repeats."""
    text, spans, cells, counts, _ = table
    number = counts[_LOWEST_FREE]
    while spans[number, 0]:
        number += 1
    end = copy_bytes(names.text, names.spans[line, 0], names.spans[line, 1], text, counts[_TEXT_END])
    spans[number, 0], spans[number, 1] = counts[_TEXT_END], end
    counts[_TEXT_END], counts[_LOWEST_FREE] = end, number + 1
    counts[_TAKEN] += 1
    counts[LISTED] += 1
    counts[_CELLS_USED] += cells[cell] == _EMPTY
    cells[cell] = digest << 32 | number + 1
    return int(number)


@lean_kernel
def strike_off(table: Table, cell: int) -> None:
    table.cells[cell] = _VACATED
    table.counts[LISTED] -= 1


@lean_kernel
def _list_all(table: Table, numbers: Ints) -> None:
    for number in numbers:
        _, cell, digest = locate(table, Lines(table.text, table.spans), number)
        table.cells[cell] = digest << 32 | number + 1


@lean_kernel
def _find_all(table: Table, names: Lines, numbers: Ints) -> None:
    for line in range(len(numbers)):
        if line % AHEAD == 0:
            fetch_ahead(table, names, line, len(numbers))
        numbers[line] = locate(table, names, line)[0]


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
