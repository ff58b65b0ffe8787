"""Antennas for a trace that comes without any: on a grid, or denser where the vehicles are."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2

from bupu_producers.geography import Points, Projection, bounds_of, could_be_degrees, inside, look_like_degrees
from bupu_producers.scenario.antennas import Antennas
from bupu_producers.scenario.build import largest_cluster
from bupu_producers.scenario.quadrants import Bounds
from bupu_producers.traces.gps.log import PositionLog
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.scenario import Positions

_SAMPLE = 50_000
_CELL_METRES, _LEAST_POAS, _MOST_POAS = 500, 4, 400
_MARGIN = 250
_STRAYS = 0.001
"""The share of fixes on each side that the PoAs need not cover."""


def antennas_for(
    path: Path, settings: Positions, area: Bounds | None, count: int | None, *, grid: bool, coordinates: str | None
) -> tuple[Antennas, Bounds]:
    """With the area that the trace covers, in its own coordinates."""
    with ExitStack() as stack:
        log = PositionLog(path, settings, notes := TraceNotes(), stack, persons=False, degrees=coordinates != "metres")
        draw, share = np.random.default_rng(0), _SAMPLE / notes.rows
        fixes = np.concatenate([chunk[draw.random(len(chunk)) < share] for chunk in log.in_any_order()])
    points = np.column_stack([fixes["x"], fixes["y"]])[~np.isnan(fixes["x"])]
    degrees = log.degrees or coordinates == "degrees"
    if degrees:
        points = points[points.any(axis=1)]
    if area is not None:
        points = points[inside(points, area)]
    if not len(points) or (degrees and not could_be_degrees(points)):
        raise log.file.error("no position is left" + " within --area" * bool(area) + " in degrees" * degrees)
    if not (degrees or log.says_metres or coordinates) and look_like_degrees(np.quantile(points, [0.05, 0.95], axis=0)):
        raise log.file.error("x and y look like degrees: give --columns lon=x,lat=y, or else --coordinates metres")
    antennas, covered = antennas_around(points, area, count, grid=grid, degrees=degrees)
    if names := sorted({service for _, service, *_ in log.services}):
        antennas.notes.append(
            f"the trace names services, such as {', '.join(names[:5])}: describe each under [[services]] in the "
            "scenario. If it means something else by `service`, build with --columns service=none"
        )
    return antennas, covered


def antennas_around(
    points: Points, area: Bounds | None, count: int | None, *, grid: bool, degrees: bool, margin: float = _MARGIN
) -> tuple[Antennas, Bounds]:
    """With the area that the points cover and a margin, in their own coordinates."""
    projection = None
    if degrees:
        points = points if area else points[largest_cluster(points)]
        projection = Projection.around(points)
    metres = projection.to_metres(points) if projection else points
    usual = np.quantile(metres, [_STRAYS, 1 - _STRAYS], axis=0)
    near = metres[inside(metres, bounds_of(usual, max(_MARGIN, np.ptp(usual, axis=0).max() / 2)))]
    covered = np.reshape(bounds_of(near, margin), (2, 2))
    count = count or int(np.clip(np.ptp(covered, axis=0).prod() / _CELL_METRES**2, _LEAST_POAS, _MOST_POAS))
    poas = _on_grid(covered, count) if grid else _by_density(near, count)
    if projection:
        poas, covered = (
            projection.to_degrees(poas),
            projection.to_degrees(covered[[[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1]]),
        )
    return Antennas([str(number) for number in range(len(poas))], poas, degrees), area or bounds_of(covered)


def _on_grid(corners: Points, count: int) -> Points:
    size = np.ptp(corners, axis=0)
    columns = min(count, max(1, round(math.sqrt(count * size[0] / size[1]))))
    x, y = np.meshgrid(*((np.arange(n) + 0.5) / n for n in (columns, max(1, round(count / columns)))))
    return np.asarray(corners[0] + np.column_stack([x.ravel(), y.ravel()]) * size)


def _by_density(points: Points, count: int) -> Points:
    """K-means, from randomly chosen fixes."""
    distinct = np.unique(points.round(), axis=0)
    start = np.random.default_rng(0).choice(distinct, min(count, len(distinct)), replace=False)
    with warnings.catch_warnings(action="ignore"):  # a centre that gets no fix stays where it is
        return np.unique(kmeans2(points, start, minit="matrix")[0].round(2), axis=0)
