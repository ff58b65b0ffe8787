"""A synthetic city's PoAs: on a square, as dense as Luxembourg's, under a quadrant tree."""

import math

import numpy as np

from bupu_producers.scenario.quadrants import cells_of
from bupu_producers.synthetic.roads import BLOCK
from bupu_schemas.scenario import GridCity

_POAS_PER_BLOCK = 0.9
_POAS_PER_CELL = 6


class GridLayout:
    def __init__(self, city: GridCity) -> None:
        count = city.poas or max(1, city.vehicles // 2)
        side = BLOCK * max(1, round(math.sqrt(count / _POAS_PER_BLOCK)))
        self.bounds = 0.0, 0.0, side, side
        self.positions = np.random.default_rng(city.layout_seed).uniform(0, side, (count, 2)).round(1)
        self.names = list(map(str, range(count)))
        self.height = 1 + max(1, round(math.log(count / _POAS_PER_CELL, 4)))
        self.cells = cells_of(self.positions, self.bounds, self.height)
