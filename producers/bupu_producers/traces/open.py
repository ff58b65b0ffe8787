"""The steps that a scenario's run consists of. Simulation and replay both read them here, so they see the same."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from bupu_producers.files.text import TextFile
from bupu_producers.geography import bounds_of
from bupu_producers.scenario.load import Setup
from bupu_producers.synthetic.grid import GridLayout
from bupu_producers.synthetic.roads import Roads, drive
from bupu_producers.synthetic.service_mix import ServiceMix
from bupu_producers.synthetic.surges import with_surges
from bupu_producers.traces.formats import TraceOptions, read_script, read_trace_file, track
from bupu_producers.traces.step import Step
from bupu_producers.traces.traci import follow_sumo
from bupu_schemas.errors import InputError
from bupu_schemas.events import Arrive, Event, Handover, Leave, Tick, Traffic
from bupu_schemas.scenario import GridCity


def open_trace(setup: Setup, options: TraceOptions | None = None) -> Iterator[Step]:
    """Every step has an event, if only a tick, and the last is a tick that closes the last window."""
    scenario, options = setup.scenario, options or TraceOptions()
    steps = read_trace(setup, options)
    if scenario.surges.rate:
        steps = with_surges(steps, scenario.surges, scenario.control.seed)
    if options.script:
        steps = heapq.merge(read_script(options.script, setup), steps, key=lambda step: step.time)
    last = None
    for last in _cut(steps, options):
        yield last if last.events else last._replace(events=[Tick(last.time)])
    if last is None:
        begins = next(read_trace(setup, options), None) if options.sumo is None else None
        hint = f"; its clock starts at {begins.time:g} s" if begins else ""
        raise InputError(f"the trace has nothing between --from and --until{hint}")
    period = Fraction(str(scenario.control.period))
    end = float((Fraction(str(last.time)) // period + 1) * period)
    yield Step(end, [Tick(end)], 1.0, closing=True)


def depends_on_seed(setup: Setup, options: TraceOptions) -> bool:
    """Whether another seed gives other events."""
    scenario = setup.scenario
    if scenario.trace is None or scenario.surges.rate:
        return True
    mix = ServiceMix(scenario.services, scenario.control.seed)
    events = (event for step in read_trace(setup, options) for event in step.events)
    return any(isinstance(event, Arrive) and mix.hashes(event.vehicle) for event in events)


def read_trace(setup: Setup, options: TraceOptions) -> Iterator[Step]:
    """The trace as it is in its file."""
    scenario = setup.scenario
    service_of = ServiceMix(scenario.services, scenario.control.seed)
    if options.sumo is not None:
        frames = follow_sumo(*options.sumo, persons=options.persons)
        return track(frames, TextFile(Path("SUMO")), setup, replace(options, coordinates=None), service_of)
    if scenario.trace is not None:
        path = setup.path(scenario.trace)
        return _checked(read_trace_file(path, setup, options, service_of), path, scenario.control.max_time_jump)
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


def _checked(steps: Iterable[Step], path: Path, max_jump: float) -> Iterator[Step]:
    file, before, line, vehicles = TextFile(path), None, 1, False
    for step in steps:
        if before is not None and step.time < before:
            raise file.error(f"time runs backwards, from {before:.15g} to {step.time:.15g}", step.line)
        if before is not None and step.time > before + max_jump:
            cause = f"time jumps from {before:.15g} to {step.time:.15g}, further than control.max_time_jump allows"
            raise file.error(cause, step.line)
        before, line = step.time, step.line
        vehicles = vehicles or any(isinstance(event, Arrive) for event in step.events)
        yield step
    if not vehicles:
        raise file.error("the trace ends with no vehicles at all", line)


def _cut(steps: Iterable[Step], options: TraceOptions) -> Iterator[Step]:
    earlier: dict[str, Arrive] = {}
    loads: dict[str, float] = {}
    actions: list[Event] = []
    for step in steps:
        if step.time >= options.until:
            return
        if step.time < options.start:
            for event in step.events:
                if isinstance(event, Arrive):
                    earlier[event.vehicle] = event
                elif isinstance(event, Handover):
                    earlier[event.vehicle].poa = event.poa
                elif isinstance(event, Traffic):
                    loads[event.vehicle] = event.load
                elif isinstance(event, Leave):
                    del earlier[event.vehicle]
                    loads.pop(event.vehicle, None)
                elif not isinstance(event, Tick):
                    actions.append(event)
        elif earlier or actions:
            arrivals = [Arrive(step.time, vehicle, event.poa, event.service) for vehicle, event in earlier.items()]
            traffic = [Traffic(step.time, vehicle, load) for vehicle, load in loads.items()]
            yield step._replace(events=[*arrivals, *traffic, *actions, *step.events])
            earlier, actions = {}, []
        else:
            yield step
