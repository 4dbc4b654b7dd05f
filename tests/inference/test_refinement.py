"""The refined means, against closed forms and quadrature."""

import math

import numpy as np
import pytest
import torch

from torchassess import FitWarning, InputError
from torchassess.inference import Model
from torchassess.inference.hmc._means import lognormal_control

SD = 1.4


class Effects(torch.nn.Module):
    """Normal effects, and a term of the data's in them."""

    def __init__(self, count, data):
        super().__init__()
        self.u, self.data = torch.nn.Parameter(torch.zeros(count, dtype=torch.float64)), data

    def forward(self):
        return (self.u / SD).square().sum() / 2 + self.data(self.u)

    def derived(self):
        return {"each": self.u.exp(), "total": self.u.exp().sum(), "u": self.u}


def fitted(count, data):
    return Model(Effects(count, data), random="u").fit()


def test_a_lognormal_mean_is_exact_where_epsilon_is_a_quarter_short():
    fit = fitted(20, lambda u: 0 * u.sum())
    assert fit.derived("each")["estimate"].iloc[0] == pytest.approx(1 + SD**2 / 2)
    refined = fit.refined()
    np.testing.assert_allclose(refined["each"], math.exp(SD**2 / 2), rtol=1e-6)
    np.testing.assert_allclose(refined["u"], 0, atol=1e-9)
    assert refined.index.equals(fit.derived().index)


@pytest.mark.parametrize(
    "data",
    [
        lambda u: 0.5 * u.exp().sum(),  # nothing was counted
        lambda u: ((u.exp().sum().log() - 1.5) / 0.3).square() / 2,  # only the sum was seen
    ],
)
def test_skewed_effects_agree_with_quadrature(data):
    fit, axis = fitted(2, data), torch.linspace(-9, 9, 401, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    weights = (-(grid / SD).square().sum(1) / 2 - torch.vmap(data)(grid)).softmax(0)
    exact = float(weights @ grid.exp().sum(1))
    assert fit.refined("total").iloc[0] == pytest.approx(exact, rel=0.04)


def test_it_is_repeatable_and_changes_no_random_state():
    fit, state = fitted(3, lambda u: u.exp().sum()), torch.random.get_rng_state()
    assert fit.refined().equals(fit.refined())
    assert torch.equal(state, torch.random.get_rng_state())


def test_a_mean_that_is_not_finite_is_not_trusted():
    with pytest.warns(FitWarning, match="Sample instead"):
        fitted(2, lambda u: 0 * u.sum()).refined(lambda module: {"log": module.u.log()})


def test_it_needs_random_effects():
    with pytest.raises(InputError, match="no random effects"):
        Model(Effects(2, torch.sum)).fit().refined()


def test_a_posterior_with_two_peaks_is_sampled():
    """Either of two effects may be the large one, so no normal is near."""

    def data(u):
        return ((u.exp().sum().log() - 2.5) / 0.5).square() / 2 + 0.1 * u[0]

    axis = torch.linspace(-9, 9, 401, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    weights = (-(grid / SD).square().sum(1) / 2 - torch.vmap(data)(grid)).softmax(0)
    np.testing.assert_allclose(fitted(2, data).refined("each"), weights @ grid.exp(), rtol=0.08)


@pytest.mark.parametrize("sd", [0.3, 2.0])
def test_the_control_variate_has_no_mean_under_a_skewed_posterior(sd):
    x = torch.linspace(-12, 12, 4001, dtype=torch.float64)
    weights, slope = (-(x**2) / 2 - (-x).exp()).softmax(0), x - (-x).exp()
    assert weights @ lognormal_control(x, slope, x.new_tensor(sd)) == pytest.approx(0, abs=1e-8)
