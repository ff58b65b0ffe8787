"""Files that hold the events themselves, as JSON Lines or as a table with a column for each field."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

import msgspec

from bupu_producers.files.table import Table
from bupu_producers.files.text import TextFile
from bupu_producers.traces.step import Step
from bupu_schemas.events import Action, Arrive, Event, Handover, Leave, Reset, Traffic
from bupu_schemas.limits import MAX_FLEET
from bupu_schemas.region import Region

_NAMES = ("vehicle", "poa", "service", "datacenter")
_ALIASES = {"event": "type", "id": "vehicle", "vehicle_id": "vehicle"}
_TYPES = [kind.__struct_config__.tag for kind in get_args(Event) if kind is not Reset]
_EVENTS_PER_STEP = 100_000
Fields = dict[str, Any]


def is_header(names: list[str]) -> bool:
    fields = {_ALIASES.get(name, name) for name in names}
    return {"type", "time"} <= fields and bool(fields & {"poa", "datacenter"})


def fields_of_lines(path: Path) -> tuple[TextFile, Iterator[Fields]]:
    """A line is one event or an array of them, as a record of the events topic is."""
    file = TextFile(path)

    def read() -> Iterator[Fields]:
        begun = False
        for line in map(str.strip, file.lines()):
            begun = begun or line.startswith(("{", "["))
            if not (begun and line) or line.startswith(("#", "//")):
                continue
            try:
                parsed = json.loads(line)
            except (ValueError, RecursionError) as error:
                raise file.error(
                    f"this line is not JSON ({getattr(error, 'msg', 'it nests too deep')}); is it cut off?"
                ) from None
            for item in parsed if isinstance(parsed, list) else [parsed]:
                if not isinstance(item, dict):
                    raise file.error("an event must be a JSON object")
                yield {key.lower(): value for key, value in item.items()}

    return file, read()


def fields_of_table(table: Table) -> tuple[TextFile, Iterator[Fields]]:
    def read() -> Iterator[Fields]:
        names = [name if _ALIASES.get(name) in table.columns else _ALIASES.get(name, name) for name in table.columns]
        for row in table:
            fields: Fields = {"capacity": None} | {name: text for name, text in zip(names, row, strict=True) if text}
            if "time" in fields:
                fields["time"] = table.time(fields["time"])
            yield fields | {name: table.number(fields[name], name) for name in ("load", "capacity") if fields.get(name)}

    return table.file, read()


class EventReader:
    """Refuses, with its line, whatever the controller would send to the dead letters."""

    def __init__(self, region: Region, service_of: Callable[[str], str]) -> None:
        self._service_of = service_of
        self._known = {
            "poa": set(region.topology.poa_names),
            "datacenter": set(region.topology.names),
            "service": {service.name for service in region.services},
        }
        self._present: set[str] = set()

    def steps(self, file: TextFile, items: Iterable[Fields], *, actions_only: bool = False) -> Iterator[Step]:
        step: Step | None = None
        for fields in items:
            time, event = self._event(file, fields)
            if actions_only and not isinstance(event, Action):
                raise file.error("--events takes only drain, undrain and capacity events")
            self._check(file, event)
            if step is None or step.time != time or len(step.events) >= _EVENTS_PER_STEP:
                if step is not None:
                    yield step
                step = Step(time, [], file.fraction, file.line)
            step.events.append(event)
        if step is not None:
            yield step

    def _event(self, file: TextFile, fields: Fields) -> tuple[float, Event]:
        fields["type"] = str(fields.get("type") or "").strip().lower()
        if fields["type"] == "reset" or fields.get("time") is None:
            raise file.error("each event in a file needs a time, and none may be a reset")
        if fields["type"] not in _TYPES:
            raise file.error(f"the type is {fields['type']!r}, and must be one of {', '.join(_TYPES)}")
        fields["time"] = time = file.time(str(fields["time"]))
        fields |= {name: str(fields[name]) for name in _NAMES if type(fields.get(name)) is int}
        try:
            if fields["type"] == "arrive" and isinstance(vehicle := fields.get("vehicle"), str):
                vehicle.encode()  # JSON can spell half a surrogate pair, which no message can hold
                if "service" not in fields:
                    fields["service"] = self._service_of(vehicle)
            return time, msgspec.convert(fields, Event, strict=False)
        except (msgspec.ValidationError, UnicodeError) as error:
            raise file.error(str(error)) from None

    def _check(self, file: TextFile, event: Event) -> None:
        for what, known in self._known.items():
            if (name := getattr(event, what, None)) is not None and name not in known:
                raise file.error(f"{what.replace('poa', 'PoA')} {name!r} is not in the scenario")
        if isinstance(event, Arrive | Handover | Traffic | Leave):
            if isinstance(event, Arrive) == (event.vehicle in self._present):
                raise file.error(
                    f"vehicle {event.vehicle!r} is {'already' if isinstance(event, Arrive) else 'not'} present"
                )
            (self._present.discard if isinstance(event, Leave) else self._present.add)(event.vehicle)
            if len(self._present) > MAX_FLEET:
                raise file.error(f"more than {MAX_FLEET} vehicles are present")
