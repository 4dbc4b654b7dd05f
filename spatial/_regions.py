"""Which polygon is a point in: strata and land."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import GeometryError, require
from ._mesh import Mesh
from ._points import as_points, name_rows
from ._projection import Projection


def assign_strata(
    points: ArrayLike, polygons: Any, column: str, *, projection: Projection | None = None
) -> np.ndarray:
    """The name of the polygon that holds each point.

    Parameters
    ----------
    points : array_like, shape (k, 2)
        Positions in km.
    polygons : GeoDataFrame
        Strata that do not overlap. Several polygons may share a name.
    column : str
        The column of ``polygons`` that holds the names.
    projection : Projection, optional
        The map that ``points`` are on. With one, polygons that have no coordinate system are taken
        to be in degrees. Without, points are in km of the polygons' own map.

    Returns
    -------
    ndarray of object, shape (k,)
        Text, or None for a point in no polygon. A point on a shared edge takes the name that sorts
        first.
    """
    from ._polygons import Polygons, column_of

    require("projection", projection, Projection | None, "a Projection")
    regions = Polygons(polygons, lonlat=projection is not None)
    names, codes = np.unique(column_of(polygons, column), return_inverse=True)
    located = regions.from_km(as_points(points, "points"), projection)

    first = np.full(len(located), len(names))
    polygon, point = regions.holding(located, edges=True)
    np.minimum.at(first, point, codes[polygon])

    disputed = np.unique(point[codes[polygon] != first[point]])
    polygon, point = regions.holding(located[disputed], edges=False)
    claims = np.unique(np.column_stack([point, codes[polygon]]), axis=0)
    overlaps = np.flatnonzero(np.bincount(claims[:, 0]) > 1)
    if len(overlaps):
        rivals = " and ".join(map(repr, names[claims[claims[:, 0] == overlaps[0], 1]]))
        rows = name_rows(np.isin(np.arange(len(located)), disputed[overlaps]))
        raise GeometryError(
            f"The strata {rivals} overlap: the points in {rows} lie in more than one. "
            "Cut the overlap out of all but one."
        )
    return np.array([*names, None], dtype=object)[first]


def barrier_triangles(
    mesh: Mesh, polygons: Any, *, projection: Projection | None = None
) -> np.ndarray:
    """Whether each triangle's centroid is on land; shape (m,).

    Parameters
    ----------
    mesh : Mesh
    polygons : GeoDataFrame, GeoSeries, shapely polygon or sequence of them
        The land.
    projection : Projection, optional
        The map that the mesh is on, as in :func:`assign_strata`.
    """
    from ._polygons import Polygons

    require("mesh", mesh, Mesh, "a Mesh")
    require("projection", projection, Projection | None, "a Projection")
    land = Polygons(polygons, lonlat=projection is not None)
    centroids = land.from_km(mesh.vertices[mesh.triangles].mean(axis=1), projection)
    return np.isin(np.arange(len(centroids)), land.holding(centroids, edges=True)[1])
