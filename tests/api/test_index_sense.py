"""Slips in hauls, grids and formulas are named, their remedies work, and good input is quiet."""

import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import spatial
import torchassess as ta
from torchassess.api import model_setup, prepare_grid
from torchassess.cli._app import build_app
from torchassess.io import GridOptions
from torchassess.report.index._charts import fitted_chart

pytestmark = pytest.mark.filterwarnings("ignore::torchassess.FitWarning")

YEARLY = "catch ~ 0 + factor(year)"
PLAIN = {"effort": "swept", "spatial": "off", "spatiotemporal": "off"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    ta.write_example(place := tmp_path_factory.mktemp("example"))
    return place


@pytest.fixture
def hauls(folder):
    table = pd.read_csv(folder / "hauls.csv")
    return table.assign(region=np.where(table["Y"] < 80, "south", "north"))


@pytest.fixture
def grid(folder):
    return pd.read_csv(folder / "grid.csv")


def doubts(hauls, grid, formula=YEARLY, *, strata=None, at=None, severity="warning", **settings):
    """What is said of the input, before any fit."""
    setup = model_setup(ta.IndexModel(formula, hauls, **PLAIN | settings))
    options = GridOptions(strata=strata, at=at)
    check = setup.check + prepare_grid(setup.glmm, setup.conventions, grid, options, None).check
    return "\n".join(str(each) for each in check.findings if each.severity == severity)


def index_of(hauls, grid, formula=YEARLY, *, at=None, **settings):
    fit = ta.IndexModel(formula, hauls, **PLAIN | settings).fit()
    return fit.index(grid, at=at)["estimate"].to_numpy()


def changed(table, column, where, change):
    rows = table.eval(where) if isinstance(where, str) else table.index.isin(where)
    values = change(table[column]) if callable(change) else change
    return table.assign(**{column: table[column].mask(rows, values)})


def by_year(grid, hauls):
    return pd.concat([grid.assign(year=y) for y in hauls["year"].unique()], ignore_index=True)


def test_good_input_is_quiet(hauls, grid):
    clipped = changed(grid, "area_km2", range(0, len(grid), 5), lambda area: area * 1e-3)
    halves = pd.concat([grid[100:], *(grid[:100].assign(area_km2=8, stratum=s) for s in "ab")])
    rich = YEARLY + " + s(depth) + (1 | vessel)"
    for good in (grid, clipped, halves, by_year(grid, hauls), grid[grid["Y"] < 80]):
        assert doubts(hauls, good, rich, strata="stratum", units=ta.Units(catch="kg")) == ""
    longer_tows = changed(hauls, "swept", "year < 2014", lambda swept: swept * 3)
    assert doubts(changed(longer_tows, "catch", "year < 2014", lambda catch: catch * 3), grid) == ""


@pytest.mark.parametrize(
    ("name", "terms", "effort"),
    [
        ("pcod", "density ~ depth_scaled", None),
        ("dogfish", "catch_weight ~ depth", "area_swept"),
        ("yelloweye", "catch_count ~ depth", "hook_count"),
        ("pollock", "cpue_kg_km2 ~ 1", None),
        ("pollock_ages", "age_1 ~ 1", None),
        ("yellowtail", "catch_weight ~ pass_scaled + (1 | vessel_year)", "effort"),
        ("mackerel", "catch_weight ~ 1", "effort"),
        *(
            (name, "catch_weight ~ depth", "effort")
            for name in ("arrowtooth", "canary", "jackmackerel")
        ),
    ],
)
def test_real_surveys_are_quiet(shared, name, terms, effort):
    hauls, grid = (shared / "data" / "surveys" / f"{name}_{each}.csv" for each in ("hauls", "grid"))
    assert doubts(hauls, grid, terms + " + factor(year)", effort=effort) == ""


@pytest.mark.parametrize(
    ("column", "where", "change", "said"),
    [
        *(
            ("depth", [3, 9], code, f"'depth' is {code} in rows 3 and 9")
            for code in (-9, -999, 0, 9999)
        ),
        ("depth", "year == 2014", lambda depth: depth * 3.28, r"in 2014, about 3\.\d+ times"),
        ("depth", "year > 2020", lambda depth: -depth, r"about -(0\.9|1)"),
        ("catch", [3], 9999, "'catch' is 9999 in row 3.*missing"),
        ("catch", [3], 4.2e5, "'catch' is 420,000 in row 3"),
        ("catch", "year == 2014", lambda catch: catch / 1000, "in 2014.*\n.*one unit"),
        ("catch", "catch > 0", 1, "0 or 1"),
        ("swept", [3], 999, "'swept' is 999 in row 3"),
        ("swept", [3], 2.5, "'swept' is 2.5 in row 3"),
        ("swept", "year > 2016", lambda swept: swept * 100, "one unit"),
        ("swept", "year == 2014", lambda swept: swept / 3.43, "in 2014"),
        ("swept", "vessel == 'Auk'", lambda swept: swept / 3.43, "in vessel Auk"),
        ("catch", "vessel == 'Auk'", lambda catch: catch / 1000, "in vessel Auk"),
        ("X", [3], -999, "'X' is -999 in row 3"),
        ("Y", "year == 2014", lambda north: north * 1000, "km of the survey's middle"),
        ("year", [3], 2061, "'year' is 2061 in row 3, far"),
        ("year", [3], 2011, "'year' is 2011 only in row 3"),
        ("vessel", [3], "auk", "'auk' and 'Auk'|'Auk' and 'auk'"),
    ],
)
def test_an_unlikely_column_of_hauls_is_named(hauls, grid, column, where, change, said):
    spoiled = changed(hauls, column, where, change)
    assert re.search(said, doubts(spoiled, grid, YEARLY + " + depth + (1 | vessel)"))


def test_a_missing_code_is_mended_as_the_warning_says(hauls, grid):
    emptied = changed(hauls, "depth", [3, 9], np.nan)
    assert doubts(emptied, grid, YEARLY + " + depth", drop_invalid=True) == ""


@pytest.mark.parametrize("year", [20016, 16, -9, 9999])
def test_an_impossible_year_is_refused(hauls, grid, year):
    with pytest.raises(ta.InputError, match=rf"far from the other years.*row 3 \('{year}'"):
        doubts(changed(hauls, "year", [3], year), grid)


def test_dates_are_refused_and_numbered_quarters_doubted(hauls, grid):
    dates = hauls["year"] + np.random.default_rng(0).random(len(hauls))
    with pytest.raises(ta.InputError, match="round them down"):
        doubts(hauls.assign(year=dates), grid)
    quarters = dates * 4 // 1 / 4
    assert doubts(hauls.assign(year=quarters), grid) == ""
    numbered = hauls["year"] + (quarters % 1 * 4 + 1) / 10
    assert "numbers of quarters" in doubts(hauls.assign(year=numbered), grid)


def test_filtered_and_stacked_hauls_are_named(hauls, grid):
    assert "empty hauls are missing" in doubts(hauls.query("catch > 0"), grid)
    assert "zero in 2014" in doubts(hauls.query("catch > 0 or year != 2014"), grid)
    assert "150 of 1,350 rows repeat" in doubts(
        pd.concat([hauls, hauls.query("year == 2014")]), grid
    )
    two_species = pd.concat([hauls, hauls.assign(catch=hauls["catch"].to_numpy()[::-1])])
    assert "species, sexes or sizes" in doubts(two_species, grid)
    assert re.search(r"\d\d% of the area .* from any haul", doubts(hauls.query("Y < 80"), grid))


def test_effort_that_is_forgotten_doubled_or_in_another_unit(hauls, grid):
    assert "--effort swept" in doubts(hauls, grid, effort=None)
    assert doubts(hauls, grid, effort=None, units=ta.Units(catch="kg/km2")) == ""
    cpue = hauls.rename(columns={"catch": "cpue"})
    assert "named like a density" in doubts(cpue, grid, "cpue ~ 0 + factor(year)")
    assert "counts twice" in doubts(hauls, grid, YEARLY + " + offset(log(swept))", at={"swept": 1})
    assert "takes no log" in doubts(
        hauls, grid, YEARLY + " + offset(swept)", at={"swept": 0}, effort=None
    )
    hectares = hauls.assign(swept=hauls["swept"] * 100)
    assert "--effort-units" in doubts(hectares, grid, units=ta.Units(catch="kg"))
    assert doubts(hectares, grid, units=ta.Units(catch="kg", effort="ha")) == ""


def test_a_logged_effort_and_a_mesh_in_metres(hauls, grid):
    logged = hauls.assign(log_swept=np.log(hauls["swept"] * 1e6))
    assert "like a logarithm" in doubts(logged, grid, effort="log_swept")
    mesh = spatial.make_mesh(hauls[["X", "Y"]], knots=5)
    with pytest.raises(ta.InputError, match="vertices in km"):
        doubts(hauls, grid, spatial="on", mesh=spatial.Mesh(mesh.vertices * 1000, mesh.triangles))


def test_swapped_degrees_are_refused_with_the_right_order(hauls, grid):
    with pytest.raises(ta.InputError, match=r"swapped.*--lonlat lon lat"):
        doubts(hauls, grid, lonlat=("lat", "lon"))
    assert doubts(hauls, grid, lonlat=("lon", "lat")) == ""


def test_repeated_cells_are_refused_until_they_have_years(hauls, grid):
    stacked = by_year(grid, hauls)
    for copies in (stacked.drop(columns="year"), pd.concat([grid, grid.query("Y > 80")])):
        with pytest.raises(ta.InputError, match=r"cells repeat.*add the year column"):
            doubts(hauls, copies)
    np.testing.assert_allclose(index_of(hauls, stacked), index_of(hauls, grid))
    north = grid.query("Y > 80")
    for copy in (north.assign(X=north["X"] + 0.01), north.assign(area_km2=15.9)):
        assert "repeat or overlap" in doubts(hauls, pd.concat([grid, copy]))
    assert "cells repeat. 2 of" in doubts(hauls, pd.concat([grid, grid[:2]]))
    assert "km² in 2014, but" in doubts(hauls, stacked.query("year != 2014 or Y < 80"))


def test_areas_that_cannot_be_are_named(hauls, grid):
    with pytest.raises(ta.InputError, match=r"every cell's area .* is zero"):
        doubts(hauls, grid.assign(area_km2=0))
    with pytest.raises(ta.InputError, match=r"area .* is 1.6e\+07 km² in row 5,"):
        doubts(hauls, changed(grid, "area_km2", [5], 16e6))
    assert "1,600 km² in row 5," in doubts(hauls, changed(grid, "area_km2", [5], 1600))
    assert "one unit" in doubts(hauls, changed(grid, "area_km2", "Y > 60", 1600))
    assert "4 km apart" in doubts(hauls, grid.assign(area_km2=16 / 3.43))
    assert "--area-units" in doubts(hauls, grid.assign(area_km2=1600))
    assert doubts(hauls, grid.assign(area_km2=1600), units=ta.Units(area="ha")) == ""
    assert "'North' and 'north'" in doubts(
        hauls, changed(grid, "stratum", [5], "North"), strata="stratum"
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda depth: depth * 3.28,
        lambda depth: depth / 1.83,
        lambda depth: -depth,
        np.log,
        lambda depth: depth.sample(frac=1, random_state=0).to_numpy(),
    ],
)
def test_a_covariate_on_another_scale_is_named_with_both_ranges(hauls, grid, change):
    said = doubts(hauls, grid.assign(depth=change(grid["depth"])), YEARLY + " + depth")
    assert re.search(r"'depth' is \d+ to \d+ in the hauls, but \S+ to \S+ in the grid", said)


