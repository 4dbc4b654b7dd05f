import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spatial import GeometryError, Mesh, OutsideMeshError, finite_elements, make_mesh

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 3, 2]]


@pytest.fixture(scope="module")
def mesh():
    return make_mesh(np.random.default_rng(0).uniform(0, 100, (300, 2)), knots=40)


@given(st.integers(0, 1000))
def test_interpolation_is_exact_for_planes(mesh, seed):
    generator = np.random.default_rng(seed)
    corners = mesh.vertices[mesh.triangles]
    points = np.vstack(
        [generator.uniform(0, 100, (200, 2)), mesh.vertices, corners[:, :2].mean(axis=1)]
    )
    matrix = mesh.interpolation(points)
    np.testing.assert_allclose(matrix @ mesh.vertices, points, atol=1e-9)
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    assert matrix.min() > -1e-8
    assert (np.diff(matrix.indptr) == 3).all()


def test_many_points_and_none(mesh):
    points = np.random.default_rng(1).uniform(0, 100, (70_000, 2))
    np.testing.assert_allclose(mesh.interpolation(points) @ mesh.vertices, points, atol=1e-9)
    assert mesh.interpolation(np.empty((0, 2))).shape == (0, len(mesh.vertices))


def test_points_outside_are_counted():
    triangle = Mesh(SQUARE[:3], HALVES[:1])
    points = [[0.9, 0.1], [0.1, 0.9], [5, -2]]
    assert triangle.contains(points).tolist() == [True, False, False]
    with pytest.raises(OutsideMeshError, match=r"2 of 3 points.*X 0.1 to 5.*X 0 to 1") as caught:
        triangle.interpolation(points)
    error = pickle.loads(pickle.dumps(caught.value))  # as when it crosses between processes
    assert (error.count, error.points_extent) == (2, (0.1, 5, -2, 0.9))


def test_edge_length():
    assert Mesh(SQUARE, HALVES).edge_length([[0.5, 0.2]]) == pytest.approx((2 + 2**0.5) / 3)


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE, [[1, 2, 3], [1, 3, 4]], "from 1"),
        (SQUARE, [[0, 1, 2], [0, 2, 7]], "row 1 .* does not exist"),
        (SQUARE, [[0, 1, 2], [0, 2, 2.5]], "does not exist"),
        (SQUARE, [[0, 1, 2]], "row 3 .* no triangle"),
        (SQUARE, [*HALVES, [2, 1, 0]], "overlap"),
        (SQUARE, [*HALVES, [0, 1, 1]], "no area"),
        (SQUARE, [[0, 1, 2, 3]], "shape"),
        ([[0, 0], [1, np.nan], [1, 1]], [[0, 1, 2]], "missing"),
    ],
)
def test_faulty_meshes_are_refused(vertices, triangles, message):
    with pytest.raises(GeometryError, match=message):
        Mesh(vertices, triangles)


def test_files_round_trip_exactly(mesh, tmp_path):
    mesh.write(tmp_path / "mesh")
    again = Mesh.read(tmp_path / "mesh")
    np.testing.assert_array_equal(again.vertices, mesh.vertices)
    np.testing.assert_array_equal(again.triangles, mesh.triangles)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('"","X","Y"\n"1",0,0\n"2",1.5,0\n"3",0,2\n', "utf-8"),
        ("y;x\r\n0;0\r\n0;1,5\r\n2;0\r\n;\r\n", "utf-8-sig"),
        ("X\tY\n0\t0\n1.5\t0\n0\t2", "utf-16"),
        ("Mesh of 2024,\n\n# made in R\nsep=,\nX,Y\nkm,km\n0,0\n1.5,0\n0,2\n", "utf-32"),
        ('"X" "Y"\n"1" 0 0\n"2" 1.5 0\n"3" 0 2\n', "utf-8"),
        ('X,Y\n0,0\n"1,5",0\n0,2\n', "utf-8"),
    ],
)
def test_files_as_other_programs_save_them(tmp_path, text, encoding):
    (tmp_path / "vertices.csv").write_bytes(text.encode(encoding))
    (tmp_path / "triangles.csv").write_text("a,b,c\n0,1,2\n")
    assert Mesh.read(tmp_path).vertices.tolist() == [[0, 0], [1.5, 0], [0, 2]]


@pytest.mark.parametrize("row", ['"1,500.5",0', '"1.500,5",0', '"1\u00a0500,5",0'])
def test_thousands_separators(tmp_path, row):
    (tmp_path / "vertices.csv").write_text(f"X,Y\n0,0\n{row}\n0,2\n", encoding="utf-8")
    (tmp_path / "triangles.csv").write_text("a,b,c\n0,1,2\n")
    assert Mesh.read(tmp_path).vertices[1, 0] == 1500.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X,Y\n0,0\n1,NA\n", "line 3"),
        ("X,Y\n#N/A,0\n1,0\n", "line 2"),
        ("X,Y\n0,0\n1,5,0\n", "line 3, has 3 fields"),
        ("V1,V2\n0,0\n", "column named X"),
        ("", "no rows"),
        ("X,Y\n0,0\n1,0\n0,1\n", "Cannot read .*triangles.csv"),
    ],
)
def test_faulty_files_are_named(tmp_path, text, message):
    (tmp_path / "vertices.csv").write_text(text)
    with pytest.raises(GeometryError, match=message):
        Mesh.read(tmp_path)


def test_elements_of_the_unit_square():
    elements = finite_elements(Mesh(SQUARE, HALVES))
    np.testing.assert_allclose(elements.mass, [1 / 3, 1 / 6, 1 / 3, 1 / 6])
    ring = np.roll(np.eye(4), 1, axis=0)
    np.testing.assert_allclose(elements.stiffness.toarray(), np.eye(4) - (ring + ring.T) / 2)


def test_anisotropy_is_a_change_of_coordinates(mesh):
    anisotropy = np.array([[2.0, 0.6], [0.6, 0.68]])  # determinant 1
    stretched = Mesh(
        mesh.vertices @ np.linalg.inv(np.linalg.cholesky(anisotropy)).T, mesh.triangles
    )
    pieces = finite_elements(mesh)
    np.testing.assert_allclose(
        (2.0 * pieces.xx + 0.6 * pieces.xy + 0.68 * pieces.yy).toarray(),
        finite_elements(stretched).stiffness.toarray(),
        atol=1e-12,
    )
    for piece in (pieces.xx, pieces.xy, pieces.yy):
        np.testing.assert_array_equal(piece.indices, pieces.stiffness.indices)


def test_weights_select_triangles():
    square = Mesh(SQUARE, HALVES)
    half = finite_elements(square, mass_weights=[1, 0], stiffness_weights=[2, 0])
    alone = finite_elements(Mesh(SQUARE[:3], HALVES[:1]))
    np.testing.assert_allclose(half.mass, [*alone.mass, 0])
    np.testing.assert_allclose(half.stiffness.toarray()[:3, :3], 2 * alone.stiffness.toarray())
    with pytest.raises(GeometryError, match="each triangle"):
        finite_elements(square, mass_weights=[1])
