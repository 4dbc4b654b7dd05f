import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchassess as ta
from tests.index.surveys import FORMULA, YEARS, make_grid, make_hauls, matern_root
from torchassess._composition import Composition
from torchassess.api import fit_record
from torchassess.inference.laplace.latent._state import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::torchassess.FitWarning")
SMALL = {"grid": make_grid(5), "knots": 8, "effort": "swept", "spatiotemporal": "off"}
SMALL |= {"family": "poisson", "units": ta.Units(catch="numbers", effort="km2")}
SAMPLE = Path(__file__).parent / "samples" / "category_fit_1"


def wide_hauls(seed=0):
    """Ages 1, 2 and 10, of which the last is absent in 2002; and age 11, which is never caught."""
    rng, hauls = np.random.default_rng(seed), make_hauls(hauls=40).drop(columns="catch")
    root = matern_root(hauls[["X", "Y"]].to_numpy(), 60.0)
    for age, level in {10: 0.5, 1: 2.0, 2: 1.5}.items():
        field = root @ rng.normal(size=len(hauls))
        hauls[f"age_{age}"] = rng.poisson(hauls["swept"] * np.exp(level + 0.7 * field))
    return hauls.assign(age_10=hauls["age_10"] * (hauls["year"] != 2002), age_11=0)


def long_hauls():
    table = pd.wide_to_long(wide_hauls().reset_index(), "age", "index", "class", sep="_")
    return table.reset_index().rename(columns={"age": "catch", "class": "age"})


def model_of(hauls, formula=FORMULA, category="age", **options):
    return ta.CategoryModel(formula, hauls, category=category, **SMALL | options)


@pytest.fixture(scope="module")
def apart():
    fit = model_of(wide_hauls()).fit()
    return fit, fit.index(strata="side")


@pytest.fixture(scope="module")
def tied():
    fit = model_of(wide_hauls(), shared="fields").fit()
    return fit, fit.index()


def test_independent_categories_equal_their_single_fits(apart):
    fit, index = apart
    assert fit.categories == ("1", "2", "10", "11") and fit.converged
    single = ta.IndexModel("age_2 ~ 0 + factor(year)", wide_hauls(), **SMALL).fit()
    assert fit[2].nll == pytest.approx(single.nll, abs=1e-5)
    expected = single.index(strata="side").table.query("stratum == 'total'")
    for estimator, column in {"epsilon": "estimate", "calibrated": "calibrated"}.items():
        own = index.composition(estimator=estimator).query("category == '2'")
        np.testing.assert_allclose(own["estimate"], expected[column], rtol=1e-3)
    own = index.table.query("category == '2'")
    np.testing.assert_allclose(own["log_se"], expected["log_se"], rtol=1e-2)
    strata = sum(index.composition(side)["estimate"] for side in ("east", "west"))
    np.testing.assert_allclose(strata, index["estimate"])


