"""The grid city's traffic as a real gateway would send it.

Times are Unix times with fractions, each trip has an id like `veh-00a41f`, 2% of the vehicles report a measured load
each second, and 1% of the events come a second time, up to three seconds later.
"""

import pickle
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from bupu_producers.scenario.load import load_scenario
from bupu_producers.synthetic.grid import GridLayout
from bupu_producers.synthetic.roads import Driving, Roads
from bupu_schemas import Arrive, Handover, Leave, Tick, Traffic
from tests.support.processes import ROOT

EPOCH = 1_800_000_000
RECORDS_A_SECOND, MOST_A_RECORD = 20, 4000
_LOADS, _REPEATS, _LATEST_REPEAT, _REALTIME = 0.02, 0.01, 3, 0.3
_SCATTER = 0x9E3779B1
"""Odd, so that the trips' numbers times this all differ in their last six hex digits."""


def records(vehicles: int, seconds: int) -> Iterator[tuple[float, bytes]]:
    """Arrays of events, each with the second at which it is due. They are made beforehand, so that making them takes
    no time from the controller, and are kept in `.cache`.
    """
    path = ROOT / ".cache" / f"feed-{vehicles}-{seconds}.pickle"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with path.with_suffix(".partial").open("wb") as file:
            for record in _make_records(vehicles, seconds):
                pickle.dump(record, file)
        path.with_suffix(".partial").rename(path)
    return _read(path)


def _read(path: Path) -> Iterator[tuple[float, bytes]]:
    with path.open("rb") as file:
        while file.peek(1):
            yield pickle.load(file)


def _make_records(vehicles: int, seconds: int) -> Iterator[tuple[float, bytes]]:
    draw, again = np.random.default_rng(2), []
    for second, events in enumerate(_events(vehicles, seconds)):
        again.append([events[place] for place in np.flatnonzero(draw.random(len(events)) < _REPEATS).tolist()])
        repeats = [
            event for age, old in enumerate(reversed(again), -1) if age >= 0 for event in old[age::_LATEST_REPEAT]
        ]
        del again[:-_LATEST_REPEAT]
        count = max(RECORDS_A_SECOND, -(-len(events) // MOST_A_RECORD))
        for number in range(count):
            if own := events[len(events) * number // count : len(events) * (number + 1) // count]:
                yield max(second, own[-1].time - EPOCH), msgspec.json.encode(own + repeats[number::count])
    yield seconds, msgspec.json.encode([Tick(EPOCH + seconds)])


def _events(vehicles: int, seconds: int) -> Iterator[list]:
    """Each second's, in order of time."""
    city, draw = load_scenario("grid", vehicles=vehicles).scenario.topology, np.random.default_rng(1)
    layout = GridLayout(city)
    roads = Roads(layout.bounds, layout.names, layout.positions)
    driving, ids, trips = Driving(city, roads, 0), np.empty(vehicles, object), 0
    poas, new = driving.poas(), np.arange(vehicles)
    for second in range(seconds):

        def times(count: int, second: int = second) -> list[float]:
            return (EPOCH + second + 0.999 * draw.random(count)).tolist()

        events = []
        if second:
            driving.drive_one_second()
            new = np.flatnonzero(draw.random(vehicles) < 1 / city.mean_trip)
            driving.start(new)
            before, poas, reports = poas, driving.poas(), draw.random(vehicles) < _LOADS
            before[new], reports[new] = poas[new], False
            moved, loads = np.flatnonzero(before != poas), draw.uniform(0.5, 1.1, reports.sum()).tolist()
            events += map(Handover, times(len(moved)), ids[moved].tolist(), roads.names[poas[moved]].tolist())
            events += map(Traffic, times(len(loads)), ids[reports].tolist(), loads)
            events += map(Leave, times(len(new)), ids[new].tolist())
        ids[new] = [f"veh-{trip * _SCATTER % 16**6:06x}" for trip in range(trips, trips + len(new))]
        trips += len(new)
        services = np.where(draw.random(len(new)) < _REALTIME, "realtime", "standard").tolist()
        events += map(Arrive, times(len(new)), ids[new].tolist(), roads.names[poas[new]].tolist(), services)
        yield [events[place] for place in np.argsort([event.time for event in events]).tolist()]
