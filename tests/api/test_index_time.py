"""Years as formulas spell them: random intercepts, cells of a year, and fractions of a year."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import torchassess as ta
from tests.index.surveys import FORMULA, YEARS, make_grid, make_hauls
from torchassess.api.index import _model
from torchassess.cli._years import parse_years
from torchassess.index._calendar import Calendar

GRID = make_grid(5)
NUMBERS = ["estimate", "log_se", "plugin", "plugin_log_se"]
PLAIN = {"spatial": "off", "spatiotemporal": "off"}


def fitted(formula, hauls, **settings):
    return ta.IndexModel(formula, hauls, effort="swept", **PLAIN | settings).fit()


def with_sides(family="delta_gamma"):
    hauls = make_hauls(family)
    hauls["side"] = np.where(hauls["X"] < 40, "west", "east")
    return hauls, (hauls["year"] == 2002) & (hauls["side"] == "west")


def cell_means(hauls):
    """The index of a model with a coefficient for each cell, and no field."""
    areas = GRID.groupby("side")["area_km2"].sum()
    return hauls.groupby(["side", "year"])["catch"].mean().mul(areas, level="side")


@pytest.mark.parametrize("group", ["year", "factor(year)", "label"])
def test_a_random_intercept_of_years_is_a_year_effect(group, tmp_path):
    hauls = make_hauls(yearly_sd=1.5).assign(label=lambda table: "Y" + table["year"].astype(str))
    fit = fitted(f"catch ~ 1 + (1 | vessel) + (1 | {group})", hauls)
    meant = fitted("catch ~ 1 + (1 | vessel)", hauls, parts=ta.Part(year_effect="iid"))
    index = fit.index(GRID)
    assert index["estimate"].max() > 2 * index["estimate"].min()
    np.testing.assert_allclose(index[NUMBERS], meant.index(GRID)[NUMBERS], rtol=2e-3)
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(ta.load(tmp_path / "fit").index(GRID)[NUMBERS], index[NUMBERS], 1e-5)


@pytest.mark.parametrize("family", ["delta_gamma", "poisson_link_gamma", "tweedie"])
@pytest.mark.parametrize("terms", ["0 + factor(year):side", "factor(year) * side"])
def test_an_empty_cell_is_a_marked_zero_and_a_full_one_is_certain(family, terms):
    hauls, cell = with_sides(family)
    hauls = hauls.assign(swept=1.0, catch=hauls["catch"].mask(cell, 0))
    hauls = hauls[(hauls["year"] != 2001) | (hauls["side"] == "west") | (hauls["catch"] > 0)]
    fit = fitted(f"catch ~ {terms}", hauls, family=family)
    index = fit.index(GRID, strata="side")
    table = index.table.set_index(["stratum", "year"])
    np.testing.assert_allclose(table["estimate"][4:], cell_means(hauls), rtol=1e-3)
    assert table["estimate"]["west", 2002] == 0
    assert table["note"]["west", 2002] == "no haul caught the species"
    np.testing.assert_allclose(*table.loc[[("total", 2002), ("east", 2002)], NUMBERS].to_numpy())
    assert index.check().ok and "year 2002 with side west" in str(index.check())
    assert fit.summary()["se"].max() < 10
    assert (fit.predict(GRID, years=2002)["estimate"] == 0).equals(GRID["side"] == "west")


def test_an_empty_cell_leaves_the_fields_as_they_are_without_its_hauls(tmp_path):
    hauls, cell = with_sides()
    formula, fields = "catch ~ 0 + factor(year):side", {"spatial": "on", "knots": 8, "grid": GRID}
    model = ta.IndexModel(
        formula, hauls.assign(catch=hauls["catch"].mask(cell, 0)), spatiotemporal="off", **fields
    )
    without = ta.IndexModel(formula, hauls[~cell], spatiotemporal="off", mesh=model.mesh).fit()
    model.fit().save(tmp_path / "fit")
    fit = ta.load(tmp_path / "fit")
    assert fit.nll == pytest.approx(without.nll, abs=1e-4)

    with pytest.raises(ta.InputError, match=r"year 2002 with side west.*Leave those cells out"):
        without.index(GRID)
    by_year = pd.concat(GRID.assign(year=year) for year in YEARS)
    sampled = without.index(by_year.query("year != 2002 or side != 'west'"), strata="side")
    assert sampled["note"].tolist()[8:] == ["", "no cells in the grid", "", ""]
    np.testing.assert_allclose(sampled[NUMBERS][:4], fit.index(GRID)[NUMBERS], rtol=2e-3)
    assert fitted(FORMULA + " + side", hauls[~cell]).index(GRID).check().ok


def test_an_area_with_no_catch_at_all_is_mended_as_the_error_says():
    hauls, _ = with_sides()
    hauls = hauls.assign(swept=1.0, catch=hauls["catch"].mask(hauls["side"] == "west", 0))
    with pytest.raises(ta.InputError, match=r"sidewest.*factor\(year\):region"):
        fitted(FORMULA + " + side", hauls)
    crossed = fitted("catch ~ factor(year):side", hauls).index(GRID)
    east = fitted(FORMULA, hauls.query("side == 'east'")).index(GRID.query("side == 'east'"))
    np.testing.assert_allclose(crossed[NUMBERS], east[NUMBERS], rtol=1e-3)


def test_a_full_cell_that_was_saved_with_a_coefficient_keeps_it(tmp_path, monkeypatch):
    hauls, cell = with_sides()
    hauls = hauls[~cell | (hauls["catch"] > 0)]
    with monkeypatch.context() as earlier:
        earlier.setattr(_model, "Ingredients", partial(_model.Ingredients, full_cells=False))
        fit = fitted("catch ~ factor(year) * side", hauls)
    fit.save(tmp_path / "fit")
    document = json.loads((tmp_path / "fit" / "fit.json").read_text())
    del document["full_cells"]
    (tmp_path / "fit" / "fit.json").write_text(json.dumps(document))
    pd.testing.assert_frame_equal(ta.load(tmp_path / "fit").summary(), fit.summary())


@pytest.mark.parametrize("process", ["ar1", "rw"])
def test_quarters_are_the_steps_of_a_process(process, tmp_path):
    hauls = make_hauls(years=(1, 2, 3, 5, 6), hauls=50, yearly_sd=1.5)
    settings = {"parts": ta.Part(year_effect=process)}
    whole = fitted("catch ~ 1", hauls, **settings).index(GRID, years=range(1, 8))
    fit = fitted("catch ~ 1", hauls.assign(year=2000.75 + hauls["year"] / 4), **settings)
    fit.save(tmp_path / "fit", index=fit.index(GRID, years=np.arange(2001, 2002.6, 0.25)))
    index = ta.load(tmp_path / "fit").index()
    np.testing.assert_allclose(index[NUMBERS], whole[NUMBERS], rtol=1e-4)
    written = pd.read_csv(tmp_path / "fit" / "index.csv")
    assert written["year"].tolist() == [2001, 2001.25, 2001.5, 2001.75, 2002, 2002.25, 2002.5]
    assert written["note"][3] == "no survey"
    with pytest.raises(ta.InputError, match=r"steps of 1/4 year.*2001.1"):
        fit.index(GRID, years=[2001.1])


def test_months_match_however_they_are_rounded():
    hauls = make_hauls()
    months = hauls.assign(year=2001 + (hauls["year"] - 2001) / 12)
    grid = pd.concat(GRID.assign(year=year) for year in (2001, 2001.08, 2001.17, 2001.25))
    index = fitted(FORMULA, months).index(grid)
    np.testing.assert_allclose(index[NUMBERS], fitted(FORMULA, hauls).index(GRID)[NUMBERS], 1e-6)


@pytest.mark.parametrize(
    ("years", "per_year", "steps"),
    [
        ([2001, 2004], 1, [0, 3]),
        ([2001.5, 2002.5], 1, [0, 1]),
        ([2001.125, 2001.375, 2002.125], 4, [0, 1, 4]),
        ([2001.33, 2001.67, 2002], 3, [0, 1, 2]),
        ([2001.08, 2001.17, 2001.92], 12, [0, 1, 10]),
    ],
)
def test_the_step_is_found(years, per_year, steps):
    calendar = Calendar.of(np.array(years))
    assert (calendar.per_year, calendar.steps(years).tolist()) == (per_year, steps)


def test_a_span_of_years_runs_in_the_hauls_steps():
    assert parse_years("2001.5:2002,2003", Calendar(2001, 4)) == [2001.5, 2001.75, 2002, 2003]