def test_an_absent_category_has_a_proportion_of_zero(apart):
    fit, index = apart
    table = index.table
    is_absent = table.eval("category == '11' or (category == '10' and year == 2002)")
    assert (table.loc[is_absent, ["estimate", "proportion", "proportion_se"]] == 0).all(axis=None)
    assert (table.loc[~is_absent, ["log_se", "proportion_se", "sample_size"]] > 0).all(axis=None)
    np.testing.assert_allclose(table.groupby("year")["proportion"].sum(), 1)
    np.testing.assert_allclose(index.covariance().sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(table.groupby("year")["estimate"].sum(), index.series().estimate)
    assert "No haul caught age 11" in str(fit.check()) and "For age 10: No haul" in str(fit.check())
    with pytest.raises(ta.InputError, match="has no fit"):
        fit[11]


def test_a_shuffled_long_table_without_its_zeros_gives_the_same(apart):
    table = long_hauls().query("catch > 0 or age == 11").sample(frac=1, random_state=0)
    with pytest.warns(ta.FitWarning, match="taken as zero"):
        model = model_of(table, knots=None, mesh=model_of(wide_hauls()).mesh)
    assert model.fit().nll == pytest.approx(apart[0].nll, abs=1e-5)


def test_two_tows_of_one_station_stay_apart():
    table = long_hauls()
    again = table.query("index == 0 and age == 1").assign(swept=3.0, catch=77)
    survey = fit_record(
        model_of(pd.concat([again, table]), spatial="off").fit()[2]
    ).fitted.glmm.survey
    assert len(survey.catch) == 161 and survey.catch[survey.effort == 3].tolist() == [0]


def test_a_plus_group_adds_the_catches():
    hauls = wide_hauls()
    fit = model_of(hauls, plus_group=2, spatial="off").fit()
    assert fit.categories == ("1", "2+")
    caught = fit_record(fit["2+"]).fitted.glmm.survey.catch
    np.testing.assert_array_equal(caught, hauls["age_2"] + hauls["age_10"])


def test_poisson_counts_are_worth_their_number():
    """With no field, the proportions are the multinomial's, whose sample size is the count."""
    hauls = wide_hauls()
    table = model_of(hauls, spatial="off").fit().index().table
    counts = hauls.groupby("year")[["age_1", "age_2", "age_10", "age_11"]].sum()
    totals = counts.sum(axis=1)
    np.testing.assert_allclose(table["sample_size"], totals.repeat(4), rtol=1e-3)
    shares = counts.div(totals, axis=0).to_numpy().ravel()
    np.testing.assert_allclose(table["proportion"], shares, rtol=1e-3)


def test_a_shared_coefficient_equals_one_model_of_the_long_table():
    table = long_hauls().query("age < 10")
    options = {"spatial": "off", "family": "nbinom2"}
    fit = model_of(table, f"{FORMULA} + depth", shared=["depth", "dispersion"], **options).fit()
    formula = "catch ~ 0 + factor(year):factor(age) + depth"
    whole = ta.IndexModel(formula, table, **SMALL | options).fit()
    assert (fit.nll, fit.aic) == pytest.approx((whole.nll, whole.aic), abs=1e-5)
    depth = whole.summary().query("name == 'depth'")[["estimate", "se"]]
    own = fit.summary().query("name == 'depth'")[["estimate", "se"]]
    np.testing.assert_allclose(own, pd.concat([depth, depth]), rtol=1e-3)

    # With the ages as strata, that model gives the covariance between them.
    cells = pd.concat(
        [make_grid(5).query("X > 60").assign(age=age, Y=make_grid(5)["Y"] + age) for age in (1, 2)]
    )
    index = whole.index(cells, strata="age", design=False)
    total = index.log_covariance().to_numpy().diagonal()
    joined = fit.index(make_grid(5).query("X > 60"), design=False)
    shares = joined["proportion"].to_numpy().reshape(-1, 2)
    first, second = (index.log_covariance(age).to_numpy().diagonal() for age in "12")
    between = (total - (shares**2 * np.c_[first, second]).sum(1)) / (2 * shares.prod(1))
    assert (between > 0.05 * first).all()
    expected = shares.prod(1) * np.sqrt(first + second - 2 * between)
    np.testing.assert_allclose(joined["proportion_se"][::2], expected, rtol=5e-3)


def test_shared_fields_minimise_the_sum_of_the_objectives(apart, tied):
    fit, _ = tied
    shared = fit.summary().query("shared")
    assert fit.converged and set(shared["name"]) == {"range", "spatial_sd"}
    assert (shared.groupby("name")[["estimate", "se"]].std() < 1e-9).all(axis=None)
    assert apart[0].nll < fit.nll < apart[0].nll + 8
    slopes = []
    for label in ("1", "2", "10"):
        fitted = fit_record(fit[label]).fitted
        gradient = evaluate(fitted.glmm.models[0], fitted.estimate.theta).gradient
        slopes.append(gradient[[fitted.names.index(name) for name in ("range", "spatial_sd")]])
    assert torch.stack(slopes).abs().max() > 0.1 and sum(slopes).abs().max() < 1e-3


def test_the_total_of_two_copies_is_no_more_precise_than_one():
    hauls = wide_hauls().assign(copy=lambda table: table["age_1"])
    index = model_of(hauls, category=["age_1", "copy"]).fit().index()
    for column in ("log_se", "design_log_se", "calibrated_log_se"):
        np.testing.assert_allclose(index.total[column], index.of("copy")[column], rtol=1e-4)
    assert "rise and fall together" in str(index.check())


def test_a_saved_fit_gives_the_same_results(tied, apart, tmp_path):
    fit, index = tied
    fit.save(tmp_path, index=index)
    loaded = ta.load(tmp_path)
    assert (loaded.nll, loaded.max_gradient) == pytest.approx((fit.nll, fit.max_gradient))
    pd.testing.assert_frame_equal(loaded.index().table, index.table, rtol=1e-4)
    with pytest.raises(ta.InputError, match="another fit"):
        fit.save(tmp_path, index=apart[1])
    document = json.loads((tmp_path / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(document | {"categories": ["1"]}))
    with pytest.raises(ta.InputError, match="damaged"):
        ta.load(tmp_path)


def test_format_1_opens(tmp_path):
    fit = ta.load(shutil.copytree(SAMPLE, tmp_path / "fit"))
    stored, table = pd.read_csv(SAMPLE / "composition.csv"), fit.index().table
    columns = ["estimate", "log_se", "proportion", "proportion_se", "sample_size"]
    np.testing.assert_allclose(table[columns], stored[columns], rtol=1e-2)


def test_residuals_and_simulations_cover_each_category(apart):
    fit, _ = apart
    assert fit.residuals(seed=0).groupby("category").size().to_dict() == dict.fromkeys(
        ["1", "2", "10"], 160
    )
    catches = fit.simulate(20, seed=0)
    assert catches.loc["1"].mean(axis=None) == pytest.approx(wide_hauls()["age_1"].mean(), rel=0.05)


def test_hmc_agrees_with_the_proportions(tied):
    fit, index = tied
    posterior = fit.sample(index, chains=4, draws=100, warmup=60)
    drawn = posterior.summary().query("quantity == 'proportion'")
    assert drawn["name"].iloc[2] == "proportion[2001, 10]"
    np.testing.assert_allclose(drawn["mean"], index["proportion"], atol=0.01)
    np.testing.assert_allclose(drawn["sd"], index["proportion_se"], rtol=0.3)
    assert "held at their estimates" in str(posterior.check())


def test_pooling_is_the_sum_of_lognormal_errors():
    estimate, covariance = np.array([[1.0, 3.0, 4.0]]), np.diag([0.16, 0.04, 0.01])[None]
    found = Composition("age", ("1", "2", "3"), np.array(YEARS[:1]), estimate, covariance, None, "")
    pooled = found.pooled(["1", "3"], np.array([[True, True, False], [False, False, True]]))
    np.testing.assert_allclose(pooled.log_covariance[0], np.diag([(0.16 + 9 * 0.04) / 16, 0.01]))
    assert pooled.sample_size == pytest.approx(4 / (0.0325 + 0.01))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"category": "length"}, "no column 'length'.*length_1"),
        ({}, {"category": ["age_1"]}, "2 to 200"),
        ({}, {"category": "age_1,age_1"}, "twice"),
        ({}, {"category": 3}, "category"),
        ({}, {"shared": "rnage"}, "Did you mean 'range'"),
        ({}, {"shared": 1}, "shared"),
        ({}, {"plus_group": 5}, "plus group starts"),
        ({}, {"knot": 5}, "Did you mean 'knots'"),
        ({"age_2": -1}, {}, "'age_2' is negative"),
        ({"age_2": np.nan}, {}, "'age_2' is missing"),
        ({"age_1": 0, "age_2": 0, "age_10": 0}, {}, "No haul caught any"),
        ({"age": 1, "catch": 1}, {"formula": f"{FORMULA}:factor(age)"}, "out of the formula"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(ta.InputError, match=message):
        model_of(wide_hauls().assign(**change), **options)
