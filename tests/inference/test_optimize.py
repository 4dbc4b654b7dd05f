import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, rosen, rosen_der, rosen_hess

from torchassess.inference.optimize._search import minimise
from torchassess.inference.optimize._steps import convex_update, dot, secant_update, times


class Functions:
    """For each member, functions that give its value and gradient, and its Hessian."""

    def __init__(self, *pairs):
        self.pairs = pairs

    def __call__(self, x, members):
        found = [self.pairs[m][0](row) for m, row in zip(members, x, strict=True)]
        return tuple(map(np.array, zip(*found, strict=True)))

    def accept(self, members):
        pass

    def hessian(self, x, members):
        return np.array([self.pairs[m][1](row) for m, row in zip(members, x, strict=True)])


def search(pairs, start, lower=-np.inf, upper=np.inf, **options):
    start = np.tile(np.array(start, dtype=float), (len(pairs), 1))
    box = (np.broadcast_to(bound, start.shape) for bound in (lower, upper))
    return minimise(Functions(*pairs), start, *box, **{"tolerance": 1e-9} | options)


def quadratic(matrix, centre):
    return lambda x: (
        (x - centre) @ matrix @ (x - centre) / 2,
        matrix @ (x - centre),
    ), lambda x: matrix


@pytest.mark.parametrize("lifetime", [1, 5])
def test_rosenbrock_with_noisy_values_and_a_forbidden_region(lifetime):
    noise, calls, steps = np.random.default_rng(0), [], []

    def objective(x):
        calls.append(x)
        return np.inf if x.max() > 1.3 else rosen(x) + 1e-9 * noise.normal(), rosen_der(x)

    options = {"steps_per_hessian": lifetime, "tolerance": 1e-8, "progress": steps.append}
    minima = search([(objective, rosen_hess)], [-1.2, 1.0], **options)
    assert minima.max_gradient < 1e-8
    assert_allclose(minima.x, 1, atol=1e-6)
    assert_allclose(calls[-1], minima.x[0], rtol=0)
    assert (steps[-1].evaluations, steps[-1].iteration) == (len(calls), minima.iterations[0])


@pytest.mark.parametrize("lifetime", [1, 5])
@given(seed=st.integers(0, 10**6))
def test_bounded_least_squares(lifetime, seed):
    random = np.random.default_rng(seed)
    design, target = random.normal(size=(9, 6)), 3 * random.normal(size=9)
    pair = quadratic(design.T @ design, np.linalg.lstsq(design, target)[0])
    minima = search([pair], np.zeros(6), -0.3, 1.0, steps_per_hessian=lifetime)
    assert_allclose(minima.x[0], lsq_linear(design, target, (-0.3, 1), method="bvls").x, atol=1e-6)


@given(seed=st.integers(0, 2**31), size=st.integers(1, 5), convex=st.booleans())
def test_each_search_in_a_box_ends_where_it_would_alone(seed, size, convex):
    rng = np.random.default_rng(seed)
    roots, centres = rng.normal(size=(3, size, size)), rng.normal(size=(3, size)) * 3
    pairs = list(
        map(quadratic, roots @ roots.mT + (0.1 if convex else -0.5) * np.eye(size), centres)
    )
    minima = search(pairs, np.zeros(size), -2.0, 2.0)
    assert (minima.max_gradient < 1e-9).all()
    for pair, found in zip(pairs, minima.x, strict=True):
        assert_allclose(found, search([pair], np.zeros(size), -2.0, 2.0).x[0], atol=1e-6)


def test_failure_is_reported_and_stops_no_other_member():
    wrong = lambda x: (x @ x, -2 * x - 1), lambda x: np.eye(1)
    impossible = lambda x: (np.nan, x), lambda x: np.eye(1)
    minima = search([wrong, impossible, quadratic(np.eye(1), 3.0)], [1.0])
    assert minima.max_gradient[0] > 1 and minima.value[1] == np.inf
    assert minima.x[2] == pytest.approx(3)


def test_the_true_hessian_solves_a_quadratic_in_one_step_and_equal_bounds_hold():
    hessian, steps = np.array([[1e6, 10, 0], [10, 1.0, 0], [0, 0, 0]]), []
    box = [-9, -9, 4], [9, 9, 4]
    minima = search([quadratic(hessian, 0.0)], [0.5, 0.5, 4], *box, progress=steps.append)
    assert [(step.iteration, step.evaluations) for step in steps] == [(1, 2)]
    assert_allclose(minima.x[0], [0, 0, 4], atol=1e-9)


def test_a_given_hessian_serves_in_place_of_the_first():
    matrix = np.array([[50.0, 3], [3, 1]])
    function, _ = quadratic(matrix, 0.2)
    pair = function, lambda x: pytest.fail("No Hessian is needed.")
    minima = search([pair], [0.5, 0.5], steps_per_hessian=30, hessian=1.5 * matrix[None])
    assert_allclose(minima.x, 0.2, atol=1e-8)


@given(seed=st.integers(0, 2**31))
def test_an_update_is_convex_and_meets_the_secant_where_curvature_is_ample(seed):
    rng = np.random.default_rng(seed)
    roots, step = rng.normal(size=(2, 4, 4)), rng.normal(size=(2, 4))
    models = np.array([roots[0] + roots[0].T, roots[1] @ roots[1].T + np.eye(4)])
    free = np.ones((2, 4), dtype=bool)
    assert (np.linalg.eigvalsh(convex_update(models, step, -step, free)) > 0).all()
    change = 1000 * step
    assert_allclose(times(convex_update(models, step, change, free), step), change, atol=1e-6)


@given(seed=st.integers(0, 10_000), shift=st.sampled_from([-3.0, 0.0, 5.0]))
def test_a_secant_update_meets_its_secant_and_stays_in_proportion(seed, shift):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 6, 6))
    model, step = root + root.transpose(0, 2, 1) + shift * np.eye(6), rng.normal(size=(3, 6))
    # A residual at right angles to the step makes a plain rank-one update enormous.
    residual = 1e-2 * rng.normal(size=(3, 6))
    residual -= 0.999999 * step * (dot(residual, step) / dot(step, step))[:, None]
    change = times(model, step) + residual
    updated = secant_update(model, step, change)
    assert_allclose(times(updated, step), change, atol=1e-9)
    assert_allclose(updated, updated.transpose(0, 2, 1), atol=1e-12)
    assert np.abs(updated - model).max() < 1