def test_odd_values_in_a_grid_or_a_reference_value(hauls, grid):
    formula = YEARLY + " + depth"
    assert "-9999 in row 5" in doubts(hauls, changed(grid, "depth", [5], -9999), formula)
    assert "1,000 in --at" in doubts(hauls, grid, formula, at={"depth": 1000})


@pytest.mark.parametrize("depth", [1e8, -1e8])
def test_an_index_that_overflows_or_vanishes_fails(hauls, grid, depth):
    fit = ta.IndexModel(YEARLY + " + depth", hauls, **PLAIN, family="tweedie").fit()
    assert not fit.index(grid.assign(depth=depth)).check().ok


def test_the_design_based_estimate_has_the_same_guards(hauls, grid):
    model = ta.IndexModel(YEARLY, hauls.assign(stratum=hauls["region"].str.upper()), **PLAIN)
    with pytest.raises(ta.InputError, match="cells repeat"):
        model.stratified_index(pd.concat([grid, grid]))
    with pytest.raises(ta.InputError, match="grid has 'north' and 'south'"):
        model.stratified_index(grid, strata="stratum")


def test_a_formula_that_cannot_follow_the_years(hauls, grid):
    assert "factor(year) may be meant" in doubts(hauls, grid, "catch ~ year")
    assert "no effect of 'year'" in doubts(hauls, grid, "catch ~ depth")
    assert doubts(hauls, grid, "catch ~ 1", parts=ta.Part(year_effect="rw")) == ""
    numbered = hauls.assign(vessel=pd.factorize(hauls["vessel"])[0])
    assert "factor(vessel)" in doubts(numbered, grid, YEARLY + " + vessel", at={"vessel": 1})


