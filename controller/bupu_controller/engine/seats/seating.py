"""Who sits where. It follows the open window, and is a function of the events' order alone.

So it may lag behind the events until somebody looks, as long as it catches up before an agent's answer and a close.
"""

from functools import cached_property

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.meter import Meter
from bupu_controller.engine.copies.rows import FAILED, MAIN, STARTING
from bupu_controller.engine.copies.violations import Count, count_all_until
from bupu_controller.engine.rollouts import Rollouts
from bupu_controller.engine.seats import finding
from bupu_controller.engine.seats.finding import DETOURS, LAST_ID, MOVE, MOVES, RECENT, SEAT, Hall
from bupu_controller.engine.slots import CURRENT, INSTANCE, RETIRED, RIDER
from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records, distinct, is_in, with_room
from bupu_controller.placement.seats.reach import Reach

_NONE: Ints = np.zeros(0, np.int64)
_BLANK: Records = np.zeros(1, SEAT)
_BLANK["instance"] = _BLANK["place"] = NOWHERE


class Seating:
    def __init__(self, copies: Copies, meter: Meter, rollouts: Rollouts, clock: Clock) -> None:
        self._copies, self._fleet, self._model = copies, copies.fleet, copies.model
        self._meter, self._rollouts, self._clock = meter, rollouts, clock
        self.services = [number for number, service in enumerate(copies.model.services) if service.seats]
        """The shared ones, and any that still has instances."""
        self.instances: Ints = _NONE
        """By age."""
        self.unserved: Ints = _NONE
        """At the last close: the riders that wait, and for which no instance is starting."""
        self.cut_short: Ints = _NONE
        """The retired instances that are not to wait until they are empty."""
        self._running, self._followed, self._touched = _NONE, 0, list[Ints]()

    @cached_property
    def reach(self) -> dict[int, Reach]:
        return {service: Reach.of(self._model.tree, self._model.demands, service) for service in self.services}

    @cached_property
    def _hall(self) -> Hall:
        model, reach, shelves = self._model, self.reach.values(), len(self.services)
        shelf, size = np.full(len(model.services), NOWHERE), len(model.tree.names)
        shelf[self.services] = np.arange(shelves)
        return Hall(
            rows=self._fleet.rows,
            seats=_BLANK[:0],
            shelf=shelf,
            steps=np.array([one.steps for one in reach]),
            riders=np.zeros((shelves, len(model.tree.paths)), np.int64),
            is_last=np.array([one.is_last for one in reach]),
            first=np.zeros((shelves, size), np.int64),
            end=np.zeros((shelves, size), np.int64),
            crossings=np.zeros((shelves, 2, size), np.int64),
            open=_NONE,
            subtrees=model.subtrees,
            traffic=np.array([service.uplink + service.downlink for service in model.services], np.float64),
            bandwidth_cost=np.zeros(1),
            moves=np.zeros(0, MOVE),
            recent=Hall.no_recent(),
            counts=np.zeros(4, np.int64),
        )

    @property
    def hall(self) -> Hall:
        if self._hall.rows is not (rows := self._fleet.rows) or len(self._hall.seats) < len(rows):
            self._hall = self._hall._replace(rows=rows, seats=with_room(self._hall.seats, len(rows), _BLANK))
        return self._hall

    def prepared(self, riders: int) -> tuple[Hall, Count]:
        """For so many riders' changes, each of which may free a seat for another."""
        hall = self.hall
        self._hall = hall._replace(moves=with_room(hall.moves, int(hall.counts[MOVES]) + 2 * riders))
        return self._hall, self._meter.count(3 * riders, with_copies=False)

    # What is known.

    @property
    def moves(self) -> Records:
        """The open window's."""
        return self._hall.moves[: self._hall.counts[MOVES]] if self.services else np.zeros(0, MOVE)

    @property
    def bandwidth_cost(self) -> float:
        return float(self._hall.bandwidth_cost[0]) if self.services else 0.0

    @property
    def detours(self) -> int:
        return int(self._hall.counts[DETOURS]) if self.services else 0

    def waiting(self) -> Ints:
        return np.flatnonzero(self.hall.seats["waits"]) if self.services else _NONE

    def counted_apart(self) -> Ints:
        """The riders that wait, or whose time is counted beyond the last close."""
        if not self.services:
            return _NONE
        hall = self.hall
        is_ahead = (hall.seats["instance"][: len(hall.rows)] >= 0) & (hall.rows["counted_to"] > self._clock.start)
        return np.append(self.waiting(), np.flatnonzero(is_ahead))

    def unsettled(self) -> Ints:
        """The riders that wait, or have waited until the window's end."""
        rows, touched = self._fleet.rows, np.concatenate([_NONE, *self._touched])
        return np.append(self.waiting(), touched[rows["in_violation"][touched] | ~rows["was_served"][touched]])

    def riders_of(self, instances: Ints) -> Ints:
        seats = self.hall.seats
        if not len(instances := instances[seats["taken"][instances] > 0]):
            return _NONE
        marks = np.zeros(len(seats) + 1, np.bool_)
        marks[instances] = True
        return np.flatnonzero(marks[seats["instance"]])

    def are_running(self, instances: Ints) -> Bools:
        return is_in(instances, self._running)

    def must_stay(self, retired: Ints) -> Bools:
        """Marks the instances among these that still have riders."""
        if not self.services:
            return np.zeros(len(retired), np.bool_)
        return np.asarray((self.hall.seats["taken"][retired] > 0) & ~is_in(retired, self.cut_short))

    # What changes it.

    def catch_up(self, events: Records, until: float = -np.inf) -> None:
        """With the open window's events. With timed starts, also with the instances that are ready `until` then."""
        if not self.services:
            return
        due = self._ready_times() if until > -np.inf else np.zeros(0)
        for time in [*np.unique(due[due <= until]).tolist(), np.inf]:
            if self._followed < len(events):
                (hall, count), fleet = self.prepared(len(events) - self._followed), self._fleet
                hall.counts[LAST_ID], moves = fleet.last_id, int(hall.counts[MOVES])
                self._followed = finding.follow_events(hall, count, events, self._followed, time)
                fleet.last_id = int(hall.counts[LAST_ID])
                self._note(self.moves["slot"][moves:])
            if time < np.inf:
                self.follow_instances(time)

    def _ready_times(self) -> Floats:
        mains = self._copies.of(self.instances, MAIN)
        return np.asarray(self._copies.column("since", mains[self._copies.are(mains, STARTING)]))

    def follow_instances(self, time: float, *, at_close: bool = False) -> bool:
        """Riders leave those that no longer run, and take the seats of new ones. Returns whether any has."""
        if not self.services:
            return False
        running, before, touched = self._running_at(time), self._running, len(self._touched)
        if not at_close and np.array_equal(running, before):
            return False
        self._open(running)
        lost = self.riders_of(before[~is_in(before, running)])
        finding.unseat_all(*self.prepared(len(lost)), lost, time, reasons.RETRY if at_close else reasons.FAILED)
        self._note(lost)
        self._seat(self.waiting(), time)
        if at_close:
            self._trade_far_seats(time)
        self._seat(self.riders_of(running[self._fleet.latest["phase"][running] == RETIRED]), time)
        return len(self._touched) > touched

    def _running_at(self, time: float) -> Ints:
        copies, rows, slots = self._copies, self._fleet.rows, self.instances
        mains = copies.of(slots, MAIN)
        runs, starting = (rows["host"][slots] != NOWHERE) & ~copies.are(mains, FAILED), copies.are(mains, STARTING)
        runs[starting] = copies.column("since", mains[starting]) <= time
        return np.asarray(slots[runs & ~rows["gone"][slots]])

    def _open(self, running: Ints) -> None:
        hall, rows, self._running = self.hall, self._fleet.rows, running
        hall.seats["place"][hall.open], hall.first[:], hall.end[:] = NOWHERE, 0, 0
        slots = running[self._fleet.latest["phase"][running] == CURRENT]
        groups = hall.shelf[rows["demand"][slots]] * hall.first.shape[1] + rows["host"][slots]
        slots, groups = slots[order := np.argsort(groups, kind="stable")], groups[order]
        hall.first.ravel()[groups], hall.end.ravel()[groups] = (
            groups.searchsorted(groups, s) for s in ("left", "right")
        )
        hall.seats["place"][slots], self._hall = np.arange(len(slots)), hall._replace(open=slots)

    def _seat(self, slots: Ints, time: float) -> None:
        if len(slots) and len(self._hall.open):
            moves = len(self.moves)
            finding.seat_all(*self.prepared(len(slots)), slots, time)
            self._note(self.moves["slot"][moves:])

    def _trade_far_seats(self, time: float) -> None:
        """Two riders might else each keep the seat that the other needs."""
        waiting, rows = self.waiting(), self._fleet.rows
        if len(far := waiting[rows["critical"][waiting]]):
            count_all_until(self.prepared(len(far))[1], time, far, rows)
            before, instances = rows.take(far), self.hall.seats["instance"][far]
            finding.unseat_all(*self.prepared(len(far)), far, time, reasons.HANDOVER)
            self._seat(waiting, time)
            finding.seat_again(self.hall, self._model.routes, far, before, instances)
            self._note(far)

    def move_down(self, service: int, spare: Ints, time: float) -> None:
        """Until each datacenter has its `spare` seats free, beside those that its zone's riders are waiting for."""
        hall, rows = self.hall, self._fleet.rows
        own = hall.open[rows["demand"][hall.open] == service]
        free, hosts = hall.seats["seats"][own] - hall.seats["taken"][own], rows["host"][own]
        lacking = spare - np.bincount(hosts, free, len(spare)).astype(np.int64)
        above, is_helped = hosts[free > 0], np.zeros(len(spare), np.bool_)
        while len(above := (above := self._model.tree.parent[above])[above != NOWHERE]):
            is_helped[above] = True
        if len(riders := self.riders_of(own[(lacking[hosts] > 0) & is_helped[hosts]])):
            riders, moves = riders[~hall.seats["waits"][riders]], len(self.moves)
            finding.move_down(*self.prepared(len(riders)), riders, lacking, time)
            self._note(self.moves["slot"][moves:])

    def _note(self, slots: Ints) -> None:
        if len(slots):
            self._touched.append(slots := slots.astype(np.int64))
            self._copies.changed_slots.append(slots)

    def add(self, instances: Ints) -> None:
        latest = self._fleet.latest
        versions, places = self._rollouts.versions(latest["service"][instances], latest["version"][instances])
        self.hall.seats["seats"][instances] = np.array([version.seats or 0 for version in versions])[places]
        self.instances = np.append(self.instances, instances)

    def adopt_sizes(self) -> None:
        """A new scenario may have given instances other CPU, and so another reach."""
        if self.services:
            hall, rows, routes = self.hall, self._fleet.rows, self._model.routes
            finding.book_all(hall, routes, riders := self.riders_of(self.instances), -1)
            for name in ("allocation", "slack"):
                rows[name][riders] = rows[name][hall.seats["instance"][riders]]
            finding.book_all(hall, routes, riders, 1)
            self._note(riders)

    def restart(self) -> None:
        """The clock has been set anew, so what has been counted since the last close belongs to no window."""
        self._meter.restart()

    def end_window(self, departed: Ints) -> Ints:
        """Returns the riders whose seats have changed in it."""
        if not self.services:
            return _NONE
        hall, touched, self._touched, self._followed = self.hall, distinct(_NONE, *self._touched), [], 0
        hall.seats[departed], hall.counts[[MOVES, RECENT]], hall.crossings[:] = _BLANK, 0, 0
        self.instances = self.instances[~is_in(self.instances, departed)]
        if not hall.riders.any() and not hall.counts[DETOURS]:
            hall.bandwidth_cost[0] = 0  # whatever rounding has left
        return touched

    def restore(self) -> None:
        """From the fleet's rows."""
        fleet, rows, latest, slots = self._fleet, self._fleet.rows, self._fleet.latest, self._fleet.present()
        instances, riders = (slots[latest["kind"][slots] == kind] for kind in (INSTANCE, RIDER))
        self.services = distinct(
            np.array(self.services, np.int64), fleet.services(np.append(instances, riders))
        ).tolist()
        if not self.services:
            return
        self.add(instances[np.argsort(rows["id"][instances])])
        hall, load = self.hall, latest["load"][riders]
        rows["demand"][instances], rows["demand"][riders] = fleet.services(instances), fleet.services(riders)
        hall.seats["instance"][riders] = fleet.slots_of(rows["chain"][riders])
        hall.seats["traffic"][riders] = hall.traffic[fleet.services(riders)] * np.where(np.isnan(load), 1, load)
        finding.book_all(hall, self._model.routes, riders, 1)
        seated = hall.seats["instance"][riders]
        self._open(self._running_at(self._clock.start))
        self._running = self.instances[is_in(self.instances, np.append(self._running, seated))]
