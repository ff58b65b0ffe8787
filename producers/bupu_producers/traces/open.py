"""The steps that a scenario's run consists of. Simulation and replay both read them here, so they see the same."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from math import floor, inf
from pathlib import Path
from types import UnionType

import numpy as np
from msgspec import structs

from bupu_producers.files.text import TextFile
from bupu_producers.geography import bounds_of
from bupu_producers.scenario.load import Setup
from bupu_producers.synthetic.grid import GridLayout
from bupu_producers.synthetic.roads import Roads, drive
from bupu_producers.synthetic.surges import with_surges
from bupu_producers.traces.forecasts import with_perfect_forecasts
from bupu_producers.traces.formats import HEADING, TraceOptions, read_script, read_trace_file, track
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.step import Step
from bupu_producers.traces.traci import follow_sumo
from bupu_schemas.errors import InputError
from bupu_schemas.events import Action, Arrive, Forecast, Handover, Leave, Reset, Tick, Traffic, VehicleEvent, Withdraw
from bupu_schemas.scenario import GridCity

_PERFECT = "perfect"


def open_trace(setup: Setup, options: TraceOptions | None = None, notes: TraceNotes | None = None) -> Iterator[Step]:
    """Every step has an event, if only a tick, and the last closes the last window. A recording ends as its feed did.

    The run ends at `--until` if the trace goes on, and otherwise with the second of its last event.
    """
    scenario, options = setup.scenario, options or TraceOptions()
    cut_at: list[float] = []
    steps = _steps(setup, options, notes, cut_at.append)
    if options.forecast not in (None, _PERFECT, HEADING):
        raise InputError(f"unknown kind of forecast {options.forecast!r}; the kinds are: {_PERFECT}, {HEADING}")
    if options.forecast == _PERFECT:
        if options.sumo is not None:
            raise InputError("a running SUMO has no future to read: use --forecast heading, or replay its FCD output")
        steps = with_perfect_forecasts(steps, _steps(setup, options, None, cut_at.append), setup.region)
    last, now = None, -inf
    for step in steps:
        if last is None or step.sent is not None or not step.only_foretells:
            last = step
        now = step.time
        yield step
    if last is None:
        begins = next(read_trace(setup, options), None) if options.sumo is None else None
        hint = f"; its clock starts at {begins.time:.15g} s" if begins else ""
        raise InputError(f"the trace has nothing between --from and --until{hint}")
    period = Fraction(str(scenario.control.period))
    end = float((Fraction(str(last.time)) // period + 1) * period)
    ended = cut_at[0] if cut_at else min(floor(last.time) + 1, options.until)
    tick = Tick(end, run_ended=ended if ended < end else None)
    ends_as_recorded = last.sent is not None and not (cut_at and ended < end)
    yield Step(max(end, now), [] if ends_as_recorded else [tick], 1.0, closing=True)


def _steps(
    setup: Setup, options: TraceOptions, notes: TraceNotes | None, on_cut: Callable[[float], None]
) -> Iterator[Step]:
    scenario, steps = setup.scenario, read_trace(setup, options, notes)
    if scenario.surges.rate:
        steps = with_surges(steps, scenario.surges, scenario.control.seed)
    if options.script:
        script = read_script(options.script, setup)
        # A forecast follows the trace's events of its time, which may bring its vehicle.
        forecasts = _only([] if options.forecast == HEADING else script, Forecast)
        steps = heapq.merge(_only(script, Action), steps, forecasts, key=lambda step: step.time)
    for step in _cut(steps, options, on_cut):
        yield step if step.events or step.sent is not None else step._replace(events=[Tick(step.time)])


def _only(steps: list[Step], kind: type | UnionType) -> Iterator[Step]:
    for step in steps:
        if events := [event for event in step.events if isinstance(event, kind)]:
            yield step._replace(events=events)


def depends_on_seed(setup: Setup, options: TraceOptions) -> bool:
    """Whether another seed gives other events."""
    scenario = setup.scenario
    if scenario.trace is None or scenario.surges.rate:
        return True
    mix = setup.service_mix()
    events = (event for step in read_trace(setup, options) for event in step.events)
    return any(isinstance(event, Arrive) and mix.hashes(event.vehicle) for event in events)


def read_trace(setup: Setup, options: TraceOptions, notes: TraceNotes | None = None) -> Iterator[Step]:
    """The trace as it is in its file."""
    scenario, notes = setup.scenario, notes or TraceNotes()
    if options.sumo is not None:
        frames = follow_sumo(*options.sumo, notes, persons=options.persons)
        return track(frames, TextFile(Path("SUMO")), setup, replace(options, coordinates=None), notes)
    if scenario.trace is not None:
        return read_trace_file(setup.path(scenario.trace), setup, options, notes)
    if options.forecast == HEADING:
        raise InputError("--forecast heading needs a trace of positions, which synthetic traffic lacks: add --trace")
    seed, service_of = scenario.control.seed, setup.service_mix()
    if isinstance(city := scenario.topology, GridCity):
        layout = GridLayout(city)
        return drive(city, Roads(layout.bounds, layout.names, layout.positions), seed, service_of)
    topology = setup.region.topology
    if scenario.synthetic is None:
        raise InputError(f"{setup.source} has no trace and no [synthetic] traffic: add --trace")
    if not topology.poa_positions:
        raise InputError(f"{setup.source}: [synthetic] traffic needs PoAs with x and y; give those, or add --trace")
    roads = Roads(bounds_of(np.array(topology.poa_positions)), topology.poa_names, topology.poa_positions)
    return drive(scenario.synthetic, roads, seed, service_of)


def _cut(steps: Iterable[Step], options: TraceOptions, on_cut: Callable[[float], None]) -> Iterator[Step]:
    earlier = _Earlier()
    for step in steps:
        if step.time >= options.until:
            on_cut(options.until)
            return
        if step.time < options.start or (earlier.places and step.only_foretells):
            for event in step.events:
                earlier.add(event)
        elif earlier.places or earlier.actions:
            yield step._replace(events=[*earlier.as_of(step.time), *step.events], timeout=None)
            earlier = _Earlier()
        else:
            yield step


class _Earlier:
    """What the events before `--from` add up to. Of two events of a vehicle, the one with the later time counts."""

    def __init__(self) -> None:
        self.places: dict[str, Arrive | Handover] = {}
        self.actions: list[Action | Withdraw] = []
        self._loads: dict[str, Traffic] = {}
        self._times: dict[str, float] = {}
        self._forecasts: dict[str, list[Forecast]] = {}

    def add(self, event: object) -> None:
        if isinstance(event, Action | Withdraw):
            self.actions.append(event)
        elif isinstance(event, Reset):
            self.places, self._loads, self._times, self._forecasts = {}, {}, {}, {}
        elif isinstance(event, Forecast):
            self._add_forecast(event)
        elif isinstance(event, Traffic):
            if event.vehicle in self.places and event.time >= self._loads.get(event.vehicle, event).time:
                self._loads[event.vehicle] = event
        elif isinstance(event, Arrive | Handover | Leave) and event.time >= self._times.get(event.vehicle, -inf):
            self._times[event.vehicle] = event.time
            if event.vehicle in self._forecasts:
                self._end_forecasts(event)
            if isinstance(event, Leave):
                self.places.pop(event.vehicle, None)
                self._loads.pop(event.vehicle, None)
            elif isinstance(event, Handover) and event.vehicle in self.places:
                self.places[event.vehicle].poa = event.poa
            else:
                named = event if event.service or event.services else self.places.get(event.vehicle, event)
                event.service, event.services = named.service, named.services
                self.places[event.vehicle] = event

    def as_of(self, time: float) -> list[VehicleEvent | Action | Withdraw]:
        vehicles = (*self.places.values(), *self._loads.values())
        forecasts = (
            structs.replace(event, time=time, seconds=_due(event) - time)
            for events in self._forecasts.values()
            for event in events
            if _due(event) >= time
        )
        return [*(structs.replace(event, time=time) for event in vehicles), *forecasts, *self.actions]

    def _add_forecast(self, event: Forecast) -> None:
        if event.vehicle in self.places:
            others = self._forecasts.get(event.vehicle, [])
            if not others or others[0].time < event.time:
                self._forecasts[event.vehicle] = [event]
            elif others[0].time == event.time:
                others.append(event)

    def _end_forecasts(self, event: Arrive | Handover | Leave) -> None:
        forecasts = self._forecasts[event.vehicle]
        if isinstance(event, Leave):
            del self._forecasts[event.vehicle]
        elif event.poa != self.places[event.vehicle].poa:
            if named := [_due(one) for one in forecasts if one.poa == event.poa]:
                forecasts[:] = [one for one in forecasts if _due(one) > min(named)]
            else:
                forecasts[:] = [one for one in forecasts if one.time >= event.time]


def _due(forecast: Forecast) -> float:
    return forecast.time + forecast.seconds