def test_a_column_that_follows_the_year_gives_the_years_index(hauls, grid):
    hauls["label"], right = "Y" + hauls["year"].astype(str), index_of(hauls, grid)
    np.testing.assert_allclose(index_of(hauls, grid, "catch ~ 0 + label"), right, rtol=1e-6)
    assert "follows the year" in doubts(hauls, grid, "catch ~ 0 + label", at={"label": "Y2010"})
    assert "follows the year" in doubts(hauls, grid.assign(label="Y2010"), "catch ~ 0 + label")


def test_years_and_seasons_are_taken_from_fractional_times(hauls, grid):
    hauls["half"] = hauls.index % 2
    hauls["time"] = hauls["year"] + hauls["half"] / 2
    index = index_of(hauls, grid, "catch ~ factor(year) * factor(half)", time="time")
    np.testing.assert_allclose(
        index, index_of(hauls, grid, "catch ~ factor(time)", time="time"), 1e-3
    )


def test_a_period_of_years_is_not_guessed_at(hauls, grid):
    def with_period(table):
        return table.assign(period=np.where(table["year"] < 2016, "early", "late"))

    with pytest.raises(ta.InputError, match="a row for each cell and year"):
        doubts(with_period(hauls), grid, "catch ~ period")
    index = index_of(with_period(hauls), with_period(by_year(grid, hauls)), "catch ~ period")
    assert len(np.unique(index.round(3))) == 2


