"""The structured path equals the dense inference layer, which is the definition."""

import numpy as np
import pytest
import shapely
import torch

import spatial
import torchassess as ta
from tests.index.surveys import FORMULA, joint_density, make_grid, make_hauls
from torchassess.api.index._grid import prepare_grid
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import chunks
from torchassess.index.predict._prediction import predict_cells
from torchassess.index.predict._series import abundance_index
from torchassess.inference import Model
from torchassess.inference.laplace.latent import _second_order
from torchassess.io.survey._grid import GridOptions

MESH = spatial.Mesh(
    [[-5, -5], [105, -5], [105, 105], [-5, 105], [35, 50], [70, 45]],
    [[0, 1, 4], [1, 5, 4], [1, 2, 5], [2, 4, 5], [2, 3, 4], [3, 0, 4]],
)
PRIOR = ta.MaternPrior(range_above=20, sd_below=2)
CASES = {
    "delta": {},
    "lognormal, spatial only": {"family": "delta_lognormal", "spatiotemporal": "off"},
    "poisson link, ar1, anisotropy": {
        "family": "poisson_link_gamma",
        "spatiotemporal": "ar1",
        "anisotropy": True,
    },
    "a structure for each part": {
        "family": "poisson_link_lognormal",
        "anisotropy": "separate",
        "parts": (
            ta.Part(spatiotemporal="off", formula="~ depth + (1 | vessel)"),
            ta.Part(spatial="off", spatiotemporal="iid"),
        ),
    },
    "shared anisotropy, vessels": {"anisotropy": True, "formula": FORMULA + " + (1 | vessel)"},
    "tweedie, smooth, walk in years": {
        "family": "tweedie",
        "formula": "catch ~ s(depth, k=5)",
        "parts": ta.Part(year_effect="rw"),
    },
    "counts, walking field, barrier": {
        "family": "nbinom2",
        "spatiotemporal": "rw",
        "barrier": ta.Barrier(shapely.box(0, 0, 50, 20), 0.3),
    },
    "priors, separate ranges, ar1 years": {
        "family": "poisson",
        "formula": "catch ~ 1",
        "parts": ta.Part(
            year_effect="ar1", separate_ranges=True, spatial_prior=PRIOR, spatiotemporal_prior=PRIOR
        ),
    },
    "varying coefficients alone, by year too": {
        "family": "poisson_link_gengamma",
        "spatial": "off",
        "spatiotemporal": "off",
        "spatial_varying": ["scale(depth)", "I(year - 2002)"],
        "formula": "catch ~ 1",
    },
    "mixture, priors, weights, varying": {
        "family": "delta_gamma_mix",
        "formula": FORMULA + " + depth + varying(scale(depth))",
        "priors": {"depth": "normal(0, 0.001)", "factor(year)": "normal(1, 0.5)"},
        "weights": "swept",
    },
    "correlated slopes, of years too": {
        "family": "tweedie",
        "formula": "catch ~ (1 + poly(depth, 2) | vessel) + (scale(X) | year) + (0 + Y | vessel)",
    },
    "kinds of record, smooths by level": {
        "family": "poisson_link_gamma",
        "formula": "mixed ~ s(depth, by = I(X > 40), k = 4) + s(Y, bs = 'cc', k = 4)",
        "record_type": "kind",
    },
}


class Joint(torch.nn.Module):
    """The same model as a plain module; the grid enters through dense matrices."""

    def __init__(self, fitted, cells):
        super().__init__()
        self.glmm, theta = fitted.glmm, fitted.estimate.theta
        self.sizes = [model.size for model in self.glmm.models]
        self.theta = torch.nn.Parameter(theta.clone())
        self.u = torch.nn.Parameter(torch.zeros(sum(self.sizes), dtype=torch.float64))
        count = len(theta) + len(self.u)
        basis = torch.eye(count, count + 1, dtype=torch.float64)
        columns = [
            chunk.predictors(basis[: len(theta)], basis[len(theta) :].split(self.sizes))
            for chunk in chunks(self.glmm, cells, self.glmm.years.tolist())
        ]
        rows = next(chunks(self.glmm, cells, self.glmm.years.tolist())).patches.rows
        self.offset = torch.stack(columns)[..., -1]
        self.slopes = torch.stack(columns)[..., :-1] - self.offset[..., None]
        members = [np.ones(len(rows)), *np.eye(len(cells.strata))[:, cells.stratum[rows]]]
        self.weights = torch.tensor(np.array(members) * cells.area[rows])

    def forward(self):
        pieces = zip(self.glmm.models, self.u.split(self.sizes), strict=True)
        return sum(joint_density(model, self.theta, u) for model, u in pieces)

    def derived(self):
        predictors = self.slopes @ torch.cat([self.theta, self.u]) + self.offset
        return {"index": (self.weights @ self.glmm.family.mean(predictors).T).flatten()}


