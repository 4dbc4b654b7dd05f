"""Residuals, AIC, cross-validation, mesh sensitivity and the scikit-learn regressor."""

import inspect

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score

import torchassess as ta
from torchassess.families import Observations
from torchassess.index.predict._new_hauls import NewHauls

FORMULA = "catch ~ 0 + factor(year)"
NO_FIELDS = {"spatial": "off", "spatiotemporal": "off"}
SMALL = {"effort": "swept", "knots": 20, "spatiotemporal": "off"}


@pytest.fixture(scope="module")
def hauls():
    """Delta-gamma catches over a smooth pattern, with efforts that differ a hundredfold."""
    rng, count = np.random.default_rng(5), 600
    table = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["X", "Y"])
    table = table.assign(
        year=2020 + np.arange(count) % 3,
        swept=10 ** rng.uniform(-1, 1, count),
        vessel=rng.integers(0, 8, count),
    )
    pattern = 1.2 * np.sin(table.X / 20) * np.cos(table.Y / 25)
    mean = table.swept * np.exp(2 + pattern + rng.normal(0, 0.4, 8)[table.vessel])
    caught = rng.random(count) < 1 / (1 + np.exp(-0.5 - 1.5 * pattern))
    return table.assign(catch=caught * rng.gamma(1.0, mean))


@pytest.fixture(scope="module")
def grid():
    cells = np.mgrid[5:100:10, 5:100:10].reshape(2, -1).T
    return pd.DataFrame(cells, columns=["X", "Y"]).assign(area_km2=100.0)


@pytest.fixture(scope="module")
def model(hauls):
    return ta.IndexModel(FORMULA, hauls, **SMALL)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


@pytest.mark.parametrize(
    "family",
    ["delta_gamma", "delta_lognormal", "poisson_link_gamma", "tweedie", "poisson", "nbinom2"],
)
def test_residuals_of_the_right_model_are_standard_normal(hauls, family):
    options = {**SMALL, "family": family}
    first = ta.IndexModel(FORMULA, hauls.assign(catch=np.ceil(hauls.catch)), **options).fit()
    again = hauls.assign(catch=first.simulate(seed=1)[0].to_numpy())
    residuals = ta.IndexModel(FORMULA, again, **options).fit().residuals(seed=2)
    assert stats.kstest(residuals["residual"], "norm").pvalue > 0.01
    assert residuals["residual"].std() == pytest.approx(1, abs=0.08)


def test_residuals_expose_a_forgotten_effort(hauls):
    residuals = ta.IndexModel(FORMULA, hauls, **NO_FIELDS).fit().residuals(seed=0)
    caught = hauls.catch.to_numpy() > 0
    assert np.corrcoef(residuals["residual"][caught], np.log(hauls.swept[caught]))[0, 1] > 0.5


def test_residuals_are_seeded_and_survive_saving(fit, hauls, tmp_path):
    fit.save(tmp_path / "fit")
    residuals = fit.residuals(seed=3)
    pd.testing.assert_frame_equal(residuals, ta.load(tmp_path / "fit").residuals(seed=3), atol=1e-4)
    np.testing.assert_array_equal(residuals[["year", "X", "catch"]], hauls[["year", "X", "catch"]])
    assert not residuals.equals(fit.residuals(seed=4))


def test_an_empty_year_has_no_residuals_but_counts_in_aic(hauls):
    emptied = hauls.assign(catch=hauls.catch.where(hauls.year != 2021, 0.0))
    fit = ta.IndexModel(FORMULA, emptied, **NO_FIELDS).fit()
    assert fit.residuals()["residual"].isna().tolist() == (hauls.year == 2021).tolist()
    assert fit.aic == pytest.approx(2 * fit.nll + 2 * 7)


def test_aic_of_a_poisson_glm(hauls):
    counts = hauls.assign(catch=np.ceil(hauls.catch))
    means = counts.groupby("year").catch.transform("mean")
    fit = ta.IndexModel(FORMULA, counts, family="poisson", **NO_FIELDS).fit()
    assert fit.aic == pytest.approx(6 - 2 * stats.poisson.logpmf(counts.catch, means).sum())


def test_aic_leaves_out_priors(hauls, fit):
    prior = ta.Part(spatial_prior=ta.MaternPrior(range_above=10, sd_below=5))
    penalized = ta.IndexModel(FORMULA, hauls, parts=prior, **SMALL).fit()
    assert penalized.nll > fit.nll + 5
    assert fit.aic < penalized.aic < fit.aic + 3


