"""The design-based estimate, the calibrated index and their checks."""

import numpy as np
import pandas as pd
import pytest

import torchassess as ta
from tests.index.surveys import FORMULA, YEARS, make_grid, make_hauls, make_stations
from torchassess.api import fit_record, index_record
from torchassess.batch import fit_indices
from torchassess.index.predict._quadrature import is_trusted
from torchassess.index.predict._scatter import scatter_covariance
from torchassess.index.predict._stations import find_stations
from torchassess.index.predict._survey_design import post_strata
from torchassess.inference import Linearised, delta_covariance

pytestmark = pytest.mark.filterwarnings("ignore::torchassess.FitWarning")

GRID = make_grid(20)
NO_FIELDS = {"effort": "swept", "spatial": "off", "spatiotemporal": "off"}


def survey(density=lambda hauls: 10.0, *, hauls=100, seed=0, shape=4.0, stations=None):
    """Gamma catches about a density, with a fifth of the hauls empty."""
    rng = np.random.default_rng(seed)
    table = make_stations(rng, hauls=hauls) if stations is None else stations
    noise = rng.gamma(shape, 1 / shape, len(table)) * (rng.random(len(table)) < 0.8) / 0.8
    return table.assign(catch=density(table) * table["swept"] * noise)


def index_of(hauls, formula=FORMULA, family="delta_gamma", grid=GRID, **options):
    return ta.IndexModel(formula, hauls, family=family, **NO_FIELDS).fit().index(grid, **options)


def finding(index, name):
    return next((each for each in index.check().findings if each.name == name), None)


def totals(index):
    return index.table.query("stratum == 'total'").set_index("year")


@pytest.fixture(scope="module")
def spatial_model():
    return ta.IndexModel(FORMULA, make_hauls(), effort="swept", grid=GRID, knots=15)


@pytest.fixture(scope="module")
def spatial_fit(spatial_model):
    return spatial_model.fit()


def test_named_strata_give_the_textbook_estimate(spatial_model, spatial_fit):
    index, expected = (
        spatial_fit.index(strata="side"),
        spatial_model.stratified_index(strata="side"),
    )
    np.testing.assert_allclose(index[["design", "design_log_se"]], expected[["estimate", "log_se"]])
    assert "2 strata of 'side'" in finding(index, "design").message


def test_the_calibrated_index_has_the_models_trend_and_the_designs_level(spatial_fit):
    index = spatial_fit.index(strata="side")
    factor = totals(index)["design"].sum() / totals(index)["estimate"].sum()
    np.testing.assert_allclose(index["calibrated"], factor * index["estimate"])
    series, total = index.series(estimator="calibrated"), totals(index)
    np.testing.assert_allclose(series.log_covariance.diagonal(), total["calibrated_log_se"] ** 2)
    assert np.linalg.eigvalsh(series.log_covariance).min() > 0
    # The sum over years has the design's error, which no year can average away.
    shares = series.estimate / series.estimate.sum()
    variance = (np.expm1(total["design_log_se"] ** 2) * total["design"] ** 2).sum()
    # In it, the one haul that adds most counts twice.
    levels = index_record(index).values.levels
    assert levels.log_se**2 == pytest.approx(np.log1p(variance / total["design"].sum() ** 2))
    assert 0 < levels.unseen_sd < levels.log_se / 2
    shared = levels.log_se**2 + levels.unseen_sd**2
    np.testing.assert_allclose(series.log_covariance @ shares, shared)


def test_asking_for_fewer_years_leaves_the_level(spatial_fit):
    columns = ["design", "calibrated", "calibrated_log_se"]
    one, every = spatial_fit.index(years=[2002]), spatial_fit.index()
    np.testing.assert_allclose(totals(one)[columns], totals(every).loc[[2002], columns])


def test_quadrature_has_its_own_error(spatial_fit):
    index = spatial_fit.index()
    ratio = index["quadrature_log_se"] / index["log_se"]
    assert ratio.between(0.95, 1.1).all() and (ratio != 1).all()
    covariance = index.log_covariance(estimator="quadrature")
    np.testing.assert_allclose(np.diag(covariance), index["quadrature_log_se"] ** 2)


