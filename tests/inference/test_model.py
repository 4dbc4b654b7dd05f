import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from tests.inference.models import Counts, Density, Groups, counts_model, groups_model
from torchassess import FitError, FitWarning, InputError
from torchassess.inference import (
    Beta,
    Check,
    Exponential,
    Gamma,
    HalfNormal,
    Log,
    Logit,
    LogNormal,
    Model,
    Normal,
    Parameter,
    StudentT,
)
from torchassess.inference._model import solution_of
from torchassess.inference.laplace.module._importance import ImportanceMarginal, antithetic_normals


def bowl(start=(1.0, 1.0, 0.5)):
    centre = torch.tensor([2.0, 3.0, 0.25], dtype=torch.float64)
    return Density(lambda module: 0.5 * ((module.x - centre) / 0.1).square().sum(), x=start)


def names(check):
    return [(finding.name, finding.severity) for finding in check.findings]


def test_transforms_change_neither_estimates_nor_errors():
    options = Parameter(transform=[None, Log(), Logit(0, 2)], labels=["a", "b", "c"])
    table = Model(bowl(), parameters={"x": options}).fit().summary()
    assert list(table["name"]) == ["a", "b", "c"]
    assert_allclose(table[["estimate", "se"]], [[2, 0.1], [3, 0.1], [0.25, 0.1]], rtol=1e-4)


def test_bounds_fixed_elements_and_priors():
    options = Parameter(
        upper=[1.5, 9, 9], fixed=[False, True, False], prior=[None, None, Normal(0.75, 0.1)]
    )
    fit = Model(bowl(), parameters={"x": options}).fit()
    assert_allclose(fit.values["x"], [1.5, 1.0, 0.5])
    assert_allclose(fit.summary()["se"], [np.nan, 0.1 / np.sqrt(2)])
    assert names(fit.check()) == [("bounds", "warning")]
    assert "x[0] = 1.5 is on its upper bound" in str(fit.check())


def test_a_bound_holds_through_a_transform_and_storage():
    model = Model(bowl(), parameters={"x": Parameter(upper=1.7, transform=Log())})
    assert model.at(model.fit().values).converged


def test_a_model_with_nothing_left_to_estimate():
    module = Groups().requires_grad_(False)
    assert Model(module).fit().nll == pytest.approx(float(module()))
    module.effects.requires_grad_()
    fit = Model(module, random="effects").fit()
    assert fit.summary().empty
    assert fit.check().ok
    assert_allclose(fit.derived()["se"], np.sqrt(1 / 5), rtol=1e-6)


def test_parameters_that_the_data_cannot_separate_fail_the_check():
    module = Density(lambda m: (m.a + m.b - 1) ** 2 + (m.c - 2) ** 2, a=0.0, b=0.0, c=0.0)
    fit = Model(module).fit()
    (finding,) = fit.check().findings
    assert not fit.check().ok
    assert finding.message.endswith(("a and b.", "b and a."))
    assert fit.summary()["se"].isna().all()


def test_an_unfinished_fit_says_so():
    fit = counts_model().fit(max_iterations=1)
    assert not fit.converged
    assert ("gradient", "failure") in names(fit.check())
    assert Check.from_json(json.loads(json.dumps(fit.check().to_json()))) == fit.check()


