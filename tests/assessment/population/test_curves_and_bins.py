"""Splines, ageing error from parameters, bins of weight, seasonal weight and a natural q."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from tests.assessment.population.stocks import (
    AGES,
    LENGTH_BINS,
    YEARS,
    age_model,
    catches,
    comparison,
    compositions,
    run,
    series,
    size_model,
)
from torchassess.assessment.population._binning import size_matrix

KNOTS, LOGS = [20, 40, 64], [-3.0, 0.5, -1.0]
MIDPOINTS = np.array(LENGTH_BINS) + 2.5
LENGTHS = "fleets.trawl.lengths.0"


def selected(**settings):
    curve = {"kind": "spline", "knots": KNOTS, "values": LOGS, **settings}
    model = size_model(fleets__trawl__length_selectivity=curve)
    return run(model).gears["trawl"].shares["all"].length[0, 0].numpy()


@pytest.mark.parametrize(
    ("slopes", "ends"),
    [
        ({}, "natural"),
        ({"last_slope": -0.1}, ((2, 0), (1, -0.1))),
        ({"first_slope": 0.3}, ((1, 0.3), (2, 0))),
    ],
)
def test_a_spline_is_scipys_and_level_after_its_last_knot(slopes, ends):
    level = CubicSpline(KNOTS, LOGS, bc_type=ends)(MIDPOINTS.clip(max=67.5))
    assert_allclose(selected(**slopes), np.exp(level - level.max()))


def test_a_spline_may_be_cut_and_scaled_to_a_mean():
    curve = selected(cut_below=True, mean_over=[30, 50])
    assert not curve[MIDPOINTS < 20].any()
    assert np.log(curve[(MIDPOINTS > 30) & (MIDPOINTS < 50)]).mean() == pytest.approx(0, abs=1e-12)


def test_ageing_error_from_parameters_is_the_normal_one_of_each_year():
    def expected(error):
        model = age_model(ageing_errors={"a": error}, fleets__trawl__ages__0__ageing="a")
        return comparison(model, "fleets.trawl.ages.0").expected

    block = {"first_year": 2007, "last_year": 2012, "value": 0.6}
    bias = {"value": 0, "fixed": True, "blocks": block}
    curved = expected({"kind": "curved", "young_sd": 0.2, "old_sd": 0.8, "old_bias": bias})
    plain, mean = {"kind": "normal", "sd": [0.2, 0.8]}, np.linspace(0.5, 7.1, AGES)
    assert_allclose(curved[:6], expected(plain)[:6], atol=1e-12)
    assert_allclose(curved[6:], expected(plain | {"mean": mean})[6:], atol=1e-12)


@pytest.mark.parametrize("binning", ["even", "stepwise"])
def test_bins_of_weight_at_the_edges_of_lengths_hold_the_same_fish(binning):
    lengths = np.array(LENGTH_BINS[::2], dtype=float)
    by_length = compositions(len(lengths)) | {"bins": lengths}
    by_weight = by_length | {"bins": 7e-6 * lengths**3, "by": "weight", "binning": binning}
    first, second = (size_model(fleets__trawl__lengths=each) for each in (by_length, by_weight))
    assert_allclose(comparison(first, LENGTHS).expected, comparison(second, LENGTHS).expected, 1e-9)
    biomass = size_model(fleets__trawl__lengths=by_weight | {"measure": "biomass"})
    matrix = size_matrix(biomass, biomass.fleets["trawl"].lengths[0])
    assert_allclose(matrix[0].sum(1), 7e-6 * MIDPOINTS**3, rtol=0.05)


def test_stepwise_binning_differs_only_in_the_first_bin_that_is_cut():
    def matrix(binning):
        part = compositions(4) | {"bins": [10, 22, 41, 63], "binning": binning}
        model = size_model(fleets__trawl__lengths=part)
        return size_matrix(model, model.fleets["trawl"].lengths[0])

    lost = matrix("even") - matrix("stepwise")
    assert lost[2, 0] == pytest.approx(0.4) == np.abs(lost).sum()


def test_a_seasonal_effect_multiplies_that_seasons_weights():
    seasons = {"seasons": [6, 6], "fleets__trawl": {"catches": catches(50, 2)}}
    plain = run(size_model(**seasons)).body.weight
    effects = {"biology__all__weight__seasonal_coefficient": [0, 0.2]}
    ratio = run(size_model(**seasons, **effects)).body.weight / plain
    assert_allclose(ratio[0, :, 1, 0, 3], [1, np.exp(0.2)])


def test_an_index_of_the_deviations_has_a_natural_q_and_an_offset():
    index = {"data": series(-0.1, 0.2), "measure": "recruitment_deviation", "q": -2, "offset": 0.1}
    model = age_model(fleets__survey__index=index | {"error": {"scale": "natural"}})
    deviations = torch.tensor(
        model.recruitment.deviations.values[-len(YEARS) :], dtype=torch.float64
    )
    assert_allclose(comparison(model, "fleets.survey.index").expected, -2 * (deviations + 0.1))


def test_a_floating_q_keeps_its_changes_and_forgets_its_level():
    def log_q(level):
        block = {"first_year": 2007, "last_year": 2012, "value": 0.3, "effect": "add"}
        index = {"data": series(1500, 0.2), "log_q": {"value": level, "blocks": block}}
        model = age_model(fleets__survey__index=index | {"floating": True})
        return comparison(model, "fleets.survey.index").log_q

    assert_allclose(log_q(0), log_q(5))
    assert float(log_q(0)[-1] - log_q(0)[0]) == pytest.approx(0.3)
