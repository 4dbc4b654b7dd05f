import geopandas
import numpy as np
import pytest
import shapely
from shapely import box

from spatial import (
    GeometryError,
    Mesh,
    Projection,
    assign_strata,
    barrier_triangles,
    grid_from_cells,
    make_grid,
)


def band_km2(degrees_wide, south, north):
    """The area of a longitude-latitude rectangle on the WGS 84 ellipsoid, in closed form."""
    eccentricity, polar_radius = 0.0818191908426, 6356.752314245
    sine = np.sin(np.radians([south, north]))
    zones = sine / (1 - (eccentricity * sine) ** 2) + np.arctanh(eccentricity * sine) / eccentricity
    return np.pi * polar_radius**2 * np.diff(zones)[0] * degrees_wide / 360


def layer(shapes, crs=None, **columns):
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (box(-130, 50, -126, 53), band_km2(4, 50, 53)),
        (box(178, 50, 182, 53), band_km2(4, 50, 53)),
        (box(178, 50, -178, 53), band_km2(4, 50, 53)),
        (box(178, 50, 180, 53) | box(-180, 50, -178, 53), band_km2(4, 50, 53)),
        (box(-180, 88, 180, 90), band_km2(360, 88, 90)),
        (shapely.Polygon([(0, -88), (120, -88), (-120, -88)]), band_km2(360, 88, 90)),
        (box(0, 0, 3, 3) - box(1, 1, 2, 2), band_km2(3, 0, 3) - band_km2(1, 1, 2)),
    ],
)
def test_cells_add_up_to_the_true_area(shape, expected):
    grid = make_grid(shape, cell_km=20, lonlat=True)
    assert list(grid) == ["lon", "lat", "area_km2"]
    assert grid.area_km2.sum() == pytest.approx(expected, rel=1e-5)
    assert grid.area_km2.max() == pytest.approx(400)
    projection = Projection.for_points(grid.lon, grid.lat)
    points = projection.forward(grid.lon, grid.lat)
    names = assign_strata(points, layer([shape], name=["all"]), "name", projection=projection)
    assert grid.area_km2[names == "all"].sum() == pytest.approx(expected, rel=1e-4)


def test_a_map_that_distorts_area_still_gives_true_cells():
    mercator = layer([box(0, 60, 2, 61)], "EPSG:4326").to_crs("EPSG:3857")
    grid = make_grid(mercator, cell_km=10)
    assert grid.area_km2.sum() == pytest.approx(band_km2(2, 60, 61), rel=1e-6)
    np.testing.assert_allclose(grid.X, np.radians(grid.lon) * 6378.137)


def test_cells_are_split_between_strata():
    region = layer([box(0, 0, 5, 10), box(5, 0, 20, 10)], zone=[2.0, 1.0])
    grid = make_grid(region, cell_km=10, strata="zone")
    assert grid.to_numpy().tolist() == [[7.5, 5, 50, "1"], [15, 5, 100, "1"], [2.5, 5, 50, "2"]]


def test_overlaps_are_never_counted_twice():
    region = layer([box(0, 0, 6, 10), box(4, 0, 10, 10)], zone=["a", "b"])
    assert make_grid(region, cell_km=3).area_km2.sum() == pytest.approx(100)
    with pytest.raises(GeometryError, match="overlap by 20"):
        make_grid(region, cell_km=3, strata="zone")
    with pytest.raises(GeometryError, match=r"'a' and 'b' overlap.*row 1 "):
        assign_strata([[1, 1], [5, 5]], region, "zone")


def test_a_layer_of_cells_keeps_its_columns():
    cells = layer([box(10, 50, 11, 51), box(10, 70, 11, 71)], "EPSG:4326", depth=[80, 120])
    grid = grid_from_cells(cells.set_axis([7, 3]))
    np.testing.assert_allclose(grid.area_km2, [band_km2(1, 50, 51), band_km2(1, 70, 71)], 1e-6)
    np.testing.assert_allclose(grid.lat, [50.5, 70.5], atol=0.01)
    assert grid.depth.tolist() == [80, 120]


def test_strata_on_a_map_in_metres():
    strata = layer([box(5e3, 0, 9e3, 9e3), box(0, 0, 5e3, 9e3)], "EPSG:32609", zone=["E", "W"])
    names = assign_strata([[1, 1], [5, 1], [8, 1], [20, 1]], strata, "zone")
    assert names.tolist() == ["W", "E", "E", None]


def test_barriers_from_a_coastline_of_the_world():
    mesh = Mesh([[-50, -50], [50, -50], [50, 50], [-50, 50]], [[0, 1, 2], [0, 2, 3]])
    land = layer([box(-180, 40, -170, 60), box(-10, -60, 10, -40)], "EPSG:4326")
    assert barrier_triangles(mesh, land, projection=Projection(180, 50)).tolist() == [True, False]
    assert barrier_triangles(mesh, box(-99, 0, 0, 99)).tolist() == [False, True]
    with pytest.raises(GeometryError, match="unknown map"):
        barrier_triangles(mesh, land)


@pytest.mark.parametrize(
    ("region", "options", "message"),
    [
        (shapely.Point(0, 0), {}, "not a polygon"),
        ([], {}, "empty"),
        (box(0, 0, 5e5, 5e5), {}, "Check its units"),
        (box(0, 0, 5e5, 5e5), {"lonlat": True}, "should be in degrees"),
        (box(0, 0, 1, 1), {"cell_km": 0}, "positive"),
        (layer([box(0, 0, 1, 1)], zone=["a"]), {"strata": "area"}, "They have: zone"),
        (layer([box(0, 0, 1, 1)], zone=[None]), {"strata": "zone"}, "have no 'zone'"),
    ],
)
def test_unusable_regions(region, options, message):
    with pytest.raises(GeometryError, match=message):
        make_grid(region, **{"cell_km": 2, **options})