def test_the_table_of_models_prefers_the_truth(hauls, fit):
    flat = ta.IndexModel(FORMULA, hauls[::-1], effort="swept", **NO_FIELDS).fit()
    table = ta.compare_models({"flat": flat, "field": fit})
    assert table[["model", "parameters"]].to_numpy().tolist() == [["field", 11], ["flat", 7]]
    np.testing.assert_allclose(table["delta_aic"], [0, flat.aic - fit.aic])
    np.testing.assert_allclose(table["weight"], [1, 0], atol=1e-6)


def test_incomparable_fits_are_refused(hauls, fit):
    counts = hauls.assign(catch=np.ceil(hauls.catch))
    first, second = (
        ta.IndexModel(FORMULA, counts, family=family, **NO_FIELDS).fit()
        for family in ("nbinom2", "delta_gamma")
    )
    with pytest.raises(ta.InputError, match="different catches"):
        ta.compare_models({"a": fit, "b": second})
    with pytest.raises(ta.InputError, match="counts a probability"):
        ta.compare_models({"a": first, "b": second})
    with pytest.raises(ta.InputError, match="by name"):
        ta.compare_models([fit])


def test_each_held_out_haul_is_scored_at_its_own_effort(hauls):
    counts = hauls.assign(catch=np.ceil(hauls.catch))
    model = ta.IndexModel(FORMULA, counts, effort="swept", family="poisson", **NO_FIELDS)
    scores = model.cross_validate([(np.arange(400), np.arange(400, 600))])
    sums, held_out = counts[:400].groupby("year").sum(), counts[400:]
    expected = held_out.year.map(sums.catch / sums.swept) * held_out.swept
    np.testing.assert_allclose(scores["expected"], expected, rtol=1e-6)
    densities = stats.poisson.logpmf(held_out.catch, expected)
    np.testing.assert_allclose(scores["log_density"], densities, rtol=1e-5)


@pytest.mark.parametrize("family", ["delta_gamma", "poisson_link_lognormal", "tweedie"])
def test_the_predictive_distribution_is_the_mean_over_posterior_draws(hauls, family):
    formula, options = f"{FORMULA} + (1 | vessel)", {**SMALL, "spatiotemporal": "ar1"}
    fitted = ta.IndexModel(formula, hauls[:240], family=family, **options).fit()._fitted
    glmm, rng = fitted.glmm, np.random.default_rng(0)
    draws = [fitted.haul_predictors(fitted.draw_effects(rng, "posterior")) for _ in range(1500)]
    predictors, catch = torch.cat(draws, dim=1), torch.tensor(glmm.survey.catch)
    dispersion = glmm.dispersion(fitted.estimate.theta)
    values = glmm.family.negative_log_density(
        Observations(catch.repeat(len(draws))), predictors, dispersion
    )
    densities, means = (
        x.view(len(draws), -1) for x in ((-values).exp(), glmm.family.mean(predictors))
    )

    new = NewHauls(fitted, glmm.survey)
    for found, sample in ((np.exp(new.log_density()), densities), (new.expected_catch(), means)):
        errors = (sample.mean(dim=0).numpy() - found) / (sample.std(dim=0).numpy() / 1500**0.5)
        assert np.abs(errors).max() < 4.5


def test_blocks_are_held_out_whole_and_the_field_predicts_better(hauls, model):
    blocks = model.spatial_blocks(block_km=20)
    assert len(set(blocks)) == 25
    scores = model.cross_validate(3, groups=blocks).sort_index()
    np.testing.assert_array_equal(scores["catch"], hauls.catch)
    assert (scores.groupby(blocks)["fold"].nunique() == 1).all()
    flat = ta.IndexModel(FORMULA, hauls, effort="swept", **NO_FIELDS)
    others = flat.cross_validate(3, groups=blocks)
    assert scores["log_density"].sum() > others["log_density"].sum() + 20


def test_any_splitter_will_do_and_bad_folds_are_explained(hauls):
    flat = ta.IndexModel(FORMULA, hauls, effort="swept", **NO_FIELDS)
    assert flat.cross_validate(KFold(2))["fold"].tolist() == [0] * 300 + [1] * 300
    assert len(flat.cross_validate(GroupKFold(2))) == 600
    with pytest.raises(ta.InputError, match=r"With fold 0 held out.*factor\(year\)"):
        flat.cross_validate(3, groups=hauls.year)
    with pytest.raises(ta.InputError, match="cannot be split"):
        flat.cross_validate(500)


