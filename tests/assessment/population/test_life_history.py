"""Settlement, sex change and the further recruitment curves: closed forms, and the plain loop."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pydantic import ValidationError

from tests.assessment.population.stocks import (
    AGES,
    GROWTH,
    WEIGHT,
    YEARS,
    age_model,
    along,
    as_function,
    catches,
    changed,
    comparison,
    components,
    compositions,
    free,
    run,
    size_model,
    two_sexes,
)
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._projection import Harvest

M, R0 = 0.3, math.exp(7)
SEASONS = {
    "seasons": [3, 3, 6],
    "fleets__trawl__catches": catches(60, 3),
    "fleets__trawl__ages": compositions(AGES, season=[3] * len(YEARS)),
}
UNFISHED = {"fleets__trawl__catches": catches(0, 3), "recruitment__deviations": None}
SEX_CHANGE = {"inflection": 3, "sd": 1, "maximum": free(0.4)}
SURVIVAL = {"kind": "survival", "fraction": free(0.4), "power": free(1.5)}


def settling(*settlements, spawning_month=1, **changes):
    timing = {"spawning_month": spawning_month, "recruitment__settlements": settlements}
    return age_model(**SEASONS | timing | changes)


STOCKS = {
    "three_times": lambda: settling({}, {"month": 5, "log_weight": free(0.3)}, {"month": 9}),
    "after_spawning": lambda: settling({"month": 8}, spawning_month=5),
    "the_next_year": lambda: settling(
        {"month": 2}, {"month": 1, "age": 1}, {"month": 7}, spawning_month=5
    ),
    "a_year_old_at_once": lambda: settling({"month": 4, "age": 1, "delay": 0}, spawning_month=4),
    "spawners_of_age_zero": lambda: age_model(
        recruitment__age_zero_spawns=True, biology__all__maturity=None
    ),
    "flat_top": lambda: age_model(
        recruitment__curve__flat_top=True, fleets__trawl__catches=catches(20)
    ),
    "survival_near_one": lambda: age_model(
        recruitment__curve=SURVIVAL, biology__all__weight=[0.9 * each for each in WEIGHT]
    ),
}


@pytest.mark.parametrize("name", STOCKS)
def test_the_timeline_equals_the_year_loop_to_second_order(name):
    fast, plain = (Population(STOCKS[name](), derivative_order=2) for _ in range(2))
    plain.dynamics.timeline = None
    assert_allclose(*(each.run().seasons.numbers.detach() for each in (fast, plain)), rtol=1e-9)
    (first, point), (second, _) = as_function(fast), as_function(plain)
    direction = torch.tensor(np.random.default_rng(1).normal(size=len(point))) * 0.05
    assert_allclose(*(along(each, point, direction, 2) for each in (first, second)), rtol=1e-6)


@pytest.mark.parametrize(
    ("month", "age", "spawning_month"), [(5, 0, 1), (8, 0, 5), (2, 0, 5), (5, 1, 5)]
)
def test_an_unfished_cohort_dies_from_the_moment_it_settles(month, age, spawning_month):
    model = settling({"month": month, "age": age}, spawning_month=spawning_month, **UNFISHED)
    result, ages = run(model), np.arange(AGES - 1)
    lived = ages + np.array([0, 0.25, 0.5])[:, None] - age - (month - 1) / 12
    in_stock = lived > -np.array([0.25, 0.25, 0.5])[:, None] + 1e-9
    expected = np.broadcast_to(R0 * np.exp(-M * lived) * in_stock, (len(YEARS), 3, AGES - 1))
    assert_allclose(result.seasons.numbers[:, :, 0, 0, :-1], expected, rtol=1e-9)
    assert_allclose(result.spawning[:, 0], result.drivers.unfished, rtol=1e-9)


def test_recruits_are_sampled_and_grow_only_once_they_have_settled():
    survey = {"month": 7, "ages": compositions(AGES)}
    models = (
        age_model(recruitment__settlements=[{"month": month}], fleets__survey=survey)
        for month in (7, 8)
    )
    seen = [comparison(model, "fleets.survey.ages.0") for model in models]
    assert (seen[0].expected[:, 0] > 0).all() and not seen[1].expected[:, 0].any()
    population = Population(size_model(recruitment__settlements=[{"month": 7}]))
    mean = population.dynamics.life.lengths.groups[0].first_year(population.resolver()).mean
    age = np.maximum(np.arange(AGES) - np.array([[0.5], [0]]), 0)
    assert_allclose(mean[0], 70 - 50 * np.exp(-GROWTH["k"] * age))


def test_settling_in_the_season_of_spawning_needs_spawning_to_open_it():
    with pytest.raises(ValidationError, match="season starts before the spawning month 5"):
        settling({"month": 6}, spawning_month=5)


def test_a_projection_takes_in_the_recruits_that_were_waiting():
    population = Population(settling({"month": 2}, spawning_month=5, **UNFISHED))
    with torch.no_grad():
        result = population.run()
        conditions = population.reference_schedule(result)
        future = population.project(result, conditions, years=4, rule=lambda *_: Harvest())
    assert_allclose(future.spawning, result.drivers.unfished[:4], rtol=1e-9)


@pytest.mark.parametrize("areas", [1, 2])
def test_a_hermaphrodite_stays_in_its_equilibrium(areas):
    route = {"source": 1, "destination": 2, "share": {"kind": "by_age", "values": [0, 0.1, 0.3]}}
    movement = {"kind": "migration", "routes": [route]} if areas == 2 else None
    model = two_sexes(settling({"month": 4}, **UNFISHED))
    change = SEX_CHANGE | {"season": 2, "male_spawning": 0.5}
    result = run(changed(model, sex_change=change, areas=areas, movement=movement))
    assert_allclose(result.seasons.numbers[-1], result.initial.numbers, rtol=1e-9, atol=1e-9)
    females, males = result.seasons.numbers[-1, 0].sum(0).numpy()
    risen = np.array([math.erf((age - 3) / 2**0.5) + math.erf(3 / 2**0.5) for age in range(AGES)])
    remaining = 0.5 * np.cumprod(1 - 0.4 * risen / risen[-1])
    assert_allclose((females / (females + males + 1e-99))[1:-1], remaining[:-2])
    spawning = females @ (np.array(WEIGHT) * [0, 0.1, 0.5, 0.9, 1, 1, 1]) + 0.5 * males @ WEIGHT
    assert float(result.spawning[-1].sum()) == pytest.approx(spawning)


def test_the_survival_curve_is_that_of_taylor_and_others_and_holds_its_equilibrium():
    fishing = {"kind": "constant", "f": 0.1}
    model = age_model(
        biology__all__weight=[20 * each for each in WEIGHT],
        recruitment__curve=SURVIVAL,
        recruitment__deviations=None,
        fleets__trawl__catches=None,
        fleets__trawl__fishing=fishing,
        fleets__trawl__initial={"f": 0.1},
        initial__on_curve=True,
    )
    result = run(model)
    pups, unfished = result.spawning[:, 0].numpy(), float(result.drivers.unfished[0])
    z0 = math.log(unfished / R0)
    assert_allclose(result.recruits, pups * np.exp(-z0 + z0 * 0.4 * (1 - (pups / unfished) ** 1.5)))
    assert_allclose(pups, pups[0])
    assert pups[0] < 0.9 * unfished


def test_the_hybrid_method_closes_in_on_the_f_that_yields_the_catch():
    exact = run(age_model()).seasons.f
    errors = [
        float((run(age_model(removals__hybrid_steps=steps)).seasons.f - exact).abs().max())
        for steps in (1, 2, 6)
    ]
    assert errors[0] > errors[1] > 1e-6 > errors[2]


@pytest.mark.parametrize("average", ["numbers", "ages"])
def test_the_ballpark_is_compared_with_the_mortality_beyond_the_natural(average):
    model = age_model(ballpark={"f": 0.2, "year": YEARS[-1], "ages": [1, 3], "average": average})
    seasons = run(model).seasons
    numbers, f = (
        seasons.numbers[-1, 0, 0, 0, 1:4].numpy(),
        seasons.total[-1, 0, 0, 0, 1:4].numpy() - M,
    )
    mean = f.mean() if average == "ages" else -np.log(np.average(np.exp(-f), weights=numbers))
    assert components(model)["f_ballpark"] == pytest.approx(0.5 * np.log(mean / 0.2) ** 2, rel=1e-4)
