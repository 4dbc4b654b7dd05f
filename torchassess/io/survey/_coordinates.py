"""How the coordinate columns of hauls and grids become positions in km."""

import re
from collections.abc import Sequence, Sized
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatial import Projection
from torchassess._arguments import as_column
from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.io.tables._table import Table

Array = NDArray[np.float64]
Pair = tuple[str, str]

_PLANE_NAMES = [("X", "Y"), ("easting", "northing"), ("utm_x", "utm_y"), ("E_km", "N_km")]
_DEGREE_NAMES = [
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("long", "lat"),
    ("lng", "lat"),
    ("longitude_dd", "latitude_dd"),
]
_DEGREE_WORDS = re.compile(
    r"(?:.*[ ._]|shoot|haul|start|end|mid)?"
    r"(?:(?P<east>lon|long|lng|longitude)|(?P<north>lat|latitude))"
    r"(?:[ ._](?!k?m$).*)?",
    re.IGNORECASE,
)
_LARGEST_KM = 20_100
"""No map of the Earth in km has a coordinate above this."""
_UTM_TOLERANCE_KM = 0.1


@dataclass(frozen=True)
class Coordinates:
    """The hauls' coordinate system, which every grid must share.

    Attributes
    ----------
    names
        The hauls' two columns: degrees if there is a `projection`, and a plane otherwise.
    km_per_unit
        The size of a unit of the plane.
    utm_code
        With a projection: the EPSG code of a UTM zone in which the hauls also had X and Y.
    """

    names: Pair
    projection: Projection | None = None
    km_per_unit: float = 1.0
    utm_code: int | None = None

    @property
    def description(self) -> str:
        columns = f"Coordinates are {quoted(self.names[0])} and {quoted(self.names[1])}"
        if self.projection is not None:
            return f"{columns}, in degrees, projected to {self.projection.description}."
        return f"{columns}, in {'km' if self.km_per_unit == 1 else 'metres, converted to km'}."

    def notes(self, points: Array) -> list[str]:
        """Say how the hauls, now at `points`, were read."""
        like_degrees = (np.abs(points) <= [360, 90]).all() and np.ptp(points, axis=0).max() < 40
        if self.projection is None and like_degrees:
            return [f"{self.description} If they are degrees, give them with --lonlat (lonlat=)."]
        return [self.description]

    def points(self, table: Table, notes: list[str]) -> Array:
        """Return a table's positions in km; it may use other usual names for the columns."""
        usual = _PLANE_NAMES if self.projection is None else _DEGREE_NAMES
        names = _first_present([self.names, *usual], [table])
        plane = _first_present(_PLANE_NAMES, [table])
        if names is None and self.projection is not None and self.utm_code and plane:
            zone = f"{self.utm_code % 100}{'N' if self.utm_code < 32700 else 'S'}"
            notes.append(
                f"{table.name} has no longitudes. Its {listed(plane)} are taken to be in UTM zone "
                f"{zone}, as the hauls' are."
            )
            metres = _read_plane(table, plane).T * self.km_per_unit * 1000
            return self.projection.forward(*_utm(self.utm_code)(*metres, inverse=True))
        if self.projection is None:
            return _read_plane(table, names or self.names) * self.km_per_unit
        return self.projection.forward(*_read_degrees(table, names or self.names))

    def columns(self, points: Array) -> dict[str, Array]:
        """Map positions in km back to the hauls' own coordinates."""
        if self.projection is None:
            return dict(zip(self.names, points.T / self.km_per_unit, strict=True))
        return dict(zip(self.names, self.projection.inverse(points), strict=True))

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"projection": self.projection and self.projection.to_json()}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Coordinates":
        projection = document["projection"] and Projection.from_json(document["projection"])
        first, second = document["names"]
        return cls((first, second), projection, document["km_per_unit"], document["utm_code"])


