"""From longitude and latitude, or a SUMO network's metres, to a scenario's metres."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bupu_producers.doubt import METRES_A_DEGREE
from bupu_producers.files.text import TextFile
from bupu_producers.files.xml import read_tags
from bupu_producers.scenario.quadrants import Bounds
from bupu_schemas.errors import InputError

Points = NDArray[np.float64]
_LEAST_MARGIN, _MOST_MARGIN = 250, 2000
_WIDEST_UTM = 15
"""Degrees from the middle."""


@dataclass(frozen=True)
class Projection:
    """Metres are projected degrees plus the offset, as in SUMO."""

    definition: str
    offset: tuple[float, float] = (0, 0)

    @classmethod
    def around(cls, degrees: Points) -> "Projection":
        """The UTM zone of these points, unless they spread far beyond one. Their south-west corner is the origin."""
        longitude, latitude = np.median(degrees, axis=0)
        south = " +south" if latitude < 0 else ""
        kind = f"utm +zone={int((longitude + 180) // 6) % 60 + 1}{south}"
        if np.abs(degrees[:, 0] - longitude).max() > _WIDEST_UTM:
            kind = f"aeqd +lon_0={longitude:.3f} +lat_0={latitude:.3f}"
        plain = cls(f"+proj={kind} +ellps=WGS84 +datum=WGS84 +units=m")
        x, y = np.floor(plain.to_metres(degrees).min(axis=0)).tolist()
        return cls(plain.definition, (-x, -y))

    def to_metres(self, degrees: Points) -> Points:
        metres: Points = np.column_stack(self._proj(degrees[:, 0], degrees[:, 1])) + np.array(self.offset)
        return metres

    def to_degrees(self, metres: Points) -> Points:
        return np.column_stack(self._proj(*(metres - self.offset).T, inverse=True))

    @cached_property
    def _proj(self) -> Any:
        import pyproj

        try:
            return pyproj.Proj(self.definition)
        except pyproj.exceptions.ProjError:
            raise InputError(f"PROJ does not understand the projection {self.definition!r}") from None


@dataclass(frozen=True)
class Network:
    """Where a SUMO network lies."""

    bounds: Bounds
    projection: Projection | None


def read_network(path: Path) -> Network:
    file = TextFile(path)
    for name, attributes, _ in read_tags(file):
        if name == "location" and attributes:
            try:
                x, y = map(float, attributes["netOffset"].split(",")[:2])
                west, south, east, north = map(float, attributes["convBoundary"].split(","))
            except (KeyError, ValueError):
                raise file.error("<location> needs numbers in netOffset and convBoundary") from None
            definition = attributes.get("projParameter", "!")
            return Network((west, south, east, north), None if definition == "!" else Projection(definition, (x, y)))
    raise file.error("there is no <location>, so this is not a SUMO network", 0)


def metres_between(one: Points, other: Points, *, degrees: bool) -> NDArray[np.float64]:
    """Row by row, and roughly."""
    east, north = (other - one).T
    if degrees:
        east = ((east + 180) % 360 - 180) * np.cos(np.radians((one[:, 1] + other[:, 1]) / 2))
    return np.asarray(np.hypot(east, north) * (METRES_A_DEGREE if degrees else 1))


def could_be_degrees(points: Points) -> bool:
    return bool((np.abs(points) <= (180, 90)).all())


def look_like_degrees(points: Points) -> bool:
    """As metres, they would all lie within a room."""
    span = np.ptp(points, axis=0).max()
    return could_be_degrees(points) and bool(0 < span < 1 or (0 < span < 10 and (points % 0.25).any()))


def inside(points: Points, bounds: Bounds) -> NDArray[np.bool_]:
    within: NDArray[np.bool_] = np.logical_and.reduce((points >= bounds[:2]) & (points <= bounds[2:]), axis=1)
    return within


def bounds_of(points: Points, margin: float = 0) -> Bounds:
    west, south, east, north = np.r_[points.min(axis=0) - margin, points.max(axis=0) + margin].tolist()
    return west, south, east, north


def covered_by(poas: Points) -> Bounds:
    """The PoAs' bounding box, and a margin of about the distance between two of them."""
    return bounds_of(poas, float(np.clip(np.ptp(poas, axis=0).max() / len(poas) ** 0.5, _LEAST_MARGIN, _MOST_MARGIN)))