def test_a_wrong_tail_moves_the_model_but_not_the_calibrated_level():
    hauls = survey(shape=0.5, hauls=200)
    right, wrong = (index_of(hauls, family=f"delta_{each}") for each in ("gamma", "lognormal"))
    assert wrong["estimate"].mean() > 2 * right["estimate"].mean()
    assert wrong["calibrated"].mean() == pytest.approx(right["calibrated"].mean())
    assert wrong["calibrated"].mean() == pytest.approx(1e5, rel=0.12)
    assert finding(right, "level") is None and right.series().level_warning is None
    assert finding(wrong, "level").severity == "warning" and wrong.check().ok
    assert "design-based" in wrong.series().level_warning
    assert wrong.series(estimator="calibrated").level_warning is None


@pytest.mark.parametrize("family", ["poisson_link_gamma", "tweedie", "nbinom2"])
def test_other_families_are_calibrated(family):
    index = index_of(survey().round({"catch": 0}), family=family)
    assert index["calibrated"].mean() == pytest.approx(index["design"].mean())
    assert index["calibrated_log_se"].between(0.04, 0.12).all()


def test_a_trend_that_the_hauls_contradict_widens_the_errors():
    hauls = survey(lambda hauls: np.where(hauls["year"] % 2, 10.0, 20.0))
    flat = index_of(hauls, "catch ~ 1")
    assert (flat["log_se"] < 0.06).all() and flat["calibrated_log_se"].between(0.25, 0.4).all()


def test_the_largest_catch_counts_twice_in_the_levels_error():
    hauls = survey(shape=50)
    hauls.loc[hauls["catch"].idxmax(), "catch"] *= 100
    levels = index_record(index_of(hauls)).values.levels
    assert levels.unseen_sd == pytest.approx(levels.log_se, rel=0.1)


def test_a_tail_heavier_than_the_familys_gets_the_sandwich_error():
    hauls = survey(shape=50, hauls=200)
    hauls["catch"] *= np.random.default_rng(0).lognormal(0, 1.3, len(hauls))
    fit = ta.IndexModel("catch ~ 1", hauls.query("catch > 0"), **NO_FIELDS).fit()
    estimate = fit_record(fit).fitted.estimate
    intercept = Linearised.zeros(estimate, 1)
    intercept.by_fixed[fit.summary()["name"].tolist().index("positive.(Intercept)")] = 1
    own, added = (each(estimate, intercept) for each in (delta_covariance, scatter_covariance))
    # With one mean, the sandwich is the variance of the hauls' own mean.
    density = (hauls["catch"] / hauls["swept"])[hauls["catch"] > 0]
    assert added > own / 2
    assert float(own + added) == pytest.approx((density.sem() / density.mean()) ** 2, rel=0.01)


def test_blocks_undo_an_unequal_allocation():
    stations = make_stations(np.random.default_rng(1), hauls=200)
    stations["X"] = 100 * (stations["X"] / 100) ** 1.7
    index = index_of(survey(lambda hauls: 20 - hauls["X"] / 5, stations=stations))
    assert index["estimate"].mean() > 1.15e5 and (index["unsampled_share"] == 0).all()
    assert index["calibrated"].mean() == pytest.approx(1e5, rel=0.06)


def test_blocks_share_the_hauls_equally_whatever_their_order():
    points = np.random.default_rng(0).uniform(0, 100, (400, 2))
    cells = GRID[["X", "Y"]].to_numpy()
    blocks, of_cells = post_strata(points, cells, 5)
    assert np.bincount(blocks).tolist() == [40] * 10
    np.testing.assert_array_equal(post_strata(points[::-1], cells, 5)[1], of_cells)


def test_a_column_called_stratum_is_taken_as_the_design():
    grid = GRID.rename(columns={"side": "stratum"})
    hauls = survey().assign(stratum=lambda table: np.where(table["X"] < 40, "west", "east"))
    fit = ta.IndexModel(FORMULA, hauls, **NO_FIELDS).fit()
    named = totals(fit.index(grid, strata="stratum"))["design"]
    np.testing.assert_allclose(fit.index(grid)["design"], named)
    assert "blocks" in finding(fit.index(grid, post_stratify=True), "design").message
    halves = grid.assign(half=np.where(grid["Y"] < 50, "south", "north"))
    index = fit.index(halves, strata="half", design_strata="stratum")
    np.testing.assert_allclose(totals(index)["design"], named)
    np.testing.assert_allclose(index.table[4:].groupby("year")["design"].sum(), named)
    with pytest.raises(ta.InputError, match="only one of"):
        fit.index(grid, design=False, post_stratify=True)


