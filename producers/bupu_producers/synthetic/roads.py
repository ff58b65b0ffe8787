"""Seeded synthetic vehicles that follow a grid of roads."""

from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bupu_producers.scenario.quadrants import Bounds
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, BadEvent, Event, Handover, Leave
from bupu_schemas.scenario import Drivers

BLOCK = 150.0
"""Metres between roads, unless that would make more than _MOST_BLOCKS of them."""
_MOST_BLOCKS = 1500
_SAMPLES = 8
"""The nearest PoA is worked out once, for so many points of each road between two junctions."""
_MAIN_ROAD_EVERY = 4
_MAIN_ROAD_PULL = 3.0
_STOP_CHANCE, _LONGEST_STOP = 0.08, 40
_HEADINGS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
_TURN_WEIGHTS = np.array([3.0, 1.0, 1e-6, 1.0])
"""Straight on, left, back, right."""


class Roads:
    """A grid of roads over an area, and the PoA that is nearest to each stretch of road."""

    def __init__(self, bounds: Bounds, poa_names: list[str], poa_positions: ArrayLike) -> None:
        from bupu_producers.nearest_poa import NearestPoa

        size, nearest = np.subtract(bounds[2:], bounds[:2]), NearestPoa(poa_positions)
        self.block = max(BLOCK, float(size.max()) / _MOST_BLOCKS)
        self.blocks = np.maximum(1, np.rint(size / self.block)).astype(np.int64)
        self.names = np.array(poa_names, object)
        junctions = np.stack(np.meshgrid(*(np.arange(count + 1) for count in self.blocks), indexing="ij"), axis=-1)
        at_junctions = nearest(junctions.reshape(-1, 2) * self.block + bounds[:2]).reshape(junctions.shape[:2])
        self.poas: NDArray[np.int32] = np.empty((2, *at_junctions.shape, _SAMPLES), np.int32)
        """By axis, by the road's western or southern junction, and by sample."""

        def sample(axis: int, first: int, end: int, before: NDArray[np.intp], after: NDArray[np.intp]) -> None:
            """By halves. A PoA's cell is convex, so the PoA of two points is also that of all between them."""
            middle, poas, differ = (first + end) // 2, before.copy(), before != after
            points = junctions[differ] + _HEADINGS[axis] * (middle + 0.5) / _SAMPLES
            poas[differ] = nearest(points * self.block + bounds[:2])
            self.poas[axis, :, :, middle] = poas
            if first < middle:
                sample(axis, first, middle, before, poas)
            if middle + 1 < end:
                sample(axis, middle + 1, end, poas, after)

        for axis in range(2):  # the last junctions' roads lead out of the city, and nobody takes them
            sample(axis, 0, _SAMPLES, at_junctions, np.roll(at_junctions, -1, axis))


class Driving:
    """Each vehicle is so many metres past a junction, on one of four headings."""

    def __init__(self, city: Drivers, roads: Roads, seed: int) -> None:
        self._city, self._block, self._blocks, self._roads = city, roads.block, roads.blocks, roads.poas
        self.random = np.random.default_rng([seed, 1])
        self._junction = np.zeros((city.vehicles, 2), np.int64)
        self._heading, self._waiting = np.zeros((2, city.vehicles), np.int64)
        self._metres, self._speed = np.zeros((2, city.vehicles))
        self.start(np.arange(city.vehicles))

    def start(self, vehicles: NDArray[np.intp]) -> None:
        self._junction[vehicles] = self.random.integers(0, self._blocks + 1, (len(vehicles), 2))
        self._heading[vehicles] = self.random.integers(0, 4, len(vehicles))
        self._metres[vehicles] = self.random.uniform(0, self._block, len(vehicles))
        self._speed[vehicles] = self._city.speed * self.random.uniform(0.6, 1.4, len(vehicles))
        self._turn(vehicles)

    def drive_one_second(self) -> None:
        self._metres += np.where(self._waiting > 0, 0, self._speed)
        self._waiting -= 1
        crossing = np.flatnonzero(self._metres >= self._block)
        self._metres[crossing] -= self._block
        self._junction[crossing] += _HEADINGS[self._heading[crossing]]
        self._turn(crossing)
        stopping = crossing[self.random.random(len(crossing)) < _STOP_CHANCE]
        self._waiting[stopping] = self.random.integers(1, _LONGEST_STOP, len(stopping))

    def poas(self) -> NDArray[np.int32]:
        backwards, axis = self._heading >> 1, self._heading & 1
        sample = (self._metres * (_SAMPLES / self._block)).astype(np.intp)
        x, y = self._junction[:, 0] - (self._heading == 2), self._junction[:, 1] - (self._heading == 3)
        _, width, height, _ = self._roads.shape
        road = (axis * width + x) * height + y
        return np.asarray(self._roads.take(road * _SAMPLES + np.where(backwards, _SAMPLES - 1 - sample, sample)))

    def _turn(self, vehicles: NDArray[np.intp]) -> None:
        junction = self._junction[vehicles]
        weights = _TURN_WEIGHTS[(np.arange(4) - self._heading[vehicles, None]) % 4]
        weights *= np.where(junction[:, [1, 0, 1, 0]] % _MAIN_ROAD_EVERY == 0, _MAIN_ROAD_PULL, 1)
        weights *= np.hstack([junction < self._blocks, junction > 0])
        bounds = weights.cumsum(axis=1)
        self._heading[vehicles] = (bounds <= self.random.random((len(vehicles), 1)) * bounds[:, 3:]).sum(axis=1)


def drive(city: Drivers, roads: Roads, seed: int, service_of: Callable[[str], str]) -> Iterator[Step]:
    """One step a second from time 0. A vehicle whose trip ends hands its id to a new one somewhere else."""
    traffic = Driving(city, roads, seed)
    vehicles, names = np.arange(city.vehicles).astype(str).astype(object), roads.names
    poas, new = traffic.poas(), np.arange(city.vehicles)
    for second in range(city.seconds):
        time = float(second)
        events: list[Event | BadEvent] = []
        if second:
            traffic.drive_one_second()
            new = np.flatnonzero(traffic.random.random(city.vehicles) < 1 / city.mean_trip)
            traffic.start(new)
            before, poas = poas, traffic.poas()
            before[new] = poas[new]
            moved = np.flatnonzero(before != poas)
            events += map(Handover, repeat(time), vehicles[moved].tolist(), names[poas[moved]].tolist())
            events += map(Leave, repeat(time), vehicles[new].tolist())
        arriving = vehicles[new].tolist()
        events += map(Arrive, repeat(time), arriving, names[poas[new]].tolist(), map(service_of, arriving))
        yield Step(time, events, (second + 1) / city.seconds)
