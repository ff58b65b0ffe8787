"""Files that hold the events themselves: JSON Lines, a table with a column for each field, or a recording."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from bupu_producers.files.json import json_lines, not_json, whole_json
from bupu_producers.files.table import Table
from bupu_producers.files.text import TextFile
from bupu_producers.traces.step import Step
from bupu_schemas import recording
from bupu_schemas.decoding import decode_record, event_from
from bupu_schemas.events import Action, Arrive, BadEvent, Event, Forecast, Handover, VehicleEvent
from bupu_schemas.limits import MAX_LINE_LENGTH, MAX_RECORD_BYTES
from bupu_schemas.region import Region
from bupu_schemas.wanted import SEPARATOR, wanted_by

_ALIASES = {"event": "type", "id": "vehicle", "vehicle_id": "vehicle", "service_name": "service"}
_NUMBERS = "load", "capacity", "seconds", "chance"
_EVENTS_PER_STEP = 100_000
_decode_line = msgspec.json.Decoder(recording.Line).decode
Events = Iterator[Event | BadEvent]


def is_header(names: list[str]) -> bool:
    fields = {_ALIASES.get(name, name) for name in names}
    return {"type", "time"} <= fields and bool(fields & {"poa", "datacenter"})


def events_of_lines(file: TextFile) -> Events:
    """A line is one event or an array of them, as a record of the events topic is."""
    for line in json_lines(file):
        if line == "[":  # the whole trace as one array, with indents
            yield from _events_of_array(whole_json(file).encode(), file)
            return
        is_record = len(record := line.encode()) <= MAX_RECORD_BYTES or not line.startswith("[")
        yield from decode_record(record) if is_record else _events_of_array(record, file)


def _events_of_array(record: bytes, file: TextFile) -> Events:
    """A whole trace may be one array. Its events are decoded one by one, so that the first bad one ends the run."""
    try:
        parts = msgspec.json.decode(record, type=list[msgspec.Raw])
    except (msgspec.DecodeError, RecursionError) as error:
        raise not_json(file, error) from None
    return (event for part in parts for event in decode_record(bytes(part)))


def events_of_table(table: Table) -> Events:
    names = [name if _ALIASES.get(name) in table.columns else _ALIASES.get(name, name) for name in table.columns]
    for row in table:
        fields: dict[str, Any] = {"capacity": None} | {name: t for name, t in zip(names, row, strict=True) if t}
        fields |= {name: table.time(fields[name]) for name in ("time", "at") if name in fields}
        fields |= {name: table.number(fields[name], name) for name in _NUMBERS if fields.get(name)}
        if "services" in fields:
            fields["services"] = [name.strip() for name in fields["services"].split(SEPARATOR) if name.strip()]
        yield event_from(fields)


class EventReader:
    """An event that no state of the region could accept stops the run with its line, since it is a mistake in the file.

    Whether an event is late, repeated or of an unknown vehicle is the engine's business, as it is live.
    """

    def __init__(self, region: Region, service_of: Callable[[str], str]) -> None:
        self._service_of, self._names_services = service_of, region.control.default_service is not None
        self._known = {
            "poa": set(region.topology.poa_names),
            "datacenter": set(region.topology.names),
            "service": {service.name for service in region.services},
        }

    def steps(self, file: TextFile, events: Iterable[Event | BadEvent], *, is_script: bool = False) -> Iterator[Step]:
        """Each has its events' own time, or NaN if they have none."""
        step: Step | None = None
        for event in events:
            self._check(file, event)
            if isinstance(event, VehicleEvent):
                event.vehicle = file.spelt(event.vehicle)
            time = getattr(event, "time", None)
            if is_script and (time is None or not isinstance(event, Action | Forecast)):
                raise file.error("--events takes only drain, undrain, capacity and forecast events, each with a time")
            if step is None or step.time != time or len(step.events) >= _EVENTS_PER_STEP:
                if step is not None:
                    yield step
                step = Step(float("nan") if time is None else time, [], file.fraction, file.line)
            step.events.append(event)
        if step is not None:
            yield step

    def _check(self, file: TextFile, event: Event | BadEvent) -> None:
        if isinstance(event, BadEvent):
            cut_off = event.code == "malformed"
            raise file.error(f"this line is {event.reason}; is it cut off?" if cut_off else event.reason)
        for what, known in self._known.items():
            if (name := getattr(event, what, None)) is not None and name not in known:
                raise file.error(f"{what.replace('poa', 'PoA')} {name!r} is not in the scenario")
        if isinstance(event, Arrive | Handover):
            if event.service and event.services:
                raise file.error("it has both `service` and `services`; give one of them")
            for name in (name for name in event.services or () if name not in self._known["service"]):
                raise file.error(f"service {name!r} is not in the scenario")
            self._names_services = self._names_services or wanted_by(event) is not None
            # The engine would choose alike. A replay's own --rt-share reaches the controller only in this way.
            if isinstance(event, Arrive) and not self._names_services:
                event.service = self._service_of(event.vehicle)


def read_recording(path: Path) -> Iterator[Step]:
    """A step for each record, with the time of its last event. Bad events stay in, to be refused as they were live."""
    file = TextFile(path)
    lines = filter(None, map(str.strip, file.lines(MAX_LINE_LENGTH)))
    try:
        msgspec.json.decode(next(lines), type=recording.Header)
        for line in map(_decode_line, lines):
            events = [] if line.timeout else decode_record(bytes(line.events) or line.base64 or b"")
            times = (time for event in reversed(events) if (time := getattr(event, "time", None)) is not None)
            step = Step(next(times, float("nan")), events, file.fraction, file.line)
            yield step._replace(sent=line.sent, timeout=line.timeout, paced=line.paced)
    except msgspec.DecodeError as error:
        raise file.error(f"this is not a line of a recording of version 1 ({error}); is it cut off?") from None
