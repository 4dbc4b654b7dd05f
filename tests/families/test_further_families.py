"""The generalized gamma, mixtures, censored and binomial counts, and mixed kinds of record."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.families.test_families import density, seen, tensor
from torchassess.families import FAMILIES, Kind
from torchassess.inference import derivative

CERTAIN = 60.0


@given(st.floats(-2, 2), st.floats(0.2, 1.2), st.floats(0.02, 0.8), st.sampled_from([-1, 1, 3]))
def test_the_generalized_gamma_is_scipys_with_the_given_mean(log_catch, scale, size, sign):
    shape, catch = size * sign, np.exp(log_catch)
    k, power = shape**-2, shape / scale
    log_unit = 0.4 + special.gammaln(k) - special.gammaln(k + 1 / power)
    # If Y is generalized gamma, then log Y is an affine map of a log gamma variable.
    expected = stats.loggamma.pdf(power * (log_catch - log_unit), k) * abs(power) / catch
    found = density("delta_gengamma", catch, [CERTAIN, 0.4], [scale, shape])
    assert found == pytest.approx(expected, rel=1e-8)


def test_the_generalized_gamma_is_smooth_through_the_lognormal():
    catch, family = np.array([0.05, 1.0, 30.0]), FAMILIES["delta_gengamma"].distribution
    lognormal = density("delta_lognormal", catch, [CERTAIN, 0.4], [0.9])
    assert density("delta_gengamma", catch, [CERTAIN, 0.4], [0.9, 0.0]) == pytest.approx(lognormal)
    # These shapes straddle each place at which a series takes over.
    for centre in (0.0, 1e-3, -1e-3, 0.02 / 0.9, 0.02**0.5):
        shape = tensor([[centre - 1e-9], [centre + 1e-9]]).requires_grad_()
        own = [tensor([0.9]), shape]
        value = family.kernel(tensor(catch), tensor(0.4), own) + family.constant(tensor(catch), own)
        slope = derivative(value, shape, further=True)
        for each, tolerance in ((value, 1e-7), (slope, 1e-6), (derivative(slope, shape), 1e-3)):
            np.testing.assert_allclose(*each.detach(), rtol=tolerance)


def test_a_generalized_gamma_with_no_mean_has_no_density():
    assert np.isnan(density("delta_gengamma", 1.0, [CERTAIN, 0.0], [1.5, -0.7]))


@given(st.floats(0.01, 500), st.floats(0.01, 0.6), st.floats(0.5, 50))
def test_a_mixture_has_two_means(catch, share, excess):
    ordinary = np.exp(0.4) / (1 + share * excess)
    for name in ("delta_gamma", "delta_lognormal"):
        one, other = (
            density(name, catch, [CERTAIN, np.log(ordinary * r)], [0.8]) for r in (1, 1 + excess)
        )
        found = density(f"{name}_mix", catch, [CERTAIN, 0.4], [0.8, share, excess])
        assert found == pytest.approx((1 - share) * one + share * other, rel=1e-9)


@pytest.mark.parametrize(("lower", "upper"), [(0, 4), (3, 3), (3, 9), (40, 41), (300, np.inf)])
def test_a_censored_count_has_the_cumulants_of_a_truncated_poisson(lower, upper):
    log_mean = tensor([[-30, -3, 0, 1.5, 3.7, 4.5, 5.0, 5.7, 6.5, 8.0]]).requires_grad_()
    hauls = seen(np.full(10, lower), upper=np.full(10, float(upper)))
    found = [-FAMILIES["censored_poisson"].negative_log_density(hauls, log_mean, [])]
    for _ in range(4):
        found.append(derivative(found[-1], log_mean, further=True)[0])

    counts, mean = np.arange(lower, min(upper, 5000) + 1)[:, None], log_mean.detach().exp().numpy()
    logs = stats.poisson.logpmf(counts, mean)
    chances = special.softmax(logs, axis=0)
    centre = (chances * counts).sum(axis=0)
    second, third, fourth = ((chances * (counts - centre) ** n).sum(axis=0) for n in (2, 3, 4))
    expected = special.logsumexp(logs, axis=0)
    np.testing.assert_allclose(found[0].detach(), expected, rtol=1e-9, atol=1e-9)
    cumulants = [centre, second, third, fourth - 3 * second**2]
    for ours, cumulant, within in zip(found[1:], cumulants, [1e-8, 1e-7, 1e-5, 3e-3], strict=True):
        np.testing.assert_allclose(ours.detach(), cumulant - mean[0], rtol=within, atol=within)


def test_a_censored_count_spans_its_bounds_in_the_cdf():
    hauls = seen([2.0, 2.0], upper=[5.0, np.inf])
    below, upto = FAMILIES["censored_poisson"].cdf(hauls, tensor([[1.0, 1.0]]), [])
    assert below == pytest.approx(stats.poisson.cdf(1, np.e))
    assert upto == pytest.approx([stats.poisson.cdf(5, np.e), 1])


@given(st.floats(-8, 8), st.integers(0, 12))
def test_the_binomial_is_scipys(logit, successes):
    expected = stats.binom.pmf(successes, 12, special.expit(logit))
    assert density("binomial", successes, [logit], []) == pytest.approx(expected, rel=1e-9)


def test_each_kind_of_record_has_its_own_density_mean_and_residuals():
    family, numbers, count = FAMILIES["poisson_link_gamma"], np.exp(0.2), 9000
    kinds = [Kind.WEIGHT, Kind.COUNT, Kind.COUNT, Kind.PRESENCE, Kind.PRESENCE]
    predictors = tensor([[0.2], [0.7]]).repeat(1, count)
    values = family.negative_log_density(
        seen([2.5, 0, 3, 0, 1], kind=kinds), predictors[:, :5], [tensor([2.0])]
    )
    weight, empty = density("poisson_link_gamma", 2.5, [0.2, 0.7], [2.0])[0], np.exp(-numbers)
    expected = [weight, empty, stats.poisson.pmf(3, numbers), empty, 1 - empty]
    np.testing.assert_allclose((-values).exp(), expected)

    rng, kinds = np.random.default_rng(0), np.arange(count) % 3
    hauls = seen(np.zeros(count), kind=kinds)
    catch = family.sample(rng, hauls, predictors, [2.0])
    means = family.response(hauls, predictors)[:3]
    np.testing.assert_allclose(catch.reshape(-1, 3).mean(axis=0), means, rtol=0.05)
    no_spread = torch.zeros(3, count, dtype=torch.float64)
    np.testing.assert_allclose(family.expected_response(hauls, predictors, no_spread)[:3], means)
    levels = rng.uniform(*family.cdf(seen(catch, kind=kinds), predictors, [2.0]))
    assert all(stats.kstest(levels[kinds == kind], "uniform").pvalue > 0.01 for kind in Kind)
