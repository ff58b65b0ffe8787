"""Read a trace file with the reader for its kind."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from math import inf
from pathlib import Path

from bupu_producers.files.collection import is_collection
from bupu_producers.files.text import TextFile
from bupu_producers.geography import read_network
from bupu_producers.heading import SILENCE, HeadingForecaster
from bupu_producers.scenario.load import Setup
from bupu_producers.traces import events, fcd
from bupu_producers.traces.feed_time import in_feed_time
from bupu_producers.traces.frames import Frame, with_skipped_steps
from bupu_producers.traces.gps.columns import NONE, parse_given
from bupu_producers.traces.kinds import EVENT_KINDS, event_table, kind_of
from bupu_producers.traces.locator import Locator
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.paper import read_poa
from bupu_producers.traces.services import Services
from bupu_producers.traces.step import Step
from bupu_producers.traces.tracking import track_frames
from bupu_schemas.events import Arrive, Handover, Tick

_LONGEST_BREAK = 366 * 86_400
HEADING = "heading"
"""The kind of forecast that is made while positions are read."""


@dataclass(frozen=True)
class TraceOptions:
    start: float = -inf
    """Vehicles that are present at this time arrive then."""
    until: float = inf
    """Exclusive."""
    script: Path | None = None
    """Operator events and forecasts to mix in."""
    network: Path | None = None
    coordinates: str | None = None
    persons: bool = False
    step: float | None = None
    sumo: tuple[str, int] | None = None
    """Follow a running SUMO in place of a file."""
    forecast: str | None = None
    """The kind of forecasts to make, in place of the trace's own."""

    def files(self) -> list[Path]:
        return [path for path in (self.script, self.network) if path]


def trace_kind(path: Path, columns: str | None = None) -> str:
    return "table" if is_collection(path) else kind_of(path, has_positions=columns is not None)


def read_trace_file(path: Path, setup: Setup, options: TraceOptions, notes: TraceNotes) -> Iterator[Step]:
    positions, most_jump = setup.scenario.positions, setup.scenario.control.max_time_jump
    kind = trace_kind(path, positions.columns)
    if kind in (*EVENT_KINDS, "poa") and positions.hold:
        raise TextFile(path).error("--hold is for traces of positions; for events there is --idle-timeout")
    if kind in (*EVENT_KINDS, "poa") and options.forecast == HEADING:
        raise TextFile(path).error("--forecast heading needs a trace of positions, and this one has only PoAs")
    if kind == "recording":
        return in_feed_time(_with_vehicles(events.read_recording(path), path, notes), most_jump)
    if kind in EVENT_KINDS:
        steps = events.EventReader(setup.region, setup.service_mix()).steps(*_events_of(path, kind))
        return in_feed_time(_with_vehicles(steps, path, notes), most_jump)
    if kind == "poa":
        steps = read_poa(path, set(setup.region.topology.poa_names), setup.service_mix())
    elif kind == "fcd" and not positions.hold:
        frames = with_skipped_steps(fcd.read_xml(path, notes, persons=options.persons), options.step)
        steps = track(frames, TextFile(path), setup, options, notes)
    else:
        steps = _across_breaks(_read_log(path, setup, options, notes), path, options, most_jump)
    return _with_vehicles(_in_order(steps, path, most_jump, options), path, notes)


def track(
    frames: Iterable[Frame], file: TextFile, setup: Setup, options: TraceOptions, notes: TraceNotes
) -> Iterator[Step]:
    services = Services(setup)

    def with_services() -> Iterator[Frame]:
        for frame in frames:
            for vehicle, service in frame.services.items():
                services.name(vehicle, service, file, frame.line)
            yield frame

    is_ignored = parse_given(setup.scenario.positions.columns).get("service") == NONE
    locator, forecaster = _locator(file, setup, options, notes), _forecaster(setup, options)
    return track_frames(frames if is_ignored else with_services(), locator, services, notes, forecaster)


def _forecaster(setup: Setup, options: TraceOptions, hold: float = inf) -> HeadingForecaster | None:
    return HeadingForecaster(setup.region, min(hold, SILENCE)) if options.forecast == HEADING else None


