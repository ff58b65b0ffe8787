"""Find a growing table's rows by a number, as a dict of lists would, with no Python object for each.

Without it, each record of acknowledgements costs several passes through all copies, of which a large fleet's start has
one for each vehicle.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints, kernel_part, lean_kernel, with_room


class Buckets(NamedTuple):
    """Rows whose keys have the same low bits are linked, from the last to the first. NOWHERE ends a list."""

    last: Ints
    before: Ints


class RowIndex:
    """A row's key must not change. Rows whose key is NOWHERE are left out."""

    def __init__(self) -> None:
        self._buckets, self._rows = Buckets(np.zeros(0, np.int32), np.zeros(0, np.int32)), 0

    def over(self, keys: Ints, most_asked: int = 0) -> Buckets:
        """Brought up to date with the table's column. Keys up to `most_asked` get a bucket each."""
        last, before = self._buckets
        if len(keys) == self._rows and len(last):
            return self._buckets
        if len(last) <= len(keys):
            last, self._rows = np.full(2 << max(len(keys), most_asked // 2).bit_length(), NOWHERE, np.int32), 0
        self._buckets = Buckets(last, with_room(before, len(keys)))
        _link(self._buckets, keys[self._rows :].astype(np.int64), self._rows)
        self._rows = len(keys)
        return self._buckets


@kernel_part
def last_row(buckets: Buckets, key: int) -> int:
    """Of those that may have this key. `before` leads to the others."""
    return int(buckets.last[key & len(buckets.last) - 1])


@lean_kernel
def _link(buckets: Buckets, keys: Ints, first: int) -> None:
    for turn, key in enumerate(keys):
        if key != NOWHERE:
            buckets.before[first + turn] = last_row(buckets, key)
            buckets.last[key & len(buckets.last) - 1] = first + turn
