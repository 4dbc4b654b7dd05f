import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from shapely import box

import torchassess as ta
from tests.index.reference import load_case
from tests.index.surveys import FORMULA, joint_density, make_grid, make_hauls
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.sampling._priors import choose_priors
from torchassess.index.sampling._target import GridSums
from torchassess.inference import Beta, LogNormal
from torchassess.inference._derivatives import pull_back
from torchassess.inference.hmc._latent import LatentPosterior, LatentRandomEffects

pytestmark = pytest.mark.filterwarnings("ignore::torchassess.FitWarning")

STRUCTURES = {
    "independent years": {},
    "gaps and anisotropy": {
        "family": "poisson_link_gamma",
        "spatiotemporal": "ar1",
        "anisotropy": True,
    },
    "walk, vessels, smooth": {
        "family": "tweedie",
        "spatiotemporal": "rw",
        "formula": "catch ~ s(depth, k = 5) + (1 | vessel)",
    },
    "barrier": {"family": "nbinom2", "barrier": ta.Barrier(box(40, 0, 60, 70))},
    "no fields": {"spatial": "off", "spatiotemporal": "off"},
}


def unfitted(formula=FORMULA, family="delta_gamma", **options):
    """A small model at its starting values, with a made-up covariance."""
    hauls = make_hauls(family, years=(2001, 2002, 2004), hauls=25)
    glmm = ta.IndexModel(formula, hauls, family=family, knots=6, **options)._glmm
    theta = torch.tensor([parameter.start + 0.1 for parameter in glmm.parameters])
    covariance = 0.05 * torch.eye(len(theta)).double()
    return FittedGLMM.at(glmm, theta.double(), np.ones(len(theta), bool), covariance)


def joint(fitted, theta, random):
    pairs = zip(fitted.glmm.models, random, strict=True)
    return sum(joint_density(model, theta.T, effects.T) for model, effects in pairs)


def assert_gradient(density, position):
    direction = torch.ones_like(position).cumsum(1).sin()
    ahead, behind = (density.potential(position + s * direction)[0] for s in (1e-6, -1e-6))
    slope = (density.potential(position)[1] * direction).sum(1)
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_potential_is_the_joint_density_with_priors_and_the_true_jacobian(structure):
    fitted = unfitted(**STRUCTURES[structure])
    parameters, (priors, _) = fitted.glmm.parameters, choose_priors(fitted, {})
    density = LatentPosterior(fitted.estimate, parameters, priors)
    size = density.dimension
    positions = torch.tensor(np.random.default_rng(0).normal(0, 0.7, (3, size)))
    expected = []
    for position in positions:
        copies = position.repeat(size, 1).requires_grad_()
        theta, random = density.unwhiten(copies)
        natural = torch.stack([p.natural(row) for p, row in zip(parameters, theta, strict=True)])
        jacobian = pull_back(torch.cat([natural, *random]), copies, torch.eye(size).double())
        value = joint(fitted, theta[:, :1], [effects[:, :1] for effects in random])
        value = value + sum(
            prior.negative_log_density(natural[p, 0]) for p, prior in priors.items()
        )
        expected.append((value - torch.linalg.slogdet(jacobian)[1]).item())
    assert_allclose(np.diff(density.potential(positions)[0]), np.diff(expected), atol=1e-7)
    assert_gradient(density, positions)


def test_the_random_effects_potential_is_the_joint_density():
    fitted = unfitted(**STRUCTURES["gaps and anisotropy"])
    density = LatentRandomEffects(fitted.estimate)
    positions = torch.tensor(np.random.default_rng(0).normal(size=(3, density.dimension)))
    expected = joint(fitted, *density.unwhiten(positions))
    assert_allclose(np.diff(density.potential(positions)[0]), np.diff(expected), atol=1e-8)
    assert_gradient(density, positions)


@pytest.fixture(scope="module")
def fit():
    hauls = make_hauls()
    hauls.loc[hauls["year"] == 2002, "catch"] = 0.0
    return ta.IndexModel(f"{FORMULA} + depth", hauls, effort="swept", knots=12).fit()


def test_sums_at_the_mode_are_the_plugin_estimates(fit):
    index = fit.index(make_grid(), strata="side")
    posterior = fit.sample(index, random_only=True, chains=2, draws=8, warmup=0)
    sums = GridSums(fit._fitted, index._record.cells, [2001, 2002, 2003, 2004], 1.0)
    estimate = fit._fitted.estimate
    found = sums(estimate.theta[:, None], [state.mode[:, None] for state in estimate.states])
    table = posterior.compare().set_index("name")
    for quantity, names in sums.labels.items():
        assert_allclose(found[quantity][0], table.loc[names, "plugin"], rtol=1e-10)
    assert table.loc["index[2002, west]", "hmc"] == 0
    assert "centre_x[2002]" not in table.index


def test_a_prior_of_the_user_replaces_the_default(fit):
    priors = {"positive.shape": LogNormal(7.0, 0.01)}
    posterior = fit.sample(priors=priors, chains=4, draws=20, warmup=20)
    assert posterior.summary().set_index("name").loc["positive.shape", "mean"] == pytest.approx(
        7, rel=0.03
    )
    (note,) = (finding for finding in posterior.check().findings if finding.name == "priors")
    assert "positive.range" in note.message
    assert "shape" not in note.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"positive.shap": LogNormal(1, 1)}}, "Did you mean 'positive.shape'"),
        ({"priors": {"positive.shape": Beta(2, 2)}}, "must allow every value"),
        ({"random_only": True}, "needs a grid"),
    ],
)
def test_bad_requests_are_refused(fit, options, message):
    with pytest.raises(ta.InputError, match=message):
        fit.sample(**options)


def test_pcod_agrees_with_the_reference_run(shared):
    model, grid, _, folder = load_case(shared, "pcod_delta_gamma")
    posterior = model.fit().sample(grid, random_only=True, draws=100, warmup=30)
    expected = pd.read_csv(folder / "hmc.csv")["posterior_mean"]
    assert_allclose(posterior.draws["index"].mean(axis=(0, 1)), expected, rtol=0.02)
    assert posterior.divergences == 0
