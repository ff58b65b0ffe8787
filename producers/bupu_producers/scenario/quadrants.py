"""The paper's tree: an area is cut into quadrants again and again, and those without a PoA are left out."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from bupu_schemas.scenario import Datacenter

Bounds = tuple[float, float, float, float]
"""West, south, east, north."""
_MOST_SQUARES = 16


def cells_of(positions: NDArray[np.float64], bounds: Bounds, height: int) -> NDArray[np.int64]:
    """Each position's cell in a tree whose root is on level `height`. A cell's parent is `cell // 4`.

    A long area is first cut into near-squares, which takes the place of the first cut into quadrants.
    """
    size = np.maximum(np.subtract(bounds[2:], bounds[:2]), 1e-9)
    share = np.clip((positions - bounds[:2]) / size, 0, 1 - 1e-12)
    long_side = int(size.argmax())
    squares = min(round(float(size.max() / size.min())), _MOST_SQUARES)
    cells = np.zeros(len(positions), np.int64)
    if squares > 1:
        share[:, long_side], square = np.modf(share[:, long_side] * squares)
        cells += square.astype(np.int64)
    for _ in range(height - 1 - (squares > 1)):
        share, half = np.modf(share * 2)
        cells = cells * 4 + (half @ (1, 2)).astype(np.int64)
    return cells


def leaf_name(poa: str) -> str:
    return f"L0-{poa}"


def quadrant_tree(cells: Mapping[str, int], height: int) -> list[Datacenter]:
    """The datacenters over these PoAs and their cells, from the root down."""

    def name(level: int, number: int) -> str:
        return f"L{level}-{0 if level == height else number}"

    datacenters, occupied = [Datacenter(name=name(height, 0))], set(cells.values())
    for level in range(height - 1, 0, -1):
        for number in sorted({cell // 4 ** (level - 1) for cell in occupied}):
            datacenters.append(Datacenter(name=name(level, number), parent=name(level + 1, number // 4)))
    return datacenters + [Datacenter(name=leaf_name(poa), parent=name(1, cell)) for poa, cell in cells.items()]
