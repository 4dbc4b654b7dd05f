"""Polygons as users hold them: shapely or geopandas, in degrees or on a map."""

from __future__ import annotations

from os import PathLike
from typing import Any

import numpy as np
import pyproj
import shapely

from ._errors import GeometryError, require
from ._points import name_rows
from ._projection import Projection

_WGS84 = "EPSG:4326"


class Polygons:
    """Checked polygons and what their coordinates mean.

    Parameters
    ----------
    source : GeoDataFrame, GeoSeries, shapely polygon or sequence of them
    lonlat : bool
        Whether polygons that carry no coordinate system are in degrees; if not, in km.

    Attributes
    ----------
    shapes : ndarray of shapely geometries
        In their own coordinates. Longitudes are continuous, so may pass ±180°.
    crs : pyproj.CRS or None
        None for plain kilometres.
    """

    def __init__(self, source: Any, *, lonlat: bool) -> None:
        if isinstance(source, str | PathLike):
            raise GeometryError(
                "Give the polygons themselves, as geopandas.read_file returns them."
            )
        self.crs = getattr(source, "crs", None) or (pyproj.CRS(_WGS84) if lonlat else None)
        shapes = np.atleast_1d(np.asarray(getattr(source, "geometry", source), dtype=object))
        wrong = np.array([not _is_area(shape) for shape in shapes])
        if not len(shapes) or wrong.any():
            where = f"The geometry in {name_rows(wrong)} is" if wrong.any() else "The layer is"
            raise GeometryError(f"{where} empty or not a polygon. Give polygons only.")
        if self.in_degrees:
            if (np.abs(shapely.total_bounds(shapes)) > [360, 90, 360, 90]).any():
                raise GeometryError(
                    "The polygons should be in degrees, but reach beyond ±360° or ±90°. "
                    "Give them their coordinate system, as GeoDataFrame.set_crs does."
                )
            shapes = np.array([_unwrap(shape) for shape in shapes], dtype=object)
        self.shapes = shapely.make_valid(shapes)

    @property
    def in_degrees(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def km_per_unit(self) -> float:
        """The length of a map's unit."""
        return 1.0 if self.crs is None else self.crs.axis_info[0].unit_conversion_factor / 1000

    def to_degrees(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes of points in the polygons' coordinates."""
        to_wgs84 = pyproj.Transformer.from_crs(self.crs, _WGS84, always_xy=True)
        return to_wgs84.transform(*points.T)

    def from_km(self, points: np.ndarray, projection: Projection | None) -> np.ndarray:
        """Points in the polygons' coordinates, from km of ``projection`` or of their own map."""
        if projection is not None:
            return self.from_degrees(*projection.inverse(points))
        if self.in_degrees:
            raise GeometryError(
                "The polygons are in longitude and latitude, but the points are in km of an "
                "unknown map. Give the points in degrees, or move the polygons to the points' "
                "map, as GeoDataFrame.to_crs does."
            )
        return points / self.km_per_unit

    def from_degrees(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Points in the polygons' coordinates."""
        from_wgs84 = pyproj.Transformer.from_crs(_WGS84, self.crs, always_xy=True)
        return np.column_stack(from_wgs84.transform(longitude, latitude))

    def equal_area(self) -> tuple[np.ndarray, Projection | None]:
        """The shapes in km on an equal-area map, and that map; None if they are plain km."""
        if self.crs is None:
            return self.shapes, None
        # An edge that is straight in the polygons' coordinates curves on the new map.
        dense = shapely.segmentize(self.shapes, 0.02 if self.in_degrees else 2 / self.km_per_unit)
        lon, lat = self.to_degrees(shapely.get_coordinates(dense))
        lon = np.where(np.abs(lon) > 360, lon % 360, lon)
        projection = Projection.for_points(lon, lat)
        flat = shapely.set_coordinates(dense.copy(), projection.forward(lon, lat))
        return shapely.make_valid(flat), projection

    def holding(self, points: np.ndarray, *, edges: bool) -> tuple[np.ndarray, np.ndarray]:
        """Pairs (polygon, point) with the point inside, or with ``edges`` on the boundary too."""
        turns = (-720, -360, 0, 360, 720) if self.in_degrees else (0,)
        tree = shapely.STRtree(shapely.points(points))
        pairs = [
            tree.query(
                shapely.transform(self.shapes, lambda xy, turn=turn: xy + np.array([turn, 0])),
                predicate="intersects" if edges else "contains",
            )
            for turn in turns
        ]
        polygon, point = np.hstack(pairs)
        return polygon, point


def column_of(frame: Any, column: str) -> np.ndarray:
    """A GeoDataFrame's column of names, as text."""
    require("The column of names", column, str, "text")
    names = [name for name in getattr(frame, "columns", ()) if name != frame.geometry.name]
    if column not in names:
        raise GeometryError(
            f"The polygons have no column {column!r}. "
            f"They have: {', '.join(map(str, names)) or 'none'}."
        )
    missing = frame[column].isna().to_numpy()
    if missing.any():
        raise GeometryError(f"The polygons in {name_rows(missing)} have no {column!r}. Name them.")
    return frame[column].convert_dtypes().astype(str).to_numpy(dtype=object)


def _is_area(shape: Any) -> bool:
    return isinstance(shape, shapely.Polygon | shapely.MultiPolygon) and not shape.is_empty


def _unwrap(shape: Any) -> Any:
    """The same shape with no jump in longitude where it crosses 180°."""
    west, _, east, _ = shape.bounds
    if east - west <= 180:
        return shape
    parts = []
    for part in shapely.get_parts(shape):
        shell, *holes = (_unwrap_ring(ring) for ring in shapely.get_rings(part))
        middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
        for hole in holes:
            hole[:, 0] -= 360 * np.round((hole[:, 0].mean() - middle) / 360)
        parts.append(shapely.Polygon(shell, holes))
    return shapely.MultiPolygon(parts)


def _unwrap_ring(ring: Any) -> np.ndarray:
    points = shapely.get_coordinates(ring)
    steps = np.diff(points[:, 0])
    # Edges take the short way round, but for a full turn, which is the side of a polar cap.
    jumps = np.where((np.abs(steps) > 180) & (np.abs(steps) < 360), np.sign(steps), 0)
    points[1:, 0] -= 360 * np.cumsum(jumps)
    if jumps.sum():  # The ring goes round a pole, so close it along that pole.
        pole = np.copysign(90, points[:, 1].mean())
        points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole], points[0]])
    return points
