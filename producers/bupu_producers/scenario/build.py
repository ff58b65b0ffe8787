"""Build a scenario, with the paper's pruned quadrant tree, around a set of antennas."""

from collections.abc import Callable

import msgspec
import numpy as np
import tomli_w
from numpy.typing import NDArray
from scipy import ndimage

from bupu_producers.geography import Network, Points, Projection, bounds_of, covered_by, inside
from bupu_producers.scenario.antennas import Antennas
from bupu_producers.scenario.quadrants import Bounds, cells_of, leaf_name, quadrant_tree
from bupu_schemas.errors import InputError
from bupu_schemas.scenario import Area, ListedTree, Poa, Scenario, in_full

_ROADSIDE = 50
"""Metres. Lanes and pavements reach past a SUMO network's boundary."""
_CLUSTER_DEGREES = 0.5


def build_tree(
    antennas: Antennas, area: Bounds | None, network: Network | None, height: int, note: Callable[[str], None]
) -> tuple[ListedTree, Area]:
    """`area` is in the antennas' own coordinates. `note` is told of antennas that are left out."""
    points, kept = antennas.points, np.ones(len(antennas.names), np.bool_)
    projection = network.projection if network else None
    corners = None if area is None else np.array(area)[[0, 1, 2, 1, 0, 3, 2, 3]].reshape(4, 2)
    if antennas.degrees:
        if network and not projection:
            raise InputError(
                "the antennas are in degrees, but the network has no projection, so it is nowhere on Earth"
            )
        if not (area or network):
            kept = largest_cluster(points)
        projection = projection or Projection.around(points[kept])
        points, corners = projection.to_metres(points), None if corners is None else projection.to_metres(corners)
    points, bounds = points.round(2), None if corners is None else bounds_of(corners)
    if bounds is None and network:
        bounds = bounds_of(np.reshape(network.bounds, (2, 2)), _ROADSIDE)
        if not (kept := inside(points, bounds)).any():
            raise InputError("no antenna lies within the network's boundary")
    if not kept.all():
        where = (
            "outside the network"
            if network
            else f"far from the largest cluster, at {antennas.points[kept].mean(axis=0).round(2).tolist()}"
        )
        note(f"left out {np.count_nonzero(~kept)} antennas that lie {where}; choose another area with --area")
    names, points = [name for name, keep in zip(antennas.names, kept, strict=True) if keep], points[kept]
    cells = dict(zip(names, cells_of(points, bounds or bounds_of(points), height).tolist(), strict=True))
    poas = (
        Poa(name=name, datacenter=leaf_name(name), x=x, y=y)
        for name, (x, y) in zip(names, points.tolist(), strict=True)
    )
    west, south, east, north = (round(edge, 2) for edge in bounds or covered_by(points))
    return ListedTree(datacenters=tuple(quadrant_tree(cells, height)), poas=tuple(poas)), Area(
        bounds=(west, south, east, north),
        projection=projection.definition if projection else None,
        offset=projection.offset if projection else (0, 0),
        network_metres=network is not None,
    )


def largest_cluster(degrees: Points) -> NDArray[np.bool_]:
    """One country code can cover places far apart: two fifths of Monaco's cells are in Kosovo."""
    squares = tuple(((degrees - degrees.min(axis=0)) // _CLUSTER_DEGREES).astype(np.intp).T)
    occupied = np.zeros([axis.max() + 1 for axis in squares], np.bool_)
    occupied[squares] = True
    cluster = ndimage.label(occupied, np.ones((3, 3)))[0][squares]
    largest: NDArray[np.bool_] = cluster == np.bincount(cluster).argmax()
    return largest


def as_toml(scenario: Scenario) -> str:
    """The settings written out for editing, then the tree with a line for each datacenter and PoA."""
    settings = in_full(scenario)
    del settings["topology"]
    del settings["control"]["policy"]  # left unnamed, so that it follows from the other settings
    # The paper's prices stay unstated too. Otherwise one in another currency could be put beside them unnoticed.
    sections = scenario.levels, *scenario.services
    for table, section in zip([settings["levels"], *settings["services"]], sections, strict=True):
        for key in {"cpu_price", "bandwidth_price", "migration_cost"} - msgspec.to_builtins(section).keys():
            table.pop(key, None)
    tree = tomli_w.dumps({"topology": msgspec.to_builtins(scenario.topology)})
    return f"# A bupu scenario. `bupu scenario check` validates it after an edit.\n{tomli_w.dumps(settings)}\n{tree}"
