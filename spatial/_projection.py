"""Longitude and latitude to kilometres, anywhere on Earth."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import GeometryError
from ._points import as_points, name_rows

_METHOD = "lambert_azimuthal_equal_area"


@dataclass(frozen=True)
class Projection:
    """Lambert's azimuthal equal-area projection of the WGS 84 ellipsoid, in km from a centre.

    Areas are true everywhere, and there is no seam at 180° or at a pole. Distances are out by 0.3%
    at 1,000 km from the centre and by 1.2% at 2,000 km.

    Attributes
    ----------
    longitude, latitude : float
        The centre, in degrees.
    longitudes_from : float
        :meth:`inverse` gives longitudes in the 360° that start here.

    Examples
    --------
    >>> projection = Projection.for_points([179.0, -179.0], [52.0, 52.0])
    >>> projection.forward([179.0, -179.0], [52.0, 52.0]).round(1)
    array([[-68.7,   0.5],
           [ 68.7,   0.5]])
    """

    longitude: float
    latitude: float
    longitudes_from: float = -180.0

    def __post_init__(self) -> None:
        _degrees([self.longitude, self.longitudes_from], [self.latitude, 0.0])

    @classmethod
    def for_points(cls, longitude: ArrayLike, latitude: ArrayLike) -> Projection:
        """The projection centred on these points, to the nearest 0.01°.

        Longitudes may run from −180° to 180°, from 0° to 360° or from −360° to 0°, and
        :meth:`inverse` answers in the same convention.
        """
        lon, lat = _degrees(longitude, latitude)
        if not len(lon):
            raise GeometryError("A projection needs at least one point.")
        directions = _unit_vectors(lon, lat)
        # An exact sum is the same in any order.
        x, y, z = centre = np.array([math.fsum(axis.tolist()) for axis in directions.T])
        far = directions @ centre <= 1e-9 * len(lon)
        if far.any():
            raise GeometryError(
                f"The points in {name_rows(far)} are a quarter of the globe or more from the "
                "centre of the survey, too far for one flat map. Check their signs and that none "
                "is a code for a missing value."
            )
        centre_lat = round(math.degrees(math.atan2(z, math.hypot(x, y))), 2)
        centre_lon = round(math.degrees(math.atan2(y, x)), 2) if abs(centre_lat) < 90 else 0.0
        start = 0.0 if lon.max() > 180 else -360.0 if lon.min() < -180 else -180.0
        return cls(180.0 if centre_lon == -180 else centre_lon + 0.0, centre_lat + 0.0, start)

    def forward(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """Positions (n, 2) in km east and north of the centre."""
        points = np.column_stack(self._transform()(*_degrees(longitude, latitude)))
        opposite = ~np.isfinite(points).all(axis=1)
        if opposite.any():
            raise GeometryError(
                f"The points in {name_rows(opposite)} are on the far side of the Earth from the "
                "survey. Check the signs of their coordinates."
            )
        return points

    def inverse(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of ``points`` (n, 2) in km."""
        x, y = as_points(points, "points").T
        lon, lat = self._transform()(x, y, inverse=True)
        off_map = ~(np.isfinite(lon) & np.isfinite(lat))
        if off_map.any():
            raise GeometryError(f"The points in {name_rows(off_map)} are off the map. Give km.")
        return (lon - self.longitudes_from) % 360 + self.longitudes_from, lat

    @property
    def crs(self) -> str:
        """The PROJ definition, which geopandas and R's sf accept."""
        return (
            f"+proj=laea +lon_0={float(self.longitude)} +lat_0={float(self.latitude)} "
            "+datum=WGS84 +units=km"
        )

    @property
    def description(self) -> str:
        """A phrase for reports."""
        return (
            "Lambert azimuthal equal-area, in km from "
            f"{abs(self.latitude):g}°{'S' if self.latitude < 0 else 'N'} "
            f"{abs(self.longitude):g}°{'W' if self.longitude < 0 else 'E'}"
        )

    def to_json(self) -> dict[str, Any]:
        """A plain value from which :meth:`from_json` rebuilds the projection."""
        return {"method": _METHOD, **asdict(self)}

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Projection:
        """Rebuild a projection from :meth:`to_json`."""
        try:
            if value["method"] == _METHOD:
                return cls(*(float(value[k]) for k in ("longitude", "latitude", "longitudes_from")))
        except (KeyError, TypeError, ValueError):
            pass
        raise GeometryError(f"This is not a saved projection: {value!r:.200}")

    def _transform(self) -> Any:
        import pyproj

        return pyproj.Proj(self.crs)


def _degrees(longitude: ArrayLike, latitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    lon, lat = np.ravel(longitude), np.ravel(latitude)
    if lon.shape != lat.shape:
        raise GeometryError(f"There are {len(lon)} longitudes but {len(lat)} latitudes.")
    lon, lat = as_points(np.column_stack([lon, lat]), "longitudes and latitudes").T
    for name, values, limit in (("longitudes", lon, 360), ("latitudes", lat, 90)):
        beyond = np.abs(values) > limit
        if beyond.any():
            raise GeometryError(
                f"The {name} in {name_rows(beyond)} are beyond ±{limit}°, the first being "
                f"{values[beyond][0]:g}. Give decimal degrees, longitude first."
            )
    return lon, lat


def _unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
