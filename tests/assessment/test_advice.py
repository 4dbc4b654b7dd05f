"""Forecasts under a plan, their intervals, and reporting units, against closed forms."""

import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.assessment.small_stock import (
    AGES,
    CATCH,
    MORTALITY,
    WEIGHT,
    YEARS,
    held_sigma,
    penalized,
)
from torchassess import Assessment, FitWarning, InputError
from torchassess.report.stock._analyses import forecast_chart
from torchassess.report.stock._charts import kobe_chart

SIGMA, RHO = 0.6, 0.8


def evaluated(changes=None, **settings):
    stock = Assessment(penalized().model, **settings)
    return stock.edit(changes or {}).evaluate("penalized")


@functools.cache
def two_fleets(last_catch=50.0):
    """The fitted stock, with a second fishery that discards half of what it kills."""
    catches = {"data": {"year": YEARS, "catch": [*[30.0] * 19, last_catch]}}
    half = {"by": "age", "kept": {"midpoint": 0, "width": 1e9}}
    changes = {"fleets.pots": {"catches": catches, "retention": half}}
    return evaluated(changes | {"fleets.trawl.catches.data.catch": [*CATCH[:-1], 4 * last_catch]})


def test_the_last_deviation_carries_on_and_fades():
    changes = {"recruitment.autocorrelation": RHO, "recruitment.curve": {"kind": "mean"}}
    fit = held_sigma().edit(changes).fit("penalized")
    table, last = fit.forecast(8, f=0), fit.recruitment_deviations().iloc[-1]
    carried, r0 = RHO ** np.arange(1, 9), np.exp(fit.model.recruitment.log_r0.value)
    mean = r0 * np.exp(carried * last.estimate - (carried * SIGMA) ** 2 / 2)
    assert abs(last.estimate) > 0.1
    assert_allclose(table.recruitment, mean, rtol=1e-9)
    variance = (table.recruitment_se / table.recruitment) ** 2
    from_estimates = variance - SIGMA**2 * (1 - carried**2)
    assert (from_estimates > 0).all()
    assert (from_estimates < (carried * last.se) ** 2 + 0.03).all()


def test_intervals_of_a_vague_stock_are_positive_and_skewed():
    vague = {"fleets.survey.index.data.sd": [1.5] * 20, "recruitment.sigma": 0.9}
    fit = held_sigma().edit(vague | {"fleets.trawl.ages.0.data.sample_size": [2] * 20})
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = fit.fit("penalized")
    forecast, status = fit.forecast(3), fit.status()
    assert (forecast.spawning_biomass < 1.96 * forecast.spawning_biomass_se).any()
    for table, name in [
        (forecast, "spawning_biomass"),
        (forecast, "ofl"),
        (status, "f_over_f_msy"),
    ]:
        value, lower, upper = (table[name + end] for end in ("", "_lower", "_upper"))
        assert ((lower > 0) & (lower < value) & (upper - value > value - lower)).all()
    released = forecast.loc[:, ~forecast.columns.str.endswith(("_lower", "_upper"))]
    for table in (forecast, released):
        band = forecast_chart(fit, table).panels[0].marks[2]
        assert np.min(band.lower) > 0
    bar = kobe_chart(fit).panels[0].marks[9]
    assert_allclose(bar.lower, status.f_over_f_msy_lower.iloc[-1])


def test_a_closed_last_year_says_what_it_falls_back_on():
    fit = two_fleets(0.0)
    assert any("shares of F fall back on their mean over 2001–2020" in n for n in fit.notes)
    with pytest.warns(FitWarning, match=r'"recent" F falls back on zero.*= \[2019, 2019\]'):
        assert (fit.forecast(1).catch == 0).all()
    remedied = Assessment(fit.model, reference_points={"fishing_years": [2019, 2019]})
    remedied = remedied.evaluate("penalized")
    expected = remedied.timeseries().fishing_mortality.iloc[-2]
    assert remedied.forecast(1).fishing_mortality[0] == pytest.approx(expected)
    assert not any("fall back" in note for note in (*remedied.notes, *two_fleets().notes))


def test_a_buffer_on_the_catch_is_that_share_of_the_ofl():
    rule = {"threshold": 0.02, "limit": 0.01, "buffer": [1, 0.8], "buffer_on": "catch"}
    table = two_fleets().advice(years=3, f="spr", rule=rule, counts="dead")
    assert_allclose(table.catch / table.ofl, [1, 0.8, 0.8], rtol=1e-6)
    assert (table.retained_catch < table.catch).all()


@pytest.mark.parametrize(("counts", "dead"), [("retained", 40), ("dead", 20)])
def test_given_catches_are_counted_as_asked(counts, dead):
    fixed = {"fleet": "pots", "year": 2021, "catch": 20, "counts": counts}
    table = two_fleets().advice(years=1, f=0, fixed=fixed)
    assert table.dead_catch[0] == pytest.approx(dead)


