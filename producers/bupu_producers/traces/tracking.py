"""From positions to events: each vehicle in the area is attached to its nearest PoA."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bupu_producers.files.text import TextFile
from bupu_producers.geography import Network, Points, Projection, bounds_of, could_be_degrees, covered_by, inside
from bupu_producers.nearest_poa import NearestPoa
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.frames import Frame
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Handover, Leave

_NEARBY = 100_000
"""Metres. Numbers that as degrees would lie this close to the area are degrees."""


class Tracker:
    """`coordinates` is "metres", "degrees", or None to tell from the file and the first positions."""

    def __init__(self, setup: Setup, file: TextFile, network: Network | None, coordinates: str | None) -> None:
        topology, area = setup.region.topology, setup.scenario.area
        if not topology.poa_positions:
            raise file.error(f"a trace of positions needs the PoAs' x and y, which {setup.source} does not give")
        poas = np.array(topology.poa_positions)
        self._file, self._names, self._nearest = file, topology.poa_names, NearestPoa(poas)
        self._bounds = area.bounds or covered_by(poas)
        self._networks = network.projection if network else None
        self._ours = Projection(area.projection, area.offset) if area.projection else None
        self._metres_agree = self._ours is None or area.network_metres or coordinates == "metres"
        self._degrees = None if coordinates is None else coordinates == "degrees"
        self._guessed = False

    def steps(self, frames: Iterable[Frame], service_of: Callable[[str], str]) -> Iterator[Step]:
        """Departures come first. One who vanishes or leaves the area has left, and arrives anew on coming back."""
        before: dict[str, int] = {}
        extent, first_line, anyone_inside = np.zeros((0, 2)), 0, False
        for frame in frames:
            now: dict[str, int] = {}
            if frame.positions:
                points = np.array(list(frame.positions.values()))
                extent, first_line = (
                    np.reshape(bounds_of(np.vstack([extent, points])), (2, 2)),
                    first_line or frame.line,
                )
                metres = self._to_metres(points, frame)
                within = inside(metres, self._bounds)
                present = (vehicle for vehicle, kept in zip(frame.positions, within.tolist(), strict=True) if kept)
                now = dict(zip(present, self._nearest(metres[within]).tolist(), strict=True))
            events: list[Event | BadEvent] = [Leave(frame.time, vehicle) for vehicle in before if vehicle not in now]
            for vehicle, poa in now.items():
                if vehicle not in before:
                    events.append(Arrive(frame.time, vehicle, self._names[poa], service_of(vehicle)))
                elif before[vehicle] != poa:
                    events.append(Handover(frame.time, vehicle, self._names[poa]))
            before, anyone_inside = now, anyone_inside or bool(now)
            yield Step(frame.time, events, frame.progress, frame.line)
        if len(extent):
            self._check_whole(extent, first_line, anyone_inside)

    def _to_metres(self, points: Points, frame: Frame) -> Points:
        projection = self._ours or self._networks
        if self._degrees is None:
            self._degrees = frame.degrees or self._look_like_degrees(points, projection)
            self._guessed = not frame.degrees
        # To SUMO's own precision in text, so that its Parquet, which keeps every digit, gives the same events.
        points = points.astype(np.longdouble).round(6 if self._degrees else 2).astype(np.float64)
        if self._degrees:
            if not could_be_degrees(points):
                x, y = points[np.abs(points).max(axis=1).argmax()]
                why = "the first positions looked like degrees" if self._guessed else "degrees were promised"
                cure = ": name the SUMO network with --net, or give --coordinates metres" if self._guessed else ""
                raise self._file.error(f"{why}, but ({x:.10g}, {y:.10g}) looks like metres{cure}", frame.line)
            if projection is None:
                raise self._file.error(
                    "positions are in degrees, and the scenario has no projection: add --net", frame.line
                )
            return projection.to_metres(points)
        if self._ours and self._networks:
            return points if self._ours == self._networks else self._ours.to_metres(self._networks.to_degrees(points))
        if not self._metres_agree:
            raise self._file.error(
                "positions are in metres, but the scenario was built from degrees: name the SUMO network with --net, "
                "or write the trace with --fcd-output.geo",
                frame.line,
            )
        return points

    def _look_like_degrees(self, points: Points, projection: Projection | None) -> bool:
        if projection is None or not could_be_degrees(points):
            return False
        nearby = bounds_of(np.reshape(self._bounds, (2, 2)), _NEARBY)
        return not (self._metres_agree or self._networks) or bool(inside(projection.to_metres(points), nearby).any())

    def _check_whole(self, extent: Points, line: int, anyone_inside: bool) -> None:
        span = f"({extent[0, 0]:.10g}, {extent[0, 1]:.10g}) to ({extent[1, 0]:.10g}, {extent[1, 1]:.10g})"
        if not self._degrees and could_be_degrees(extent) and 0 < np.ptp(extent, axis=0).max() < 1:
            raise self._file.error(f"all positions lie within {span}, which looks like degrees: add --net", line)
        if not anyone_inside:
            area = "({:.0f}, {:.0f}) to ({:.0f}, {:.0f})".format(*self._bounds)
            unit = "degrees" if self._degrees else "metres"
            raise self._file.error(
                f"the trace spans {span} {unit}, wholly outside the antennas' area of {area} metres", line
            )
