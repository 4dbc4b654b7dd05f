import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from torchassess.families._catalogue import FAMILIES
from torchassess.families._observations import Observations
from torchassess.inference.problems.latent._pointwise import derivative, expand

DISPERSION = {"tweedie": [1.7, 1.4], "poisson": [], "censored_poisson": [], "binomial": []}
DISPERSION |= {"delta_gengamma": [0.7, -0.4], "poisson_link_gengamma": [0.7, 1.3]}
DISPERSION |= {"delta_gamma_mix": [2.0, 0.2, 4.0], "delta_lognormal_mix": [0.5, 0.2, 4.0]}
each_family = pytest.mark.parametrize("name", FAMILIES)


def tensor(values):
    return torch.tensor(np.array(values, dtype=float))


def seen(catch, **others):
    others = {"trials": np.full(len(catch), 12)} | others
    return Observations(tensor(catch), **{k: torch.tensor(np.array(v)) for k, v in others.items()})


def density(name, catch, predictors, dispersion):
    catch = np.atleast_1d(catch)
    columns = tensor(predictors)[:, None].expand(-1, len(catch))
    values = FAMILIES[name].negative_log_density(
        seen(catch), columns, [tensor([d]) for d in dispersion]
    )
    return np.exp(-values.numpy())


def case(name):
    return FAMILIES[name], [0.2, 0.7][: len(FAMILIES[name].parts)], DISPERSION.get(name, [0.8])


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(0.3, 3), st.integers(1, 9))
def test_densities_equal_scipys(first, second, spread, catch):
    mean, numbers = np.exp(second), np.exp(first)
    chance = 1 - np.exp(-numbers)
    expected = {
        "delta_gamma": special.expit(first) * stats.gamma.pdf(catch, spread, scale=mean / spread),
        "delta_lognormal": special.expit(first)
        * stats.lognorm.pdf(catch, spread, scale=mean * np.exp(-(spread**2) / 2)),
        "poisson_link_gamma": chance
        * stats.gamma.pdf(catch, spread, scale=numbers * mean / chance / spread),
    }
    for name, value in expected.items():
        assert density(name, catch, [first, second], [spread]) == pytest.approx(value, rel=1e-9)
    assert density("poisson", catch, [second], []) == pytest.approx(stats.poisson.pmf(catch, mean))
    assert density("nbinom2", catch, [second], [spread]) == pytest.approx(
        stats.nbinom.pmf(catch, spread, spread / (spread + mean))
    )


@given(st.floats(-3, 8), st.floats(-4, 2), st.floats(1.05, 1.95))
def test_tweedie_is_a_poisson_sum_of_gammas(log_catch, log_scale, power):
    catch, scale = np.exp([log_catch, log_scale])
    counts = np.arange(1, 200_000)
    rate = catch ** (2 - power) / (scale * (2 - power))
    shape, amount = (2 - power) / (power - 1), scale * (power - 1) * catch ** (power - 1)
    terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(
        catch, counts * shape, 0, amount
    )
    ours = FAMILIES["tweedie"].negative_log_density(
        seen([catch]), tensor([[log_catch]]), [tensor([scale]), tensor([power])]
    )
    assert -float(ours) == pytest.approx(special.logsumexp(terms), abs=1e-7)


@each_family
def test_the_cdf_is_the_integral_of_the_density(name):
    family, predictors, dispersion = case(name)
    below, upto = family.cdf(seen([0.0, 3.0]), tensor(predictors)[:, None].repeat(1, 2), dispersion)
    zero = density(name, 0.0, predictors, dispersion)[0]
    if family.counts:
        masses = density(name, np.arange(4.0), predictors, dispersion)
        expected = masses[:3].sum(), masses.sum()
    else:
        rest = integrate.quad(lambda y: density(name, y, predictors, dispersion)[0], 0, 3)[0]
        expected = zero + rest, zero + rest
    assert (below[0], upto[0]) == pytest.approx((0, zero))
    assert (below[1], upto[1]) == pytest.approx(expected, rel=1e-6)


@each_family
def test_samples_follow_the_mean_and_the_cdf(name):
    family, predictors, dispersion = case(name)
    rng = np.random.default_rng(1)
    columns = tensor(predictors)[:, None].repeat(1, 20_000)
    hauls = seen(np.zeros(20_000))
    catch = family.sample(rng, hauls, columns, dispersion)
    assert catch.mean() == pytest.approx(float(family.response(hauls, columns)[0]), rel=0.03)
    assert (
        stats.kstest(rng.uniform(*family.cdf(seen(catch), columns, dispersion)), "uniform").pvalue
        > 0.01
    )


@each_family
@pytest.mark.parametrize("power", [1, 2])
def test_the_expected_mean_is_the_average_over_normal_predictors(name, power):
    family, centre, _ = case(name)
    cross = -0.1 if name.startswith("poisson_link") else 0.0
    covariance = np.array([[0.5, cross], [cross, 0.1]])[: len(centre), : len(centre)]
    draws = stats.qmc.MultivariateNormalQMC(centre, covariance, seed=0).random(2**16)
    spread = (covariance * (2 - np.eye(len(centre))))[np.triu_indices(len(centre))]
    expected = family.expected_mean(tensor(centre)[:, None], tensor(spread)[:, None], power)
    assert float(expected) == pytest.approx(
        float((family.mean(tensor(draws.T)) ** power).mean()), rel=5e-3
    )


@each_family
def test_four_derivatives_are_finite_at_extreme_predictors(name):
    family, _, dispersion = case(name)
    values = np.tile([-40.0, -5.0, 0.0, 5.0, 40.0], 2)
    catch = np.repeat([0.0, 2.0], 5)
    for term in family.terms(seen(catch)):
        predictors = tensor(
            [values[term.rows], -values[term.rows]][: len(term.parts)]
        ).requires_grad_()
        kernel = term.kernel(seen(catch[term.rows]), predictors, [tensor([d]) for d in dispersion])
        rows = expand(kernel, predictors, further=True)
        fourth = derivative(derivative(rows.curvature, predictors, further=True), predictors)
        assert rows.curvature.isfinite().all() and fourth.isfinite().all()
