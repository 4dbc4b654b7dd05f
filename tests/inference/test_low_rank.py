import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.stats import ortho_group

from tests.inference.models import Density, normal
from torchassess.inference import Log, Model, Parameter
from torchassess.inference.laplace.module import _marginal
from torchassess.inference.laplace.module._low_rank import from_products


def problem(values, seed):
    """A badly scaled matrix, and another with these eigenvalues beside it."""
    rng, size = np.random.default_rng(seed), len(values)
    root = 10 ** rng.uniform(-2, 3, (size, 1)) * (
        np.eye(size) + 0.1 * rng.normal(size=(size, size))
    )
    axes = root @ ortho_group.rvs(size, random_state=rng)
    return root @ root.T, axes * values @ axes.T


def recovered(beside, matrix, together=True):
    calls = []

    def times(vector):
        calls.append(vector)
        return matrix @ vector

    return from_products(times, beside, np.full(len(matrix), together)), calls


@given(
    large=st.lists(st.sampled_from([-0.6, -0.05, 0.03, 0.9, 20.0]), max_size=6),
    seed=st.integers(0, 1000),
)
def test_a_few_large_directions_are_found_in_a_few_products(large, seed):
    beside, matrix = problem(np.r_[large, np.linspace(-2e-4, 2e-4, 50 - len(large))], seed)
    found, calls = recovered(beside, matrix)
    assert len(calls) <= 3 * len(large) + 2
    assert np.abs(eigh(found - matrix, beside + matrix, eigvals_only=True)).max() < 0.01


def test_a_matrix_of_full_rank_comes_out_exactly():
    beside, matrix = problem(np.linspace(0.5, 2, 25), seed=1)
    found, calls = recovered(beside, matrix)
    assert len(calls) == 25
    assert np.abs(eigh(found - matrix, beside, eigvals_only=True)).max() < 1e-8


def test_an_element_that_is_kept_apart_moves_alone_and_has_an_exact_row():
    beside, matrix = problem(np.r_[1.0, np.full(19, 1e-4)], seed=2)
    found, calls = recovered(beside, matrix, np.arange(20) != 3)
    assert_allclose(found[3], matrix[3])
    assert [np.count_nonzero(each) for each in calls if each[3]] == [1]


def test_a_product_that_fails_leaves_no_errors():
    assert np.isnan(from_products(lambda x: np.nan * x, np.eye(30), np.ones(30, bool))).all()


@pytest.mark.parametrize("lower", [-np.inf, 0.5])
def test_errors_of_many_fixed_effects_are_those_of_all_the_differences(lower, monkeypatch):
    rng = np.random.default_rng(3)
    design, group = torch.tensor(rng.normal(size=(600, 25))), np.arange(600) % 30
    counts = torch.tensor(rng.poisson(np.exp(1 + rng.normal(0, 0.6, 30))[group]))

    def density(module):
        log_rate = module.mean + design @ module.slopes + module.effects[group]
        return (log_rate.exp() - counts * log_rate).sum() + normal(module.effects, 0, module.sd)

    slopes = np.r_[0.5, np.zeros(24)]
    module = Density(density, mean=1.0, sd=0.5, slopes=slopes, effects=np.zeros(30))
    bounds = Parameter(lower=np.r_[lower, np.full(24, -np.inf)])
    model = Model(
        module, random="effects", parameters={"sd": Parameter(transform=Log()), "slopes": bounds}
    )
    exact = model.fit()
    errors = exact.summary()["se"]
    assert errors.isna().sum() == np.isfinite(lower)
    monkeypatch.setattr(_marginal, "_MANY_PASSES", 0)
    found = model.at(exact.values).summary()["se"]
    assert not found.equals(errors)
    assert_allclose(found, errors, rtol=5e-3)
