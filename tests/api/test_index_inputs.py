"""Awkward surveys, and the right behaviour for each."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import torch

import spatial
import torchassess as ta
from tests.index.surveys import FORMULA, PLAIN_FAMILIES, YEARS, make_grid, make_hauls
from torchassess.families._catalogue import FAMILIES
from torchassess.index.model import _memory
from torchassess.index.predict import _cells

GRID = make_grid(8)
NUMBERS = ["estimate", "log_se", "plugin", "plugin_log_se", "quadrature"]
each_family = pytest.mark.parametrize("family", PLAIN_FAMILIES)


def build(hauls, formula=FORMULA, **settings):
    defaults = {"effort": "swept"} | ({} if "mesh" in settings else {"knots": 10})
    return ta.IndexModel(formula, hauls, **defaults | settings)


def said(check, name):
    return " ".join(finding.message for finding in check.findings if finding.name == name)


def assert_same(one, other, rtol=1e-5, columns=NUMBERS):
    np.testing.assert_allclose(one[columns], other[columns], rtol=rtol)


@pytest.fixture(scope="module")
def hauls():
    return make_hauls()


@pytest.fixture(scope="module")
def fit(hauls):
    return build(hauls).fit()


@pytest.mark.parametrize(
    ("family", "formula"),
    [*((family, FORMULA) for family in PLAIN_FAMILIES), ("delta_gamma", "catch ~ factor(year)")],
)
def test_an_empty_year_is_a_marked_zero_and_the_others_are_as_usual(family, formula):
    hauls = make_hauls(family)
    hauls.loc[hauls["year"] == 2001, "catch"] = 0
    model = build(hauls, formula, family=family)
    index = model.fit().index(GRID)
    without = build(hauls[hauls["year"] > 2001], family=family, mesh=model.mesh).fit().index(GRID)
    first = index.table.iloc[0]
    assert first[["estimate", "plugin", "quadrature"]].tolist() == [0, 0, 0]
    assert first["note"] == "no haul caught the species"
    assert index.check().ok and "2001" in said(index.check(), "empty years")
    assert_same(index.table[1:], without, 1e-3, ["estimate", "plugin", "plugin_log_se"])


@pytest.mark.parametrize(
    "family", [name for name in PLAIN_FAMILIES if len(FAMILIES[name].parts) == 2]
)
def test_a_full_year_has_encounter_probability_one(family):
    hauls = make_hauls(family)
    hauls = hauls[(hauls["year"] != 2002) | (hauls["catch"] > 0)]
    fit = build(hauls, family=family).fit()
    index, cells = fit.index(GRID), fit.predict(GRID)
    assert index.check().ok and "2002" in said(index.check(), "full years")
    assert index["note"].tolist() == ["", "every haul caught the species", "", ""]
    assert (index["log_se"] < 1).all() and fit.summary()["se"].max() < 100
    chance = cells.groupby("year")["encounter_probability"].min()
    assert chance[2002] == 1 and chance[2001] < 0.9


@pytest.mark.parametrize("family", ["delta_gamma", "poisson_link_lognormal"])
def test_a_species_in_every_haul_needs_no_encounter_part(family):
    hauls = make_hauls(family).query("catch > 0")
    index = build(hauls, family=family).fit().index(GRID)
    assert index.check().ok and (index["log_se"] < 1).all()


def test_a_species_in_no_haul_is_refused(hauls):
    with pytest.raises(ta.InputError, match="No haul caught"):
        build(hauls.assign(catch=0))


@each_family
def test_a_gap_counts_as_time_and_can_be_predicted(family):
    hauls = make_hauls(family, years=(2001, 2002, 2005), hauls=80)
    parts = ta.Part(spatial="off", spatiotemporal="rw")
    fit = build(hauls, "catch ~ 1", family=family, parts=parts).fit()
    surveyed, all_years = fit.index(GRID), fit.index(GRID, years=range(2001, 2008)).table
    assert surveyed["year"].tolist() == [2001, 2002, 2005]
    assert_same(
        all_years.iloc[[0, 1, 4]], surveyed, columns=["estimate", "plugin", "plugin_log_se"]
    )
    assert all_years["note"][2] == "no survey"
    assert all_years["plugin"][6] == pytest.approx(all_years["plugin"][4])
    assert all_years["plugin_log_se"][4:].is_monotonic_increasing
    with pytest.raises(ta.InputError, match="random walk starts"):
        fit.index(GRID, years=[1999])


def test_independent_years_leave_a_gap_out(fit):
    grid = pd.concat([GRID.assign(year=year) for year in (*YEARS, 2006)])
    index = fit.index(grid)
    assert index["year"].tolist() == list(YEARS) and "2006" in said(index.check(), "grid")
    with pytest.raises(ta.InputError, match="no survey in 2006"):
        fit.index(GRID, years=[2006])


@each_family
def test_chunks_row_order_and_a_year_column_change_nothing(family, monkeypatch):
    hauls = make_hauls(family)
    fit = build(hauls, FORMULA + " + depth", family=family).fit()
    whole = fit.index(GRID, strata="side")
    monkeypatch.setattr(_cells, "CHUNK_CELLS", 25)
    by_year = pd.concat([GRID.assign(year=year) for year in YEARS]).sample(frac=1, random_state=0)
    assert_same(fit.index(by_year, strata="side"), whole, rtol=1e-9)


def test_covariates_may_change_by_year(hauls):
    fit = build(hauls, FORMULA + " + depth").fit()
    deeper = GRID.assign(depth=GRID["depth"] + 40)
    mixed = fit.index(pd.concat([GRID.assign(year=2001), deeper.assign(year=2002)]))
    expected = [fit.index(GRID)["estimate"][0], fit.index(deeper)["estimate"][1]]
    assert mixed["estimate"].tolist() == pytest.approx(expected)
    assert "2003 and 2004" in said(mixed.check(), "grid")


def test_strata_add_up_and_equal_their_own_grids(fit):
    table = fit.index(GRID, strata="side").table.set_index("stratum")
    assert_same(table.loc["west"], fit.index(GRID[GRID["side"] == "west"]), rtol=1e-9)
    assert_same(table.loc["total"], fit.index(GRID), rtol=1e-9)
    shares = fit.distribution(GRID, strata="side").query("stratum == 'west'")["epsilon"]
    np.testing.assert_allclose(
        shares, table["estimate"]["west"].values / table["estimate"]["total"].values
    )


def test_strata_and_cells_from_polygons(fit):
    zones = geopandas.GeoDataFrame({"zone": ["west"]}, geometry=[shapely.box(0, 0, 40, 100)])
    index = fit.index(GRID, strata="zone", strata_polygons=zones)
    assert_same(index, fit.index(GRID, strata="side"), rtol=1e-9)
    assert "40 cells lie in no polygon" in said(index.check(), "grid")
    squares = shapely.buffer(shapely.points(GRID[["X", "Y"]]), 6.25, cap_style="square")
    assert_same(fit.index(geopandas.GeoDataFrame(geometry=squares)), fit.index(GRID))


def test_predictions_sum_to_the_index(fit):
    cells = fit.predict(GRID)
    np.testing.assert_allclose(cells[["X", "Y"]][: len(GRID)], GRID[["X", "Y"]])
    estimators = ["estimate", "plugin", "quadrature"]
    sums = cells.groupby("year")[estimators].sum() * GRID["area_km2"][0]
    assert_same(sums, fit.index(GRID), 1e-10, estimators)
    alone = fit.index(GRID[5:6])["plugin_log_se"]
    np.testing.assert_allclose(cells.query("cell == 5")["plugin_log_se"], alone)


@pytest.mark.parametrize("moved", [{"X": GRID["X"] * 1000}, {"Y": GRID["Y"] + 900}])
def test_a_grid_elsewhere_is_refused_with_both_extents(hauls, fit, moved):
    with pytest.raises(ta.InputError, match=r"64 of the 64 cells.*cells span X.*hauls span X"):
        fit.index(GRID.assign(**moved))
    with pytest.raises(ta.InputError, match=r"64 of 64 .*span X.*spans X"):
        build(hauls, grid=GRID.assign(**moved))


@pytest.mark.parametrize(
    ("column", "value"),
    [("X", np.nan), ("catch", np.nan), ("depth", np.nan), ("catch", -1.0), ("swept", 0.0)],
)
def test_bad_hauls_are_named_or_dropped_on_request(hauls, column, value):
    spoiled = hauls.copy()
    spoiled.loc[[3, 17], column] = value
    with pytest.raises(ta.InputError, match=rf"'{column}'.*rows 3 and 17.*drop"):
        build(spoiled, FORMULA + " + depth")
    model = build(spoiled, FORMULA + " + depth", drop_invalid=True)
    assert "dropped 2 of 240 rows" in model.notes[0] and "238 hauls" in repr(model)


def test_the_order_of_the_hauls_and_metres_change_nothing(hauls, fit):
    def in_metres(table):
        return table.assign(X=1000 * table["X"], Y=1000 * table["Y"])

    model = build(in_metres(hauls).sample(frac=1, random_state=0))
    assert "metres" in model.notes[0]
    assert_same(model.fit().index(in_metres(GRID)), fit.index(GRID))
    mesh = spatial.Mesh(model.mesh.vertices * 1000, model.mesh.triangles)
    np.testing.assert_allclose(
        build(in_metres(hauls), mesh=mesh).mesh.vertices, model.mesh.vertices
    )


def test_longitudes_across_the_date_line_in_any_convention(hauls):
    def in_degrees(table, lowest):
        lon, lat = 179.3 + table["X"] / 70, 51 + table["Y"] / 111
        return table.drop(columns=["X", "Y"]).assign(lon=(lon - lowest) % 360 + lowest, lat=lat)

    signed, positive = (build(in_degrees(hauls, lowest)).fit() for lowest in (-180, 0))
    assert "Lambert" in said(signed.check(), "input")
    assert_same(signed.index(in_degrees(GRID, 0)), positive.index(in_degrees(GRID, -360)))
    grid = in_degrees(GRID, -180)
    np.testing.assert_allclose(signed.predict(grid)["lon"][: len(grid)], grid["lon"], atol=1e-6)
    centre = signed.distribution(grid).query("quantity == 'centre_lon'")["plugin"]
    assert (centre.abs() > 179).all()


def test_a_grid_in_the_hauls_own_utm_zone_goes_with_degrees(hauls):
    def located(table):
        table = table.assign(X=table["X"] + 400, Y=table["Y"] + 5600)
        utm = pyproj.Proj("EPSG:32609")
        lon, lat = utm(table["X"] * 1000, table["Y"] * 1000, inverse=True)
        return table.assign(lon=lon, lat=lat)

    fit = build(located(hauls), lonlat=("lon", "lat")).fit()
    index = fit.index(located(GRID).drop(columns=["lon", "lat"]))
    assert "UTM zone 9N" in said(index.check(), "grid")
    assert_same(index, fit.index(located(GRID)))


@each_family
def test_catchability_terms_that_the_grid_lacks(family):
    hauls = make_hauls(family).assign(leg=lambda table: np.where(table.index % 2, "out", "back"))
    hauls["catch"] *= hauls["vessel"].map({"A": 4, "B": 2}).fillna(1)
    formula = FORMULA + " + leg + (1 | vessel)"
    fit = build(hauls, formula, family=family, spatiotemporal="off").fit()
    with pytest.raises(ta.InputError, match=r"no column 'leg'.*--at 'leg=back'"):
        fit.index(GRID)
    assert_same(fit.index(GRID, at={"leg": "out"}), fit.index(GRID.assign(leg="out", vessel="A")))
    with pytest.raises(ta.InputError, match="sideways"):
        fit.index(GRID.assign(leg="sideways"))
    with pytest.raises(ta.InputError, match="Did you mean 'leg'"):
        fit.index(GRID, at={"legs": "out"})


@each_family
def test_a_field_with_no_signal_is_named_and_left_out(family):
    one_year = make_hauls(family, years=[2001], hauls=90)
    hauls = pd.concat([one_year.assign(year=year) for year in (2001, 2002, 2003)])
    # On a coarser mesh the range is undetermined, and the two fits end apart on its ridge.
    fit, without = (
        build(hauls, family=family, spatiotemporal=s, knots=20).fit() for s in ("iid", "off")
    )
    assert fit.converged and "spatiotemporal went to zero" in said(fit.check(), "variance")
    assert fit.nll == pytest.approx(without.nll, abs=1e-5)
    assert_same(fit.index(GRID), without.index(GRID), 1e-3, ["estimate", "plugin_log_se"])
    assert fit.summary().query("name.str.endswith('spatiotemporal_sd')")["estimate"].max() == 0


@pytest.mark.parametrize(
    ("seed", "spatiotemporal"), [(0, "iid"), (1, "iid"), (2, "ar1"), (3, "rw")]
)
def test_catches_with_no_pattern_at_all_still_give_an_index(hauls, seed, spatiotemporal):
    shuffled = hauls.assign(catch=np.random.default_rng(seed).permutation(hauls["catch"]))
    index = build(shuffled, effort=None, spatiotemporal=spatiotemporal).fit().index(GRID)
    assert index.check().ok and "went to zero" in said(index.check(), "variance")
    distance = np.log(index["estimate"] / (shuffled.groupby("year")["catch"].mean().values * 1e4))
    assert (distance.abs() < 2 * index["log_se"]).all()


def test_a_stray_haul_is_named(hauls):
    strayed = hauls.copy()
    strayed.loc[7, "X"] = 900
    assert "row 7" in said(build(strayed, spatiotemporal="off").fit().check(), "positions")


@each_family
def test_a_coefficient_of_zero_is_no_failure(family):
    hauls = make_hauls(family, hauls=40)
    doubled = pd.concat([hauls.assign(tide=1.0), hauls.assign(tide=-1.0)])
    fit = build(doubled, FORMULA + " + tide", family=family).fit()
    assert fit.converged and "tide" not in str(fit.check())
    assert fit.summary().query("name.str.endswith('tide')")["estimate"].abs().max() < 1e-5


def test_units_are_converted_and_label_the_outputs(hauls, fit):
    hectares = hauls.assign(swept=hauls["swept"] * 100, catch=hauls["catch"] * 1000)
    declared = build(hectares, units=ta.Units(catch="kg", effort="hectares", area="ha")).fit()
    grid = GRID.assign(area_km2=GRID["area_km2"] * 100)
    index = declared.index(grid, units="tonnes")
    assert_same(index, fit.index(GRID), rtol=1e-4)
    assert index.units == index.series().units == index["units"][0] == "t"
    assert declared.predict(grid)["units"][0] == "kg/ha"
    with pytest.raises(ta.InputError, match="catch has no unit"):
        fit.index(GRID, units="t")
    with pytest.raises(ta.InputError, match="cannot be converted"):
        declared.index(grid, units="numbers")


def test_an_offset_in_the_formula_is_effort(hauls, fit):
    with_offset = build(hauls, FORMULA + " + offset(log(swept))", effort=None).fit()
    assert_same(with_offset.index(GRID, at={"swept": 1}), fit.index(GRID), rtol=1e-4)


def test_a_model_without_fields_gives_each_years_mean(hauls):
    fit = ta.IndexModel(FORMULA, hauls, spatial="off", spatiotemporal="off").fit()
    index, expected = fit.index(GRID), hauls.groupby("year")["catch"].mean() * 100**2
    for estimator in ("estimate", "plugin", "quadrature"):
        np.testing.assert_allclose(index[estimator], expected, rtol=1e-4)
    np.testing.assert_allclose(index["log_se"], index["plugin_log_se"])


def test_it_all_works_with_autograd_turned_off(hauls, fit):
    with torch.no_grad():
        other = build(hauls).fit()
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert_same(other.index(GRID), fit.index(GRID))
        assert len(other.predict(GRID)) and len(other.distribution(GRID))


def test_a_model_too_large_for_the_memory_is_refused_before_the_fit(hauls, monkeypatch):
    monkeypatch.setattr(_memory, "memory_at_hand", lambda device: 1e8)
    with pytest.raises(ta.InputError, match=r"needs 0.4 GB.*fewer knots"):
        build(hauls)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "delta_gama"}, "Did you mean 'delta_gamma'"),
        ({"family": "poisson"}, "not a whole number"),
        ({"spatiotemporal": "ar2"}, "iid, ar1, rw and off"),
        ({"formula": "~ depth"}, "needs a response"),
        ({"formula": FORMULA + " + year"}, "year is a combination of"),
        ({"formula": FORMULA + " + dept"}, "Did you mean 'depth'"),
        ({"formula": FORMULA + " + I(catch2 > 0)"}, "hauls with a catch"),
        ({"parts": ta.Part(year_effect="rw")}, "coefficient for every year"),
        ({"parts": [ta.Part()]}, "encounter and positive"),
        ({"xy": ("X", "Y"), "lonlat": ("X", "Y")}, "not both"),
        ({"xy": ("lon", "lat")}, "names of degrees"),
        ({"units": ta.Units(catch="kg/ha")}, "divided by effort already"),
        ({"barrier": ta.Barrier(shapely.box(900, 900, 901, 901))}, "No triangle"),
        ({"device": "cuda:99"}, "cannot be used here"),
    ],
)
def test_bad_choices_are_refused_with_a_remedy(hauls, settings, message):
    with pytest.raises(ta.InputError, match=message):
        build(hauls.assign(catch2=hauls["catch"]), **settings)