def test_the_hint_for_an_offset_leads_to_the_index_with_effort(hauls, grid):
    hauls["log_swept"], right = np.log(hauls["swept"]), index_of(hauls, grid)
    for offset, name, value in (("log(swept)", "swept", 1), ("log_swept", "log_swept", 0)):
        formula = f"{YEARLY} + offset({offset})"
        with pytest.raises(ta.InputError, match=f"--effort.*--at '{name}={value}'"):
            doubts(hauls, grid, formula, effort=None)
        index = index_of(hauls, grid, formula, at={name: value}, effort=None)
        np.testing.assert_allclose(index, right, rtol=1e-4)
        assert "scales the whole" in doubts(hauls, grid, formula, at={name: 0.02}, effort=None)


def test_truth_values_and_numbers_match_whatever_their_type(hauls, grid):
    hauls = hauls.assign(night=hauls.index % 3 == 0, gear=4 + hauls.index % 2)
    fit = ta.IndexModel(YEARLY + " + night + factor(gear)", hauls, **PLAIN).fit()
    right = fit.index(grid.assign(night=True, gear=4))["estimate"]
    for night, gear in ((True, 4), ("True", "4"), ("TRUE", "4.0"), (1, 4.0)):
        assert fit.index(grid, at={"night": night, "gear": gear})["estimate"].equals(right)
        assert fit.index(grid.assign(night=night, gear=gear))["estimate"].equals(right)


@pytest.mark.parametrize(
    ("south", "north"), [("south", "north"), ("SOUTH", "NORTH"), ("4.0", "5.0")]
)
def test_a_grids_random_groups_are_said_to_be_unused(hauls, grid, south, north):
    regions = grid.assign(region=np.where(grid["Y"] < 80, south, north))
    said = doubts(hauls, regions, YEARLY + " + (1 | region)")
    assert "'region' of the grid table is not used" in said and "factor(region)" in said
    assert ("match any haul's" in said) == (south != "south")
    assert "not used" in doubts(hauls, regions, YEARLY + " + (1 | year:region)")