@pytest.mark.parametrize("years", [YEARS[:2], YEARS])
@pytest.mark.parametrize("strata", [None, "side"])
def test_the_model_speaks_for_what_the_hauls_do_not_cover(years, strata):
    hauls = survey(lambda hauls: np.exp(hauls["X"] / 50), hauls=200)
    hauls = hauls[(hauls["X"] > 40) | ~hauls["year"].isin(years)]
    index = index_of(hauls, f"{FORMULA} + X", strata=strata)
    total, truth = totals(index), 5000 * np.expm1(2)
    west = np.expm1(0.8) / np.expm1(2)
    # A gap reaches to the first hauls, which lie a little beyond the line.
    shares = total["unsampled_share"]
    assert shares[list(years)].between(west - 0.03, west + 0.09).all()
    assert (shares.drop(list(years)) == 0).all()
    assert total["calibrated"].mean() == pytest.approx(truth, rel=0.07)
    assert total["design"].mean() == pytest.approx((1 - shares.mean()) * truth, rel=0.07)
    assert "rests on the model" in finding(index, "unsampled").message
    if strata:
        gone = index.table.query("stratum == 'west' and year in @years")
        assert gone["design"].isna().all() and (gone["calibrated_log_se"] > 0).all()


def test_a_gap_is_found_though_most_years_have_it():
    hauls = survey().query("X > 40 or year == 2004")
    index = index_of(hauls)
    assert (index["unsampled_share"] > 0.35).tolist() == [True, True, True, False]
    shuffled = index_of(hauls[::-1], grid=GRID.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.table, index.table, rtol=1e-5)


def test_hauls_beside_a_smaller_grid_are_left_out():
    hauls = survey(lambda hauls: np.where(hauls["X"] < 45, 5.0, 50.0), hauls=200)
    index = index_of(hauls, grid=GRID.query("side == 'west'"))
    assert index["design"].mean() == pytest.approx(5 * 4000, rel=0.1)
    assert "not in the grid" in finding(index, "design").message


def test_a_grid_by_year_may_change_its_area():
    grid = pd.concat([GRID.assign(year=2001), GRID.assign(year=2003, area_km2=50.0)])
    by_year, fixed = (totals(index_of(survey(), grid=g, strata="side")) for g in (grid, GRID))
    np.testing.assert_allclose((by_year["design"] / fixed["design"]).dropna(), [1, 2])


def test_fixed_stations_do_not_average_their_errors_away():
    rng = np.random.default_rng(2)
    random = make_stations(rng, hauls=100)
    fixed = random.assign(
        **{x: np.tile(random[x][:100], 4) + rng.normal(0, 0.1, 400) for x in "XY"}
    )
    for table, count in ((random, 400), (fixed, 100)):
        found = find_stations(table[["X", "Y"]].to_numpy(), table["year"].to_numpy())
        assert len(np.unique(found)) == pytest.approx(count, rel=0.03)
    lasting = np.tile(rng.lognormal(0, 1, 100), 4)
    shared = [
        index_of(survey(lambda _: lasting, stations=table, shape=50))
        .log_covariance(estimator="calibrated")
        .mean(axis=None)
        for table in (random, fixed)
    ]
    assert shared[1] > 2 * shared[0]


def test_the_level_is_that_of_the_reference_gear():
    hauls = survey(lambda hauls: np.where(hauls["vessel"] == "A", 10.0, 30.0), hauls=150)
    index = index_of(hauls, f"{FORMULA} + vessel", at={"vessel": "A"})
    assert index["design"].mean() > 2.4e5 and finding(index, "level") is None
    assert index["calibrated"].mean() == pytest.approx(index["estimate"].mean(), rel=0.03)
    # The few hauls of the reference gear limit how well the level is known.
    np.testing.assert_allclose(index["calibrated_log_se"], index["log_se"], rtol=0.2)


