"""Prediction grids from polygons."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ._errors import GeometryError, require
from ._projection import Projection

if TYPE_CHECKING:
    import pandas as pd

    from ._polygons import Polygons

_MOST_SQUARES = 20_000_000


def make_grid(
    region: Any, *, cell_km: float, strata: str | None = None, lonlat: bool = False
) -> pd.DataFrame:
    """Cut a region into square cells, each clipped to the region and given its true area.

    Parameters
    ----------
    region : GeoDataFrame, GeoSeries, shapely polygon or sequence of them
        The survey area. Where polygons overlap, the area counts once.
    cell_km : float
        The side of a whole cell.
    strata : str, optional
        A column of ``region``. Cells are then split where strata meet, and carry this column.
    lonlat : bool
        Whether a region that has no coordinate system is in degrees; if not, it is in km.

    Returns
    -------
    DataFrame
        One row a cell, with ``area_km2`` and a point inside the cell: ``lon`` and ``lat`` if the
        region's place on Earth is known, and ``X`` and ``Y`` in km if it is on a map.

    Examples
    --------
    >>> import shapely
    >>> make_grid(shapely.box(0, 0, 15, 10), cell_km=10)
          X    Y  area_km2
    0   5.0  5.0     100.0
    1  12.5  5.0      50.0
    """
    import shapely

    from ._polygons import Polygons, column_of

    require("cell_km", cell_km, Real, "a number")
    if not 0 < cell_km < np.inf:
        raise GeometryError(f"cell_km must be a positive number, not {cell_km}.")
    polygons = Polygons(region, lonlat=lonlat)
    shapes, projection = polygons.equal_area()
    labels = np.full(len(shapes), "") if strata is None else column_of(region, strata)
    names = np.unique(labels)
    merged = [shapely.union_all(shapes[labels == name]) for name in names]
    overlap = shapely.area(merged).sum() - shapely.union_all(merged).area
    # Edges that neighbours share are traced a little differently on the new map.
    if overlap > 1e-4 * shapely.area(merged).sum():
        raise GeometryError(
            f"The strata overlap by {overlap:.4g} km², which would be counted twice. "
            "Cut the overlap out of all but one."
        )

    points, areas = zip(*(_cut(shape, cell_km) for shape in merged), strict=True)
    table = _table(np.vstack(points), np.concatenate(areas), polygons, projection)
    if strata is not None:
        table[strata] = np.repeat(names, [len(part) for part in areas])
    return table


def grid_from_cells(cells: Any, *, lonlat: bool = False) -> pd.DataFrame:
    """A grid with one row for each polygon, as :func:`make_grid` lays it out.

    A GeoDataFrame's other columns are kept, but for those of the same name as the new ones.
    """
    import shapely

    from ._polygons import Polygons

    polygons = Polygons(cells, lonlat=lonlat)
    shapes, projection = polygons.equal_area()
    table = _table(_inner_points(shapes), shapely.area(shapes), polygons, projection)
    for name in getattr(cells, "columns", ()):
        if name != cells.geometry.name and name not in table:
            table[name] = cells[name].array
    return table


def _cut(shape: Any, side: float) -> tuple[np.ndarray, np.ndarray]:
    """A point in each square's share of ``shape``, and the area of that share."""
    import shapely

    bounds = np.array(shape.bounds) / side
    low, high = np.floor(bounds[:2]), np.ceil(bounds[2:])
    if np.prod(high - low) > _MOST_SQUARES:
        width, height = (high - low) * side
        raise GeometryError(
            f"The region is {width:,.0f} by {height:,.0f} km, too large for cells of {side:g} km. "
            "Check its units, or use larger cells."
        )
    south = np.arange(low[1], high[1]) * side
    points, areas = [], []
    for west in np.arange(low[0], high[0]) * side:
        # Each square then meets only the few edges that cross its own column.
        strip = shape.intersection(shapely.box(west, south[0], west + side, south[-1] + side))
        shapely.prepare(strip)
        squares = shapely.box(west, south, west + side, south + side)
        squares = squares[shapely.intersects(strip, squares)]
        partial = ~shapely.covers(strip, squares)
        squares[partial] = shapely.intersection(squares[partial], strip)
        squares = squares[shapely.area(squares) > 1e-9 * side**2]
        points.append(_inner_points(squares))
        areas.append(shapely.area(squares))
    return np.vstack(points), np.concatenate(areas)


def _inner_points(shapes: np.ndarray) -> np.ndarray:
    """Centroids (n, 2), but another point of the shape where the centroid falls outside it."""
    import shapely

    points = shapely.centroid(shapes)
    outside = ~shapely.intersects(shapes, points)
    points[outside] = shapely.point_on_surface(shapes[outside])
    return shapely.get_coordinates(points)


def _table(
    points: np.ndarray, areas: np.ndarray, polygons: Polygons, projection: Projection | None
) -> pd.DataFrame:
    import pandas as pd

    columns = {}
    if projection is not None:
        columns["lon"], columns["lat"] = projection.inverse(points)
    if not polygons.in_degrees:
        columns["X"], columns["Y"] = (polygons.from_km(points, projection) * polygons.km_per_unit).T
    return pd.DataFrame({**columns, "area_km2": areas})