def _locator(file: TextFile, setup: Setup, options: TraceOptions, notes: TraceNotes) -> Locator:
    return Locator(setup, file, read_network(options.network) if options.network else None, options.coordinates, notes)


def _read_log(path: Path, setup: Setup, options: TraceOptions, notes: TraceNotes) -> Iterator[Step]:
    # Arrow takes long to import.
    from bupu_producers.traces.gps.holding import Holder
    from bupu_producers.traces.gps.log import PositionLog
    from bupu_producers.traces.gps.sampling import choose_hold, measure_sampling, note_jumps

    settings, locator = setup.scenario.positions, _locator(TextFile(path), setup, options, notes)
    with ExitStack() as stack:
        log = PositionLog(path, settings, notes, stack, persons=options.persons, degrees=locator.prefers_degrees)
        locator.metres_are_stated |= log.says_metres
        services = Services(setup)
        for named in log.services:
            services.name(*named)
        note_jumps(log, notes)
        notes.hold, longest_step = settings.hold, inf
        if not (notes.hold or log.has_ends):
            sampling = measure_sampling(log)
            longest_step = max(sampling.hold, 1.5 * (options.step or 0))
            notes.hold = choose_hold(log, sampling, options.step, notes, unit_is_given=bool(settings.time_format))
        if notes.hold or log.has_ends:
            forecaster = _forecaster(setup, options, notes.hold or inf)
            holder = Holder(log, locator, notes.hold or 0, setup.scenario.control.period, notes, forecaster)
            yield from holder.steps(services, sorted([options.start, options.until]))
        else:
            frames = with_skipped_steps(log.frames(), options.step, longest_step)
            yield from track_frames(frames, locator, services, notes, _forecaster(setup, options))


def _across_breaks(steps: Iterable[Step], path: Path, options: TraceOptions, most_jump: float) -> Iterator[Step]:
    """Ticks lead the engine's clock through a night with no rows."""
    before = inf
    for step in steps:
        if step.time - before > most_jump:
            time, end = max(before, options.start), min(step.time, options.until)
            if end - time > _LONGEST_BREAK:
                cause = f"time jumps from {before:.15g} to {step.time:.15g}, by over a year"
                raise TextFile(path).error(f"{cause}; choose a part with --from and --until", step.line)
            while time < end:
                yield Step(time, [Tick(time)], step.progress, step.line)
                time += most_jump / 2
        before = step.time
        yield step


def _in_order(steps: Iterable[Step], path: Path, most_jump: float, options: TraceOptions) -> Iterator[Step]:
    file, before = TextFile(path), None
    for step in steps:
        if before is not None and step.time < before:
            raise file.error(f"time runs backwards, from {before:.15g} to {step.time:.15g}", step.line)
        if (
            before is not None
            and step.time > before + most_jump
            and options.start <= before < step.time < options.until
        ):
            cause = f"time jumps from {before:.15g} to {step.time:.15g}, further than control.max_time_jump allows"
            raise file.error(cause, step.line)
        before = step.time
        yield step


def _with_vehicles(steps: Iterable[Step], path: Path, notes: TraceNotes) -> Iterator[Step]:
    line, vehicles = 1, False
    for step in steps:
        line, vehicles = step.line, vehicles or any(isinstance(event, Arrive | Handover) for event in step.events)
        yield step
    if not vehicles:
        raise TextFile(path).error("; ".join(["the trace ends with no vehicles at all", *notes.left_out()]), line)


def _events_of(path: Path, kind: str) -> tuple[TextFile, events.Events]:
    if kind == "event lines":
        return (file := TextFile(path)), events.events_of_lines(file)
    return (table := event_table(path)).file, events.events_of_table(table)


def read_script(path: Path, setup: Setup) -> list[Step]:
    """Operator events and forecasts, in any order."""
    steps = events.EventReader(setup.region, str).steps(*_events_of(path, kind_of(path)), is_script=True)
    return sorted(steps, key=lambda step: step.time)
