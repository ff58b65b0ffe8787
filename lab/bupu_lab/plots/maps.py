"""Maps of a region, a panel for each level. A PoA's cell is the area that is nearest to it."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from bupu_controller.native.arrays import NOWHERE, Floats, Ints
from bupu_controller.placement.model.tree import Tree
from bupu_lab.plots.style import figure
from bupu_producers.nearest_poa import NearestPoa

_PIXELS = 600


class RegionMaps:
    def __init__(self, tree: Tree, positions: list[tuple[float, float]]) -> None:
        self._tree, self._positions = tree, np.array(positions) / 1000
        margin = max(0.05, 0.02 * float(np.ptp(self._positions, axis=0).max()))
        low, high = self._positions.min(axis=0) - margin, self._positions.max(axis=0) + margin
        self._extent = low[0], high[0], low[1], high[1]
        size = high - low
        self._aspect = float(np.clip(size[1] / size[0], 0.3, 1.5))
        columns, rows = np.maximum(1, size / size.max() * _PIXELS).astype(int)
        points = np.stack(np.meshgrid(np.linspace(low[0], high[0], columns), np.linspace(low[1], high[1], rows)), -1)
        self._poa = NearestPoa(self._positions)(points.reshape(-1, 2)).reshape(rows, columns)
        self._pixel_km2 = float(size.prod()) / self._poa.size

    def cells(self, folder: Path, region: str) -> None:
        self._draw(folder / "cells", f"The area under each datacenter: {region}", None, "")

    def density(self, folder: Path, region: str, vehicles: Floats) -> None:
        paths = self._tree.paths
        pixels = np.bincount(self._poa.ravel(), minlength=len(paths))[:, None] * (paths != NOWHERE)
        area = np.bincount(paths.clip(0).ravel(), pixels.ravel(), len(vehicles)) * self._pixel_km2
        self._draw(
            folder / "density",
            f"Mean vehicle density: {region}",
            vehicles / np.maximum(area, self._pixel_km2),
            "vehicles per km²",
        )

    def departures(self, folder: Path, region: str, departures: Floats) -> None:
        self._draw(
            folder / "departures",
            f"Departures from each datacenter's area: {region}",
            departures,
            "vehicles leaving a second",
        )

    def _draw(self, path: Path, title: str, values: Floats | None, unit: str) -> None:
        levels = max(1, self._tree.levels - 1)
        columns = min(3, levels)
        rows = math.ceil(levels / columns)
        with figure(path, title, 4.6 * columns, (3.6 * self._aspect + 0.9) * rows + 0.4) as drawing:
            for level in range(levels):
                axes = drawing.add_subplot(rows, columns, level + 1)
                axes.set(
                    title=f"level {level}: {(self._tree.level == level).sum()} datacenters", xlabel="km", ylabel="km"
                )
                self._panel(axes, self._above(level)[self._poa], values, unit)

    def _above(self, level: int) -> Ints:
        """Each PoA's datacenter on this level, or NOWHERE if its path skips the level."""
        paths = self._tree.paths
        above: Ints = np.where((paths != NOWHERE) & (self._tree.level[paths] == level), paths, NOWHERE).max(axis=1)
        return above

    def _panel(self, axes: Axes, owner: Ints, values: Floats | None, unit: str) -> None:
        border = np.zeros(owner.shape, np.bool_)
        border[1:] |= owner[1:] != owner[:-1]
        border[:, 1:] |= owner[:, 1:] != owner[:, :-1]
        shown = np.ma.masked_array(owner * 7 % 12 if values is None else values[owner], border | (owner == NOWHERE))
        if values is None:
            axes.imshow(
                shown, origin="lower", extent=self._extent, cmap="Set3", vmin=0, vmax=11, interpolation="nearest"
            )
            x, y = self._positions.T
            axes.scatter(x, y, s=min(12, 1500 / len(self._positions)), color="#333333", linewidths=0)
        else:
            top = max(1e-9, float(np.quantile(values[owner], 0.995)))
            image = axes.imshow(shown, origin="lower", extent=self._extent, cmap="YlGnBu", vmin=0, vmax=top)
            axes.figure.colorbar(
                image, ax=axes, label=unit, shrink=0.85, extend="max" if shown.max() > top else "neither"
            )
