"""From positions, in degrees or metres, to the nearest PoAs."""

import numpy as np
from numpy.typing import NDArray

from bupu_producers.files.text import TextFile
from bupu_producers.geography import (
    Network,
    Points,
    Projection,
    bounds_of,
    could_be_degrees,
    covered_by,
    inside,
    look_like_degrees,
)
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.notes import TraceNotes

OUTSIDE = -1
"""In place of a PoA."""
_NEARBY = 100_000
"""Metres. Numbers that as degrees would lie this close to the area are degrees."""


class Locator:
    """`coordinates` is "metres", "degrees", or None to tell from the file and the first positions."""

    def __init__(
        self, setup: Setup, file: TextFile, network: Network | None, coordinates: str | None, notes: TraceNotes
    ) -> None:
        from bupu_producers.nearest_poa import NearestPoa  # SciPy takes long to import

        topology, area = setup.region.topology, setup.area
        if not topology.poa_positions:
            raise file.error(f"a trace of positions needs the PoAs' x and y, which {setup.source} does not give")
        self.positions = poas = np.array(topology.poa_positions)
        self._file, self._notes, self.names, self._nearest = file, notes, topology.poa_names, NearestPoa(poas)
        self._bounds = area.bounds or covered_by(poas)
        self._networks = network.projection if network else None
        self._ours = Projection(area.projection, area.offset) if area.projection else None
        self._metres_agree = self._ours is None or area.network_metres or coordinates == "metres"
        self._degrees = None if coordinates is None else coordinates == "degrees"
        self.metres_are_stated = coordinates == "metres"
        self._guessed, self._anyone_inside, self._extent, self._first_line = False, False, np.zeros((0, 2)), 0

    @property
    def prefers_degrees(self) -> bool:
        """Of a file that has both."""
        return not (self._metres_agree or self._networks) if self._degrees is None else self._degrees

    def locate(self, points: Points, degrees: bool, line: int) -> tuple[NDArray[np.intp], Points]:
        """The PoAs, and the points in the scenario's metres.

        `degrees` says that the file calls them so. `line` is where they begin.
        """
        self._extent = np.reshape(bounds_of(np.vstack([self._extent, points])), (2, 2))
        self._first_line = self._first_line or line
        metres, poas = self.to_metres(points, degrees, line), np.full(len(points), OUTSIDE)
        within = inside(metres, self._bounds)
        poas[within] = self._nearest(metres[within])
        self._anyone_inside |= bool(within.any())
        self._notes.leave_out("outside", len(points) - within.sum())
        return poas, metres

    def to_metres(self, points: Points, degrees: bool, line: int) -> Points:
        projection = self._ours or self._networks
        if self._degrees is None:
            self._degrees = degrees or (not self.metres_are_stated and self._are_nearby_degrees(points, projection))
            self._guessed = not degrees
        # To SUMO's own precision in text, so that its Parquet, which keeps every digit, gives the same events.
        points = points.astype(np.longdouble).round(6 if self._degrees else 2).astype(np.float64)
        if self._degrees:
            if not could_be_degrees(points):
                x, y = points[np.abs(points).max(axis=1).argmax()]
                why = "the first positions looked like degrees" if self._guessed else "degrees were promised"
                cure = ": name the SUMO network with --net, or give --coordinates metres" if self._guessed else ""
                raise self._file.error(f"{why}, but ({x:.10g}, {y:.10g}) looks like metres{cure}", line)
            if projection is None:
                raise self._file.error("positions are in degrees, and the scenario has no projection: add --net", line)
            return projection.to_metres(points)
        if self._ours and self._networks:
            return points if self._ours == self._networks else self._ours.to_metres(self._networks.to_degrees(points))
        if not self._metres_agree:
            raise self._file.error(
                "positions are in metres, but the scenario was built from degrees: name the SUMO network with --net, "
                "or write the trace with --fcd-output.geo",
                line,
            )
        return points

    def _are_nearby_degrees(self, points: Points, projection: Projection | None) -> bool:
        if projection is None or not could_be_degrees(points):
            return False
        nearby = bounds_of(np.reshape(self._bounds, (2, 2)), _NEARBY)
        return not (self._metres_agree or self._networks) or bool(inside(projection.to_metres(points), nearby).any())

    def check_whole(self) -> None:
        """After the last position."""
        extent, line = self._extent, self._first_line
        if not len(extent):
            return
        span = f"({extent[0, 0]:.10g}, {extent[0, 1]:.10g}) to ({extent[1, 0]:.10g}, {extent[1, 1]:.10g})"
        if not (self._degrees or self.metres_are_stated) and look_like_degrees(extent):
            cure = "add --net or build the scenario from degrees, or else give --coordinates metres"
            raise self._file.error(f"all positions lie within {span}, which looks like degrees: {cure}", line)
        if not self._anyone_inside:
            area = "({:.0f}, {:.0f}) to ({:.0f}, {:.0f})".format(*self._bounds)
            unit, hint = ("degrees", "; are longitude and latitude swapped?") if self._degrees else ("metres", "")
            raise self._file.error(
                f"the trace spans {span} {unit}, wholly outside the antennas' area of {area} metres{hint}", line
            )
