import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, rosen, rosen_der, rosen_hess

from torchassess import FitError
from torchassess.inference._optimize import quasi_newton, trust_region_newton

MINIMISERS = [
    lambda objective, hessian, start, **options: quasi_newton(objective, start, **options),
    lambda objective, hessian, start, **options: quasi_newton(
        objective, start, hessian=hessian, max_step=0.5, **options
    ),
    trust_region_newton,
    lambda *problem, **options: trust_region_newton(*problem, steps_per_hessian=5, **options),
]


@pytest.mark.parametrize("minimise", MINIMISERS)
def test_rosenbrock_with_noisy_values_and_a_forbidden_region(minimise):
    noise, calls = np.random.default_rng(0), []

    def objective(x):
        calls.append(x)
        return np.inf if x.max() > 1.3 else rosen(x) + 1e-9 * noise.normal(), rosen_der(x)

    minimum = minimise(objective, rosen_hess, [-1.2, 1.0], tolerance=1e-8)
    assert minimum.converged
    assert_allclose(minimum.x, 1, atol=1e-6)
    assert_allclose(calls[-1], minimum.x, rtol=0)
    assert minimum.evaluations == len(calls)


@pytest.mark.parametrize("minimise", MINIMISERS)
@given(seed=st.integers(0, 10**6))
def test_bounded_least_squares(minimise, seed):
    random = np.random.default_rng(seed)
    design, target = random.normal(size=(9, 6)), 3 * random.normal(size=9)

    def objective(x):
        residual = design @ x - target
        return residual @ residual / 2, design.T @ residual

    minimum = minimise(
        objective, lambda x: design.T @ design, np.zeros(6), lower=-0.3, upper=1, tolerance=1e-9
    )
    expected = lsq_linear(design, target, (-0.3, 1), method="bvls").x
    assert_allclose(minimum.x, expected, atol=1e-6)


@pytest.mark.parametrize("minimise", MINIMISERS)
def test_failure_is_reported(minimise):
    wrong = minimise(lambda x: (x @ x, -2 * x - 1), lambda x: np.eye(1), [1.0])
    assert not wrong.converged
    with pytest.raises(FitError, match="starting values"):
        minimise(lambda x: (np.nan, x), lambda x: np.eye(1), [1.0])


def test_the_true_hessian_solves_a_quadratic_in_one_step():
    hessian, steps = np.array([[1e6, 10], [10, 1.0]]), []
    minimum = quasi_newton(
        lambda x: (x @ hessian @ x / 2, hessian @ x), [1, 1], hessian=hessian, progress=steps.append
    )
    assert (minimum.evaluations, len(steps)) == (2, 1)
