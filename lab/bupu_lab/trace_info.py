"""The paper's scenario statistics, as far as a trace of PoAs tells them. Speed and lane density need the roads."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.model.tree import Tree
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, Handover, Leave, Reset
from bupu_schemas.region import Topology


class TraceInfo(Struct):
    first_time: float
    last_time: float
    steps: int
    arrivals: int
    """Also the number of distinct vehicles, since an id that returns is a new one."""
    departures: int
    handovers: int
    least_vehicles: int
    mean_vehicles: float
    most_vehicles: int
    handovers_per_vehicle_second: float | None
    poas: int
    area_km2: float | None
    """Of the PoAs' bounding box."""
    vehicles_per_km2: float | None
    datacenters_by_level: list[int]
    departures_per_second_by_level: list[float]
    """Vehicles that leave the area of a datacenter of that level, for another's or for good."""


@dataclass(frozen=True)
class TraceStatistics:
    info: TraceInfo
    tree: Tree
    vehicles: Floats
    """The mean number under each datacenter."""
    departures: Floats
    """A second, from under each datacenter."""


def measure_trace(topology: Topology, steps: Iterable[Step]) -> TraceStatistics:
    """Each step's fleet counts until the next step, and the last for as long as the one before it."""
    tree = Tree(topology)
    poa_index = {name: number for number, name in enumerate(tree.poa_names)}
    at: dict[str, int] = {}
    here, dwell = np.zeros((2, len(tree.poa_names)))
    departures = np.zeros(len(tree.names))
    counts = dict.fromkeys((Arrive, Handover, Leave), 0)
    first = last = gap = 0.0
    total, least, most = 0, 0, 0
    for total, step in enumerate(steps, 1):
        if total > 1 and step.time < last:  # a reset has restarted the clock
            first, last = first - (last - step.time), step.time
        first, gap, last = (step.time, 1.0, step.time) if total == 1 else (first, step.time - last, step.time)
        dwell += here * gap
        moves = []
        for event in step.events:
            if isinstance(event, Reset):
                at, here = {}, here * 0
            elif event.vehicle in at if isinstance(event, Leave) else getattr(event, "poa", None) in poa_index:
                assert isinstance(event, Arrive | Handover | Leave)
                if isinstance(event, Arrive) and at.get(event.vehicle) == poa_index[event.poa]:
                    continue  # a report of where it is
                counts[Leave if isinstance(event, Leave) else Handover if event.vehicle in at else Arrive] += 1
                moves.append(
                    (at.pop(event.vehicle, NOWHERE), NOWHERE if isinstance(event, Leave) else poa_index[event.poa])
                )
                if not isinstance(event, Leave):
                    at[event.vehicle] = moves[-1][1]
        source, target = np.array(moves, np.int64).reshape(-1, 2).T
        np.add.at(here, source[source != NOWHERE], -1)
        np.add.at(here, target[target != NOWHERE], 1)
        np.add.at(departures, _left(tree, source, target), 1)
        least, most = len(at) if total == 1 else min(least, len(at)), max(most, len(at))
    dwell += here * gap
    seconds, moving = last - first + gap, last - first
    mean, on_path = float(dwell.sum()) / seconds, tree.paths != NOWHERE
    departures /= moving or 1
    area = float(np.ptp(topology.poa_positions, axis=0).prod()) / 1e6 if topology.poa_positions else None
    info = TraceInfo(
        first_time=first,
        last_time=last,
        steps=total,
        arrivals=counts[Arrive],
        departures=counts[Leave],
        handovers=counts[Handover],
        least_vehicles=least,
        mean_vehicles=mean,
        most_vehicles=most,
        handovers_per_vehicle_second=counts[Handover] / mean / moving if mean and moving else None,
        poas=len(tree.poa_names),
        area_km2=area,
        vehicles_per_km2=mean / area if area else None,
        datacenters_by_level=np.bincount(tree.level).tolist(),
        departures_per_second_by_level=np.bincount(tree.level, departures).tolist(),
    )
    vehicles = np.bincount(tree.paths[on_path], (on_path * dwell[:, None])[on_path], len(tree.names)) / seconds
    return TraceStatistics(info, tree, vehicles, departures)


def _left(tree: Tree, source: Ints, target: Ints) -> Ints:
    """The datacenters that were above a vehicle before its move and are no longer, once for each."""
    source, target = source[source != NOWHERE], target[source != NOWHERE]
    before, after = tree.paths[source], np.where(target[:, None] == NOWHERE, NOWHERE, tree.paths[target])
    left: Ints = before[(before != NOWHERE) & ~(before[:, :, None] == after[:, None, :]).any(axis=2)]
    return left
