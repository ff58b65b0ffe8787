"""Each vehicle's answer, kept up with the engine between two windows' closes."""

from collections.abc import Collection, Iterator

import numpy as np
from msgspec.structs import replace

from bupu_controller.engine.agents.answers import chain_numbers
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.datacenter import unheard
from bupu_controller.engine.slots import CURRENT, REPLACED, TRIAL, rings_of
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct, is_in, lean_kernel, with_room
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.service.endpoints.delay import Delay, book_delay
from bupu_schemas.endpoints import EndpointRecord

Changes = dict[str, EndpointRecord | None]
"""By vehicle. None says that it has left."""
_SHOWN = np.dtype(
    [("trip", "i8"), ("chain", "i8"), ("host", "i4"), ("service", "i4"), ("meets_target", "?"), ("phase", "i1")],
    align=True,
)
"""What a slot's answer was made from. `trip` is 0 for a free slot, and `_ARRIVING` until its first window closes."""
_ARRIVING = -1


class VehicleAnswers:
    def __init__(self, engine: Engine, published: dict[str, EndpointRecord]) -> None:
        """`published` is what the topic holds. Only what differs from that counts as a change."""
        self._engine, self.records = engine, published
        self._version = max((record.version for record in published.values()), default=0)
        self._shown: Records = np.zeros(0, _SHOWN)
        self._vehicles, self._endpoints = np.zeros(0, object), np.zeros(0, object)
        """By slot, as of `_shown`."""
        self._windows: int | None = None
        self._events = 0
        self._unheard: set[str] = set()
        self._switches: dict[int, EndpointRecord | None] = {}
        """The slots that get another endpoint, which meets their target, and their answers before."""

    def changes(self, now: float, delay: Delay | None = None) -> Changes:
        """Since the last call. Versions follow `now`, the Unix time, so that they rise even if the topic is lost."""
        state, is_first = self._engine.state, self._windows is None
        state.seating.catch_up(self._engine.window.events)
        slots, trips, differ = self._changed_slots()
        if not len(slots) and not is_first:  # as after most records
            return {}
        left, is_new = self._follow_vehicles(slots, trips)
        new, slots = slots[is_new], slots[differ | is_new]
        self._endpoints[slots] = state.copies.endpoints.of(self._shown["chain"][slots], self._shown["host"][slots])
        slots = slots[self._shown["trip"][slots] != 0]
        shown, names = self._shown.take(slots), self._vehicles[slots].tolist()
        if is_first:
            left = self.records.keys() - names
        several = {} if state.fleet.is_plain else self._with_several(slots, names, left, set(new.tolist()))
        changes: Changes = {name: None for name in left if self.records.pop(name, None)}
        self._version, self._switches = max(self._version + 1, round(now * 1e6)), {}
        records = self.records
        lasts = list(map(records.get, names))  # all at once, so that they wait for memory together
        for slot, name, one, last in zip(slots.tolist(), names, _tuples(shown), lasts, strict=True):
            if name not in several and (record := self._record(slot, name, one, last)) is not None:
                changes[name] = records[name] = record
        for name, ring in several.items():
            if record := self._joint_record(name, ring):
                changes[name] = self.records[name] = record
        if delay:
            slots = np.fromiter(self._switches, np.int64)
            book_delay(state, slots, self._copies_of(self._switches.values()), self._shown.take(slots), delay)
        return changes

    def _follow_vehicles(self, slots: Ints, trips_before: Ints) -> tuple[set[str], Bools]:
        """Returns the vehicles that have left any of these slots, and marks the slots that have another trip."""
        trips = self._shown["trip"][slots]
        is_new = (trips != trips_before) | (trips == _ARRIVING)
        slots, trips, trips_before = slots[is_new], trips[is_new], trips_before[is_new]
        before, names = self._vehicles[slots], np.zeros(len(slots), object)
        names[trips != 0] = self._engine.state.fleet.vehicles.names(slots[trips != 0]).values()
        is_new[is_new.copy()] = differ = (names != before) | (trips_before != _ARRIVING)
        self._vehicles[slots[differ]] = names[differ]
        return set(before[differ & (trips_before != 0)]), is_new

    def _with_several(self, slots: Ints, names: list[str], left: set[str], new: set[int]) -> dict[str, list[int]]:
        """The slots of those among these vehicles that have, or have just had, several. One that has only lost some of
        its slots is taken out of `left`.
        """
        fleet = self._engine.state.fleet
        had_several = (name for name in names if (last := self.records.get(name)) and (last.others or last.replaced))
        found = [*{*self._vehicles[slots[fleet.latest["next"][slots] != slots]], *left, *had_several}]
        firsts = fleet.vehicles.numbers(TextColumn.of(found)).astype(np.int64)
        rings = {found[place]: [first] for place, first in enumerate(firsts.tolist()) if first != NOWHERE}
        listed = list(rings)
        for place, other in zip(
            *(part.tolist() for part in rings_of(fleet.latest, firsts[firsts != NOWHERE])), strict=True
        ):
            rings[listed[place]].append(other)
        left -= {name for name, ring in rings.items() if not new.issuperset(ring)}
        return rings

    def _joint_record(self, vehicle: str, ring: list[int]) -> EndpointRecord | None:
        """A service that is replaced answers for the vehicle until its one new service can."""
        state, last = self._engine.state, self.records.get(vehicle)
        lasts = {one.service: replace(one, others=()) for one in ((last, *last.others) if last else ())}
        shown = dict(zip(ring, self._shown[ring].tolist(), strict=True))
        ring = sorted(
            (slot for slot in ring if shown[slot][-1] != TRIAL),
            key=lambda slot: (shown[slot][2] == NOWHERE, shown[slot][-1]),
        )
        services = dict(zip(state.fleet.services(np.array(ring[::-1], np.int64)).tolist(), ring[::-1], strict=True))
        names = {state.model.service_names[service] for service, slot in services.items() if shown[slot][-1] == CURRENT}
        former = next((one.endpoint for one in lasts.values() if one.service not in names and one.endpoint), None)
        parts, is_changed = [], last is None or len(lasts) != len(services)
        for service, slot in sorted(services.items()):
            before = lasts.get(state.model.service_names[service])
            part, is_changed = (
                (new := self._record(slot, vehicle, shown[slot], before)) or before,
                is_changed or bool(new),
            )
            assert part is not None
            if new and new.endpoint and not new.replaced and not (before and (before.endpoint or before.previous)):
                new.previous = former
            parts.append(part)
        parts.sort(key=lambda part: (len(names) == 1 and part.endpoint is None, part.replaced))
        return replace(parts[0], version=self._version, others=tuple(parts[1:])) if is_changed else None

    def _copies_of(self, records: Collection[EndpointRecord | None]) -> Records:
        copies, index = np.zeros(len(records), _SHOWN), self._engine.state.model.datacenter_index
        copies["chain"] = chain_numbers([(record and record.chain) or "0" for record in records])
        copies["host"] = index.numbers(TextColumn.of([record and record.datacenter for record in records]))
        return copies

    def _changed_slots(self) -> tuple[Ints, Ints, Bools]:
        """And the trips that their answers were about, and whether anything but the trip has changed."""
        engine, state = self._engine, self._engine.state
        rows, latest, news = state.fleet.rows, state.fleet.latest, state.copies.endpoints.news
        renamed, has_closed = np.fromiter(news, np.int64), self._windows != engine.closed_windows
        if len(renamed) and state.seating.services:
            renamed = np.append(renamed, state.seating.riders_of(renamed))
        was_unheard, self._unheard = self._unheard, unheard(state)
        if has_closed or was_unheard - self._unheard:
            slots = np.arange(len(rows))
        else:
            slots = distinct(engine.window.events["slot"][self._events :], *state.copies.changed_slots, renamed)
            slots = slots[slots != NOWHERE]
        self._windows, self._events = engine.closed_windows, len(engine.window.events)
        self._shown, self._vehicles, self._endpoints = (
            with_room(table, len(rows)) for table in (self._shown, self._vehicles, self._endpoints)
        )
        news.clear()
        state.copies.changed_slots.clear()
        if not len(slots):
            return slots, slots, slots > 0

        present, trips = slots[latest["present"][slots]], self._shown["trip"][slots]
        differ = np.zeros(len(slots), np.bool_)
        _show(self._shown, slots, state.copies.chosen(present, latest["poa"][present]), rows, latest, differ)
        if was_unheard - self._unheard:
            differ |= self._shown["host"][slots] == NOWHERE
        if len(renamed):
            differ |= is_in(slots, renamed)
        # After a close, a newcomer's slot may be another newcomer's.
        changed = np.flatnonzero(differ | (self._shown["trip"][slots] != trips) | ((trips == _ARRIVING) & has_closed))
        return slots[changed], trips[changed], differ[changed]

    def _record(
        self, slot: int, vehicle: str, shown: tuple[int, ...], last: EndpointRecord | None
    ) -> EndpointRecord | None:
        """For one service. None if its answer stays as it is."""
        state, (_, chain, host, service, meets_target, phase) = self._engine.state, shown
        model, endpoint, previous = state.model, self._endpoints[slot], None
        service_name, is_replaced = model.service_names[service], phase == REPLACED
        datacenter, name = (None, None) if host == NOWHERE else (model.tree.names[host], str(chain))
        if last is not None:
            if host == NOWHERE and last.datacenter in self._unheard:  # a copy in doubt is better than none
                endpoint, datacenter, name = last.endpoint, last.datacenter, last.chain
            if endpoint == last.endpoint and datacenter == last.datacenter and name == last.chain:
                if meets_target == last.meets_target and service_name == last.service and is_replaced == last.replaced:
                    return None
                previous = last.previous
            elif (last.endpoint or last.previous) != endpoint:
                previous = last.endpoint or last.previous
        if meets_target and endpoint and (last is None or endpoint != last.endpoint):
            self._switches[slot] = last
        region, meets, version = model.region.name, bool(meets_target), self._version
        return EndpointRecord(
            region, vehicle, endpoint, datacenter, name, meets, previous, version, service_name, is_replaced
        )


def _tuples(table: Records) -> Iterator[tuple[int, ...]]:
    """Several times as fast as its `tolist`."""
    return zip(*(table[name].tolist() for name in table.dtype.names or ()), strict=True)


@lean_kernel
def _show(shown: Records, slots: Ints, choices: Records, rows: Records, latest: Records, differ: Bools) -> None:
    """Bring these slots up to date. There is a choice for each that is present."""
    present = 0
    for turn, slot in enumerate(slots):
        one, own = shown[slot], latest[slot]
        one["trip"] = (rows[slot]["id"] or _ARRIVING) if own["present"] else 0
        if own["present"]:
            choice, present = choices[present], present + 1
            same_copy = one["chain"] == choice["chain"] and one["host"] == choice["host"]
            same_service = one["service"] == own["service"] and one["phase"] == own["phase"]
            differ[turn] = not (same_copy and same_service and one["meets_target"] == choice["meets_target"])
            one["chain"], one["host"], one["meets_target"] = choice["chain"], choice["host"], choice["meets_target"]
            one["service"], one["phase"] = own["service"], own["phase"]
