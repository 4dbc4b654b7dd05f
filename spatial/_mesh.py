"""A triangular mesh."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._errors import Extent, GeometryError, OutsideMeshError, require
from ._locator import TriangleLocator
from ._mesh_files import read_columns, write_columns
from ._points import as_points, name_rows, norm, opposite_edges, signed_areas


class Mesh:
    """Triangles that carry a piecewise-linear field. They are checked, then used as given.

    Parameters
    ----------
    vertices : array_like, shape (n, 2)
        Coordinates in km.
    triangles : array_like, shape (m, 3)
        Rows of ``vertices``, counted from 0, clockwise or anticlockwise.

    Attributes
    ----------
    vertices, triangles : ndarray
        Read-only copies of the arguments.

    Examples
    --------
    >>> mesh = Mesh([[0, 0], [2, 0], [0, 2]], [[0, 1, 2]])
    >>> mesh.interpolation([[0.5, 1.0]]).toarray().round(2)
    array([[0.25, 0.25, 0.5 ]])
    """

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
        self.vertices = as_points(vertices, "vertices").copy()
        self.triangles = _as_triangles(triangles, len(self.vertices))
        self.vertices.flags.writeable = self.triangles.flags.writeable = False
        _check_shapes(self._corners, self.triangles)

    @classmethod
    def read(cls, folder: str | PathLike[str]) -> Mesh:
        """Read ``vertices.csv`` (X, Y) and ``triangles.csv`` (a, b, c) from ``folder``."""
        require("folder", folder, str | PathLike, "a path")
        vertices = read_columns(Path(folder, "vertices.csv"), ("X", "Y"))
        triangles = read_columns(Path(folder, "triangles.csv"), ("a", "b", "c"))
        try:
            return cls(vertices, triangles)
        except GeometryError as error:
            raise GeometryError(f"The mesh in {folder} cannot be used. {error}") from None

    def write(self, folder: str | PathLike[str]) -> None:
        """Write the two files that :meth:`read` restores exactly, making ``folder`` if needed."""
        require("folder", folder, str | PathLike, "a path")
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_columns(Path(folder, "vertices.csv"), ("X", "Y"), self.vertices)
        write_columns(Path(folder, "triangles.csv"), ("a", "b", "c"), self.triangles)

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Whether each of ``points`` (k, 2) lies in the mesh or on its edge."""
        return self._locator.locate(as_points(points, "points"))[0] >= 0

    def locate(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The triangle that holds each of ``points`` (k, 2), and its corners' weights (k, 3)."""
        points = as_points(points, "points")
        triangles, weights = self._locator.locate(points)
        if outside := int((triangles < 0).sum()):
            raise OutsideMeshError(
                outside, len(points), Extent.of(points), Extent.of(self.vertices)
            )
        return triangles, weights

    def interpolation(self, points: ArrayLike) -> sparse.csr_array:
        """The matrix (k, n) that takes values at the vertices to values at ``points`` (k, 2).

        Every row stores exactly three entries, zeros included, in rising order of vertex.

        Raises
        ------
        OutsideMeshError
            If any point lies outside the mesh.
        """
        triangles, weights = self.locate(points)
        matrix = sparse.csr_array(
            (weights.ravel(), self.triangles[triangles].ravel(), np.arange(0, weights.size + 1, 3)),
            shape=(len(triangles), len(self.vertices)),
        )
        matrix.sort_indices()
        return matrix

    def edge_length(self, points: ArrayLike) -> float:
        """The median over ``points`` (k, 2) of their triangles' mean edge length, in km."""
        triangles, _ = self.locate(points)
        if not len(triangles):
            raise GeometryError("An edge length needs at least one point.")
        return float(np.median(norm(opposite_edges(self._corners)).mean(axis=1)[triangles]))

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.vertices)} vertices and {len(self.triangles)} triangles>"

    @property
    def _corners(self) -> np.ndarray:
        return self.vertices[self.triangles]

    @cached_property
    def _locator(self) -> TriangleLocator:
        return TriangleLocator(self._corners)


def _as_triangles(values: ArrayLike, vertex_count: int) -> np.ndarray:
    try:
        triangles = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise GeometryError(f"The triangles must be triples of vertex numbers: {error}") from None
    if triangles.ndim != 2 or triangles.shape[1] != 3 or not len(triangles):
        raise GeometryError(f"The triangles must have shape (m, 3), not {triangles.shape}.")
    if triangles.min() == 1 and triangles.max() == vertex_count:
        raise GeometryError("The triangles count vertices from 1, as R does. Subtract 1 from each.")
    unknown = ~np.isin(triangles, np.arange(vertex_count)).all(axis=1)
    if unknown.any():
        raise GeometryError(
            f"The triangles in {name_rows(unknown)} name a vertex that does not exist. "
            f"Vertices are whole numbers from 0 to {vertex_count - 1}."
        )
    unused = ~np.isin(np.arange(vertex_count), triangles)
    if unused.any():
        raise GeometryError(
            f"The vertices in {name_rows(unused)} belong to no triangle. "
            "Remove them, or add the triangles that are missing."
        )
    return triangles.astype(np.int64)


def _check_shapes(corners: np.ndarray, triangles: np.ndarray) -> None:
    areas = signed_areas(corners)
    flat = np.abs(areas) <= 1e-12 * norm(opposite_edges(corners)).max(axis=1) ** 2
    if flat.any():
        raise GeometryError(f"The triangles in {name_rows(flat)} have no area. Remove them.")
    # Going anticlockwise, neighbours run along their shared edge in opposite directions.
    turned = np.where(areas[:, None] > 0, triangles, triangles[:, ::-1])
    edges = turned * (triangles.max() + 1) + np.roll(turned, 1, axis=1)
    distinct, counts = np.unique(edges, return_counts=True)
    overlapping = np.isin(edges, distinct[counts > 1]).any(axis=1)
    if overlapping.any():
        raise GeometryError(
            f"The triangles in {name_rows(overlapping)} overlap. Check that none is repeated, "
            "and that the vertices are in the order the triangles expect."
        )
