"""Find rows by a pair of numbers, as a dict of tuples would, with no Python object for each."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints, kernel, kernel_part

Pairs = tuple[Ints, Ints | int]


def find_pairs(rows: Ints, keys: Pairs, asked: Pairs) -> Ints:
    """The last of the rows with each asked key, or NOWHERE."""
    return _find(np.ascontiguousarray(rows, np.int64), _keys(*keys), _keys(*asked))


def _keys(firsts: Ints, seconds: Ints | int) -> Ints:
    keys = np.empty((2, len(firsts)), np.int64)
    keys[0], keys[1] = firsts, seconds
    return keys


@kernel
def _find(rows: Ints, keys: Ints, asked: Ints) -> Ints:
    size = 4
    while size < 4 * len(rows):
        size *= 2
    cells, found = np.zeros(size, np.int32), np.empty(asked.shape[1], np.int64)
    for turn in range(len(rows)):
        cells[_cell(cells, keys, keys[0, turn], keys[1, turn])] = turn + 1
    for turn in range(len(found)):
        place = cells[_cell(cells, keys, asked[0, turn], asked[1, turn])]
        found[turn] = rows[place - 1] if place else NOWHERE
    return found


@kernel_part
def _cell(cells: Ints, keys: Ints, first: int, second: int) -> int:
    cell = ((first + 1_000_003 * second) * 0x2545F4914F6CDD1D >> 32) & (len(cells) - 1)
    while cells[cell] and (keys[0, cells[cell] - 1] != first or keys[1, cells[cell] - 1] != second):
        cell = (cell + 1) & (len(cells) - 1)
    return cell
