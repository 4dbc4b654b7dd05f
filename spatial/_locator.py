"""Find the triangle that holds each of many points."""

from __future__ import annotations

import numpy as np

from ._points import cross, opposite_edges, signed_areas

# A point this far outside a triangle, as a share of its height, is on its edge.
_TOLERANCE = 1e-8
_CHUNK = 1 << 15


class TriangleLocator:
    """A lattice of bins over a mesh, each listing the triangles that may reach into it.

    The lattice's lines are quantiles of the corners, so bins are small where triangles are.

    Parameters
    ----------
    corners : ndarray, shape (m, 3, 2)
    """

    def __init__(self, corners: np.ndarray) -> None:
        # Corner i's barycentric weight is cross(edge_i, point - centroid) / (2 area) + 1/3.
        self._centroids = corners.mean(axis=1)
        self._edges = opposite_edges(corners) / (2 * signed_areas(corners))[:, None, None]
        self._side = min(1024, int(4 * np.sqrt(len(corners))))
        levels = np.linspace(0, 1, self._side + 1)[1:-1]
        self._lines = np.quantile(corners.reshape(-1, 2), levels, axis=0).T.copy()

        low, high = corners.min(axis=1), corners.max(axis=1)
        slack = 2 * _TOLERANCE * (high - low)
        first = self._bin(low - slack)
        spans = self._bin(high + slack) - first + 1
        counts = spans.prod(axis=1)
        triangle = np.repeat(np.arange(len(corners)), counts)
        within = np.arange(len(triangle)) - np.repeat(np.cumsum(counts) - counts, counts)
        bins = self._flat(first[triangle] + np.column_stack(np.divmod(within, spans[triangle, 1])))
        self._members = triangle[np.argsort(bins, kind="stable")]
        self._starts = np.r_[0, np.cumsum(np.bincount(bins, minlength=self._side**2))]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's triangle (k,), -1 outside the mesh, and its barycentric weights (k, 3)."""
        triangles = np.full(len(points), -1)
        weights = np.zeros((len(points), 3))
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            self._search(points[chunk], triangles[chunk], weights[chunk])
        return triangles, weights

    def _search(self, points: np.ndarray, triangles: np.ndarray, weights: np.ndarray) -> None:
        """Try every unplaced point against its bin's next triangle, until none is left."""
        bins = self._flat(self._bin(points))
        cursor, stop = self._starts[bins], self._starts[bins + 1]
        waiting = np.flatnonzero(cursor < stop)
        while len(waiting):
            candidates = self._members[cursor[waiting]]
            offsets = points[waiting] - self._centroids[candidates]
            trial = cross(self._edges[candidates], offsets[:, None]) + 1 / 3
            inside = np.minimum(np.minimum(trial[:, 0], trial[:, 1]), trial[:, 2]) >= -_TOLERANCE
            triangles[waiting[inside]] = candidates[inside]
            weights[waiting[inside]] = trial[inside]
            cursor[waiting] += 1
            waiting = waiting[~inside & (cursor[waiting] < stop[waiting])]

    def _bin(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.searchsorted(self._lines[k], points[:, k]) for k in range(2)])

    def _flat(self, bins: np.ndarray) -> np.ndarray:
        return bins[:, 0] * self._side + bins[:, 1]
