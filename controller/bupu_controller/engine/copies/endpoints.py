"""Where copies take requests, as their agents have said. An entry lasts until its copy fails or is told to stop."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bupu_controller.native.arrays import NOWHERE, Ints, Records, kernel, with_room
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.native.row_index import Buckets, RowIndex, last_row

Texts = NDArray[Any]
"""An array of endpoints, with None where there is none."""
Entries = tuple[Ints, Ints, Texts]
"""Chains, their datacenters, and their endpoints there."""
_PLACE = np.dtype(
    [
        ("chain", "i8"),
        ("host", "i4"),
        ("has_one", "?"),
        ("is_stored", "?"),  # the stored state has some endpoint for it
        ("is_changed", "?"),  # since it was stored
    ],
    align=True,
)


class Endpoints:
    def __init__(self) -> None:
        self._places: Records = np.zeros(1, _PLACE)
        self._texts: Texts = np.full(1, None)
        """Both have room to spare, so that the last row is empty and NOWHERE can stand for it."""
        self._count, self._by_chain = 0, RowIndex()
        self.news: set[int] = set()
        """The slots of the vehicles that have a new one, until a reader clears this."""

    def of(self, chains: Ints, hosts: Ints) -> Texts:
        return self._texts.take(self._find(chains, hosts))

    def note(self, slots: Ints, chains: Ints, hosts: Ints, texts: Texts) -> None:
        """The places must be distinct."""
        rows = self._rows_for(chains, hosts)
        differ = self._texts.take(rows) != texts
        rows, places = rows[differ], self._places
        self._texts[rows], places["has_one"][rows], places["is_changed"][rows] = texts[differ], True, True
        self.news.update(slots[differ].tolist())

    def forget(self, chains: Ints, hosts: Ints) -> None:
        if self._count:
            rows, places = self._find(chains, hosts), self._places
            rows = rows[places["has_one"][rows]]
            self._texts[rows], places["has_one"][rows], places["is_changed"][rows] = None, False, True

    def changes(self, share: int, shares: int) -> Entries:
        """Since the last call, with None for those that have ended, and one of so many shares of the rest.

        Their number must be a power of two.
        """
        places = self._places[: self._count]
        is_due = places["is_changed"] | (places["chain"] & shares - 1 == share)
        rows = np.flatnonzero(is_due & (places["has_one"] | places["is_stored"]))
        places["is_stored"][rows], places["is_changed"][rows] = places["has_one"][rows], False
        return self._entries(rows)

    def all(self) -> Entries:
        """They may get stored, so `changes` will tell of their ends."""
        rows = np.flatnonzero(self._places["has_one"])
        self._places["is_stored"][rows] = True
        return self._entries(rows)

    def restore(self, entries: Entries) -> None:
        rows = self._rows_for(*entries[:2])
        self._texts[rows], self._places["has_one"][rows], self._places["is_stored"][rows] = entries[2], True, True

    def _entries(self, rows: Ints) -> Entries:
        return self._places["chain"][rows], self._places["host"][rows], self._texts.take(rows)

    def _find(self, chains: Ints, hosts: Ints) -> Ints:
        buckets = self._by_chain.over(self._places["chain"][: self._count])
        return _find(self._places, buckets, chains.astype(np.int64), hosts.astype(np.int64))

    def _rows_for(self, chains: Ints, hosts: Ints) -> Ints:
        if self._count + len(chains) >= len(self._places):
            self._make_room(len(chains))
        rows = self._find(chains, hosts)
        new = np.flatnonzero(rows == NOWHERE)
        rows[new], self._count = self._count + np.arange(len(new)), self._count + len(new)
        self._places["chain"][rows[new]], self._places["host"][rows[new]] = chains[new], hosts[new]
        return rows

    def _make_room(self, more: int) -> None:
        """And drop the rows that say nothing any more."""
        kept = np.flatnonzero(self._places["has_one"] | self._places["is_stored"])
        self._count, self._by_chain, size = len(kept), RowIndex(), (len(kept) + more) * 3 // 2 + 1
        self._places = with_room(self._places.take(kept), size)
        self._texts = np.append(self._texts.take(kept), np.full(len(self._places) - len(kept), None))


@kernel
def _find(places: Records, buckets: Buckets, chains: Ints, hosts: Ints) -> Ints:
    found = np.empty(len(chains), np.int64)
    for turn, chain in enumerate(chains):
        prefetch(places, last_row(buckets, chains[min(turn + LEAD, len(chains) - 1)]))
        row = last_row(buckets, chain)
        while row != NOWHERE and (places[row]["chain"] != chain or places[row]["host"] != hosts[turn]):
            row = buckets.before[row]
        found[turn] = row
    return found
