"""Each vehicle's answer, kept up with the engine between two windows' closes."""

import numpy as np
from msgspec.structs import replace

from bupu_controller.engine.agents.answers import chain_number
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.datacenter import unheard
from bupu_controller.engine.slots import CURRENT, REPLACED, TRIAL, rings_of
from bupu_controller.native.arrays import NOWHERE, Ints, Records, distinct, whole_rows, with_room
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.service.endpoints.delay import Delay, book_delay
from bupu_schemas.endpoints import EndpointRecord

Changes = dict[str, EndpointRecord | None]
"""By vehicle. None says that it has left."""
_SHOWN = np.dtype([("trip", "i8"), ("chain", "i8"), ("host", "i4"), ("meets_target", "?"), ("phase", "i1")])
"""What a slot's answer was made from. `trip` is 0 for a free slot, and `_ARRIVING` until its first window closes."""
_ARRIVING = -1


class VehicleAnswers:
    def __init__(self, engine: Engine, published: dict[str, EndpointRecord]) -> None:
        """`published` is what the topic holds. Only what differs from that counts as a change."""
        self._engine, self.records = engine, published
        self._version = max((record.version for record in published.values()), default=0)
        self._shown: Records = np.zeros(0, _SHOWN)
        self._vehicles: dict[int, str] = {}
        self._windows: int | None = None
        self._events = 0
        self._unheard: set[str] = set()
        self._switches: list[tuple[int, int, int]] = []

    def changes(self, now: float, delay: Delay | None = None) -> Changes:
        """Since the last call. Versions follow `now`, the Unix time, so that they rise even if the topic is lost."""
        state, is_first = self._engine.state, self._windows is None
        state.seating.catch_up(self._engine.window.events)
        slots, trips = self._changed_slots()
        if not len(slots) and not is_first:  # as after most records
            return {}
        is_present = self._shown["trip"][slots] != 0
        names = dict(
            zip(slots[is_present].tolist(), state.fleet.vehicles.names(slots[is_present]).values(), strict=True)
        )
        left, new = self.records.keys() - names.values() if is_first else set(), set[int]()
        for slot, trip, before in zip(slots.tolist(), self._shown["trip"][slots].tolist(), trips.tolist(), strict=True):
            name = self._vehicles.pop(slot, None)
            if name != names.get(slot) or before not in (trip, _ARRIVING):
                left.add(name or "")
                new.add(slot)
        self._vehicles |= names
        several = {} if state.fleet.is_plain else self._with_several(names, left, new)
        changes: Changes = {name: None for name in left if self.records.pop(name, None)}
        self._version, self._switches = max(self._version + 1, round(now * 1e6)), []
        services = state.fleet.services(slots[is_present]).tolist()
        for (slot, name), service, shown in zip(
            names.items(), services, self._shown[slots[is_present]].tolist(), strict=True
        ):
            if name not in several and (record := self._record(slot, name, service, shown, self.records.get(name))):
                changes[name] = self.records[name] = record
        for name, ring in several.items():
            if record := self._joint_record(name, ring):
                changes[name] = self.records[name] = record
        if delay:
            before = np.array(self._switches, [("slot", "i8"), ("chain", "i8"), ("host", "i4")])
            book_delay(state, before["slot"].copy(), before, self._shown[before["slot"]], delay)
        return changes

    def _with_several(self, names: dict[int, str], left: set[str], new: set[int]) -> dict[str, list[int]]:
        """The slots of those among these vehicles that have, or have just had, several. One that has only lost some of
        its slots is taken out of `left`.
        """
        fleet, slots = self._engine.state.fleet, np.fromiter(names, np.int64)
        had_several = (
            name for name in names.values() if (last := self.records.get(name)) and (last.others or last.replaced)
        )
        found = [*{*map(names.__getitem__, slots[fleet.latest["next"][slots] != slots].tolist()), *left, *had_several}]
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
                (new := self._record(slot, vehicle, service, shown[slot], before)) or before,
                is_changed or bool(new),
            )
            assert part is not None
            if new and new.endpoint and not new.replaced and not (before and (before.endpoint or before.previous)):
                new.previous = former
            parts.append(part)
        parts.sort(key=lambda part: (len(names) == 1 and part.endpoint is None, part.replaced))
        return replace(parts[0], version=self._version, others=tuple(parts[1:])) if is_changed else None

    def _copy_of(self, record: EndpointRecord | None) -> tuple[int, int]:
        if record is None or not (chain := chain_number(record.chain or "")):
            return 0, NOWHERE
        return chain, self._engine.state.tree.index.get(record.datacenter or "", NOWHERE)

    def _changed_slots(self) -> tuple[Ints, Ints]:
        """And the trips that their answers were about."""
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
        self._windows, self._events, self._shown = (
            engine.closed_windows,
            len(engine.window.events),
            with_room(self._shown, len(rows)),
        )
        news.clear()
        state.copies.changed_slots.clear()
        if not len(slots):
            return slots, slots

        now, present = np.zeros(len(slots), _SHOWN), np.flatnonzero(latest["present"][slots])
        choices = state.copies.chosen(slots[present], latest["poa"][slots[present]])
        trips = rows["id"][slots[present]]
        now["trip"][present] = np.where(trips > 0, trips, _ARRIVING)
        now["phase"][present] = latest["phase"][slots[present]]
        for name in ("chain", "host", "meets_target"):
            now[name][present] = choices[name]
        before = self._shown.take(slots)
        differs = whole_rows(now) != whole_rows(before)
        if was_unheard - self._unheard:
            differs |= now["host"] == NOWHERE
        if len(renamed):
            differs |= np.isin(slots, renamed)
        differs |= (before["trip"] == _ARRIVING) & has_closed  # the slot may be another newcomer's by now
        self._shown[slots[differs]] = now[differs]
        return slots[differs], before["trip"][differs]

    def _record(
        self, slot: int, vehicle: str, service: int, shown: tuple[int, ...], last: EndpointRecord | None
    ) -> EndpointRecord | None:
        """For one service. None if its answer stays as it is."""
        state, (_, chain, host, meets_target, phase) = self._engine.state, shown
        about = state.model.service_names[service], phase == REPLACED
        endpoint = state.copies.endpoints.of(chain, host)
        datacenter, name = (None, None) if host == NOWHERE else (state.tree.names[host], str(chain))
        if host == NOWHERE and last and last.datacenter in self._unheard:  # a copy in doubt is better than none
            endpoint, datacenter, name = last.endpoint, last.datacenter, last.chain
        previous = None
        if last and (endpoint, datacenter, name) == (last.endpoint, last.datacenter, last.chain):
            if (meets_target, *about) == (last.meets_target, last.service, last.replaced):
                return None
            previous = last.previous
        elif last and (last.endpoint or last.previous) != endpoint:
            previous = last.endpoint or last.previous
        if meets_target and endpoint and endpoint != (last and last.endpoint):
            self._switches.append((slot, *self._copy_of(last)))
        fields = endpoint, datacenter, name, bool(meets_target), previous, self._version
        return EndpointRecord(state.region.name, vehicle, *fields, *about)
