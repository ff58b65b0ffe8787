"""Each vehicle's answer, kept up with the engine between two windows' closes."""

import numpy as np

from bupu_controller.engine.agents.answers import chain_number
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.datacenter import unheard
from bupu_controller.native.arrays import NOWHERE, Ints, Records, distinct, whole_rows, with_room
from bupu_controller.service.endpoints.delay import Delay, book_delay
from bupu_schemas.endpoints import EndpointRecord

Changes = dict[str, EndpointRecord | None]
"""By vehicle. None says that it has left."""
_SHOWN = np.dtype([("trip", "i8"), ("chain", "i8"), ("host", "i4"), ("meets_target", "?")])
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

    def changes(self, now: float, delay: Delay | None = None) -> Changes:
        """Since the last call. Versions follow `now`, the Unix time, so that they rise even if the topic is lost."""
        state, is_first = self._engine.state, self._windows is None
        slots, trips = self._changed_slots()
        if not len(slots) and not is_first:  # as after most records
            return {}
        is_present = self._shown["trip"][slots] != 0
        names = dict(
            zip(slots[is_present].tolist(), state.fleet.vehicles.names(slots[is_present]).values(), strict=True)
        )
        left = self.records.keys() - names.values() if is_first else set()
        for slot, trip, before in zip(slots.tolist(), self._shown["trip"][slots].tolist(), trips.tolist(), strict=True):
            name = self._vehicles.pop(slot, None)
            if name is not None and (name != names.get(slot) or before not in (trip, _ARRIVING)):
                left.add(name)
        self._vehicles |= names
        changes: Changes = {name: None for name in left if self.records.pop(name, None)}
        self._version = max(self._version + 1, round(now * 1e6))
        switches = []
        for (slot, name), (_, *choice) in zip(names.items(), self._shown[slots[is_present]].tolist(), strict=True):
            if record := self._record(name, *choice):
                last, changes[name], self.records[name] = self.records.get(name), record, record
                if record.meets_target and record.endpoint and record.endpoint != (last and last.endpoint):
                    switches.append((slot, *self._copy_of(last)))
        if delay:
            before = np.array(switches, [("slot", "i8"), ("chain", "i8"), ("host", "i4")])
            book_delay(state, before["slot"].copy(), before, self._shown[before["slot"]], delay)
        return changes

    def _copy_of(self, record: EndpointRecord | None) -> tuple[int, int]:
        if record is None or not (chain := chain_number(record.chain or "")):
            return 0, NOWHERE
        return chain, self._engine.state.tree.index.get(record.datacenter or "", NOWHERE)

    def _changed_slots(self) -> tuple[Ints, Ints]:
        """And the trips that their answers were about."""
        engine, state = self._engine, self._engine.state
        rows, latest, news = state.fleet.rows, state.fleet.latest, state.copies.endpoints.news
        renamed, has_closed = np.fromiter(news, np.int64), self._windows != engine.closed_windows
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

    def _record(self, vehicle: str, chain: int, host: int, meets_target: bool) -> EndpointRecord | None:
        """None if its answer stays as it is."""
        state, last = self._engine.state, self.records.get(vehicle)
        endpoint = state.copies.endpoints.of(chain, host)
        datacenter, name = (None, None) if host == NOWHERE else (state.tree.names[host], str(chain))
        if host == NOWHERE and last and last.datacenter in self._unheard:  # a copy in doubt is better than none
            endpoint, datacenter, name = last.endpoint, last.datacenter, last.chain
        previous = None
        if last and (endpoint, datacenter, name) == (last.endpoint, last.datacenter, last.chain):
            if meets_target == last.meets_target:
                return None
            previous = last.previous
        elif last and (last.endpoint or last.previous) != endpoint:
            previous = last.endpoint or last.previous
        return EndpointRecord(
            state.region.name, vehicle, endpoint, datacenter, name, meets_target, previous, self._version
        )