def test_a_huge_sd_is_not_called_zero(hauls, grid):
    hauls = changed(hauls, "catch", "Y < 80", 0)
    said = str(
        ta.IndexModel(YEARLY, hauls, **PLAIN | {"spatial": "on"}, knots=30, grid=grid).fit().check()
    )
    assert re.search(r"spatial_sd is \S+ it is very large", said)
    assert not re.search(r"told from zero: \S+ is [1-9]", said)
    prior = ta.Part(spatial="on", spatial_prior=ta.MaternPrior(range_above=20, sd_below=3))
    restrained = ta.IndexModel(YEARLY, hauls, **PLAIN, parts=prior, knots=30, grid=grid)
    assert "very large" not in str(restrained.fit().check())


def test_groups_that_always_or_never_catch_are_named(hauls, grid):
    hauls["catch"] = np.where(hauls["vessel"].isin(["Auk", "Skua"]), 0, hauls["catch"] + 1)
    formula = "catch ~ 1 + (1 | vessel)"
    with pytest.raises(ta.InputError, match=r"encounter.\(1 \| vessel\).*--second-formula"):
        doubts(hauls, grid, formula)
    parts = [ta.Part(), ta.Part(formula=formula)]
    assert ta.IndexModel("catch ~ 1", hauls, **PLAIN, parts=parts).fit().converged
    assert ta.IndexModel(formula, hauls.query("catch > 0"), **PLAIN).fit().converged


def test_python_warns_at_once_and_a_saved_fit_remembers(hauls, grid, tmp_path):
    with pytest.warns(ta.FitWarning, match="empty hauls"):
        fit = ta.IndexModel(YEARLY, hauls.query("catch > 0"), **PLAIN).fit()
    with pytest.warns(ta.FitWarning, match="km apart"):
        fit.save(tmp_path / "fit", index=fit.index(grid, area=1600))
    said = str(ta.load(tmp_path / "fit").index().check())
    assert "empty hauls" in said and "km apart" in said


def test_the_command_says_it_before_the_fit_and_in_the_verdict(hauls, folder, tmp_path):
    hauls.query("catch > 0").assign(night=lambda t: t.index % 2 == 0).to_csv(tmp_path / "h.csv")
    arguments = [
        "index",
        tmp_path / "h.csv",
        "--grid",
        folder / "grid.csv",
        "--out",
        tmp_path / "o",
    ]
    options = (
        "--effort swept --spatial off --spatiotemporal off --at night=True --area 16 --no-report"
    )
    arguments += ["--formula", YEARLY + " + night", *options.split()]
    result = CliRunner().invoke(build_app(), list(map(str, arguments)))
    assert result.exit_code == 0 and "Warning: h.csv: No haul has a catch of zero" in result.stderr
    assert "passed, with warnings" in result.stdout


def test_residuals_do_not_slope_under_the_true_model(hauls):
    hauls = hauls.query("year < 2016")
    model = ta.IndexModel(YEARLY, hauls, effort="swept", family="tweedie", spatial="off", knots=30)
    catch = model.fit().simulate(effects="new", seed=0)[0]
    fit = ta.IndexModel(
        YEARLY,
        hauls.assign(catch=catch),
        effort="swept",
        family="tweedie",
        spatial="off",
        mesh=model.mesh,
    ).fit()

    def slope(seed):
        (points,) = fitted_chart(fit.residuals(seed=seed)).panels[0].marks[:1]
        return np.corrcoef(points.x, points.y)[0, 1] * len(hauls) ** 0.5

    def at_the_modes(seed):
        table = fit.residuals(seed=seed)
        return np.corrcoef(table["fitted"].rank(), table["residual"])[0, 1] * len(hauls) ** 0.5

    assert abs(np.mean([slope(seed) for seed in range(8)])) < 1
    assert np.mean([at_the_modes(seed) for seed in range(8)]) > 2