def test_an_unseen_vessel_and_year_are_drawn_from_their_distributions(hauls):
    positive = hauls.assign(catch=np.ceil(hauls.catch) + hauls.vessel * (hauls.year - 2019))
    regressor = ta.IndexRegressor(
        "catch ~ 1 + (1 | vessel)", family="poisson", parts=ta.Part(year_effect="iid"), **NO_FIELDS
    ).fit(positive)
    estimates = regressor.fit_.summary().set_index("name")["estimate"]
    variance = estimates["(1 | vessel)_sd"] ** 2 + estimates["year_sd"] ** 2
    predicted = regressor.predict(hauls[:1].assign(vessel=99, year=2030))
    assert predicted == pytest.approx(np.exp(estimates["(Intercept)"] + variance / 2))


def test_mesh_sensitivity(hauls, grid, model, fit):
    table = model.mesh_sensitivity(grid, level=0.9)
    own, coarse, fine = (rows for _, rows in table.groupby("mesh", sort=False))
    assert coarse.vertices.max() < own.vertices.max() < fine.vertices.max()
    np.testing.assert_allclose(own.estimate, fit.index(grid)["estimate"])
    direct = ta.IndexModel(FORMULA, hauls, grid=grid, **{**SMALL, "knots": int(fine.mesh.max())})
    np.testing.assert_allclose(
        fine.ratio * own.estimate.to_numpy(), direct.fit().index()["estimate"]
    )
    with pytest.raises(ta.InputError, match="no field"):
        ta.IndexModel(FORMULA, hauls, **NO_FIELDS).mesh_sensitivity(grid)


def test_other_meshes_keep_the_barrier(hauls, grid):
    options = {**SMALL, "grid": grid, "barrier": ta.Barrier(shapely.box(40, -50, 60, 70))}
    table = ta.IndexModel(FORMULA, hauls, **options).mesh_sensitivity(knots=[20])
    np.testing.assert_allclose(table["ratio"], 1)


def test_the_regressor_agrees_with_the_models_own_cross_validation(hauls, model):
    regressor = ta.IndexRegressor(FORMULA, mesh=model.mesh, **{**SMALL, "knots": None})
    features = hauls.drop(columns="catch")
    scores = cross_val_score(
        regressor, features, hauls.catch, cv=KFold(2), scoring=ta.IndexRegressor.log_score
    )
    own = model.cross_validate(KFold(2)).groupby("fold")["log_density"].mean()
    np.testing.assert_allclose(scores, own, rtol=1e-6)


def test_the_regressor_in_a_grid_search(hauls, model):
    regressor = ta.IndexRegressor(FORMULA, grid=hauls, **SMALL)
    search = GridSearchCV(
        regressor, {"spatial": ["off", "on"]}, cv=GroupKFold(2), error_score="raise"
    )
    search.fit(hauls.drop(columns="catch"), hauls.catch, groups=model.spatial_blocks())
    assert search.best_params_ == {"spatial": "on"}
    once = search.predict(hauls[:5])
    np.testing.assert_allclose(search.predict(hauls[:5].assign(swept=2 * hauls.swept)), 2 * once)
    with pytest.raises(ta.InputError, match="all the hauls as grid="):
        search.predict(hauls.assign(X=hauls.X + 200))


def test_the_regressor_explains_misuse(hauls):
    regressor = clone(ta.IndexRegressor(FORMULA, **NO_FIELDS))
    with pytest.raises(NotFittedError):
        regressor.predict(hauls)
    with pytest.raises(ta.InputError, match="DataFrame"):
        regressor.fit(hauls.to_numpy(), hauls.catch)
    with pytest.raises(ta.InputError, match="600 hauls, but y has 3"):
        regressor.fit(hauls, [1, 2, 3])


def test_pcod_on_our_own_mesh_lies_inside_sdmtmbs_interval(shared):
    surveys = shared / "data" / "surveys"
    options = {"lonlat": ("lon", "lat"), "grid": surveys / "pcod_grid.csv", "knots": 200}
    model = ta.IndexModel("density ~ 0 + factor(year)", surveys / "pcod_hauls.csv", **options)
    peer = pd.read_csv(shared / "reference" / "index" / "pcod_delta_gamma" / "index.csv")
    difference = np.log(model.fit().index()["estimate"] / peer["estimate"])
    assert (difference.abs() < 1.96 * peer["plugin_log_se"]).all()


def test_the_regressor_has_the_models_arguments():
    def defaults(kind):
        return {name: each.default for name, each in inspect.signature(kind).parameters.items()}

    # An estimator must keep every row, so it cannot drop hauls.
    data = {"hauls": inspect.Parameter.empty, "drop_invalid": False}
    assert defaults(ta.IndexRegressor) | data == defaults(ta.IndexModel)