def test_caps_and_allocations_hold_from_their_first_year():
    allocation = {"first_year": 2021, "groups": [["trawl"], ["pots"]], "shares": [1, 3]}
    cap = {"fleets": ["trawl", "pots"], "most": 100}
    quotas = {"first_year": 2022, "caps": cap, "allocations": allocation}
    table = two_fleets().advice(years=2, f=0.3, quotas=quotas)
    assert table.dead_catch[0] == pytest.approx(table.ofl[0])
    assert table.dead_catch[1] == pytest.approx(100)
    assert table.retained_catch[1] == pytest.approx(25 + 75 / 2)


def test_catches_that_are_set_beforehand_move_their_variance_to_the_stock():
    fit = penalized()
    with_it, without = (fit.advice(years=4, f=0.3, feedback=each) for each in (True, False))
    assert_allclose(with_it.catch, without.catch)
    assert without.catch_se[3] < 0.7 * with_it.catch_se[3]
    assert without.spawning_biomass_se[3] > with_it.spawning_biomass_se[3]
    erring = fit.advice(years=1, f=0.3, catch={"trawl": [100]}, implementation_sd=0.2)
    assert erring.catch_se[0] == pytest.approx(20)


def test_continued_conditions_follow_a_block_into_the_future():
    block = {"first_year": 2022, "last_year": 2030, "value": 0.8}
    rate = {"value": MORTALITY, "fixed": True, "blocks": block}
    fit = evaluated({"biology.all.natural_mortality.rate": rate})
    plan = {"years": 3, "f": 0, "recruitment": {"level": [2001, 2020], "multiplier": 1e-9}}
    steady, changed = fit.advice(**plan), fit.advice(**plan, biology_years="continued")
    assert_allclose(changed.total_biomass / steady.total_biomass, [1, 1, np.exp(-0.5)], rtol=1e-6)


def test_a_proxy_stands_for_msy_and_f01_is_a_tenth_of_the_first_slope():
    fit = evaluated(reference_points={"msy_proxy": "f01"})
    points = fit.reference_points().set_index("name").estimate
    assert (points.msy, points.f_msy) == (points.yield_f01, points.f_f01)
    curve = fit.yield_curve(points=400)
    slopes = np.gradient(curve.yield_per_recruit, curve.fishing_mortality)
    assert np.interp(points.f_f01, curve.fishing_mortality, slopes) / slopes[0] == pytest.approx(
        0.1, rel=1e-3
    )


def test_a_limit_on_msy_says_when_it_holds():
    fit = evaluated(reference_points={"msy_limit": 1.1})
    with pytest.warns(FitWarning, match="still rising"):
        points = fit.reference_points().set_index("name").estimate
    assert points.f_msy == pytest.approx(1.1 * points.f_target)


def test_f_is_reported_in_the_units_that_are_asked_for():
    series = evaluated(reporting={"f": "biomass", "spr": "ratio"}).timeseries()
    assert_allclose(series.reported_f, CATCH / series.total_biomass, rtol=1e-6)
    midpoint = penalized().model.fleets["trawl"].age_selectivity.midpoint.value
    selected = 1 / (1 + 19 ** (-(AGES - midpoint) / 1.5))
    units = {"f": "mean_of_ages", "f_ages": [2, 4], "depletion": "last_year", "summary_age": 6}
    fit = evaluated(reporting=units | {"depletion_share": 0.5})
    series, points = fit.timeseries(), fit.reference_points().set_index("name").estimate
    assert_allclose(series.reported_f, series.fishing_mortality * selected[1:4].mean())
    assert series.reported_depletion.iloc[-1] == pytest.approx(2)
    oldest = np.exp(-5 * MORTALITY) / -np.expm1(-MORTALITY) * WEIGHT[-1]
    assert points.summary_biomass_unfished == pytest.approx(points.recruitment_unfished * oldest)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"forecast": {"fixed": {"fleet": "survey", "year": 2021, "f": 0}}}, "not a fishery"),
        ({"forecast": {"fixed": {"fleet": "trawl", "year": 2020, "f": 0}}}, "outside the forecast"),
        ({"forecast": {"fixed": [{"fleet": "trawl", "year": 2021, "f": 0}] * 2}}, "given twice"),
        ({"forecast": {"selectivity_years": [2019, 2025]}}, "within 2001–2020"),
        ({"reporting": {"f": "mean_of_ages", "f_ages": [2, 9]}}, "among the ages 1–6"),
        ({"reporting": {"f_over": "msy"}}, "f_over needs 'f'"),
    ],
)
def test_settings_that_do_not_fit_the_model_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Assessment(penalized().model, **settings)
