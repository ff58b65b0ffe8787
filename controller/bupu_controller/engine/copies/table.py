"""Each vehicle's further copies. The table stays empty while starts take no time and there are no standbys."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints, Records, whole_rows, with_room
from bupu_controller.placement.policy import MOST_STANDBYS

OLD = 0
"""The place of the main chain's last ready copy, which serves until the new one is ready. Standbys follow."""
COPY = np.dtype(
    [
        ("chain", "<i8"),
        ("ready_at", "<f8"),  # for the old copy: when the new one is. Infinite while an answer is awaited
        ("slack", "<i8"),
        ("chance", "<f4"),  # that the standby is needed soon, as the policy saw it
        ("host", "<i4"),  # NOWHERE if there is no such copy
        ("allocation", "<i4"),
        ("units", "<i4"),
        ("for_poa", "<i4"),  # from where the standby was sized to serve
        ("failed", "?"),  # this and the rest describe the same start as ready_at, with acknowledgements
        ("seq", "<i8"),
        ("started_at", "<f8"),  # on the feed's clock; NaN if the agent started it by itself
        ("waiting_since", "<f8"),  # in real time, for the timeout
    ]
)
COPIES_ROW = np.dtype(
    [
        ("counted_from", "<f8"),  # when its first copy was to be ready, or it was first left unserved
        ("counted_to", "<f8"),  # within a window
        ("in_violation", "?"),
        ("kept_on", "<i4"),  # where agents have been told to keep the old copy
        ("kept_by", "<i8"),  # the seq of that command
    ]
)
_NO_COPY: Records = np.zeros(1, COPY)
_NO_COPY["host"], _NO_COPY["allocation"], _NO_COPY["ready_at"] = NOWHERE, NOWHERE, -np.inf
_SETTLED: Records = np.array([(-np.inf, -np.inf, False, NOWHERE, 0)], COPIES_ROW)


class Copies:
    def __init__(self, *, in_use: bool) -> None:
        self.in_use = in_use
        self.table: Records = np.zeros((0, 1 + MOST_STANDBYS), COPY)
        self.rows: Records = np.zeros(0, COPIES_ROW)
        self.start_seq: Ints = np.zeros(0, np.int64)
        """With acknowledgements: the command that put each main chain where it is."""
        self.watched: Ints = np.zeros(0, np.int64)
        """The slots for which time matters: those with a copy that is starting, a standby or a violation."""

    def make_room(self, slots: int) -> None:
        if self.in_use:
            self.table, self.rows = with_room(self.table, slots, _NO_COPY), with_room(self.rows, slots, _SETTLED)
            self.start_seq = with_room(self.start_seq, slots)

    def clear(self, slots: Ints) -> None:
        self.table[slots], self.rows[slots] = _NO_COPY, _SETTLED

    def watch(self, slots: Ints, time: float) -> None:
        """Go on with those that are not settled at this time. The slots are in order, and include all watched."""
        old, rows = self.table[:, OLD], self.rows
        whole_rows(self.table)[slots[old["ready_at"][slots] <= time], OLD] = whole_rows(_NO_COPY)
        rows["counted_from"][slots[rows["counted_from"][slots] <= time]] = rows["counted_to"][slots] = -np.inf
        is_starting = np.maximum(old["ready_at"][slots], rows["counted_from"][slots]) > time
        has_copies = (self.table["host"][slots] != NOWHERE).any(axis=1)
        self.watched = slots[is_starting | has_copies | rows["in_violation"][slots]]

    def take_as_ready(self, *, unanswered_too: bool = False) -> None:
        """Their times mean nothing, as when the clock has been set."""
        for times in (self.table["ready_at"], self.rows["counted_from"]):
            waits = (times[self.watched] == np.inf) & (not unanswered_too)
            times[self.watched] = np.where(waits, np.inf, -np.inf)

    def in_flight(self) -> tuple[Ints, Ints]:
        """The slots and places of the starts that await an answer."""
        waits = (self.table["ready_at"][self.watched] == np.inf) & ~self.table["failed"][self.watched]
        waits[:, OLD + 1 :] &= self.table["host"][self.watched, OLD + 1 :] != NOWHERE
        rows, places = np.nonzero(waits)
        return self.watched[rows], places

    def hosts(self, slots: Ints, places: Ints, chains: Records) -> Ints:
        """Of the starts in these places. `chains` are the fleet's rows."""
        return np.where(places == OLD, chains["host"][slots], self.table["host"][slots, places])

    def standbys(self) -> tuple[Ints, Records]:
        """All of them, with their vehicles' slots."""
        return self._running(slice(OLD + 1, 1 + MOST_STANDBYS))

    def old_copies(self) -> Records:
        return self._running(slice(OLD, OLD + 1))[1]

    def _running(self, places: slice) -> tuple[Ints, Records]:
        if not len(self.watched):
            return self.watched, _NO_COPY[:0]
        rows, found = np.nonzero(self.table["host"][self.watched, places] != NOWHERE)
        slots = self.watched[rows]
        return slots, self.table.reshape(-1).take(slots * self.table.shape[1] + found + places.start)
