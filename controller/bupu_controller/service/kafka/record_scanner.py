"""A short cut from plain records of vehicle events and ticks to a batch, with the results of `decode_record`."""

from collections.abc import Sequence

import numpy as np

from bupu_controller.engine.feed.batch import FORESEEN, NO_VEHICLE, REASON_OF, EventBatch, EventColumns
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints
from bupu_controller.native.json_scanner import Scanner
from bupu_controller.native.name_index import NameIndex
from bupu_schemas.decoding import decode_record
from bupu_schemas.events import Arrive, BadEvent, Event, Forecast, Handover, Leave, Tick, Traffic
from bupu_schemas.limits import MAX_ID_LENGTH, MAX_LOAD, MAX_RECORD_BYTES, MAX_TIME

_TEXTS, _NUMBERS = ("type", "vehicle", "poa", "service", "source", "services"), ("time", "load", "schema_version")
_OF_FORECASTS = "seconds", "chance"
_KINDS = Arrive, Handover, Traffic, Leave, Forecast, Tick
_REASONS = np.array([REASON_OF.get(kind, NO_VEHICLE) for kind in _KINDS])
_HAS = {field: np.array([field in kind.__struct_fields__ for kind in _KINDS]) for field in (*_TEXTS, "load")}
_HAS["services"][:] = False  # the scanner declines a list, and anything else is invalid
_OPTIONAL = "service", "source"
_QUOTES_AND_NEWLINE = 3


class RecordScanner:
    def __init__(self, state: State) -> None:
        self._state, self._scanner = state, Scanner(_TEXTS, _NUMBERS)
        self._tags = NameIndex([str(kind.__struct_config__.tag) for kind in _KINDS])

    def scan(self, records: Sequence[bytes]) -> tuple[EventBatch, Ints] | None:
        """The events of all records, and how many each holds. None unless all are plain and valid."""
        if max(map(len, records)) > MAX_RECORD_BYTES or (found := self._scanner.scan(records)) is None:
            return None
        tags, vehicles, poas, services, sources, _ = found.texts
        times, loads, versions, *of_forecasts = found.numbers
        kinds, has_load = self._tags.numbers(tags), ~np.isnan(loads)
        reasons = _REASONS[kinds]
        if (is_forecast := reasons == FORESEEN).any() and not of_forecasts:
            self._scanner = Scanner(_TEXTS, _NUMBERS + _OF_FORECASTS)  # only a feed that has any pays for their keys
            return self.scan(records)
        valid = (kinds != NOWHERE) & (abs(times) <= MAX_TIME) & np.isnan(versions) & (has_load == _HAS["load"][kinds])
        valid &= ~((loads < 0) | (loads > MAX_LOAD))
        for field, column in zip(_TEXTS[1:], found.texts[1:], strict=True):
            length = column.spans[:, 1] - column.spans[:, 0] - _QUOTES_AND_NEWLINE
            is_name, is_left_out = (length > 0) & (length <= MAX_ID_LENGTH), length < 0
            valid &= np.where(_HAS[field][kinds], is_name | (is_left_out & (field in _OPTIONAL)), is_left_out)
        columns = EventColumns(reasons, times, np.where(has_load, loads, 1), vehicles, poas, services)
        if is_forecast.any():
            seconds, chances = of_forecasts[0], np.where(np.isnan(of_forecasts[1]), 1, of_forecasts[1])
            valid &= ~is_forecast | ((seconds >= 0) & (seconds <= MAX_TIME) & (chances >= 0) & (chances <= 1))
            columns = columns._replace(
                seconds=np.where(is_forecast, seconds, 0), chances=np.where(is_forecast, chances, 1)
            )
        if not valid.all():
            return None
        if (has_source := sources.spans[:, 1] > 0).any():
            names = np.full(len(kinds), None)
            names[has_source] = sources.values()
            columns = columns._replace(sources=names.tolist())

        def event(row: int) -> Event | BadEvent:
            return decode_record(found.joined[slice(*found.objects[row])])[0]

        return EventBatch(self._state.model, columns, event), found.counts
