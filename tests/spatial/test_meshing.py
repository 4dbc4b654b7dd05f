import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.special import k1

from spatial import GeometryError, OutsideMeshError, finite_elements, make_mesh
from spatial._points import norm, opposite_edges, signed_areas


def lattice(side, step):
    return np.mgrid[:side, :side].reshape(2, -1).T * float(step)


def survey(kind, generator):
    along = generator.uniform(0, 1, 400)
    noise = generator.normal(size=(400, 2))
    return [450, 5700] + {
        "shelf": generator.uniform(0, 200, (400, 2)).round(2),
        "coast": 500 * np.column_stack([np.cos(2 * along), np.sin(2 * along)]) + 5 * noise,
        "two banks": 10 * noise + 600 * (along > 0.5)[:, None],
        "transect": np.column_stack([100 * along, 50 * along]),
        "exact stations": np.tile(lattice(8, 16), (3, 1)),
        "revisited stations": np.tile(lattice(10, 37), (4, 1)) + 0.2 * noise,
        "two hauls": noise[:2],
    }[kind]


KINDS = [
    "shelf",
    "coast",
    "two banks",
    "transect",
    "exact stations",
    "revisited stations",
    "two hauls",
]


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000), knots=st.integers(3, 150))
def test_meshes_are_well_shaped_and_lean(kind, seed, knots):
    hauls = survey(kind, np.random.default_rng(seed))
    mesh = make_mesh(hauls, knots=knots)
    corners = mesh.vertices[mesh.triangles]
    sides = np.sort(norm(opposite_edges(corners)), axis=1)
    smallest = np.arcsin(2 * signed_areas(corners) / (sides[:, 1] * sides[:, 2]))
    assert np.degrees(smallest).min() > 21 - 1e-6
    assert signed_areas(corners).sum() == pytest.approx(ConvexHull(mesh.vertices).volume)
    margin = 0.08 * np.ptp(hauls, axis=0).max()
    for shift in ([margin, 0], [-margin, 0], [0, margin], [0, -margin]):
        assert mesh.contains(hauls + shift).all()
    assert len(mesh.vertices) < 30 + knots * (2 if kind in ("shelf", "revisited stations") else 5)


@pytest.mark.parametrize("kind", KINDS)
def test_order_and_rounding_error_do_not_matter(kind):
    generator = np.random.default_rng(3)
    hauls = survey(kind, generator)
    grid = hauls + 0.05 * np.ptp(hauls, axis=0)

    def disturb(points):
        return generator.permutation(points) * (1 + 1e-12 * generator.normal(size=points.shape))

    first, second = make_mesh(hauls, grid), make_mesh(disturb(hauls), disturb(grid))
    np.testing.assert_array_equal(first.vertices, second.vertices)
    np.testing.assert_array_equal(first.triangles, second.triangles)


def test_the_mesh_stays_fine_where_the_grid_passes_the_hauls():
    hauls = np.random.default_rng(0).uniform(0, 100, (500, 2))
    grid = lattice(70, 2)
    mesh = make_mesh(hauls, grid, knots=100)
    assert mesh.edge_length(grid[grid.max(axis=1) > 110]) < 2 * mesh.edge_length(hauls)


def vertex_weight(mesh, points):
    """The share of a vertex's variance that independent vertices leave at the points."""
    return mesh.interpolation(points).power(2).sum(axis=1).mean()


@pytest.mark.parametrize("grid", [None, lattice(67, 5), lattice(10, 37) + 4])
def test_hauls_are_no_nearer_to_vertices_than_other_places(grid):
    hauls = survey("revisited stations", np.random.default_rng(0)) - [450, 5700]
    anywhere = np.random.default_rng(1).uniform(0, 333, (2000, 2))
    spread, on_hauls = (make_mesh(hauls, grid, knots=150, knots_on=on) for on in ("grid", "hauls"))
    assert vertex_weight(spread, hauls) == pytest.approx(vertex_weight(spread, anywhere), abs=0.06)
    assert vertex_weight(on_hauls, hauls) > 0.9


def test_a_small_grid_leaves_the_other_hauls_their_knots():
    hauls = np.random.default_rng(0).uniform(0, 100, (500, 2))
    mesh = make_mesh(hauls, lattice(30, 1), knots=100)
    assert mesh.edge_length(hauls) < 1.2 * make_mesh(hauls, knots=100).edge_length(hauls)


def test_spare_knots_go_between_stations():
    hauls = survey("revisited stations", np.random.default_rng(0))
    mesh = make_mesh(hauls, knots=180, knots_on="hauls")
    assert 180 <= len(mesh.vertices) < 250
    assert mesh.edge_length(hauls) > 25


@pytest.mark.parametrize("change", [lambda g: g * 1000, lambda g: g / 1000, lambda g: g + 300])
def test_a_grid_elsewhere_is_refused(change):
    hauls = survey("shelf", np.random.default_rng(0))
    with pytest.raises(OutsideMeshError, match="400 of 400"):
        make_mesh(hauls, change(hauls))


def test_unusable_arguments():
    with pytest.raises(GeometryError, match="two places"):
        make_mesh([[1, 2], [1, 2]])
    with pytest.raises(GeometryError, match="whole number"):
        make_mesh([[1, 2], [3, 4]], knots=0)
    with pytest.raises(GeometryError, match="'grid' or on 'hauls'"):
        make_mesh([[1, 2], [3, 4]], knots_on="cells")


def test_the_field_has_the_matern_covariance():
    mesh = make_mesh(np.random.default_rng(0).uniform(0, 100, (5000, 2)), knots=700)
    elements, kappa = finite_elements(mesh), 8**0.5 / 35
    operator = kappa**2 * np.diag(elements.mass) + elements.stiffness.toarray()
    precision = 1 / (4 * np.pi * kappa**2) * operator @ (operator / elements.mass[:, None])
    distances = np.array([10, 20, 35])
    rows = mesh.interpolation([[35, 50], *([35 + d, 50] for d in distances)]).toarray()
    covariance = rows @ np.linalg.solve(precision, rows[0])
    np.testing.assert_allclose(
        covariance, [1, *kappa * distances * k1(kappa * distances)], atol=0.05
    )


@pytest.mark.parametrize("name", ["pcod", "dogfish", "yelloweye", "pollock", "yellowtail"])
def test_real_surveys_are_covered(shared, name):
    hauls, grid = (
        pd.read_csv(shared / f"data/surveys/{name}_{table}.csv")[["X", "Y"]]
        for table in ("hauls", "grid")
    )
    mesh = make_mesh(hauls, grid, knots=250)
    assert mesh.contains(grid).all()
    assert 250 < len(mesh.vertices) < 500
