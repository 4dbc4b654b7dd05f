"""Expected values and likelihoods against closed forms, and recovery of simulated truth."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from tests.assessment.population.stocks import (
    AGES,
    GROWTH,
    LENGTH_BINS,
    WEIGHT,
    YEARS,
    age_model,
    changed,
    comparison,
    components,
    compositions,
    fit,
    free,
    logistic,
    run,
    series,
    size_model,
    two_sexes,
)
from torchassess.assessment.parts._ageing import NormalAgeing
from torchassess.assessment.parts._observations import AgeCompositions
from torchassess.assessment.population._binning import gather_bins
from torchassess.assessment.population._simulate import simulate

INDEX, TRAWL_AGES = "fleets.survey.index", "fleets.trawl.ages.0"
CORRELATION = 0.6 ** abs(np.subtract.outer(YEARS, YEARS))


def surveyed_biomass():
    seasons = run(age_model()).seasons
    numbers = (seasons.numbers * (-0.5 * seasons.total).exp())[:, 0, 0, 0].numpy()
    return numbers / (1 + np.exp(-math.log(19) * (np.arange(AGES) - 1) / 2)) @ WEIGHT


def test_catchability_with_a_power():
    model = age_model(fleets__survey__index__log_q=0.3, fleets__survey__index__power=-0.2)
    assert_allclose(comparison(model, INDEX).expected, math.exp(0.3) * surveyed_biomass() ** 0.8)


@pytest.mark.parametrize("centre", ["median", "mean"])
def test_a_correlated_index_is_multivariate_normal(centre):
    model = age_model(
        fleets__survey__index__data__correlation=CORRELATION,
        fleets__survey__index__extra_sd=0.1,
        fleets__survey__index__centre=centre,
    )
    covariance = 0.04 * CORRELATION + 0.05 * np.eye(12)
    mean = np.log(surveyed_biomass()) - 0.045 * (centre == "mean")
    density = stats.multivariate_normal(mean, covariance).logpdf(np.full(12, math.log(1500)))
    assert components(model)["survey"] == pytest.approx(-density - 6 * math.log(2 * math.pi))


def test_the_closed_form_q_is_the_best():
    model = age_model(
        fleets__survey__index__data__correlation=CORRELATION,
        fleets__survey__index__centre="mean",
        fleets__survey__index__log_q=None,
    )
    best = float(comparison(model, INDEX).log_q)
    near = [
        components(changed(model, fleets__survey__index__log_q=best + step))["survey"]
        for step in (-0.01, 0, 0.01)
    ]
    assert near[1] == pytest.approx(components(model)["survey"])
    assert near[0] == pytest.approx(near[2]) and near[0] > near[1]


def test_composition_likelihoods():
    counts = np.array([0, 3, 12, 20, 9, 0, 6])
    model = age_model(fleets__trawl__ages=compositions(AGES, 50, [2006], values=[counts.tolist()]))
    plain = comparison(model, TRAWL_AGES)
    chances, shares = plain.expected[0].numpy(), counts / 50

    def misfit(likelihood):
        return components(changed(model, fleets__trawl__ages__0__likelihood=likelihood))["age_comp"]

    best = stats.multinomial.logpmf(counts, 50, shares)
    assert plain.terms.item() == pytest.approx(best - stats.multinomial.logpmf(counts, 50, chances))
    for linear, total in ((True, 100), (False, 2)):
        given = {"kind": "dirichlet_multinomial", "log_theta": math.log(2), "linear": linear}
        density = stats.dirichlet_multinomial.logpmf(counts, total * chances, 50)
        assert misfit(given) == pytest.approx(-density)
    variance = (shares * (1 - shares) + 0.1 / AGES) / 50
    robust = 0.5 * np.log(variance) - np.log(
        np.exp(-((shares - chances) ** 2) / (2 * variance)) + 0.01
    )
    assert misfit({"kind": "robust_normal"}) == pytest.approx(robust.sum())
    implied = (chances * (1 - chances)).sum() / ((shares - chances) ** 2).sum()
    assert plain.effective_sample_size.item() == pytest.approx(implied)


def test_counts_and_proportions_are_alike_and_empty_bins_are_finite():
    rows = np.array([[0, 0, 5, 9, 2, 0, 0]])
    unselected = {"kind": "window", "first": 2}
    found = [
        components(
            age_model(
                fleets__trawl__age_selectivity=unselected,
                fleets__trawl__ages=compositions(AGES, 50, [2006], values=values),
            )
        )["age_comp"]
        for values in (rows, rows / 16)
    ]
    assert math.isfinite(found[0]) and found[0] == pytest.approx(found[1])


def test_mis_sexing_mixes_the_sexes():
    rows = compositions(AGES, years=[2006], sex=["split"], male_values=np.ones((1, AGES)))
    model = changed(two_sexes(age_model(), natural_mortality=0.6), fleets__trawl__ages=rows)
    true = comparison(model, TRAWL_AGES).expected.reshape(2, AGES)
    mixed = comparison(changed(model, fleets__trawl__ages__0__mis_sexing=0.1), TRAWL_AGES)
    assert_allclose(mixed.expected.reshape(2, AGES), 0.9 * true + 0.1 * true.flip(0))


def test_tail_compression():
    rows = compositions(AGES, years=[2006], values=[[1, 2, 30, 40, 24, 2, 1]])
    whole = comparison(age_model(fleets__trawl__ages=rows), TRAWL_AGES).expected[0]
    short = comparison(age_model(fleets__trawl__ages=rows | {"tail": 0.02}), TRAWL_AGES)
    assert_allclose(short.observed[0], [0, 0.03, 0.3, 0.4, 0.24, 0.03, 0])
    assert_allclose(short.expected[0], [0, whole[:2].sum(), *whole[2:5], whole[5:].sum(), 0])


@given(
    st.lists(st.integers(0, 3), min_size=10, max_size=10).filter(lambda row: any(row[:5])),
    st.sampled_from([None, 0, 0.1, 0.6]),
    st.integers(0, 4),
    st.integers(0, 5),
)
def test_gathering_bins_keeps_every_fish_and_their_order(row, tail, top_bins, unsexed_bins):
    part = AgeCompositions(
        **compositions(5), tail=tail, top_bins=top_bins, unsexed_bins=unsexed_bins
    )
    target = gather_bins(part, np.array(row, dtype=float).reshape(2, 5), "split")
    assert ((target >= 0) & (target < 10)).all()
    assert (target[:5] < 5).all() and (np.diff(target[:5]) >= 0).all()
    assert (target[5 + unsexed_bins :] >= 5).all()


def test_percent_correct_and_percent_agreement():
    ages, bins = range(30), tuple(range(30))
    assert NormalAgeing(correct=[0.7]).matrix(ages, bins)[15, 15] == pytest.approx(0.7)
    matrix = NormalAgeing(agreement=[0.8, 0.51]).matrix(ages, bins)
    assert (matrix[10] ** 2).sum() == pytest.approx(0.7, abs=1e-8)
    assert_allclose(matrix.sum(1), 1)


def test_the_plus_groups_discount():
    ages, bins = range(8), tuple(range(8))
    row = NormalAgeing(sd=[1.0], plus_group_discount=0.4).matrix(ages, bins)[-1]
    older = np.arange(100)
    too_young = np.average(stats.norm.cdf(7, 7.5 + older), weights=np.exp(-0.4 * older))
    assert row[:-1].sum() == pytest.approx(too_young)


def test_a_given_ageing_matrix():
    matrix = np.array([[1, 0]] * 3 + [[0.3, 0.7]] * 4)
    model = age_model(
        ageing_errors={"scales": {"kind": "matrix", "values": matrix}},
        fleets__trawl__ages=compositions(2) | {"bins": [0, 3], "ageing": "scales"},
    )
    true = comparison(age_model(), TRAWL_AGES).expected.numpy()
    assert_allclose(comparison(model, TRAWL_AGES).expected, true @ matrix)


def test_a_data_bin_may_cut_a_model_bin():
    whole = comparison(size_model(), "fleets.trawl.lengths.0").expected
    model = size_model(fleets__trawl__lengths=compositions(2) | {"bins": [20, 41]})
    below = whole[:, :6].sum(1) + 0.2 * whole[:, 6]
    assert_allclose(comparison(model, "fleets.trawl.lengths.0").expected[:, 0], below)


def test_a_seed_repeats_a_simulation():
    first, again, other = (simulate(age_model(), seed=seed) for seed in (1, 1, 2))
    assert first == again and first.fleets != other.fleets
    assert first.fleets["trawl"].catches == age_model().fleets["trawl"].catches


@pytest.mark.parametrize(("centre", "shift"), [("median", 0), ("mean", -0.32)])
def test_simulated_indices_have_the_stated_centre(centre, shift):
    index = {"data": series(1, 0.8, [2005] * 4000), "log_q": 0, "centre": centre}
    drawn = simulate(age_model(fleets__survey__index=index), seed=3, deviations=False)
    residuals = np.log(np.array(drawn.fleets["survey"].index.data.value) / surveyed_biomass()[4])
    assert residuals.mean() == pytest.approx(shift, abs=0.04)
    assert residuals.std() == pytest.approx(0.8, abs=0.03)


def assert_recovered(model, truth, seed):
    """Each estimate is within 3.5 errors of the truth, and its error is small enough to matter."""
    found = fit(simulate(model, seed=seed)).loc[list(truth)]
    values = np.array(list(truth.values()))
    assert (abs(found.estimate - values) < 3.5 * found.se).all(), found
    assert (found.se < 0.3 * abs(values)).all(), found


def test_recovery_of_growth_market_sorting_and_mis_sexing():
    width, rows = len(LENGTH_BINS), len(YEARS)
    split = {"sex": ["split"] * rows, "male_values": np.ones((rows, width))}
    sizes = {"year": YEARS, "values": np.ones((rows, AGES)), "counts": np.full((rows, AGES), 30)}
    sorting = {"kind": "constrained_logistic", "initial": 1, "final": 0, "slope": 0.2}
    model = changed(
        two_sexes(
            size_model(biology__all__natural_mortality=0.3, recruitment__curve__steepness=0.7),
            growth={**GROWTH, "old_length": free(55.0)},
        ),
        biology__female__growth__k=free(0.3),
        fleets__trawl__market_categories=[sorting | {"inflection": free(50.0)}],
        fleets__trawl__markets=compositions(2, 300),
        fleets__trawl__lengths=compositions(width, 1000, **split) | {"mis_sexing": free(0.15)},
        fleets__trawl__mean_sizes={"data": series(1, 0.05)},
        fleets__survey__sizes_at_age={"data": sizes},
    )
    truth = {
        "biology.female.growth.k": 0.3,
        "biology.male.growth.old_length": 55,
        "fleets.trawl.market_categories.0.inflection": 50,
        "fleets.trawl.lengths.0.mis_sexing": 0.15,
    }
    assert_recovered(model, truth, seed=4)


def test_recovery_of_apportionment_effort_and_overdispersion():
    effort = {"year": YEARS, "effort": 1 + np.arange(12) % 3}
    noisy = {"kind": "dirichlet_multinomial", "log_theta": free(-1.5)}
    southern = {"area": 2, "month": 3, "index": {"data": series(1, 0.1), "log_q": 0}}
    model = age_model(
        areas=2,
        movement={"kind": "apportionment", "shares": [logistic(free(3.0), 4)]},
        biology__all__natural_mortality=0.3,
        recruitment__curve__steepness=0.7,
        fleets__trawl__fishing={"kind": "from_effort", "data": effort, "log_q": free(-2.0)},
        fleets__trawl__catches__log_sd=0.05,
        fleets__south=southern | {"ages": compositions(AGES, 400) | {"likelihood": noisy}},
    )
    truth = {
        "movement.shares.0.midpoint": 3,
        "fleets.trawl.fishing.log_q": -2,
        "fleets.south.ages.0.likelihood.log_theta": -1.5,
    }
    assert_recovered(model, truth, seed=5)


def test_the_catch_curve_recovers_f():
    fishery = {
        "fishing": {"kind": "constant", "f": free(0.25, lower=0)},
        "initial": {"f": {"relative_to": "fleets.trawl.fishing.f"}},
        "age_selectivity": logistic(free(2.0), 1),
        "ages": compositions(AGES, 2000, [2001]),
    }
    model = age_model(
        last_year=2001,
        biology__all__natural_mortality=0.3,
        recruitment={"log_r0": 0},
        fleets={"trawl": fishery},
    )
    assert_recovered(model, {"fleets.trawl.fishing.f": 0.25}, seed=6)
