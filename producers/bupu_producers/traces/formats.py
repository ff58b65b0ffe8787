"""Tell a trace file's format from its contents, and read it."""

import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from math import inf
from pathlib import Path

from bupu_producers.files.table import Table
from bupu_producers.files.text import TextFile, unpacked
from bupu_producers.geography import read_network
from bupu_producers.scenario.load import Setup
from bupu_producers.traces import events, fcd
from bupu_producers.traces.feed_time import in_feed_time
from bupu_producers.traces.frames import Frame, with_skipped_steps
from bupu_producers.traces.paper import read_poa
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, Handover

_HEAD_LINES = 200
_EXPECTED = (
    "header with time, id, x and y (positions) or with type, time, vehicle and poa (events), nor any other known format"
)


@dataclass(frozen=True)
class TraceOptions:
    start: float = -inf
    """Vehicles that are present at this time arrive then."""
    until: float = inf
    """Exclusive."""
    script: Path | None = None
    """Operator events to mix in."""
    network: Path | None = None
    coordinates: str | None = None
    persons: bool = False
    step: float | None = None
    sumo: tuple[str, int] | None = None
    """Follow a running SUMO in place of a file."""

    def files(self) -> list[Path]:
        return [path for path in (self.script, self.network) if path]


def _format_of(path: Path) -> str:
    file = TextFile(path)
    with suppress(OSError, EOFError, zlib.error), path.open("rb") as raw:  # the text reader names such faults
        magic = unpacked(raw).read(4)
        if magic == b"PAR1":
            return "parquet"
        if magic == b"PK\x03\x04":
            raise file.error("this is a workbook or a zip archive; save or unpack it as CSV")
    for line in map(str.lstrip, islice(next(file.chunks(), "").splitlines(), _HEAD_LINES)):
        if re.match(r'\{\s*"bupu_recording"', line):
            return "recording"
        if line.startswith("<") or re.match(r'\[?\s*\{\s*"|t\s*=', line, re.IGNORECASE):
            return {"<": "xml", "t": "poa"}.get(line[0].lower(), "lines")
        if line.count(",") + line.count(";") + line.count("\t") >= 2 and "time" in line.lower() and line[0] not in "/#":
            break
    return "poa" if ".poa" in path.suffixes else "table"


def _open_table(path: Path) -> Table:
    return Table(
        path, lambda names: names if events.is_header(names) or fcd.Columns(names).complete else None, _EXPECTED
    )


def read_trace_file(
    path: Path, setup: Setup, options: TraceOptions, service_of: Callable[[str], str]
) -> Iterator[Step]:
    kind, most_jump = _format_of(path), setup.scenario.control.max_time_jump
    if holds_events(path):
        reader = events.EventReader(setup.region, service_of)
        if kind == "recording":
            steps = events.read_recording(path)
        else:
            steps = reader.steps(
                *(events.events_of_lines(path) if kind == "lines" else events.events_of_table(_open_table(path)))
            )
        return in_feed_time(_with_vehicles(steps, path), most_jump)
    if kind == "poa":
        steps = read_poa(path, set(setup.region.topology.poa_names), service_of)
    else:
        if kind == "table":
            frames = fcd.read_table(_open_table(path), persons=options.persons)
        else:
            frames = (fcd.read_xml if kind == "xml" else fcd.read_parquet)(path, persons=options.persons)
        steps = track(with_skipped_steps(frames, options.step), TextFile(path), setup, options, service_of)
    return _with_vehicles(_in_order(steps, path, most_jump), path)


def holds_events(path: Path) -> bool:
    """Such a file may have all the faults of a real feed."""
    kind = _format_of(path)
    return kind in ("recording", "lines") or (kind == "table" and events.is_header(_open_table(path).columns))


def _in_order(steps: Iterable[Step], path: Path, most_jump: float) -> Iterator[Step]:
    file, before = TextFile(path), None
    for step in steps:
        if before is not None and step.time < before:
            raise file.error(f"time runs backwards, from {before:.15g} to {step.time:.15g}", step.line)
        if before is not None and step.time > before + most_jump:
            cause = f"time jumps from {before:.15g} to {step.time:.15g}, further than control.max_time_jump allows"
            raise file.error(cause, step.line)
        before = step.time
        yield step


def _with_vehicles(steps: Iterable[Step], path: Path) -> Iterator[Step]:
    line, vehicles = 1, False
    for step in steps:
        line, vehicles = step.line, vehicles or any(isinstance(event, Arrive | Handover) for event in step.events)
        yield step
    if not vehicles:
        raise TextFile(path).error("the trace ends with no vehicles at all", line)


def track(
    frames: Iterator[Frame], source: TextFile, setup: Setup, options: TraceOptions, service_of: Callable[[str], str]
) -> Iterator[Step]:
    from bupu_producers.traces.tracking import Tracker  # SciPy takes long to import

    network = read_network(options.network) if options.network else None
    return Tracker(setup, source, network, options.coordinates).steps(frames, service_of)


def read_script(path: Path, setup: Setup) -> list[Step]:
    """Operator events, in any order."""
    lines = _format_of(path) == "lines"
    source = events.events_of_lines(path) if lines else events.events_of_table(_open_table(path))
    steps = events.EventReader(setup.region, str).steps(*source, actions_only=True)
    return sorted(steps, key=lambda step: step.time)
