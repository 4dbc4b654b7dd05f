"""Build a mesh for a survey."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from ._errors import Extent, GeometryError, OutsideMeshError
from ._knots import knots_among, knots_over_area, thin
from ._mesh import Mesh
from ._points import as_points
from ._refinement import refine

_MARGIN = 0.12  # of the survey's length
_LATTICE_BITS = 14
_MOST_DEFAULT_KNOTS = 400
_PLACEMENTS = {"grid": knots_over_area, "hauls": knots_among}


def make_mesh(
    hauls: ArrayLike,
    grid: ArrayLike | None = None,
    *,
    knots: int | None = None,
    knots_on: str = "grid",
) -> Mesh:
    """A mesh that is fine over the survey, and covers the hauls and the grid with a margin.

    No angle is under 21°. The result is the same whatever the order of the rows, and whatever
    rounding error a change of units left in them.

    Parameters
    ----------
    hauls : array_like, shape (n, 2)
        Haul positions in km.
    grid : array_like, shape (k, 2), optional
        Positions in km where the field will be predicted.
    knots : int, optional
        How many vertices k-means places. The margin and any gaps take more. The default is five
        times the square root of the number of hauls, and at most 400.
    knots_on : {"grid", "hauls"}
        ``"grid"`` spreads the knots evenly over the grid or, without one, the hauls' footprint.
        ``"hauls"`` puts them where the hauls are, and between stations if those run out; a sum of
        density over the grid then falls as the mesh gets finer.

    Raises
    ------
    OutsideMeshError
        If the grid is somewhere else: most of it lies beyond the margin of the hauls alone, or some
        of it is farther from every haul than the survey is long.
    """
    if knots_on not in _PLACEMENTS:
        raise GeometryError(f"Knots go on 'grid' or on 'hauls', not on {knots_on!r}.")
    hauls = as_points(hauls, "hauls")
    cells = np.empty((0, 2)) if grid is None else as_points(grid, "grid cells")
    count = _knot_count(knots, len(hauls))
    lattice = _Lattice(hauls)
    stations = lattice.snap(hauls)
    if len(cells):
        _require_same_place(lattice, stations, cells)
    cells = lattice.snap(cells)
    interior = _PLACEMENTS[knots_on](stations, cells, count)
    vertices, triangles = refine(interior, _boundary(np.vstack([stations, cells])))
    return Mesh(lattice.to_km(vertices), triangles)


def _knot_count(knots: int | None, hauls: int) -> int:
    if knots is None:
        return min(_MOST_DEFAULT_KNOTS, round(5 * hauls**0.5))
    if not isinstance(knots, Integral) or knots < 3:
        raise GeometryError(f"The number of knots must be a whole number, 3 or more, not {knots}.")
    return int(knots)


class _Lattice:
    """Whole-number coordinates, some 20,000 steps across the survey.

    Everything is built from the sorted, distinct lattice points, so neither the order of the rows
    nor their last digits can reach the mesh.
    """

    # Rounding changes at irrational values, where no coordinate that people type can lie.
    _IRRATIONAL = 2**-0.5

    def __init__(self, hauls: np.ndarray) -> None:
        span = np.ptp(hauls, axis=0).max() if len(hauls) else 0.0
        if span <= 1e-9 * np.abs(hauls).max(initial=0.0):
            raise GeometryError(
                "A mesh needs hauls in at least two places. Check the coordinate columns."
            )
        self._step = 2.0 ** (np.floor(np.log2(span) + self._IRRATIONAL) - _LATTICE_BITS)
        self._origin = self._round(hauls.min(axis=0))

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The distinct lattice points of ``points``, sorted."""
        x, y = (self._round(points) - self._origin).T
        distinct = np.unique(x + 1j * y)
        return np.column_stack([distinct.real, distinct.imag])

    def from_km(self, points: np.ndarray) -> np.ndarray:
        return points / self._step - self._origin

    def to_km(self, points: np.ndarray) -> np.ndarray:
        return (points + self._origin) * self._step

    def _round(self, points: np.ndarray) -> np.ndarray:
        return np.floor(points / self._step + self._IRRATIONAL)


def _require_same_place(lattice: _Lattice, stations: np.ndarray, cells_km: np.ndarray) -> None:
    cells = lattice.from_km(cells_km)
    normals, offsets = _octagon(stations)
    outside = (cells @ normals.T > offsets).any(axis=1)
    distances = cKDTree(thin(stations, 2000)).query(cells[outside])[0]
    if outside.mean() > 0.5 or (distances > _length(stations)).any():
        covered = Extent.of(lattice.to_km(_boundary(stations)))
        raise OutsideMeshError(int(outside.sum()), len(cells), Extent.of(cells_km), covered)


def _axes(points: np.ndarray) -> np.ndarray:
    """Eight unit vectors 45° apart, the first along the points' principal axis."""
    (xx, xy), (_, yy) = np.cov(points.T)
    angles = np.arctan2(2 * xy, xx - yy) / 2 + np.arange(8) * np.pi / 4
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _length(points: np.ndarray) -> float:
    """The points' greatest width."""
    return float(np.ptp(points @ _axes(points)[:4].T, axis=0).max())


def _octagon(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The half-planes ``normals @ x <= offsets`` that hold the points and their margin."""
    normals = _axes(points)
    return normals, (points @ normals.T).max(axis=0) + _MARGIN * _length(points)


def _boundary(points: np.ndarray) -> np.ndarray:
    """The corners of the octagon, anticlockwise."""
    normals, offsets = _octagon(points)
    pairs = np.stack([np.arange(8), np.roll(np.arange(8), -1)], axis=1)
    return np.linalg.solve(normals[pairs], offsets[pairs][..., None])[..., 0]
