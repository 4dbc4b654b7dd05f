"""What geometry raises."""

from __future__ import annotations

from types import UnionType
from typing import NamedTuple

import numpy as np


class GeometryError(ValueError):
    """Coordinates, a mesh or polygons that cannot be used. The message gives the remedy."""


def require(name: str, value: object, kind: type | UnionType, wanted: str) -> None:
    """Refuse an argument of another type."""
    if not isinstance(value, kind):
        given = repr(value[:60]) if isinstance(value, str) else type(value).__name__
        raise GeometryError(f"{name} must be {wanted}, not {given}.")


class Extent(NamedTuple):
    """A bounding box in km."""

    x_min: float
    x_max: float
    y_min: float
    y_max: float

    @classmethod
    def of(cls, points: np.ndarray) -> Extent:
        """The box around ``points``, shape (n, 2)."""
        x, y = points.T
        return cls(float(x.min()), float(x.max()), float(y.min()), float(y.max()))

    def __str__(self) -> str:
        return f"X {self.x_min:.7g} to {self.x_max:.7g}, Y {self.y_min:.7g} to {self.y_max:.7g}"


class OutsideMeshError(GeometryError):
    """Points lie where the mesh does not reach.

    Attributes
    ----------
    count, total : int
        How many points are outside, and how many were given.
    points_extent, mesh_extent : tuple of float
        ``(x_min, x_max, y_min, y_max)`` in km. Each prints as a phrase.
    """

    def __init__(self, count: int, total: int, points_extent: Extent, mesh_extent: Extent) -> None:
        super().__init__(count, total, points_extent, mesh_extent)
        self.count = count
        self.total = total
        self.points_extent = points_extent
        self.mesh_extent = mesh_extent

    def __str__(self) -> str:
        return (
            f"{self.count:,} of {self.total:,} points fall outside the mesh. The points span "
            f"{self.points_extent}; the mesh spans {self.mesh_extent}. Check that both are in the "
            "same units and projection, or use a mesh that covers the points."
        )
