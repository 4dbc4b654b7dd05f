"""Place knots over a survey's area or among its hauls, with no random numbers."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError, cKDTree

from ._points import norm, opposite_edges, signed_areas

_LLOYD_STEPS = 20
_FEWEST_CELLS_A_KNOT = 4
_MOST_STRAYS = 0.1  # of the stations
_FOOTPRINT_PATCHES = 40


def knots_over_area(stations: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """``count`` knots by k-means over the area, and more where ``stations`` are far from them.

    A field that is linear within triangles varies most at the vertices, so knots that sat on the
    hauls, or on the cells of a coarse grid, would give those more variance than other places. The
    area is therefore the grid only if that is fine and holds most stations, and otherwise the
    footprint of both.
    """
    if len(cells) >= _FEWEST_CELLS_A_KNOT * count:
        knots = knots_among(cells, stations, count)
        distances = cKDTree(knots[:count]).query(stations)[0]
        if np.mean(distances > 1.2 * _spacing(knots[:count])) <= _MOST_STRAYS:
            return knots
    places = np.vstack([thin(stations, 6000), thin(cells, 6000)])
    return knots_among(_footprint(places, max(6000, 25 * count)), places, count)


def _footprint(points: np.ndarray, size: int) -> np.ndarray:
    """About ``size`` evenly spread points in the triangles that join neighbouring ``points``.

    Neighbours are closer than the width of a fortieth of the survey, so bays and the water
    between separate grounds stay out.
    """
    try:
        corners = points[Delaunay(points).simplices]
    except QhullError:  # A single transect has no area.
        return points
    areas = np.abs(signed_areas(corners))
    reach = cKDTree(_spread(points, _FOOTPRINT_PATCHES, 0.0)).query(points)[0].max()
    longest = max(2 * reach, 2.5 * np.sqrt(areas.sum() / _FOOTPRINT_PATCHES))
    near = norm(opposite_edges(corners)).max(axis=1) <= longest
    if areas[near].sum() < 0.02 * areas.sum():  # Too few stations to tell an outline.
        near[:] = True
    corners, areas = corners[near], areas[near]
    steps = np.arange(size) + 0.5
    triangle = np.searchsorted(np.cumsum(areas), steps / size * areas.sum())
    # Two irrational strides fill a square evenly; its far half is folded onto the triangle.
    shares = steps[:, None] * np.array([2**0.5, 3**0.5]) % 1
    shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
    first, others = corners[triangle, 0], corners[triangle, 1:]
    return first + (shares[:, :, None] * (others - first[:, None])).sum(axis=1)


def knots_among(stations: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """``count`` knots by k-means among ``stations``, and more where ``cells`` are far from them.

    Knots for which there are no separate stations go between them.
    """
    stations, cells = thin(stations, max(6000, 25 * count)), thin(cells, max(20_000, 25 * count))
    separation = _least_separation(stations, count)
    knots = _k_means(stations, count, separation)
    between = _between_neighbours(knots)
    if len(between):
        knots = _fill_gaps(knots, between, count - len(knots), separation)
    if len(cells):
        knots = _fill_gaps(knots, cells, count // 2, 1.2 * max(_spacing(knots), separation))
    return knots


def thin(points: np.ndarray, most: int) -> np.ndarray:
    """About ``most`` of the sorted points, picked by the golden ratio so as to leave no stripes."""
    if len(points) <= most:
        return points
    return points[np.arange(len(points)) * (5**0.5 - 1) / 2 % 1 < most / len(points)]


def _least_separation(points: np.ndarray, count: int) -> float:
    """How close two of ``count`` knots may start.

    A station that is revisited every year should get one knot, and not a cluster of tiny triangles.
    Four times the knots halve their spacing over an area, so a much steeper fall means that the
    stations have run out.
    """
    quarter = _spread(points, count // 4 + 1, 0.0)
    reach = cKDTree(quarter).query(points)[0].max()
    length = norm(np.ptp(points, axis=0))
    try:
        area = ConvexHull(points).volume
    except QhullError:  # A single transect has no hull.
        area = 0.0
    return max(0.35 * reach, 0.25 * np.sqrt(area / count), 0.25 * length / count)


def _k_means(points: np.ndarray, count: int, separation: float) -> np.ndarray:
    """Up to ``count`` cluster centres of ``points`` (n, 2).

    The centres start as far apart as they can, and no closer than ``separation``.
    """
    centres = _spread(points, count, separation)
    for _ in range(_LLOYD_STEPS):
        nearest = cKDTree(centres).query(points)[1]
        sizes = np.bincount(nearest, minlength=len(centres))
        sums = np.column_stack([np.bincount(nearest, axis, len(centres)) for axis in points.T])
        previous, centres = centres, sums[sizes > 0] / sizes[sizes > 0, None]
        if np.array_equal(centres, previous):
            break
    return centres


def _fill_gaps(knots: np.ndarray, points: np.ndarray, count: int, separation: float) -> np.ndarray:
    """``knots`` and up to ``count`` of ``points``, each the farthest from all before it.

    It stops early once every point is within ``separation`` of one.
    """
    x, y = points.T.copy()
    squared = cKDTree(knots).query(points)[0] ** 2
    chosen: list[int] = []
    while len(chosen) < count and squared.max() > separation**2:
        farthest = int(squared.argmax())
        chosen.append(farthest)
        np.minimum(squared, (x - x[farthest]) ** 2 + (y - y[farthest]) ** 2, out=squared)
    return np.vstack([knots, points[chosen]])


def _spread(points: np.ndarray, count: int, separation: float) -> np.ndarray:
    middle = points[[np.argmin(norm(points - points.mean(axis=0)))]]
    return _fill_gaps(middle, points, count - 1, separation)


def _spacing(knots: np.ndarray) -> float:
    """The median distance from a knot to the nearest other."""
    return float(np.median(cKDTree(knots).query(knots, k=2)[0][:, 1])) if len(knots) > 1 else 0.0


def _between_neighbours(knots: np.ndarray) -> np.ndarray:
    """Midpoints of neighbouring knots; on a square lattice, across the diagonals too."""
    pairs = cKDTree(knots).query_pairs(1.6 * _spacing(knots), output_type="ndarray")
    return knots[np.unique(pairs, axis=0)].mean(axis=1)
