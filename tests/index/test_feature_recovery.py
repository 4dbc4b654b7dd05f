"""Seeded recovery of truths that no reference case covers."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchassess as ta
from tests.index.surveys import FORMULA, make_grid, make_stations, matern_root, with_catch
from tests.index.test_against_dense import at_the_start
from torchassess.families import FAMILIES, Observations
from torchassess.index.model import _random_effects

NO_FIELDS = {"spatial": "off", "spatiotemporal": "off"}


def assert_recovers(fit, truth):
    found = fit.summary().set_index("name").loc[list(truth)]
    assert fit.converged
    assert (np.abs(found["estimate"] - pd.Series(truth)) < 3 * found["se"]).all(), found
    assert (found["se"] < 0.5 * pd.Series(truth).abs()).all(), found


def test_correlated_slopes_and_a_new_group():
    rng = np.random.default_rng(0)
    hauls = make_stations(rng, hauls=300).assign(vessel=np.arange(1200) % 80)
    hauls["x"] = rng.normal(0, 50, len(hauls))
    covariance = np.array([[0.6**2, -0.6 * 0.6 * 0.008], [-0.6 * 0.6 * 0.008, 0.008**2]])
    intercept, slope = rng.multivariate_normal([0, 0], covariance, 80)[hauls["vessel"]].T
    hauls = with_catch(hauls, "poisson", [2 + intercept + (0.01 + slope) * hauls["x"]], rng)
    options = {"family": "poisson", "effort": "swept", **NO_FIELDS}
    regressor = ta.IndexRegressor("catch ~ x + (x | vessel)", **options).fit(hauls)
    names = [f"(1 + x | vessel)[{each}" for each in ("(Intercept)]_sd", "x]_sd")]
    names.append("(1 + x | vessel)[(Intercept), x]_correlation")
    assert_recovers(regressor.fit_, {"x": 0.01} | dict(zip(names, [0.6, 0.008, -0.6], strict=True)))

    found = regressor.fit_.summary().set_index("name")["estimate"]
    first, second, rho = found[names] * [1, 70, 1]
    variance = first**2 + second**2 + 2 * rho * first * second
    expected = np.exp(found["(Intercept)"] + 70 * found["x"] + variance / 2)
    assert regressor.predict(hauls[:1].assign(vessel=99, x=70, swept=1)) == pytest.approx(expected)


def test_slopes_of_years_are_in_the_index():
    rng, years = np.random.default_rng(1), range(2001, 2013)
    hauls, grid = make_stations(rng, years, 80), make_grid(6)
    slopes = rng.normal(0, 0.012, len(years))
    hauls = with_catch(hauls, "poisson", [2 + slopes[hauls["year"] - 2001] * hauls["X"]], rng)
    options = {"family": "poisson", "effort": "swept", **NO_FIELDS}
    index = ta.IndexModel("catch ~ (0 + X | year)", hauls, **options).fit().index(grid)
    truth = np.exp(2 + np.outer(slopes, grid["X"])) @ grid["area_km2"]
    assert (np.abs(np.log(index["estimate"] / truth)) < 3.5 * index["log_se"]).all()


def test_a_varying_coefficient_and_its_map():
    rng = np.random.default_rng(2)
    hauls = make_stations(rng, hauls=150).assign(x=rng.normal(0, 10, 600))
    field = 0.05 * matern_root(hauls[["X", "Y"]].to_numpy(), 60.0) @ rng.normal(size=600)
    hauls = with_catch(hauls, "poisson", [2.5 + field * hauls["x"]], rng)
    options = {"family": "nbinom2", "effort": "swept", "knots": 40, **NO_FIELDS}
    fit = ta.IndexModel("catch ~ 1", hauls, spatial_varying="x", **options).fit()
    assert_recovers(fit, {"varying(x)_sd": 0.05, "range": 60.0})
    mapped = fit.predict(hauls).sort_values("cell")["density.varying(x)"]
    assert np.std(mapped.to_numpy() - field) < 0.35 * field.std()


def test_a_gamma_mixture():
    rng = np.random.default_rng(3)
    hauls = make_stations(rng, hauls=400)
    ordinary = 1.5 + 0.5 * (hauls["year"] == 2002)
    extreme = rng.random(len(hauls)) < 0.1
    amounts = rng.gamma(3.0, np.exp(ordinary) * np.where(extreme, 25, 1) / 3.0)
    hauls["catch"] = amounts * (rng.random(len(hauls)) < 0.7)
    fit = ta.IndexModel(FORMULA, hauls, family="delta_gamma_mix", **NO_FIELDS).fit()
    truth = {"shape": 3.0, "extreme_share": 0.1, "extreme_excess": 24, "factor(year)2002": 2.0}
    assert_recovers(fit, {f"positive.{name}": value for name, value in truth.items()})
    index = fit.index(make_grid(2)).table.iloc[1]
    assert abs(np.log(index["estimate"] / (1e4 * 0.7 * np.exp(2) * 3.4))) < 3 * index["log_se"]


@pytest.mark.filterwarnings("ignore::torchassess.FitWarning")
def test_a_tail_too_heavy_for_a_mean_is_named():
    rng = np.random.default_rng(0)
    hauls = make_stations(rng, hauls=100).assign(catch=1 / rng.gamma(0.7, size=400))
    fit = ta.IndexModel("catch ~ 1", hauls, family="delta_gengamma", **NO_FIELDS).fit()
    assert not fit.converged and "its mean is infinite" in str(fit.check())


def test_counts_and_presences_sharpen_an_index_of_weight():
    rng, family = np.random.default_rng(4), "poisson_link_gamma"
    hauls = make_stations(rng, hauls=600)
    kinds = rng.choice(3, len(hauls), p=[0.2, 0.4, 0.4])
    numbers = -0.5 + 0.4 * (hauls["year"] - 2001) + 0.7 * (kinds == 1) + np.log(hauls["swept"])
    predictors = torch.tensor(np.array([numbers, np.full(len(hauls), 1.2)]))
    seen = Observations(predictors[0], kind=torch.tensor(kinds))
    hauls["catch"] = FAMILIES[family].sample(rng, seen, predictors, [2.0])
    hauls["kind"] = np.array(["weight", "count", "presence"])[kinds]
    options = {"family": family, "effort": "swept", **NO_FIELDS}
    fit = ta.IndexModel(FORMULA + " + kind", hauls, record_type="kind", **options).fit()
    assert_recovers(fit, {"numbers.kindweight": -0.7, "weight.shape": 2.0})
    assert fit.aic == pytest.approx(2 * (fit.nll + len(fit.summary())))

    index = fit.index(make_grid(2), at={"kind": "weight"})
    truth = 1e4 * np.exp(0.7 + 0.4 * np.arange(4))
    assert (np.abs(np.log(index["estimate"] / truth)) < 3 * index["log_se"]).all()
    alone = ta.IndexModel(FORMULA, hauls[kinds == 0], **options).fit().index(make_grid(2))
    assert (index["log_se"] < alone["log_se"]).all()


def test_many_haul_intercepts_are_sparse_and_change_nothing(monkeypatch):
    rng = np.random.default_rng(5)
    hauls = make_stations(rng, hauls=30).assign(haul=range(120))
    hauls = with_catch(hauls, "poisson", [1 + rng.normal(size=120)], rng)

    def start():
        model = ta.IndexModel(FORMULA + " + (1 | haul)", hauls, family="poisson", knots=8)
        return at_the_start(model).estimate.value, model._glmm.models[0].pattern.layout.shared

    dense = start()
    monkeypatch.setattr(_random_effects, "_MANY_GROUPS", 100)
    assert start() == pytest.approx((dense[0], dense[1] - 120), abs=1e-7)


@pytest.fixture(scope="module")
def trend():
    """Log density is linear in X, by a slope that differs between years."""
    rng = np.random.default_rng(6)
    hauls = make_stations(rng, hauls=200)
    hauls = with_catch(hauls, "poisson", [1 + 0.01 * (hauls["year"] - 2000) * hauls["X"]], rng)
    formula = FORMULA + " + factor(year):X + vessel"
    return ta.IndexModel(formula, hauls, family="poisson", effort="swept", **NO_FIELDS).fit()


def test_range_edges_of_an_exponential_trend(trend):
    def edge(slope, share):
        return np.log1p(share * np.expm1(100 * slope)) / slope

    grid = make_grid(50)
    edges = trend.range_edges(grid, axis="X", quantiles=[0.1, 0.9], at={"vessel": "A"}, draws=2000)
    slopes = trend.summary().set_index("name").filter(like=":X", axis=0)
    for share, rows in edges.groupby("quantile"):
        expected = edge(slopes["estimate"], share)
        np.testing.assert_allclose(
            rows[["plugin", "epsilon", "estimate"]].T, [expected] * 3, atol=0.1
        )
        gradient = optimize.approx_fprime(slopes["estimate"], edge, 1e-8, share).diagonal()
        np.testing.assert_allclose(rows["se"], np.abs(gradient) * slopes["se"], rtol=0.08)
        truth = edge(0.01 * np.arange(1, 5), share)
        assert (np.abs(rows["estimate"] - truth) < 3 * rows["se"]).all()
    assert len(ta.report.plot_range_edges(edges).axes) == 1
    with pytest.raises(ta.InputError, match="between 0 and 1"):
        trend.range_edges(grid, quantiles=95)


def test_effects_are_centred_coefficients(trend):
    effects, found = trend.effects(), trend.summary().set_index("name")
    line = effects.query("covariate == 'X' and by == 'year = 2003'")
    centred = line["value"] - np.average(line["value"], weights=line["hauls"])
    slope, error = found.loc["factor(year)2003:X"]
    np.testing.assert_allclose(line["effect"], slope * centred, atol=1e-10)
    np.testing.assert_allclose(line["se"], error * centred.abs(), atol=1e-10)
    vessels = effects.query("covariate == 'vessel'").set_index("level")["effect"]
    assert vessels["C"] - vessels["A"] == pytest.approx(found.loc["vesselC", "estimate"])
    assert len(ta.report.plot_effect(trend, "vessel").axes) == 1
    with pytest.raises(ta.InputError, match="no effect of 'depth'"):
        ta.report.plot_effect(trend, "depth")


def test_the_effect_of_a_smooth_covers_its_truth_in_each_part():
    rng = np.random.default_rng(7)
    hauls = make_stations(rng, hauls=300).assign(day=rng.uniform(0, 365, 1200))

    def truth(day):
        encounter, positive = np.sin(day / 365 * 2 * np.pi), np.cos(day / 365 * 4 * np.pi) / 2
        density = positive - np.log1p(np.exp(-encounter))
        return {"encounter": encounter, "positive": positive, "density": density}

    hauls = with_catch(hauls, "delta_gamma", list(truth(hauls["day"]).values())[:2], rng)
    formula = FORMULA + " + s(day, bs = 'cc', lower = 0, upper = 365)"
    effects = ta.IndexModel(formula, hauls, effort="swept", **NO_FIELDS).fit().effects()
    for part, rows in effects.groupby("part"):
        curve = truth(rows["value"])[part]
        errors = (rows["effect"] - curve + np.average(curve, weights=rows["hauls"])) / rows["se"]
        assert 0.4 < errors.std() < 1.6 and rows["se"].max() < 0.2
    assert effects["part"].nunique() == 3
