"""Arrays of planar points."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._errors import GeometryError


def as_points(values: ArrayLike, name: str) -> np.ndarray:
    """``values`` as finite float64 of shape (n, 2); errors call them ``name``."""
    try:
        points = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise GeometryError(f"The {name} must be pairs of numbers: {error}") from None
    if points.ndim != 2 or points.shape[1] != 2:
        raise GeometryError(f"The {name} must have shape (n, 2), not {points.shape}.")
    if not np.isfinite(points).all():
        rows = name_rows(~np.isfinite(points).all(axis=1))
        raise GeometryError(f"The {name} have missing or infinite coordinates in {rows}.")
    return points


def name_rows(mask: ArrayLike) -> str:
    """The first few rows where ``mask`` holds, as a phrase."""
    rows = np.flatnonzero(mask)
    listed = ", ".join(map(str, rows[:5]))
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' if len(rows) > 1 else ''} {listed}{more} (counted from 0)"


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The planar cross product along the last axis."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def norm(vectors: np.ndarray) -> np.ndarray:
    """The length of planar vectors along the last axis."""
    return np.hypot(vectors[..., 0], vectors[..., 1])


def opposite_edges(corners: np.ndarray) -> np.ndarray:
    """For triangles' corners (m, 3, 2), the edge vector that faces each corner."""
    return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Areas of triangles (m, 3, 2), positive where the corners run anticlockwise."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