def build(settings, **more):
    settings = {"formula": FORMULA, "effort": "swept", "mesh": MESH} | settings | more
    hauls = make_hauls(settings.get("family", "delta_gamma"), years=(2001, 2002, 2004), hauls=40)
    kind = np.resize(["weight", "weight", "count", "presence"], len(hauls))
    records = [hauls["catch"], hauls["catch"].round()]
    mixed = np.select([kind == "weight", kind == "count"], records, hauls["catch"] > 0)
    return ta.IndexModel(hauls=hauls.assign(kind=kind, mixed=mixed), **settings)


def at_the_start(model):
    """A fit at the starting values, with an arbitrary covariance that weighs every parameter."""
    glmm = model._glmm
    theta = torch.tensor([each.start for each in glmm.parameters], dtype=torch.float64)
    noise = torch.tensor(np.random.default_rng(0).normal(size=(len(theta), len(theta) + 1)))
    theta = (
        theta
        + noise[:, 0] / 10
        + torch.tensor([1.2 * ("range" in p.name) for p in glmm.parameters])
    )
    covariance = noise @ noise.T / (20 * len(theta))
    return FittedGLMM.at(glmm, theta, np.ones(len(theta), dtype=bool), covariance)


@pytest.mark.parametrize("name", CASES)
def test_objective_derivatives_and_index(name):
    model = build(CASES[name])
    fitted = at_the_start(model)
    estimate = fitted.estimate
    grid = prepare_grid(
        model._glmm, model._setup.conventions, make_grid(5), GridOptions(strata="side"), None
    )
    dense_model = Model(Joint(fitted, grid.cells), random=["u"])
    dense = dense_model.at(covariance=estimate.covariance.numpy())
    assert estimate.value == pytest.approx(dense.nll, abs=1e-8)

    def shifted(step):
        return FittedGLMM.at(model._glmm, estimate.theta + step, estimate.free).estimate

    step = 1e-4 * torch.tensor(np.random.default_rng(1).normal(size=len(estimate.theta)))
    ahead, behind = (dense_model.at({"theta": estimate.theta + s}).nll for s in (step, -step))
    assert float(estimate.gradient @ step) == pytest.approx((ahead - behind) / 2, rel=1e-5)
    change = (shifted(step).gradient - shifted(-step).gradient) / 2
    np.testing.assert_allclose(estimate.hessian @ step, change, atol=3e-4 * change.abs().max())

    ours, theirs = abundance_index(fitted, grid.cells, grid.years, 1.0, 0.95).table, dense.derived()
    np.testing.assert_allclose(ours["plugin"], theirs["plugin"], rtol=1e-7)
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-7)
    np.testing.assert_allclose(
        ours["plugin_log_se"] * ours["plugin"], theirs["plugin_se"], rtol=1e-6
    )
    np.testing.assert_allclose(ours["log_se"] * ours["estimate"], theirs["se"], rtol=1e-4)


@pytest.mark.parametrize("family", ["delta_gamma", "poisson_link_gamma"])
def test_the_sketched_trace_is_close_to_the_exact_one(family, monkeypatch):
    model = ta.IndexModel(FORMULA, make_hauls(family), family=family, effort="swept", knots=12)
    sketched = model.fit()
    assert sum(each.size for each in model._glmm.models) > _second_order._EXACT_SIZE
    errors = sketched.index(make_grid())["log_se"]
    monkeypatch.setattr(_second_order, "_EXACT_SIZE", 10_000)
    exact = model.fit()
    np.testing.assert_allclose(sketched.summary()["se"], exact.summary()["se"], rtol=0.005)
    np.testing.assert_allclose(errors, exact.index(make_grid())["log_se"], rtol=0.015)


@pytest.mark.parametrize("name", CASES)
def test_the_grid_is_predicted_as_the_hauls_are(name):
    """Cells at the hauls' own places repeat the hauls' predictors, but for effort and vessel."""
    model = build(CASES[name], effort=None)
    fitted, glmm = at_the_start(model), model._glmm
    modes = [state.mode.clone() for state in fitted.estimate.states]
    for part in glmm.parts:
        for effect in part.of_kind("intercept", "slope"):
            modes[part.model][effect.index] = 0
    grid = prepare_grid(
        glmm, model._setup.conventions, model._setup.hauls, GridOptions(area=None), None
    )
    cells = predict_cells(fitted, grid.cells, grid.years).sort_values("cell")
    predicted = cells[[f"{part.name}.predictor" for part in glmm.parts]].to_numpy().T
    np.testing.assert_allclose(predicted, fitted.haul_predictors(modes), atol=1e-10)
