"""The owner of all copies. Each has one life cycle:

    start ─> starting ─ confirm ─> ready ─ stop ─> stopping ─ confirm ─> gone
                └─ fail ─> failed <─ fail ─┘

A copy that is starting or has failed is stopped in the same way. With acknowledgements, agents' answers confirm.
Without, the clock does: a start after its service's `start_seconds`, which may be 0, and a stop at once.

Row numbers hold until the next `forget_the_settled`. Only the verbs here change a row, and they book it in the ledger.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

import numpy as np

from bupu_controller.engine.copies.endpoints import Endpoints
from bupu_controller.engine.copies.rows import (
    FAILED,
    GONE,
    MAIN,
    OLD,
    READY,
    STARTING,
    STOPPING,
    WANTED,
    main_copies,
    new_copies,
)
from bupu_controller.engine.copies.table import Changes, CopyTable
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.ledger import OLD_COPIES, STANDBYS, STOPS, STUCK_STOPS, Ledger
from bupu_controller.engine.model import Model
from bupu_controller.native.arrays import (
    NOWHERE,
    Floats,
    Ints,
    Records,
    is_in,
    lean_kernel,
    places_in,
    whole_rows,
    with_room,
)
from bupu_controller.native.row_index import RowIndex


class Copies(CopyTable):
    def __init__(self, model: Model, fleet: Fleet, ledger: Ledger) -> None:
        super().__init__(model, fleet, new_copies(0))
        control, self._ledger = model.control, ledger
        self.follows_requests = control.acknowledgements and (control.endpoints or control.linger_seconds > 0)
        """Whether `served_until` is kept up."""
        self.endpoints = Endpoints()
        self.changed_slots: list[Ints] = []
        """Whose copies have become ready, ended or been resized, until a reader or the next close clears this."""
        self._room = self._rows
        """The array that the rows are the beginning of."""
        self._start_seqs: Ints = np.zeros(0, np.int64)
        self.departed: dict[int, tuple[str, str]] = {}
        """By chain: the vehicle and the service of a stopping copy that has no slot any more."""

    def stopping(self) -> Ints:
        """The copies that have been told to stop, and still hold their room."""
        rows = self.where(STOPPING)
        return np.asarray(
            rows[self._ledger.is_held_until_stopped(self.column("host", rows), self.column("stuck", rows))]
        )

    def start_seqs(self, slots: Ints) -> Ints:
        """With acknowledgements: the command that put each main chain where it is."""
        return self._all_start_seqs()[slots]

    def mains(self, slots: Ints) -> Ints:
        """The main copies of these distinct vehicles, which must have one. Each gets a row if it had none."""
        rows = self.of(slots, MAIN)
        lacking = slots[rows == NOWHERE]
        ready = main_copies(self.fleet.rows.take(lacking), lacking, state=READY, since=-inf)
        ready["seq"], ready["served_until"] = self.start_seqs(lacking), inf if self.follows_requests else -inf
        rows[rows == NOWHERE] = self._add(ready)
        return rows

    def give_rows(self, slots: Ints) -> None:
        """To those main copies of these vehicles that a plan may move, or resize under an agent's answer."""
        if self.in_use:
            chains = self.fleet.rows.take(slots)
            may_resize = (
                (chains["units"] != chains["held"]) | chains["critical"]
            ) & self.model.control.acknowledgements
            self.mains(slots[(chains["host"] != NOWHERE) & ((chains["host"] != chains["target"]) | may_resize)])

    # The life cycle.

    def apply(self, changes: Changes, time: float) -> None:
        """The clock confirms a start with a finite `since`. A copy that was stopping in a start's place is gone."""
        self._rows["chance"][changes.rated] = changes.chances
        self.stop(changes.stops, time)
        for rows, role in ((changes.new_mains, MAIN), (changes.new_olds, OLD)):
            with self._booking(rows):
                self._rows["role"][rows], self._rows["kept_by"][rows] = role, 0
        self.resize(changes.resizes, changes.resized, time)
        namesakes = self.find(changes.starts["chain"], changes.starts["host"], STOPPING)
        self.confirm(namesakes[namesakes != NOWHERE], inf)
        self._add(changes.starts)

    def confirm(self, rows: Ints, time: Floats | float) -> None:
        """Starting copies are ready from this time on, and stopping ones are gone."""
        self.changed_slots.append(self._rows["slot"][rows])
        starting = self._rows["state"][rows] == STARTING
        self._rows["since"][rows] = np.where(starting, time, self._rows["since"][rows])
        with self._booking(rows):
            self._rows["state"][rows] = np.where(starting, READY, GONE)

    def confirm_the_due(self, time: float) -> None:
        """The clock's part. An old copy ends at the instant at which its successor is ready."""
        rows, due = self._rows, self.where(STARTING)
        if not len(due := due[rows["since"][due] <= time]):
            return
        self.confirm(due, rows["since"][due])
        mains = due[rows["role"][due] == MAIN]
        olds = self.of(rows["slot"][mains], OLD)
        self.stop(olds[olds != NOWHERE], rows["since"][mains[olds != NOWHERE]])

    def fail(self, rows: Ints, time: float) -> None:
        self._end(rows, FAILED, time)

    def restart(self, rows: Ints, time: float, seq: int, now: float) -> None:
        """They have died, and their agents start others in their place."""
        again = self[rows]
        again["state"], again["since"], again["restarted"] = STARTING, inf, True
        again["seq"], again["waiting_since"] = seq, now
        self._end(rows, GONE, time)
        self._add(again)

    def stop(self, rows: Ints, time: Floats | float) -> None:
        self._end(rows, STOPPING, time)
        self._rows["seq"][rows] = 0

    def mark_stuck(self, rows: Ints) -> None:
        with self._booking(rows):
            self._rows["stuck"][rows] = True

    def lose(self, rows: Ints, time: float) -> None:
        """They have stopped without being told to."""
        self._end(rows, GONE, time)

    # What else changes a copy.

    def resize(self, rows: Ints, resized: Records, time: float) -> None:
        """Until this time a ready copy has served with its former CPU. A row that is gone keeps that."""
        former = self[ready := rows[self.are(rows, READY)]]
        former["state"], former["until"] = GONE, time
        self._add(former)
        self.changed_slots.append(former["slot"])
        table = self._rows
        table["since"][ready] = np.maximum(table["since"][ready], time)
        with self._booking(rows):
            for name in ("allocation", "units", "slack"):
                table[name][rows] = resized[name]

    def note_serving(self, chosen: Ints, may_have_served: Ints, time: float, forget_until: float) -> None:
        """Requests go to the chosen copies. Those that had them before have served until this time."""
        until = self._rows["served_until"]
        until[until <= forget_until + 1e-9] = -inf
        until[until == inf] = until[may_have_served] = time
        until[chosen] = inf

    def note_loads(self, slots: Ints) -> None:
        """These vehicles have another demand now."""
        if len(rows := np.flatnonzero(is_in(self._rows["slot"], slots))):
            demands = self.fleet.rows["demand"][self._rows["slot"][rows]]
            self._rows["slack"][rows] = self.model.demands.slacks(demands, self._rows["allocation"][rows])

    def note_seqs(self, commands: Records, first_seq: int, now: float) -> None:
        """The window's commands, in their final order, say which seq the copies' answers must have."""
        rows = self._rows

        def seqs(chosen: Ints) -> Ints:
            return first_seq + places_in(commands["id"], rows["chain"][chosen])

        told, kept = self.where(STARTING, STOPPING), self.where(*WANTED, role=OLD)
        told, kept = told[(rows["seq"][told] == 0) & ~rows["restarted"][told]], kept[rows["kept_by"][kept] == 0]
        rows["seq"][told], rows["waiting_since"][told] = seqs(told), now
        kept = kept[is_in(rows["chain"][kept], commands["id"][commands["keep_source"]])]
        rows["kept_by"][kept] = seqs(kept)
        moves = np.flatnonzero((commands["standby_for"] == 0) & (commands["source"] != commands["target"]))
        # A standby that takes over has had no other datacenter, so any answer for it counts.
        self._all_start_seqs()[commands["slot"][moves]] = (first_seq + moves) * (commands["successor"][moves] == 0)

    def wait_anew(self, rows: Ints, now: float) -> None:
        """Their timeouts run from this real time."""
        self._rows["waiting_since"][rows] = now

    def answered_by(self, time: float) -> None:
        """No answer so far has come after this time."""
        _hold_to(self._rows, float(time))

    # Between windows.

    def forget_the_settled(self, time: float, departed: Ints) -> None:
        """Drop the rows that say nothing about any later time."""
        rows, fleet, stops, self.changed_slots = self._rows, self.fleet, self.where(STOPPING), []
        orphaned = is_in(rows["slot"], departed)
        left = self[stops[orphaned[stops]]]
        services = map(self.model.service_names.__getitem__, fleet.services(left["slot"]).tolist())
        names = zip(fleet.vehicles.names(left["slot"]).values(), services, strict=True)
        self.departed.update(zip(left["chain"].tolist(), names, strict=True))
        rows["slot"][orphaned] = NOWHERE
        self.departed = {c: self.departed[c] for c in rows["chain"][stops[rows["slot"][stops] == NOWHERE]].tolist()}
        is_ready, is_main = rows["state"] == READY, rows["role"] == MAIN
        with_others = rows["slot"][is_ready & ~is_main & (rows["served_until"] > -inf)]
        settled = is_ready & is_main & (rows["since"] <= time) & ~is_in(rows["slot"], with_others)
        kept = np.flatnonzero(~settled & ~((rows["state"] == GONE) & (rows["until"] <= time)))
        self._rows, self._by_slot, self._by_chain = self._room[: len(kept)], RowIndex(), RowIndex()
        whole_rows(self._rows)[:] = whole_rows(rows).take(kept[np.argsort(rows["slot"][kept], kind="stable")])

    def take_as_ready(self) -> None:
        """For all that are awaited, when acknowledgements have been turned on or off."""
        rows = self.where(STARTING, FAILED)
        self._rows["state"][rows], self._rows["since"][rows], self._rows["until"][rows] = STARTING, -inf, inf
        self.confirm_the_due(-inf)
        rows = self.where(STOPPING)  # an agent that keeps an old copy must yet be told
        self.confirm(rows[(self._rows["kept_by"][rows] == 0) | (self._rows["seq"][rows] > 0)], -inf)

    def allocations(self) -> Ints:
        return self._rows["allocation"].copy()

    def renumber_allocations(self, allocations: Ints) -> None:
        self._rows["allocation"] = allocations

    def restore(self, rows: Records, departed: dict[int, tuple[str, str]], slots: Ints, start_seqs: Ints) -> None:
        rows["served_until"][:] = rows["served_until"] if self.follows_requests else -inf
        self._add(rows)
        self.departed, self.in_use = departed, self.in_use or len(rows) > 0
        if self.in_use:
            self._all_start_seqs()[slots] = start_seqs

    @contextmanager
    def _booking(self, rows: Ints) -> Iterator[None]:
        """Around any change to the state, role or size of these distinct copies."""
        self._book(rows, -1)
        yield
        self._book(rows, 1)

    def _book(self, rows: Ints, sign: int) -> None:
        ledger, amounts = self._ledger, self.model.resources.amounts
        _book(self._rows, np.ascontiguousarray(rows, np.int64), ledger.accounts, ledger.resources, amounts, sign)

    def _add(self, copies: Records) -> Ints:
        first, end = len(self._rows), len(self._rows) + len(copies)
        self._room = with_room(self._room, end)
        whole_rows(self._room)[first:end] = whole_rows(copies)
        self._rows, rows = self._room[:end], np.arange(first, end)
        added = self._rows[first:]
        added["service"] = np.where(added["slot"] == NOWHERE, added["service"], self.fleet.services(added["slot"]))
        self._book(rows, 1)
        return rows

    def _end(self, rows: Ints, state: int, time: Floats | float) -> None:
        table = self._rows
        table["since"][rows[table["state"][rows] == STARTING]] = inf
        with self._booking(rows):
            table["state"][rows] = state
        table["until"][rows], table["restarted"][rows] = np.minimum(table["until"][rows], time), False
        self.changed_slots.append(table["slot"][rows])
        self.endpoints.forget(table["chain"][rows], table["host"][rows])

    def _all_start_seqs(self) -> Ints:
        self._start_seqs = with_room(self._start_seqs, len(self.fleet.rows))
        return self._start_seqs


@lean_kernel
def _book(copies: Records, rows: Ints, accounts: Ints, resources: Ints, amounts: Ints, sign: int) -> None:
    """A main copy that is wanted is booked as its chain's target, or not at all."""
    for row in rows:
        copy = copies[row]
        if copy["state"] == STOPPING:
            account = STUCK_STOPS if copy["stuck"] else STOPS
        elif copy["state"] != GONE and copy["role"] != MAIN:
            account = OLD_COPIES if copy["role"] == OLD else STANDBYS
        else:
            continue
        accounts[account, copy["host"]] += sign * copy["units"]
        for resource in range(amounts.shape[1]):
            resources[account, copy["host"], resource] += sign * amounts[copy["service"], resource]


@lean_kernel
def _hold_to(copies: Records, time: float) -> None:
    for copy in copies:
        copy["since"] = time if time < copy["since"] < inf else copy["since"]
        copy["until"] = time if time < copy["until"] < inf else copy["until"]
        copy["served_until"] = time if time < copy["served_until"] < inf else copy["served_until"]