def choose_columns(
    tables: Sequence[Table], xy: Sequence[str] | None, lonlat: Sequence[str] | None
) -> tuple[Pair, bool]:
    """Return the hauls' coordinate columns, and whether they are degrees. The hauls come first."""
    if xy is not None and lonlat is not None:
        raise InputError("Give either xy or lonlat, not both.")
    if (given := xy if xy is not None else lonlat) is not None:
        if isinstance(given, str) or not isinstance(given, Sized) or len(given) != 2:
            raise InputError(
                f"Coordinates are two column names, such as ('X', 'Y'), not {given!r}."
            )
        given = list(given)
        if str(given[0]) == str(given[1]):
            raise InputError(f"The two coordinates need two columns, not {quoted(given[0])} twice.")
        kinds = [_DEGREE_WORDS.fullmatch(as_column("A coordinate", name)) for name in given]
        axes = [kind and kind.lastgroup for kind in kinds]
        if lonlat is not None and axes == ["north", "east"]:
            raise InputError(
                f"{listed([*map(quoted, given)])} seem swapped: longitude comes first. Give "
                f"--lonlat {given[1]} {given[0]} (lonlat= in Python), or rename the columns."
            )
        if xy is not None and set(axes) == {"east", "north"}:
            raise InputError(
                f"{listed([*map(quoted, xy)])} are the names of degrees, but xy is for km or "
                "metres. Use --lonlat (lonlat= in Python), or rename the columns."
            )
        return (given[0], given[1]), lonlat is not None
    found = [
        (names, is_degrees, all(_first_present(usual, [table]) for table in tables))
        for usual, is_degrees in ((_PLANE_NAMES, False), (_DEGREE_NAMES, True))
        if (names := _first_present(usual, tables[:1]))
    ]
    if not found:
        raise InputError(
            f"{tables[0].name} has no columns with the usual names of coordinates, such as X and "
            f"Y, or lon and lat. Its columns are {listed(tables[0].columns, most=20)}. Name them "
            "with --xy or --lonlat (in Python, xy= or lonlat=)."
        )
    return max(found, key=lambda option: option[2])[:2]


def establish(hauls: Table, names: Pair, is_degrees: bool, unit: str | None) -> Coordinates:
    """Choose the projection, or the plane's unit, from the hauls."""
    names = hauls.require(names[0]), hauls.require(names[1])
    if not is_degrees:
        return Coordinates(names, km_per_unit=km_per_unit(_read_plane(hauls, names), unit))
    degrees = _read_degrees(hauls, names)
    projection = Projection.for_points(*degrees)
    plane = _first_present(_PLANE_NAMES, [hauls])
    if plane is None or hauls.missing(plane).any():
        return Coordinates(names, projection)
    points = hauls.frame(plane).to_numpy()
    if not np.issubdtype(points.dtype, np.number):
        return Coordinates(names, projection)
    scale = km_per_unit(points, unit)
    return Coordinates(names, projection, scale, _utm_code(projection, degrees, points * scale))


def km_per_unit(points: Array, unit: str | None) -> float:
    """Return 0.001 for metres, whether declared or too large to be km, and 1 for km."""
    is_metres = np.median(np.abs(points).max(axis=1)) > _LARGEST_KM if unit is None else unit == "m"
    return 1e-3 if is_metres else 1.0


def _first_present(options: Sequence[Pair], tables: Sequence[Table]) -> Pair | None:
    present = (pair for pair in options if all(t.find(name) for t in tables for name in pair))
    return next(present, None)


def _read_plane(table: Table, names: Pair) -> Array:
    return np.column_stack([table.numbers(name) for name in names])


def _read_degrees(table: Table, names: Pair) -> tuple[Array, Array]:
    hint = "Give decimal degrees, longitude first; for km or metres, use --xy (xy= in Python)."
    longitude = table.numbers(names[0], minimum=-360, maximum=360, hint=hint)
    return longitude, table.numbers(names[1], minimum=-90, maximum=90, hint=hint)


def _utm(code: int) -> Any:
    from pyproj import Proj

    return Proj(proj="utm", zone=code % 100, south=code > 32700, datum="WGS84")


def _utm_code(projection: Projection, degrees: tuple[Array, Array], points: Array) -> int | None:
    """Return the UTM zone near the survey in which `degrees` fall on `points`, if there is one."""
    middle = int((projection.longitude + 180) // 6)
    for step in (0, -1, 1, -2, 2):
        for hemisphere in (32600, 32700):
            code = hemisphere + (middle + step) % 60 + 1
            error = np.abs(np.column_stack(_utm(code)(*degrees)) / 1000 - points)
            if np.quantile(error, 0.99) < _UTM_TOLERANCE_KM:
                return code
    return None
