"""The PoA nearest to a position."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

_SAME = 1e-9
"""Metres. Distances closer than this are a tie."""


class NearestPoa:
    """Ties go to the PoA that is listed first, whatever the k-d tree's own order."""

    def __init__(self, positions: ArrayLike) -> None:
        points, self._first = np.unique(np.asarray(positions, np.float64), axis=0, return_index=True)
        self._tree = KDTree(points)

    def __call__(self, positions: NDArray[np.float64]) -> NDArray[np.intp]:
        distances, points = (np.reshape(found, (-1, 2)) for found in self._tree.query(positions, k=2))
        nearest: NDArray[np.intp] = self._first[points[:, 0]]
        for row in np.flatnonzero(distances[:, 1] - distances[:, 0] <= _SAME):
            nearest[row] = self._first[self._tree.query_ball_point(positions[row], distances[row, 0] + _SAME)].min()
        return nearest
