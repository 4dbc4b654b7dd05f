"""Growth, selectivity and the sorting of the catch, against closed forms."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

from tests.assessment.population.stocks import (
    AGES,
    GROWTH,
    LENGTH_BINS,
    YEARS,
    age_model,
    along,
    as_function,
    catches,
    changed,
    comparison,
    compositions,
    free,
    logistic,
    run,
    size_model,
    two_sexes,
)
from torchassess.assessment.population._population import Population

AGE = np.arange(AGES)
MIDPOINTS = np.array(LENGTH_BINS) + 2.5
FINE = np.arange(0, 140, 0.5)


def curve(age, k=0.3):
    return 70 - 50 * np.exp(-k * np.asarray(age))


def fine_model(**changes):
    return size_model(length_bins=FINE, fleets__trawl__lengths=(), **changes)


def moments(model):
    """Return the mean and SD of length on 1 January, (years, ages)."""
    key, middle = run(model).body.key[:, 0, 0, 0].numpy(), FINE + 0.25
    mean = key @ middle
    return mean, np.sqrt(key @ middle**2 - mean**2 - 0.5**2 / 12)


def selected(selectivity, model=None):
    model = changed(model or age_model(), fleets__survey__age_selectivity=selectivity)
    return run(model).gears["survey"].shares["all"].age.numpy()


def test_the_key_is_a_binned_normal():
    mean = curve(AGE + 0.5)
    cv = np.where(AGE + 0.5 >= AGES - 1, 0.08, 0.12 - 0.04 * (mean - 20) / 50)
    edges = np.array([-np.inf, *LENGTH_BINS[1:], np.inf])
    expected = np.diff(ndtr((edges - mean[:, None]) / (cv * mean)[:, None]))
    assert_allclose(run(size_model()).body.key[0, 0, 1, 0], expected, atol=1e-12)


def test_a_lognormal_spread_keeps_the_mean():
    spread = {"young": 0.1, "old": 0.1, "measure": "log_sd"}
    mean, sd = moments(fine_model(biology__all__growth__spread=spread))
    assert_allclose(mean[0], curve(AGE), rtol=1e-6)
    assert_allclose(sd[0], curve(AGE) * math.sqrt(math.expm1(0.01)), rtol=1e-5)


def test_the_plus_group_holds_its_older_fish():
    mean, sd = moments(
        fine_model(
            biology__all__growth__plus_group={"kind": "decaying", "rate": 0.3, "widen": True},
            biology__all__growth__spread={"young": 3, "old": 3, "measure": "sd"},
        )
    )
    older = np.arange(AGES - 1, 3 * (AGES - 1) + 1)
    weights = np.exp(-0.3 * older)
    expected = np.average(curve(older), weights=weights)
    assert mean[0, -1] == pytest.approx(expected)
    assert sd[0, -1] ** 2 == pytest.approx(
        9 + np.average((curve(older) - expected) ** 2, 0, weights)
    )


def test_without_bins_weight_and_maturity_follow_mean_length():
    biology = {
        "natural_mortality": 0.3,
        "growth": GROWTH,
        "weight": {"kind": "at_length", "coefficient": 1e-5},
        "maturity": {"kind": "logistic", "by": "length", "midpoint": 45, "slope": 0.2},
        "fecundity": {"kind": "formula", "a": 2, "b": 0.5},
    }
    body, weight = run(age_model(biology=biology)).body, 1e-5 * curve(AGE) ** 3
    assert body.key is None
    assert_allclose(body.weight[0, 0, :, 0], [weight, 1e-5 * curve(AGE + 0.5) ** 3])
    output = expit(0.2 * (curve(AGE) - 45)) * weight * (2 + 0.5 * weight) * (AGE > 0)
    assert_allclose(body.output[0, 0], output)


def test_cohorts_remember_a_change_in_growth():
    block = {"first_year": 2004, "last_year": 2004, "value": 0.6}
    mean, _ = moments(fine_model(biology__all__growth__k=free(0.3, blocks=block)))
    assert_allclose(mean[3], curve(AGE), rtol=1e-6)
    # The year of double growth is worth two years to each cohort that lived through it.
    assert_allclose(mean[5, :-1], curve(AGE[:-1] + (AGE[:-1] >= 2)), rtol=1e-6)


def test_size_selective_survival_shortens_the_survivors():
    fishing = {
        "fleets__trawl__fishing": {"kind": "constant", "f": 1.0},
        "fleets__trawl__catches": None,
    }
    model = fine_model(size_selective_survival=True, **fishing)
    key, middle = run(model).body.key[:, 0, 1, 0].numpy(), FINE + 0.25
    survivors = key * np.exp(-expit(math.log(19) * (middle - 42) / 12))
    ratio = (survivors @ middle) / survivors.sum(-1) / (key @ middle)
    mean, _ = moments(model)
    assert ratio[0, 2] < 0.99
    # Eq 49 of Methot (2000), applied twice to the cohort of age 1.
    second = ratio[0, 1] * (70 + (curve(1) - 70) * math.exp(-0.3))
    limit = 70 * ratio[0, 1]
    third = ratio[1, 2] * (limit + (second - limit) * math.exp(-0.3))
    assert_allclose([mean[1, 2], mean[2, 3]], [second, third], rtol=1e-6)


@pytest.mark.parametrize("slope", [-2, 1e-3, 0.02, 1.5])
def test_the_constrained_logistic(slope):
    settings = {
        "initial": 0.1,
        "final": 0.9,
        "slope": slope,
        "inflection": 2.5,
        "first": 1,
        "last": 5,
    }
    plain = expit(slope * (AGE.clip(1, 5) - 2.5))
    expected = 0.1 + 0.8 * (plain - plain[0]) / (plain[-1] - plain[0])
    assert_allclose(selected({"kind": "constrained_logistic", **settings})[0, 0], expected, 1e-9)


def test_a_constrained_logistic_of_no_slope_is_a_line_with_finite_derivatives():
    line = {"kind": "constrained_logistic", "initial": 0.4, "slope": free(0.0), "inflection": 2}
    assert_allclose(selected(line)[0, 0], np.linspace(0.4, 1, AGES))
    objective, point = as_function(Population(age_model(fleets__survey__age_selectivity=line)))
    assert np.isfinite(along(objective, point, torch.ones_like(point), 3)).all()


def test_the_constrained_dome():
    dome = {
        "kind": "constrained_dome",
        "ascending": {"initial": 0, "last": 2},
        "descending": {"initial": 1, "final": 0.4, "first": 3},
    }
    assert_allclose(selected(dome)[0, 0], [0, 0.5, 1, 1, 0.8, 0.6, 0.4])


def test_the_dome_turns_at_its_estimated_transition():
    def dome(transition):
        limbs = {"ascending": {"initial": 0}, "descending": {"initial": 1, "final": 0.4}}
        return selected({"kind": "constrained_dome", "transition": transition, **limbs})[0, 0]

    assert_allclose(dome(2), [0, 0.5, 1, 1, 0.8, 0.6, 0.4])
    assert_allclose(dome(2.5), [0, 0.4, 0.8, 1, 0.88, 0.64, 0.4])


def test_the_plus_groups_spread_is_mixed_with_its_newcomers():
    model = fine_model(
        biology__all__growth__plus_group={"kind": "decaying", "rate": 0.3, "widen": "yearly"},
        biology__all__growth__spread={"young": 3, "old": 3, "measure": "sd"},
    )
    sd, numbers = moments(model)[1], run(model).seasons.numbers[:, 0, 0, 0, -2:].numpy()
    assert sd[0, -1] > 3.3
    assert_allclose(sd[1:, -1], np.average(sd[:-1, -2:], 1, numbers[:-1]), rtol=1e-6)


def test_the_male_ratio():
    ratio = {"kind": "male_ratio", "curve": logistic(2, 1), "start": 2, "ratio": 0.5, "power": 2}
    female, male = selected(ratio, two_sexes(age_model()))[0]
    assert_allclose(male / female, 1 - 0.5 * ((AGE.clip(2) - 2) / 4) ** 2)


def test_blocks_covariates_and_deviations_apply_in_order():
    level = {
        "value": 0.5,
        "blocks": [{"first_year": 2002, "last_year": 2003, "value": 0.3}],
        "covariates": {"data": {"year": [2003, 2004], "value": [1, 2]}, "slope": 0.1},
        "deviations": {
            "first_year": 2004,
            "last_year": 2005,
            "values": [1, -3],
            "sd": 0.1,
            "persistence": 0.5,
            "effect": "multiply",
            "hold_last": True,
        },
    }
    offset = {"value": 0.05, "relative_to": "fleets.survey.age_selectivity.values.0"}
    result = selected({"kind": "by_age", "values": [level, offset]})[:, 0]
    expected = np.array([0.5, 0.3, 0.4, 0.7 * math.exp(0.1), *[0.5 * math.exp(-0.25)] * 8])
    assert_allclose(result[:, 0], expected)
    assert_allclose(result[:, -1], expected + 0.05)


def test_market_categories_divide_the_retained_catch():
    smallest = {"kind": "constrained_logistic", "initial": 1, "final": 0}
    names = ["market_1", "market_2", "market_3", "retained", "discarded", "all"]
    model = size_model(
        fleets__trawl__retention={"kept": {"midpoint": 40, "width": 3}, "discard_mortality": 0.4},
        fleets__trawl__market_categories=[smallest, {"kind": "window", "last": 60}],
        fleets__trawl__markets=compositions(3, years=[2005]),
        fleets__trawl__lengths=compositions(len(LENGTH_BINS), years=[2005] * 6, partition=names),
    )
    result, kept = run(model), expit((MIDPOINTS - 40) / 3)
    present = (result.seasons.numbers * result.seasons.exposure)[YEARS.index(2005), 0, 0, 0]
    chosen = expit(math.log(19) * (MIDPOINTS - 42) / 12)
    caught, first = (present @ result.body.key[0, 0, 1, 0]).numpy() * chosen, np.linspace(1, 0, 16)
    shares = [first, (1 - first) * (MIDPOINTS < 60), (1 - first) * (MIDPOINTS > 60)]
    parts = caught * np.array([*(kept * share for share in shares), kept, 1 - kept, kept**0])
    lengths = comparison(model, "fleets.trawl.lengths.0").expected
    assert_allclose(lengths, parts / parts.sum(1, keepdims=True), atol=1e-12)
    markets = comparison(model, "fleets.trawl.markets.0").expected[0]
    assert_allclose(markets, parts[:3].sum(1) / parts[3].sum())
    by_weight = changed(model, fleets__trawl__markets__0__measure="biomass")
    weighed = parts[:3] @ result.body.weight_at_length.flatten().numpy()
    assert_allclose(
        comparison(by_weight, "fleets.trawl.markets.0").expected[0], weighed / weighed.sum()
    )
    dead = result.gears["trawl"].shares["dead"].length[0, 0]
    assert_allclose(dead, chosen * (kept + 0.4 * (1 - kept)))


def test_retention_by_age():
    model = age_model(
        fleets__trawl__catches=catches(100, measure="numbers"),
        fleets__trawl__retention={
            "by": "age",
            "kept": {"midpoint": -50, "width": 1, "asymptote_logit": 1},
        },
        fleets__trawl__discards={
            "data": {"year": [2005], "value": [0.2], "sd": [0.1]},
            "as_share": True,
        },
    )
    assert_allclose(comparison(model, "fleets.trawl.discards").expected, expit(-1))


def test_a_predator_is_a_fleet_whose_effort_is_its_abundance():
    abundance = np.linspace(1, 3, len(YEARS))
    effort = {"year": list(YEARS), "effort": abundance}
    seals = {
        "fishing": {"kind": "from_effort", "data": effort, "log_q": math.log(0.1)},
        "age_selectivity": {"kind": "by_age", "values": [1, 0.5, 0]},
    }
    known = {"fleets__trawl__fishing": {"kind": "constant", "f": 0.2}}
    alone = run(age_model(**known)).seasons.total[:, 0, 0, 0]
    eaten = run(age_model(**known, fleets__seals=seals)).seasons.total[:, 0, 0, 0]
    assert_allclose(eaten - alone, 0.1 * np.outer(abundance, [1, 0.5, 0, 0, 0, 0, 0]), atol=1e-12)
