"""Delaunay refinement of a convex region.

Ruppert's algorithm with Üngör's off-centres, a batch of new vertices a round. A boundary segment is
halved when a vertex, present or proposed, lies in the circle that has it as diameter. Otherwise
each skinny triangle gets a vertex inside its circumcircle, which removes it.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from ._errors import GeometryError
from ._points import norm, opposite_edges, signed_areas

MINIMUM_ANGLE = np.radians(21.0)
_ROUNDS = 500


def refine(interior: np.ndarray, boundary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate a convex polygon, adding vertices until no angle is under ``MINIMUM_ANGLE``.

    Parameters
    ----------
    interior : ndarray, shape (n, 2)
        Distinct points strictly inside the polygon. They are the result's first vertices.
    boundary : ndarray, shape (b, 2)
        The polygon's corners in order.

    Returns
    -------
    vertices, triangles : ndarray
    """
    for _ in range(_ROUNDS):
        split = _encroachments(interior, boundary).any(axis=0)
        if not split.any():
            vertices = np.vstack([interior, boundary])
            triangles = _triangulate(vertices)
            proposed = _propose(vertices[triangles])
            if not len(proposed):
                return vertices, triangles
            encroachments = _encroachments(proposed, boundary)
            interior = np.vstack([interior, proposed[~encroachments.any(axis=1)]])
            split = encroachments.any(axis=0)
        boundary = np.insert(boundary, np.flatnonzero(split) + 1, _midpoints(boundary)[split], 0)
    raise GeometryError("No well-shaped mesh was found. Try another number of knots.")


def _midpoints(boundary: np.ndarray) -> np.ndarray:
    return (boundary + np.roll(boundary, -1, axis=0)) / 2


def _encroachments(points: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """Whether each point lies in each boundary segment's diametral circle; shape (n, b)."""
    midpoints = _midpoints(boundary)
    return norm(points[:, None] - midpoints) < norm(boundary - midpoints)


def _triangulate(vertices: np.ndarray) -> np.ndarray:
    """Delaunay triangles, anticlockwise from their lowest vertex, in sorted order.

    Four distant points stop the triangulator from joining collinear boundary vertices in slivers.
    """
    reach = 10 * np.ptp(vertices, axis=0).max()
    distant = vertices.mean(axis=0) + reach * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    triangles = np.sort(Delaunay(np.vstack([vertices, distant])).simplices, axis=1)
    triangles = np.unique(triangles[triangles[:, 2] < len(vertices)], axis=0)
    clockwise = signed_areas(vertices[triangles]) < 0
    triangles[clockwise] = triangles[clockwise][:, [0, 2, 1]]
    return triangles


def _propose(corners: np.ndarray) -> np.ndarray:
    """New vertices for the skinny ones among anticlockwise triangles, smallest first."""
    edges = opposite_edges(corners)
    lengths = norm(edges)
    radii = lengths.prod(axis=1) / (4 * signed_areas(corners))
    # The smallest angle faces the shortest edge, and its sine is that edge over the diameter.
    shortest = lengths.min(axis=1)
    skinny = np.flatnonzero(shortest < 2 * radii * np.sin(MINIMUM_ANGLE))
    skinny = skinny[np.argsort(shortest[skinny], kind="stable")]

    apex, base = lengths[skinny].argmin(axis=1), shortest[skinny]
    edge = edges[skinny, apex]
    inward = np.column_stack([-edge[:, 1], edge[:, 0]]) / base[:, None]
    midpoints = corners[skinny, (apex + 1) % 3] + edge / 2
    # Go towards the circumcentre, but only as far as leaves the new triangle on this edge good.
    to_centre = np.sqrt(radii[skinny] ** 2 - base**2 / 4)
    heights = np.minimum(to_centre, 0.95 * base / (2 * np.tan(MINIMUM_ANGLE / 2)))
    points = midpoints + heights[:, None] * inward

    # Neighbouring triangles propose nearly the same point, and one may mend them all.
    kept: list[int] = []
    for index, point in enumerate(points):
        if (norm(points[kept] - point) > 1.5 * heights[index]).all():
            kept.append(index)
    return points[kept]
