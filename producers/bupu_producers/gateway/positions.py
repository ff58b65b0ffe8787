"""From a source's position to its nearest PoA, as for a trace, in one region or in several."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bupu_producers.doubt import metres_apart
from bupu_producers.files.text import TextFile
from bupu_producers.geography import Points
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.locator import OUTSIDE, Locator
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import InputError

Point = tuple[float, float]


class Place(NamedTuple):
    region: str
    poa: str


class Areas:
    """The regions' areas. Where they overlap, the nearer PoA counts."""

    def __init__(self, setups: list[Setup], *, degrees: bool) -> None:
        self.degrees = degrees
        self._locators = {setup.region.name: _locator(setup, degrees) for setup in setups}
        places = (Place(region, poa) for region, locator in self._locators.items() for poa in locator.names)
        self._places = [*places, None]  # the last is for OUTSIDE

    def nearest(self, points: Sequence[Point]) -> tuple[list[Place | None], NDArray[np.float64]]:
        """Each point's place, and the metres to its PoA. Outside all areas they are None and infinite."""
        array = np.array(points, np.float64).reshape(-1, 2)
        numbers, metres = np.full(len(array), OUTSIDE), np.full(len(array), np.inf)
        rows, first = np.flatnonzero(self._is_possible(array)), 0
        for locator in self._locators.values() if len(rows) else ():
            poas, projected = locator.locate(array[rows], self.degrees, 0)
            apart = np.hypot(*(projected - locator.positions[poas]).T)
            nearer = (poas != OUTSIDE) & (apart < metres[rows])
            numbers[rows[nearer]], metres[rows[nearer]] = first + poas[nearer], apart[nearer]
            first += len(locator.names)
        return [self._places[number] for number in numbers.tolist()], metres

    def to_metres(self, region: str, points: Sequence[Point]) -> Points:
        """Of points inside that region's area."""
        return self._locators[region].to_metres(np.array(points, np.float64).reshape(-1, 2), self.degrees, 0)

    def metres_between(self, one: Point, other: Point) -> float:
        return metres_apart(*one, *other, degrees=self.degrees)

    def describe_outside(self, point: Point) -> str:
        """Rounded, so that a log does not tell where somebody is."""
        text = f"is outside the area, near ({point[0]:.2f}, {point[1]:.2f})"
        if not self._is_possible(np.array([point]))[0]:
            return f"{text}; does the mapping need a `scale`?"
        (swapped,), _ = self.nearest([(point[1], point[0])])
        return f"{text}; are the two numbers swapped?" if swapped else text

    def _is_possible(self, points: Points) -> NDArray[np.bool_]:
        return np.asarray((np.abs(points) <= ((180, 90) if self.degrees else 1e12)).all(axis=1))


def _locator(setup: Setup, degrees: bool) -> Locator:
    if not setup.region.topology.poa_positions or (degrees and not setup.area.projection):
        raise InputError(
            f"{setup.source} does not say where on Earth its PoAs are, so positions cannot be used; "
            "make a scenario with `bupu scenario build`"
        )
    return Locator(setup, TextFile(Path(setup.source)), None, "degrees" if degrees else "metres", TraceNotes())