def test_a_collapsed_variance_is_named():
    model = groups_model()
    model.module.y -= model.module.y.mean(1, keepdim=True)
    fit = model.fit()
    assert fit.converged
    assert names(fit.check()) == [("variance", "warning")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "y"}, "no parameter 'y'. It has x"),
        ({"parameters": {"x": Parameter(lower=[0, 0])}}, r"shape \(3,\)"),
        ({"parameters": {"x": Parameter(lower=2, upper=1)}}, "no room"),
        ({"parameters": {"x": Parameter(lower=0.8)}}, r"x\[2\] starts at 0.5"),
        ({"parameters": {"x": Parameter(transform=Logit())}}, "strictly inside"),
        ({"parameters": {"x": Parameter(transform="log")}}, r"such as Log\(\)"),
        ({"parameters": {"x": Parameter(labels=["a"])}}, "3 elements but 1 labels"),
        ({"parameters": {"x": Parameter(lower=0)}, "random": "x"}, "whole real line"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Model(bowl(), **options).fit()


def test_bad_modules_are_explained():
    with pytest.raises(InputError, match="double"):
        Model(bowl().float())
    with pytest.raises(InputError, match="one number"):
        Model(Density(lambda m: m.x**2, x=[1.0, 2.0])).fit()
    with pytest.raises(FitError, match="nan at the starting values"):
        Model(Density(lambda m: m.x.log(), x=-1.0)).fit()
    with pytest.raises(FitError, match="density for every random effect"):
        Model(Density(lambda m: m.x**2, x=1.0, u=0.0), random="u").fit()
    with pytest.raises(InputError, match="no derived"):
        Model(bowl()).fit().derived()


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (Normal(1, 2), stats.norm(1, 2)),
        (LogNormal(0.5, 0.3), stats.lognorm(0.3, scale=0.5)),
        (HalfNormal(2), stats.halfnorm(scale=2)),
        (Exponential(3), stats.expon(scale=1 / 3)),
        (Gamma(2.5, 3), stats.gamma(2.5, scale=1 / 3)),
        (Beta(1, 3, 0.2, 1.0), stats.beta(1, 3, 0.2, 0.8)),
        (StudentT(4, 1, 2), stats.t(4, 1, 2)),
    ],
)
def test_priors_are_normalised_densities(prior, reference):
    values = torch.tensor([0.3, 0.6, 0.9], dtype=torch.float64)
    assert_allclose(prior.negative_log_density(values), -reference.logpdf(values))
    assert prior.support == pytest.approx(reference.support())


def test_a_prior_refuses_a_negative_spread():
    with pytest.raises(InputError, match="sd of a Normal prior must be positive"):
        Normal(0, -1)


def test_importance_sampling_is_exact_on_a_gaussian_model():
    model = groups_model()
    laplace, sampled = model.fit(), model.fit_importance(draws=2000)
    assert sampled.converged
    assert sampled.effective_sample_size == pytest.approx(2000)
    assert sampled.nll == pytest.approx(model.at(sampled.values).nll, abs=1e-8)
    assert_allclose(
        sampled.covariance.to_numpy().diagonal(), np.diag(laplace.covariance), rtol=0.05
    )
    assert_allclose(sampled.derived(), laplace.derived(), rtol=0.06, atol=0.003)


def test_importance_sampling_finds_the_integral_that_laplace_misses():
    outcomes = torch.tensor([0, 0, 0, 1, 1, 2, 3, 3, 3, 3], dtype=torch.float64)

    def binomial(module, effects):
        logit = module.mean + module.spread * effects
        return 3 * torch.nn.functional.softplus(logit) - outcomes * logit

    def joint(module):
        effects = module.effects
        return (binomial(module, effects) + effects**2 / 2 + np.log(2 * np.pi) / 2).sum()

    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(80))

    def integral(module):
        likelihood = weights / weights.sum() @ (-binomial(module, nodes[:, None])).exp()
        return -likelihood.log().sum()

    exact = Model(Density(integral, mean=0.0, spread=1.0)).fit()
    model = Model(Density(joint, mean=0.0, spread=1.0, effects=np.zeros(10)), random="effects")
    sampled = model.fit_importance(draws=20000, seed=1)
    assert sampled.check().ok
    assert abs(sampled.nll - exact.nll) < 0.2 * abs(model.fit().nll - exact.nll)
    assert float(sampled.values["spread"]) == pytest.approx(float(exact.values["spread"]), rel=0.03)
    assert model.at(sampled.values, draws=20000, seed=1).nll == pytest.approx(sampled.nll)


def test_importance_draws_stay_useful_where_the_data_fix_a_sum_of_exponentials():
    def joint(module):
        total = (module.mean + 0.5 * module.effects).exp().sum()
        return module.effects.square().sum() / 2 + (total.log() / 0.1) ** 2 / 2

    module = Density(joint, mean=-np.log(20), effects=np.zeros(20))
    sampled = Model(module, random="effects").at(draws=1000)
    own = solution_of(sampled).marginal
    centred_on_the_mode = replace(own.laplace, shift=0 * own.laplace.shift)
    normals = torch.tensor(antithetic_normals(1000, 20, 0))
    plain = ImportanceMarginal(own.problem, centred_on_the_mode, normals)
    assert sampled.effective_sample_size > max(500, 1.5 * plain.effective_sample_size)


def test_a_module_that_vmap_cannot_run_is_looped_over():
    class Branching(Counts):
        def forward(self):
            return super().forward() if self.spread > 0 else self.spread * np.inf

    with pytest.warns(FitWarning, match="one by one"):
        looped = counts_model(Branching()).at(draws=20)
    assert looped.nll == pytest.approx(counts_model().at(draws=20).nll)
    assert ("importance", "warning") in names(looped.check())