def test_a_busy_vessel_does_not_set_the_level():
    stations = make_stations(np.random.default_rng(0), hauls=150)
    stations.loc[stations.index % 3 > 0, "vessel"] = "A"
    power = dict(zip("ABCDEF", np.exp([1, -1, 0.5, -0.5, 0, 0]), strict=True))
    hauls = survey(lambda hauls: 10 * hauls["vessel"].map(power), stations=stations)
    index = index_of(hauls, f"{FORMULA} + (1 | vessel)")
    assert index["design"].mean() > 2e5
    assert index["calibrated"].mean() == pytest.approx(1e5, rel=0.12)


def test_an_offset_counts_as_effort():
    hauls, options = survey(), NO_FIELDS | {"effort": None}
    model = ta.IndexModel(f"{FORMULA} + offset(log(swept))", hauls, **options)
    columns = ["design", "design_log_se", "calibrated", "calibrated_log_se"]
    by_offset = model.fit().index(GRID, at={"swept": 1})
    np.testing.assert_allclose(by_offset[columns], index_of(hauls)[columns], rtol=1e-4)


def test_an_empty_year_is_zero_in_every_estimate():
    total = totals(index_of(survey(lambda hauls: 10.0 * (hauls["year"] != 2002))))
    assert total.loc[2002, ["design", "calibrated", "quadrature"]].tolist() == [0, 0, 0]
    assert (total["calibrated_log_se"].drop(2002) > 0).all()


def test_the_comparison_can_be_turned_off(spatial_fit, tmp_path):
    index = spatial_fit.index(design=False)
    assert index[["design", "calibrated"]].isna().all(axis=None) and not finding(index, "design")
    with pytest.raises(ta.InputError, match="no calibrated estimate"):
        index.series(estimator="calibrated")
    spatial_fit.save(tmp_path / "fit", index=index)
    assert ta.load(tmp_path / "fit").index()["design"].isna().all()


def test_a_saved_fit_keeps_the_hauls_own_strata(tmp_path):
    grid = GRID.assign(zone=np.where(GRID["X"] < 40, "01", "02"))
    hauls = survey().assign(zone=lambda table: np.where(table["X"] < 44, "01", "02"))
    fit = ta.IndexModel(FORMULA, hauls, **NO_FIELDS).fit()
    index = fit.index(grid, strata="zone")
    fit.save(tmp_path / "fit", index=index)
    loaded = ta.load(tmp_path / "fit")
    for again in (loaded.index(), loaded.index(grid, strata="zone")):
        pd.testing.assert_frame_equal(again.table, index.table)


def test_batched_fits_are_calibrated_alike():
    stations = make_stations(np.random.default_rng(0))
    surveys = [survey(stations=stations, seed=seed) for seed in (1, 2)]
    fits = fit_indices([ta.IndexModel(FORMULA, hauls, **NO_FIELDS) for hauls in surveys])
    pd.testing.assert_frame_equal(fits[1].index(GRID).table, index_of(surveys[1]).table, rtol=1e-3)


def test_quadrature_is_withheld_where_a_far_tail_decides_it():
    """The species lives only in the west, and varies so much that elsewhere size is a guess."""
    hauls = survey(lambda hauls: np.exp(6 * np.sin(hauls["Y"] / 16)) * (hauls["X"] < 35))
    fit = ta.IndexModel(FORMULA, hauls, effort="swept", spatiotemporal="off", knots=30).fit()
    index = fit.index(GRID)
    assert index[["quadrature", "quadrature_log_se"]].isna().all(axis=None) and index.check().ok
    assert finding(index, "quadrature").severity == "warning"
    assert fit.distribution(GRID)["quadrature"].isna().all()
    with pytest.raises(ta.InputError, match="cannot be trusted"):
        index.series(estimator="quadrature")
    home = fit.index(GRID.query("X < 25 and Y < 90"))
    np.testing.assert_allclose(home["quadrature"], home["estimate"], rtol=0.03)


def test_a_skewed_year_withholds_its_series_unless_it_had_no_survey():
    quadrature, epsilon, wild, variance = np.array([12.0, 10.0, 0.0, 12.0])[:, None] * np.ones(3)
    sums = np.array([quadrature, epsilon, wild, 12 * np.array([0.1, 0.2, 0.3]), variance])[:, None]
    assert not is_trusted(sums, surveyed=np.array([True, True, True])).any()
    assert is_trusted(sums, surveyed=np.array([True, True, False])).tolist() == [
        [True, True, False]
    ]
