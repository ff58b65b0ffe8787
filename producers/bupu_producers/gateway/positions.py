"""From a source's position to its nearest PoA, as for a trace, in one region or in several."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bupu_producers.doubt import METRES_A_DEGREE
from bupu_producers.files.text import TextFile
from bupu_producers.geography import Points
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.locator import Locator
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import InputError

Point = tuple[float, float]


class Place(NamedTuple):
    region: str
    poa: str


class LiveLocator:
    def __init__(self, setup: Setup, *, degrees: bool) -> None:
        if not setup.region.topology.poa_positions or (degrees and not setup.area.projection):
            raise InputError(
                f"{setup.source} does not say where on Earth its PoAs are, so positions cannot be used; "
                "make a scenario with `bupu scenario build`"
            )
        self._degrees, coordinates = degrees, "degrees" if degrees else "metres"
        self._locator = Locator(setup, TextFile(Path(setup.source)), None, coordinates, TraceNotes())
        self._names = [*self._locator.names, None]  # the last is for OUTSIDE
        self._sites = dict(zip(self._locator.names, setup.region.topology.poa_positions, strict=True))

    def poas(self, points: Sequence[Point]) -> list[str | None]:
        """None for one outside the area."""
        array = np.array(points, np.float64).reshape(-1, 2)
        numbers, is_possible = np.full(len(array), -1), self._is_possible(array)
        if is_possible.any():
            numbers[is_possible] = self._locator.poas(array[is_possible], self._degrees, 0)
        return [self._names[number] for number in numbers.tolist()]

    def metres(self, points: Sequence[Point]) -> Points:
        """Of points inside the area."""
        return self._locator.to_metres(np.array(points, np.float64).reshape(-1, 2), self._degrees, 0)

    def nearest(self, points: Sequence[Point]) -> list[tuple[float, str | None]]:
        """Each point's PoA, after the metres to it. They are infinite outside the area."""
        poas = self.poas(points)
        metres = iter(self.metres([point for point, poa in zip(points, poas, strict=True) if poa]).tolist())
        return [(math.dist(next(metres), self._sites[poa]) if poa else math.inf, poa) for poa in poas]

    def describe_outside(self, point: Point) -> str:
        """Rounded, so that a log does not tell where somebody is."""
        text = f"is outside the area, near ({point[0]:.2f}, {point[1]:.2f})"
        if not self._is_possible(np.array([point]))[0]:
            return f"{text}; does the mapping need a `scale`?"
        return f"{text}; are the two numbers swapped?" if self.poas([(point[1], point[0])])[0] else text

    def _is_possible(self, points: Points) -> NDArray[np.bool_]:
        return np.asarray((np.abs(points) <= ((180, 90) if self._degrees else 1e12)).all(axis=1))


class Areas:
    """The regions' areas. Where they overlap, the nearer PoA counts."""

    def __init__(self, setups: list[Setup], *, degrees: bool) -> None:
        self.degrees = degrees
        self.locators = {setup.region.name: LiveLocator(setup, degrees=degrees) for setup in setups}

    def places(self, points: Sequence[Point]) -> list[Place | None]:
        """None for one outside all areas."""
        if len(self.locators) > 1:
            return [place for _, place in self.nearest(points)]
        ((region, locator),) = self.locators.items()
        return [Place(region, poa) if poa else None for poa in locator.poas(points)]

    def nearest(self, points: Sequence[Point]) -> list[tuple[float, Place | None]]:
        """Each point's place, after the metres to its PoA."""
        best: list[tuple[float, Place | None]] = [(math.inf, None)] * len(points)
        for region, locator in self.locators.items():
            for number, (metres, poa) in enumerate(locator.nearest(points)):
                if poa and metres < best[number][0]:
                    best[number] = metres, Place(region, poa)
        return best

    def metres_between(self, one: Point, other: Point) -> float:
        """For points that are close."""
        if not self.degrees:
            return math.dist(one, other)
        return METRES_A_DEGREE * math.hypot((one[0] - other[0]) * math.cos(math.radians(one[1])), one[1] - other[1])

    def describe_outside(self, point: Point) -> str:
        return next(iter(self.locators.values())).describe_outside(point)
