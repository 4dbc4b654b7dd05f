import json

import numpy as np
import pyproj
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spatial import GeometryError, Projection

EARTH = pyproj.Geod(ellps="WGS84")


@given(st.floats(-180, 180), st.floats(-90, 90))
@example(180, 52)
@example(0, 90)
@example(0, -90)
def test_distances_are_true_anywhere(centre_lon, centre_lat):
    generator = np.random.default_rng(0)
    lon, lat, _ = EARTH.fwd(
        np.full(40, centre_lon),
        np.full(40, centre_lat),
        generator.uniform(0, 360, 40),
        generator.uniform(1e4, 5e5, 40),
    )
    projection = Projection.for_points(lon, lat)
    points = projection.forward(lon, lat)
    true = EARTH.inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2] / 1000
    np.testing.assert_allclose(np.hypot(*np.diff(points, axis=0).T), true, rtol=2e-3)
    assert EARTH.inv(lon, lat, *projection.inverse(points))[2].max() < 1  # metre
    assert Projection.for_points(lon[::-1], lat[::-1]) == projection
    assert Projection.from_json(json.loads(json.dumps(projection.to_json()))) == projection


@pytest.mark.parametrize("lon", [[175, -178, -170], [175, 182, 190], [-185, -178, -170]])
def test_conventions_across_180_agree_and_map_back(lon):
    lat = [51, 52, 53]
    projection = Projection.for_points(lon, lat)
    points = projection.forward(lon, lat)
    east = [175, 182, 190]
    np.testing.assert_allclose(points, Projection.for_points(east, lat).forward(east, lat))
    np.testing.assert_allclose(projection.inverse(points), [lon, lat])
    assert projection.description.endswith("°W")


@pytest.mark.parametrize(
    ("lon", "lat", "message"),
    [
        ([52, 53], [-130, -131], "longitude first"),
        ([450, 460], [10, 10], "longitudes in rows 0, 1"),
        ([1, np.nan], [1, 2], "missing"),
        ([-130, -131, -132, 0], [10, 10, 10, 0], "row 3 .* quarter of the globe"),
        ([1, 2], [1], "2 longitudes but 1"),
        ([], [], "at least one"),
    ],
)
def test_bad_degrees(lon, lat, message):
    with pytest.raises(GeometryError, match=message):
        Projection.for_points(lon, lat)


@pytest.mark.parametrize("value", [None, {}, {**Projection(0, 0).to_json(), "latitude": "+x"}])
def test_bad_saved_value(value):
    with pytest.raises(GeometryError, match="not a saved projection"):
        Projection.from_json(value)
