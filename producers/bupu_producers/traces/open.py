"""The steps that a scenario's run consists of. Simulation and replay both read them here, so they see the same."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from math import inf
from pathlib import Path

import numpy as np
from msgspec import structs

from bupu_producers.files.text import TextFile
from bupu_producers.geography import bounds_of
from bupu_producers.scenario.load import Setup
from bupu_producers.synthetic.grid import GridLayout
from bupu_producers.synthetic.roads import Roads, drive
from bupu_producers.synthetic.surges import with_surges
from bupu_producers.traces.formats import TraceOptions, read_script, read_trace_file, track
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.step import Step
from bupu_producers.traces.traci import follow_sumo
from bupu_schemas.errors import InputError
from bupu_schemas.events import Action, Arrive, Handover, Leave, Reset, Tick, Traffic, VehicleEvent, Withdraw
from bupu_schemas.scenario import GridCity
from bupu_schemas.service_mix import ServiceMix


def open_trace(setup: Setup, options: TraceOptions | None = None, notes: TraceNotes | None = None) -> Iterator[Step]:
    """Every step has an event, if only a tick, and the last closes the last window. A recording gets no tick."""
    scenario, options = setup.scenario, options or TraceOptions()
    steps = read_trace(setup, options, notes)
    if scenario.surges.rate:
        steps = with_surges(steps, scenario.surges, scenario.control.seed)
    if options.script:
        steps = heapq.merge(read_script(options.script, setup), steps, key=lambda step: step.time)
    last = None
    for last in _cut(steps, options):
        yield last if last.events or last.sent is not None else last._replace(events=[Tick(last.time)])
    if last is None:
        begins = next(read_trace(setup, options), None) if options.sumo is None else None
        hint = f"; its clock starts at {begins.time:.15g} s" if begins else ""
        raise InputError(f"the trace has nothing between --from and --until{hint}")
    period = Fraction(str(scenario.control.period))
    end = float((Fraction(str(last.time)) // period + 1) * period)
    # A recording ends as its feed did.
    yield Step(end, [Tick(end)] if last.sent is None else [], 1.0, closing=True)


def depends_on_seed(setup: Setup, options: TraceOptions) -> bool:
    """Whether another seed gives other events."""
    scenario = setup.scenario
    if scenario.trace is None or scenario.surges.rate:
        return True
    mix = ServiceMix(scenario.services, scenario.control.seed)
    events = (event for step in read_trace(setup, options) for event in step.events)
    return any(isinstance(event, Arrive) and mix.hashes(event.vehicle) for event in events)


def read_trace(setup: Setup, options: TraceOptions, notes: TraceNotes | None = None) -> Iterator[Step]:
    """The trace as it is in its file."""
    scenario, notes = setup.scenario, notes or TraceNotes()
    service_of = ServiceMix(scenario.services, scenario.control.seed)
    if options.sumo is not None:
        frames = follow_sumo(*options.sumo, notes, persons=options.persons)
        return track(frames, TextFile(Path("SUMO")), setup, replace(options, coordinates=None), service_of, notes)
    if scenario.trace is not None:
        return read_trace_file(setup.path(scenario.trace), setup, options, service_of, notes)
    if isinstance(city := scenario.topology, GridCity):
        layout = GridLayout(city)
        return drive(city, Roads(layout.bounds, layout.names, layout.positions), scenario.control.seed, service_of)
    topology = setup.region.topology
    if scenario.synthetic is None:
        raise InputError(f"{setup.source} has no trace and no [synthetic] traffic: add --trace")
    if not topology.poa_positions:
        raise InputError(f"{setup.source}: [synthetic] traffic needs PoAs with x and y; give those, or add --trace")
    roads = Roads(bounds_of(np.array(topology.poa_positions)), topology.poa_names, topology.poa_positions)
    return drive(scenario.synthetic, roads, scenario.control.seed, service_of)


def _cut(steps: Iterable[Step], options: TraceOptions) -> Iterator[Step]:
    earlier = _Earlier()
    for step in steps:
        if step.time >= options.until:
            return
        if step.time < options.start:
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

    def add(self, event: object) -> None:
        if isinstance(event, Action | Withdraw):
            self.actions.append(event)
        elif isinstance(event, Reset):
            self.places, self._loads, self._times = {}, {}, {}
        elif isinstance(event, Traffic):
            if event.vehicle in self.places and event.time >= self._loads.get(event.vehicle, event).time:
                self._loads[event.vehicle] = event
        elif isinstance(event, Arrive | Handover | Leave) and event.time >= self._times.get(event.vehicle, -inf):
            self._times[event.vehicle] = event.time
            if isinstance(event, Leave):
                self.places.pop(event.vehicle, None)
                self._loads.pop(event.vehicle, None)
            elif isinstance(event, Handover) and event.vehicle in self.places:
                self.places[event.vehicle].poa = event.poa
            else:
                event.service = event.service or self.places.get(event.vehicle, event).service
                self.places[event.vehicle] = event

    def as_of(self, time: float) -> list[VehicleEvent | Action | Withdraw]:
        vehicles = (*self.places.values(), *self._loads.values())
        return [*(structs.replace(event, time=time) for event in vehicles), *self.actions]
