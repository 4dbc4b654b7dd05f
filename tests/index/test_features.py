"""Varying coefficients, slopes, records, priors and yearly covariates, as users meet them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import torchassess as ta
from tests.index.surveys import FORMULA, YEARS, make_grid, make_hauls
from tests.index.test_against_dense import MESH
from torchassess.inference import Normal

GRID = make_grid(5)
CLIMATE = pd.DataFrame({"year": range(2001, 2007), "warmth": [-1.0, 0.5, 2.0, -0.3, 1.0, None]})
NO_FIELDS = {"spatial": "off", "spatiotemporal": "off"}


def with_columns(hauls, seed=0):
    """Add every column that a feature may ask for, and responses to suit."""
    rng, count = np.random.default_rng(seed), np.minimum(hauls["catch"].round(), 60)
    kind = rng.choice(["weight", "Count", "presence"], len(hauls), p=[0.6, 0.2, 0.2])
    caught = hauls["catch"] > 0
    numbers = caught * (1 + rng.poisson(0.5, len(hauls)))
    mixed = np.select(
        [kind == "weight", kind == "Count"], [caught * rng.gamma(2, 3, len(hauls)), numbers], caught
    )
    upper = count + rng.choice([0, 0, 0, 3, np.nan], len(hauls))
    trust, day = rng.uniform(0.3, 2, len(hauls)), rng.uniform(0, 365, len(hauls))
    return hauls.assign(
        count=count, hooks=60, upper=upper, kind=kind, mixed=mixed, trust=trust, day=day
    )


HAULS = with_columns(make_hauls("delta_lognormal_mix", hauls=45, yearly_sd=0.2))
FEATURES = {
    "mixture, prior, weights, warmth": {
        "formula": FORMULA + " + scale(depth)",
        "family": "delta_lognormal_mix",
        "priors": {"scale(depth)": "normal(0, 0.3)", "positive.factor(year)": Normal(0.5, 1.0)},
        "weights": "trust",
        "spatial_varying": "warmth",
        "covariates": CLIMATE,
    },
    "kinds, generalized gamma": {
        "formula": "mixed ~ 0 + factor(year) + I(kind == 'Count')",
        "spatial": "off",
        "family": "poisson_link_gengamma",
        "record_type": "kind",
    },
    "censored, cycle": {
        "formula": "count ~ 0 + factor(year) + s(day, bs = 'cc', k = 4)",
        "family": "censored_poisson",
        "upper": "upper",
    },
    "binomial, surface, slopes": {
        "formula": "count ~ s(X, Y, k = 5) + (0 + scale(depth) | year) + (scale(X) | vessel)",
        "family": "binomial",
        "trials": "hooks",
        "effort": None,
        "spatial": "off",
    },
}


def build(formula=FORMULA, hauls=HAULS, **settings):
    usual = {"effort": "swept", "mesh": MESH, "spatiotemporal": "off"}
    if settings.get("spatial") == "off":
        del usual["mesh"]
    return ta.IndexModel(formula, hauls, **usual | settings)


@pytest.mark.filterwarnings("ignore::torchassess.FitWarning")
@pytest.mark.parametrize("name", FEATURES)
def test_every_verb_works_with_every_feature(name, tmp_path):
    model, grid = build(**FEATURES[name]), GRID.assign(day=100, kind="weight")
    fit = model.fit()
    index = fit.index(grid)
    assert np.isfinite(index[["estimate", "plugin", "plugin_log_se"]].to_numpy()).all()

    fit.save(tmp_path / "fit", index=index)
    loaded = ta.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_allclose(loaded.index()["estimate"], index["estimate"], rtol=1e-6)
    pd.testing.assert_frame_equal(
        loaded.simulate(seed=1, effects="new"), fit.simulate(seed=1, effects="new")
    )
    pd.testing.assert_frame_equal(loaded.range_edges(draws=20), fit.range_edges(grid, draws=20))
    assert np.isfinite(loaded.residuals(seed=0)[["fitted", "residual"]].to_numpy()).all()

    ta.report.write_report(loaded, tmp_path / "report.html")
    assert ("The effect of" in (tmp_path / "report.html").read_text()) == (len(fit.effects()) > 0)

    posterior = fit.sample(index, chains=2, warmup=10, draws=8, seed=0)
    assert np.isfinite(posterior.summary()["mean"]).all()

    held_out = HAULS["vessel"] == "A"
    scores = model.cross_validate([(np.flatnonzero(~held_out), np.flatnonzero(held_out))])
    assert np.isfinite(scores[["expected", "log_density"]].to_numpy()).all()


def test_whole_weights_are_repeated_hauls_and_zero_leaves_a_haul_out():
    times = np.random.default_rng(0).integers(0, 3, len(HAULS))
    model = build(hauls=HAULS.assign(times=times), weights="times", family="tweedie", **NO_FIELDS)
    weighted, repeated = (
        model.fit(),
        build(hauls=HAULS.iloc[np.repeat(HAULS.index, times)], family="tweedie", **NO_FIELDS).fit(),
    )
    assert weighted.nll == pytest.approx(repeated.nll, abs=1e-6)
    np.testing.assert_allclose(weighted.summary()["se"], repeated.summary()["se"], rtol=1e-3)
    plain = build(hauls=HAULS[times > 0], family="tweedie", **NO_FIELDS).fit()
    with pytest.raises(ta.InputError, match="differ in their weights"):
        ta.compare_models({"weighted": weighted, "plain": plain})
    assert f"dropped {(times == 0).sum()} of" in " ".join(model.notes)


def test_a_prior_on_a_normal_mean_is_conjugate():
    hauls = HAULS.query("catch > 0").assign(x=lambda table: table["depth"] * 1000)
    mean, sd = 2e-6, 5e-7
    prior = {"x": Normal(mean, sd)}
    fit = build(
        "catch ~ 0 + x", hauls, family="delta_lognormal", priors=prior, effort=None, **NO_FIELDS
    ).fit()
    found = fit.summary().set_index("name")["estimate"]
    spread, x = found["positive.log_sd"], hauls["x"]
    y = np.log(hauls["catch"]) + spread**2 / 2
    precision = x @ x / spread**2 + sd**-2
    assert found["positive.x"] == pytest.approx(
        (x @ y / spread**2 + mean / sd**2) / precision, rel=1e-4
    )
    assert np.linalg.inv(fit.covariance)[1, 1] == pytest.approx(precision, rel=1e-6)
    penalty = -stats.norm.logpdf(found["positive.x"], mean, sd)
    assert fit.aic == pytest.approx(2 * (fit.nll - penalty + 2))


def test_yearly_covariates_are_as_if_joined_and_reach_other_years():
    options = {"formula": "catch ~ warmth", "family": "tweedie"}
    fit = build(covariates=CLIMATE, **options).fit()
    joined = build(hauls=HAULS.merge(CLIMATE), **options).fit()
    by_year = GRID.merge(CLIMATE[:5], how="cross")
    ours, theirs = (
        f.index(g, years=range(2001, 2006)) for f, g in ((fit, GRID), (joined, by_year))
    )
    np.testing.assert_allclose(
        ours[["estimate", "log_se"]], theirs[["estimate", "log_se"]], rtol=1e-6
    )
    with pytest.raises(ta.InputError, match=r"warmth.*2006|2006.*warmth"):
        fit.index(GRID, years=[2006])


def test_the_regressor_takes_the_same_features():
    options = {"family": "binomial", "trials": "hooks", "weights": "trust", "covariates": CLIMATE}
    regressor = clone(ta.IndexRegressor("count ~ warmth", **options, **NO_FIELDS)).fit(HAULS)
    new = HAULS.drop(columns=["count", "trust"])
    np.testing.assert_allclose(regressor.predict(new.assign(hooks=120)), 2 * regressor.predict(new))
    assert np.average(
        regressor.predict(new) - HAULS["count"], weights=HAULS["trust"]
    ) == pytest.approx(0, abs=1e-4)


def test_a_batch_fits_each_member_as_it_is_fitted_alone():
    other = with_columns(HAULS.assign(catch=HAULS["catch"].to_numpy()[::-1]))
    upper = np.maximum(HAULS["upper"], other["count"])
    options = FEATURES["censored, cycle"] | {"weights": "trust"}
    models = [build(hauls=hauls.assign(upper=upper), **options) for hauls in (HAULS, other)]
    assert ta.batch.fit_indices(models)[1].nll == pytest.approx(models[1].fit().nll, abs=1e-4)


COUNTS = {"formula": "count ~ 1"}
KINDS = {
    "formula": "mixed ~ 0 + factor(year)",
    "family": "poisson_link_gamma",
    "record_type": "kind",
}


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({"trials": "hooks"}, {}, "goes with binomial, not with delta_gamma"),
        ({"record_type": "kind"}, {}, "goes with poisson_link_gamma"),
        ({"weights": HAULS["trust"]}, {}, "name of one column"),
        ({"weights": "trust"}, {"trust": -1}, "'trust' is negative"),
        ({"weights": "trust"}, {"trust": 0}, "no rows left"),
        ({"family": "censored_poisson", **COUNTS}, {}, "needs the column of upper bounds"),
        (
            {"family": "censored_poisson", "upper": "upper", **COUNTS},
            {"upper": 1},
            "below the count",
        ),
        ({"family": "binomial", **COUNTS}, {}, "takes no effort"),
        ({"family": "binomial", "effort": None, **COUNTS}, {}, "--trials"),
        (
            {"family": "binomial", "effort": None, "trials": "hooks", **COUNTS},
            {"hooks": 2},
            "above",
        ),
        (KINDS, {"kind": "length"}, "not a kind of record"),
        (KINDS, {"kind": "presence"}, "neither 0 nor 1"),
        (KINDS, {"kind": "count", "mixed": 2}, "No record is a weight"),
        (
            KINDS,
            {
                "kind": np.where(HAULS["year"] == YEARS[0], "count", "weight"),
                "mixed": HAULS["count"],
            },
            "alone inform the weight part",
        ),
        ({"priors": {"depth": "normal(0,1)"}}, {}, "not a coefficient or a term"),
        ({"priors": {"factor(year)": "normal(0,-1)"}}, {}, "positive SD"),
        ({"priors": {"factor(year)": "cauchy(0,1)"}}, {}, r"must be normal\(MEAN, SD\)"),
        ({"spatial_varying": "s(depth)"}, {}, "takes covariates"),
        ({"covariates": CLIMATE}, {}, "uses none of the columns"),
        ({"covariates": CLIMATE.replace(2.0, "2-"), "spatial_varying": "warmth"}, {}, "a number"),
        ({"covariates": CLIMATE[1:], "spatial_varying": "warmth"}, {}, "no row for 2001"),
        ({"covariates": CLIMATE.iloc[[0, 0]], "spatial_varying": "warmth"}, {}, "is repeated"),
        ({"covariates": CLIMATE, "spatial_varying": "warmth"}, {"warmth": 1}, "not the value"),
    ],
)
def test_refusals(settings, changes, message):
    with pytest.raises(ta.InputError, match=message):
        build(hauls=HAULS.assign(**changes), **settings)
