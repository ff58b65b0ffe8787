"""The paper's tree: an area is cut into quadrants again and again, and those without a PoA are left out."""

from collections.abc import Callable, Mapping
from itertools import chain, repeat
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from bupu_producers.scenario.topology import default_capacity, default_cpu_price
from bupu_schemas.region import Topology
from bupu_schemas.scenario import Datacenter, Levels

Bounds = tuple[float, float, float, float]
"""West, south, east, north."""
_MOST_SQUARES = 16
_Value = TypeVar("_Value")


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


def quadrant_topology(
    poas: list[str], cells: NDArray[np.int64], positions: NDArray[np.float64], height: int, levels: Levels
) -> Topology:
    """What `build_topology` makes of `quadrant_tree`, without an object for each datacenter."""
    names, parents, counts, above, first = [f"L{height}-0"], [np.array([-1])], [1], None, 0
    for level in range(height - 1, 0, -1):
        numbers = np.unique(cells // 4 ** (level - 1))
        parents.append(np.zeros_like(numbers) if above is None else first + above.searchsorted(numbers // 4))
        above, first = numbers, len(names)
        names += [f"L{level}-{number}" for number in numbers.tolist()]
        counts.append(len(numbers))
    order, leaves = np.argsort(cells, kind="stable"), np.empty(len(poas), np.int64)
    leaves[order] = (first_leaf := len(names)) + np.arange(len(poas))
    parents.append(first + np.unique(cells).searchsorted(cells[order]))
    names += map(leaf_name, np.array(poas, object)[order])
    by_level = list(zip(range(height, -1, -1), [*counts, len(poas)], strict=True))

    def each(value: Callable[[int], _Value]) -> list[_Value]:
        return list(chain.from_iterable(repeat(value(level), count) for level, count in by_level))

    return Topology(
        names=names,
        parent=np.arange(-1, first_leaf).astype(object)[np.concatenate(parents) + 1].tolist(),  # siblings share an int
        level=each(int),
        capacity=each(lambda level: default_capacity(levels, level)),
        cpu_price=each(lambda level: levels.cpu_price * default_cpu_price(height, level)),
        link_delay_ms=each(lambda _: levels.link_delay_ms),
        bandwidth_price=each(lambda _: levels.bandwidth_price),
        poa_names=poas,
        poa_datacenter=leaves.tolist(),
        poa_positions=list(zip(*positions.T.tolist(), strict=True)),
    )
