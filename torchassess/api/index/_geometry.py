"""The mesh of an index model, and the land on it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

import spatial
from torchassess._arguments import as_number, refuse_argument
from torchassess._errors import InputError
from torchassess.index import Array, Geometry
from torchassess.io import Coordinates, Table, geometry_errors, read_polygons


@dataclass(frozen=True, eq=False)
class Barrier:
    """Land, across which the fields carry little correlation.

    Parameters
    ----------
    polygons
        A GeoDataFrame, shapely polygons, or the path of a GeoPackage, shapefile or GeoJSON file.
    range_share : float
        The range on land, as a share of the range at sea.
    """

    polygons: Any
    range_share: float = 0.1

    def __post_init__(self) -> None:
        if not 0 < as_number("range_share", self.range_share) <= 1:
            raise InputError(f"A barrier's range_share lies in (0, 1], not {self.range_share}.")


def as_barrier(barrier: Any) -> Barrier | None:
    """Polygons alone stand for a barrier with the usual share of the range."""
    return barrier if barrier is None or isinstance(barrier, Barrier) else Barrier(barrier)


def choose_mesh(
    hauls: Table,
    grid: Table | None,
    coordinates: Coordinates,
    points: Array,
    knots: int | None,
    knots_on: str,
    mesh: Any,
) -> spatial.Mesh:
    """The mesh that was given, in km, or one made for the hauls' `points` and the grid."""
    if mesh is None:
        names = hauls.name if grid is None else f"{hauls.name} and {grid.name}"
        with geometry_errors(f"No mesh can be made for {names}. "):
            cells = None if grid is None else coordinates.points(grid, [])
            return spatial.make_mesh(points, cells, knots=knots, knots_on=knots_on)
    if not isinstance(mesh, spatial.Mesh | str | os.PathLike):
        refuse_argument("mesh", "a spatial.Mesh or its folder (a number goes in knots)", mesh)
    if knots is not None or knots_on != "grid":
        raise InputError("Give either knots or a mesh, not both. A mesh is used as it is.")
    with geometry_errors():
        given = mesh if isinstance(mesh, spatial.Mesh) else spatial.Mesh.read(mesh)
        # A mesh that goes with hauls in metres may itself be in metres.
        in_metres = coordinates.projection is None and coordinates.km_per_unit != 1
        if in_metres and given.contains(points / coordinates.km_per_unit).all():
            given = spatial.Mesh(given.vertices * coordinates.km_per_unit, given.triangles)
    with geometry_errors(f"{hauls.name}: "):
        given.interpolation(points)
    if np.ptp(given.vertices, axis=0).max() > 200 * np.ptp(points, axis=0).max() > 0:
        raise InputError(
            f"The mesh is {np.ptp(given.vertices, axis=0).max():,.0f} across, and the hauls "
            f"{np.ptp(points, axis=0).max():,.4g} km. Give the mesh's vertices in km."
        )
    return given


def with_barrier(
    mesh: spatial.Mesh, barrier: Barrier | None, coordinates: Coordinates, notes: list[str]
) -> Geometry:
    """The mesh, with the share of the range that holds in each triangle."""
    if barrier is None:
        return Geometry(mesh, np.ones(len(mesh.triangles)))
    polygons = barrier.polygons
    if isinstance(polygons, str | os.PathLike):
        polygons = read_polygons(polygons, role="barrier")
    with geometry_errors("The barrier: "):
        land = spatial.barrier_triangles(mesh, polygons, projection=coordinates.projection)
    if land.all() or not land.any():
        raise InputError(
            f"{'Every' if land.any() else 'No'} triangle of the mesh is on the barrier. The "
            "polygons must be the land, on the hauls' map; narrow land needs more knots."
        )
    notes.append(f"{land.sum():,} of {len(land):,} triangles are on the barrier.")
    return Geometry(mesh, np.where(land, barrier.range_share, 1.0))
