"""Each structure recovers a seeded truth, within three standard errors."""

import numpy as np
import pytest
import shapely
import torch

import torchassess as ta
from tests.index.surveys import FORMULA, make_grid, make_stations, matern_root, with_catch
from torchassess.index.model._fitted import FittedGLMM
from torchassess.inference import Log, Logit

YEARS = (2001, 2002, 2003, 2005, 2006, 2007, 2008, 2010)
WORKING = {
    None: lambda value: value,
    Log(): np.log,
    Logit(-1.0, 1.0): lambda value: 2 * np.arctanh(value),
}
CASES = {
    "poisson, ar1": (
        # Maximum likelihood puts this range a quarter too low, so a seed and mesh can miss it.
        {"family": "poisson", "spatiotemporal": "ar1", "knots_on": "hauls"},
        {"range": 50, "spatial_sd": 0.8, "spatiotemporal_sd": 0.6, "spatiotemporal_rho": -0.5},
    ),
    "poisson-link lognormal, a walk in one part": (
        {
            "family": "poisson_link_lognormal",
            "parts": (ta.Part(spatiotemporal="off"), ta.Part(spatial="off", spatiotemporal="rw")),
        },
        {
            "numbers.range": 60,
            "weight.range": 40,
            "weight.spatiotemporal_sd": 0.3,
            "weight.log_sd": 0.5,
        },
    ),
    "separate ranges": (
        {"family": "poisson", "parts": ta.Part(separate_ranges=True)},
        {"spatial_range": 90, "spatiotemporal_range": 30, "spatiotemporal_sd": 0.7},
    ),
    "separate anisotropy": (
        {"anisotropy": "separate", "spatial": "off"},
        {
            "encounter.range": 60,
            "encounter.spatiotemporal_sd": 1.5,
            "encounter.anisotropy_log_stretch": -0.8,
            "positive.range": 50,
            "positive.anisotropy_log_stretch": 0.8,
            "positive.shape": 3,
        },
    ),
    "barrier": (
        {"family": "nbinom2", "barrier": ta.Barrier(shapely.box(40, -50, 60, 70))},
        {"range": 70, "spatial_sd": 0.5, "spatiotemporal_sd": 0.6, "size": 5},
    ),
}


def assert_recovered(fit, truth):
    summary = fit.summary().set_index("name")
    assert fit.converged
    for name, value in truth.items():
        estimate, error = summary.loc[name]
        assert abs(estimate - value) < 3 * error, name
        # Presence and absence say too little about a field for its errors to be small.
        if not name.startswith("encounter."):
            assert error < 0.75 * abs(value), f"{name} is too vague to count as recovered"


@pytest.mark.parametrize("name", CASES)
def test_data_simulated_from_the_model(name):
    settings, truth = CASES[name]
    rng = np.random.default_rng(1)
    stations = make_stations(rng, YEARS, 150).assign(catch=lambda table: table.index % 3)
    settings = settings | {"effort": "swept", "knots": 30}
    glmm = ta.IndexModel(FORMULA, stations, **settings)._glmm
    assert set(truth) <= {each.name for each in glmm.parameters}
    theta = [
        WORKING[p.transform](truth[p.name]) if p.name in truth else p.start for p in glmm.parameters
    ]
    true = FittedGLMM.at(glmm, torch.tensor(theta, dtype=torch.float64), np.ones(len(theta), bool))
    hauls = stations.assign(catch=true.simulate(rng, "new"))
    assert_recovered(ta.IndexModel(FORMULA, hauls, **settings).fit(), truth)


def test_a_field_from_the_matern_covariance_itself():
    rng = np.random.default_rng(2)
    hauls = make_stations(rng, YEARS, 120)
    fields = [
        0.8 * matern_root(year[["X", "Y"]].to_numpy(), 60) @ rng.normal(size=len(year))
        for _, year in hauls.groupby("year")
    ]
    hauls = with_catch(hauls, "poisson", [1 + np.concatenate(fields)], rng)
    model = ta.IndexModel(
        "catch ~ 1", hauls, effort="swept", family="poisson", spatial="off", knots=90
    )
    assert_recovered(model.fit(), {"(Intercept)": 1, "range": 60, "spatiotemporal_sd": 0.8})


@pytest.mark.parametrize(("process", "carried"), [("ar1", 0.7), ("rw", 1.0)])
def test_year_effects_vessels_and_a_smooth(process, carried):
    rng = np.random.default_rng(3)
    hauls = make_stations(rng, range(1960, 2020), 30)
    hauls["vessel"] = rng.integers(30, size=len(hauls))
    years = np.zeros(60)
    for step, shock in enumerate(0.25 * rng.normal(size=60)):
        years[step] = carried * years[step - 1] + shock

    def curve(depth):
        return np.sin(depth / 35)

    log_mean = 2 + years[hauls["year"] - 1960] + curve(hauls["depth"])
    hauls = with_catch(
        hauls, "poisson", [log_mean + 0.3 * rng.normal(size=30)[hauls["vessel"]]], rng
    )
    part = ta.Part(spatial="off", spatiotemporal="off", year_effect=process)
    formula = "catch ~ s(depth) + (1 | vessel)"
    fit = ta.IndexModel(formula, hauls, effort="swept", family="poisson", parts=part).fit()
    in_time = {"year_sd": 0.25} if process == "rw" else {"year_sd": 0.35, "year_rho": 0.7}
    assert_recovered(fit, {"(1 | vessel)_sd": 0.3} | in_time)
    grid = make_grid()
    assert (
        np.std(fit.predict(grid, years=[1990])["density.predictor"] - curve(grid["depth"])) < 0.05
    )
    assert np.std(np.log(fit.index(grid)["estimate"]) - years) < 0.1


def test_a_prior_has_the_tails_that_it_states_and_moves_the_fit():
    rng = np.random.default_rng(4)
    stations = make_stations(rng, [2001], 60)
    field = matern_root(stations[["X", "Y"]].to_numpy(), 40) @ rng.normal(size=60)
    hauls = with_catch(stations, "poisson", [1 + field], rng)

    def build(prior):
        part = ta.Part(spatiotemporal="off", spatial_prior=prior)
        return ta.IndexModel("catch ~ 1", hauls, family="poisson", parts=part, knots=20)

    model = build(ta.MaternPrior(range_above=150, sd_below=0.4, tail=0.1))
    logs = torch.linspace(-15, 20, 350_001, dtype=torch.float64)
    thetas = logs[:, None].expand(-1, len(model._glmm.parameters))
    sd, distance = (torch.exp(logs - each.density(thetas)) * 1e-4 for each in model._glmm.penalties)
    assert float(sd[logs > np.log(0.4)].sum()) == pytest.approx(0.1, abs=1e-3)
    assert float(distance[logs < np.log(150)].sum()) == pytest.approx(0.1, abs=1e-3)
    with_prior, without = (
        m.fit().summary().set_index("name")["estimate"] for m in (model, build(None))
    )
    assert (
        with_prior["range"] > without["range"] and with_prior["spatial_sd"] < without["spatial_sd"]
    )
