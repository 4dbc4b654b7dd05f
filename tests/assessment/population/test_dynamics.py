"""The whole-timeline form against the plain loop, closed forms, and exactness of derivatives."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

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
    components,
    compositions,
    free,
    logistic,
    run,
    size_model,
    two_sexes,
)
from torchassess.assessment.parts._truncate import truncate
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._projection import Harvest
from torchassess.assessment.population._simulate import as_direct

SECOND_FLEET = {"catches": catches(150, measure="numbers"), "age_selectivity": logistic(1, 1)}
ROUTES = [
    {"source": 1, "destination": 2, "share": {"kind": "by_age", "values": [0.1, 0.2, free(0.3)]}},
    {"source": 2, "destination": 1, "share": {"kind": "by_age", "values": [0.05]}},
]
BLOCK = {"first_year": 2005, "last_year": 2008, "value": free(0.2), "effect": "multiply"}


def seasonal():
    return two_sexes(
        age_model(
            seasons=[4, 8],
            areas=2,
            first_age=1,
            last_age=AGES,
            spawning_month=8,
            fleets__trawl__catches=catches(40, 2),
            fleets__trawl__ages=compositions(AGES, season=[2] * len(YEARS)),
            fleets__trawl__initial={"f": free(0.1), "catch": 30, "log_sd": 0.3},
            fleets__line={**SECOND_FLEET, "catches": catches(20, 2), "area": 2},
            fleets__pots={**SECOND_FLEET, "catches": catches(10, 2), "area": 2},
            initial__on_curve=True,
        ),
        natural_mortality=0.35,
    )


WHOLE_TIMELINE = {
    "plain": age_model,
    "two_fleets_ricker": lambda: age_model(
        fleets__line=SECOND_FLEET, recruitment__curve={"kind": "ricker", "steepness": free(0.6)}
    ),
    "pope": lambda: age_model(removals={"kind": "pope"}, fleets__line=SECOND_FLEET),
    "estimated_and_solved_f": lambda: age_model(
        fleets__line={**SECOND_FLEET, "fishing": {"kind": "estimated"}},
        fleets__trawl__catches__log_sd=0.1,
    ),
    "partly_direct": lambda: age_model(
        recruitment__deviations={"first_year": 1999, "last_year": 2008, "direct": True},
        recruitment__late_deviations={"first_year": 2009, "last_year": 2011},
        recruitment__sigma=free(0.5),
    ),
    "seasons_areas_sexes": seasonal,
    "varying_mortality": lambda: age_model(biology__all__natural_mortality=free(0.3, blocks=BLOCK)),
    "too_large_a_catch": lambda: age_model(fleets__trawl__catches=catches(900, cushion=0.1)),
    "lengths": size_model,
}
LOOP_ONLY = {
    "migration": lambda: age_model(areas=2, movement={"kind": "migration", "routes": ROUTES}),
    "changing_growth": lambda: size_model(
        biology__all__growth={**GROWTH, "k": free(0.3, blocks=BLOCK)}, size_selective_survival=True
    ),
}


def direction_for(point):
    return torch.tensor(np.random.default_rng(1).normal(size=len(point))) * 0.05


@pytest.mark.parametrize("name", WHOLE_TIMELINE)
def test_the_timeline_equals_the_year_loop_to_third_order(name):
    fast, plain = (Population(WHOLE_TIMELINE[name]()) for _ in range(2))
    assert fast.dynamics.timeline is not None
    assert_allclose(
        fast.run().seasons.numbers.detach(),
        plain.run(year_by_year=True).seasons.numbers.detach(),
        rtol=1e-9,
    )
    plain.dynamics.timeline = None
    (first, point), (second, _) = as_function(fast), as_function(plain)
    direction = direction_for(point)
    assert_allclose(
        along(first, point, direction, 3), along(second, point, direction, 3), rtol=1e-5
    )


@pytest.mark.parametrize("name", ["two_fleets_ricker", "seasons_areas_sexes", *LOOP_ONLY])
def test_each_derivative_is_the_slope_of_the_one_before(name):
    objective, point = as_function(Population((WHOLE_TIMELINE | LOOP_ONLY)[name]()))
    direction, step = direction_for(point), 1e-4
    above, below = (along(objective, point + s * direction, direction, 2) for s in (step, -step))
    assert_allclose(along(objective, point, direction, 3)[1:], (above - below) / (2 * step), 1e-5)


@pytest.mark.parametrize("name", ["seasons_areas_sexes", "pope", "lengths", *LOOP_ONLY])
def test_a_batch_equals_its_members(name):
    population = Population((WHOLE_TIMELINE | LOOP_ONLY)[name](), derivative_order=1)
    objective, point = as_function(population)
    points = torch.stack([point, point + direction_for(point)]).requires_grad_()
    together, apart = torch.vmap(objective)(points), torch.stack([objective(p) for p in points])
    assert_allclose(together.detach(), apart.detach(), rtol=1e-10)
    slopes = [torch.autograd.grad(each.sum(), points)[0] for each in (together, apart)]
    assert_allclose(*slopes, rtol=1e-5, atol=1e-6)


def test_a_batch_may_differ_in_its_data():
    members = [Population(age_model(fleets__trawl__catches=catches(level))) for level in (150, 250)]
    state = torch.func.stack_module_state(members)
    batched = torch.vmap(lambda *each: torch.func.functional_call(members[0], each))(*state)
    assert_allclose(batched.detach(), [float(each().detach()) for each in members], rtol=1e-10)


@pytest.mark.parametrize("name", ["seasons_areas_sexes", *LOOP_ONLY])
def test_nothing_strays_from_the_device(name):
    value = Population((WHOLE_TIMELINE | LOOP_ONLY)[name](), device="meta", derivative_order=1)()
    assert value.is_meta


@settings(max_examples=15)
@given(
    st.floats(4, 10), st.floats(0.21, 1), st.floats(0.03, 1), st.sampled_from(["baranov", "pope"])
)
def test_the_catch_is_met_or_f_is_at_its_limit(log_r0, steepness, mortality, removals):
    model = age_model(
        recruitment__log_r0=free(log_r0),
        recruitment__curve__steepness=steepness,
        biology__all__natural_mortality=mortality,
        removals={"kind": removals},
    )
    population = Population(model, derivative_order=1)
    objective = population()
    objective.backward()
    assert all(each.grad.isfinite().all() for each in population.parameters())
    with torch.no_grad():
        fit, f = population.comparisons()["fleets.trawl.catches"], population.run().seasons.f
    assert f[0] == 0
    limited = f[1:].flatten() > 0.7 * model.removals.maximum
    assert_allclose(fit.expected[~limited], fit.observed[~limited], rtol=1e-5)
    assert (f <= model.removals.maximum * (1 + 1e-9)).all()


def test_an_unfished_stock_stays_at_its_closed_form():
    result = run(age_model(fleets__trawl__catches=catches(0), recruitment__deviations=None))
    expected = math.exp(7) * np.exp(-0.3 * np.arange(AGES))
    expected[-1] /= 1 - math.exp(-0.3)
    assert_allclose(result.seasons.numbers[:, 0, 0, 0], np.tile(expected, (len(YEARS), 1)))


@pytest.mark.parametrize("removals", ["baranov", "pope"])
def test_the_catch_equation_and_survival(removals):
    result = run(age_model(removals={"kind": removals}))
    numbers, f = result.seasons.numbers[:, 0, 0, 0].numpy(), result.seasons.f[:, 0].numpy()
    fished = f / (1 + np.exp(-math.log(19) * (np.arange(AGES) - 2) / 1.5))
    if removals == "pope":
        caught, survival = fished * math.exp(-0.15), (1 - fished) * math.exp(-0.3)
    else:
        survival = np.exp(-0.3 - fished)
        caught = fished / (0.3 + fished) * (1 - survival)
    assert_allclose((numbers * caught) @ WEIGHT, catches(200)["data"]["catch"], rtol=1e-7)
    left = (numbers * survival)[:-1]
    assert_allclose(numbers[1:, 1:-1], left[:, :-2], rtol=1e-7)
    assert_allclose(numbers[1:, -1], left[:, -2:].sum(1), rtol=1e-7)


def test_f_from_effort_and_constant_f():
    effort = {"kind": "from_effort", "log_q": -3, "data": {"year": YEARS, "effort": range(12)}}
    constant = {"kind": "constant", "f": 0.2}
    result = run(age_model(fleets__trawl__fishing=effort, fleets__line={"fishing": constant}))
    assert_allclose(result.seasons.f[:, 0].T, [math.exp(-3) * np.arange(12), [0.2] * 12])


def test_a_model_without_a_fishery_runs():
    model = age_model()
    assert math.isfinite(
        components(changed(model, fleets={"survey": model.fleets["survey"]}))["survey"]
    )


@pytest.mark.parametrize("curve", ["beverton_holt", "ricker"])
@pytest.mark.parametrize("movement", [None, "migration", "apportionment"])
def test_constant_fishing_holds_the_initial_equilibrium(curve, movement):
    moves = {
        "migration": {"kind": "migration", "routes": [{**r, "season": 2} for r in ROUTES]},
        "apportionment": {"kind": "apportionment", "shares": [logistic(3, 4)]},
    }
    fishery = {
        "fishing": {"kind": "constant", "f": 0.25},
        "initial": [{"f": 0.25, "season": season} for season in (1, 2)],
        "age_selectivity": logistic(2, 1),
    }
    model = changed(
        seasonal(),
        fleets={"trawl": fishery},
        recruitment__curve={"kind": curve, "steepness": 0.7},
        recruitment__deviations=None,
        movement=moves.get(movement),
    )
    population = Population(model)
    with torch.no_grad():
        result, f = population.run(), torch.full((2, 1), 0.25, dtype=torch.float64)
        conditions = population.reference_schedule(result)
        steady = population.equilibrium(result, conditions, f)
        ahead = population.project(result, conditions, years=3, rule=lambda *_: Harvest(f=f))
    assert_allclose(result.seasons.numbers[-1], result.initial.numbers, rtol=1e-10)
    assert_allclose([*result.spawning.sum(-1), *ahead.spawning], steady.spawning, rtol=1e-10)
    assert_allclose(ahead.retained, steady.retained.expand(3, 1), rtol=1e-10)
    assert 0.2 < steady.spawning_ratio < 1


@pytest.mark.parametrize("kind", ["beverton_holt", "ricker"])
def test_steepness_is_the_share_of_recruitment_at_a_fifth_of_the_stock(kind):
    curve = age_model(recruitment__curve={"kind": kind, "steepness": 0.7}).recruitment.curve
    relative = curve.log_relative(torch.tensor([0.2, 1.0]), torch.tensor(0.7)).exp()
    assert_allclose(relative, [0.7, 1], rtol=1e-6)


def test_a_projection_continues_the_history():
    whole = age_model(recruitment__deviations=None, first_age=1, last_age=AGES)
    population = Population(truncate(whole, YEARS[-4]))
    future = torch.tensor(catches(200)["data"]["catch"][-3:]).reshape(3, 1, 1)
    with torch.no_grad():
        result = population.run()
        ahead = population.project(
            result,
            population.reference_schedule(result),
            years=3,
            rule=lambda year, _: Harvest(catch=future[year]),
        )
    assert_allclose(ahead.spawning, run(whole).spawning[-3:, 0], rtol=1e-9)


def test_apportionment_mixes_the_whole_stock_each_year():
    movement = {
        "kind": "apportionment",
        "shares": [logistic(3, 4), {"kind": "by_age", "values": [0.25]}],
    }
    numbers = run(age_model(areas=3, movement=movement)).seasons.numbers[:, 0, :, 0]
    first = 1 / (1 + np.exp(-math.log(19) * (np.arange(AGES) - 3) / 4))
    expected = np.stack([first, 0.25 * (1 - first), 0.75 * (1 - first)])
    assert_allclose(numbers / numbers.sum(1, keepdim=True), np.tile(expected, (len(YEARS), 1, 1)))


def test_migration_moves_the_stated_share_and_loses_no_fish():
    unfished = {"fleets__trawl__catches": catches(0), "recruitment__deviations": None}
    model = changed(LOOP_ONLY["migration"](), recruitment__settlements=[{"area": 1}], **unfished)
    numbers = run(model).seasons.numbers[-1, 0, :, 0]
    assert_allclose(numbers.sum(0), run(age_model(**unfished)).seasons.numbers[-1, 0, 0, 0])
    assert_allclose((numbers[1] / numbers.sum(0))[:3], [0, 0.2, 0.8 * 0.3 + 0.2 * 0.95])


def test_direct_deviations_are_the_same_model():
    model = age_model(recruitment__regime=free(0.0, blocks={**BLOCK, "effect": "add"}))
    direct = as_direct(model, ["recruitment.deviations"])
    assert not Population(direct).dynamics.recruits.solved.any()
    assert components(direct) == pytest.approx(components(model))


def test_recruitment_penalties():
    model = age_model(recruitment__sigma=0.5, recruitment__moments_emphasis=2)
    deviations = np.array(model.recruitment.deviations.values)
    count, squares = len(deviations), (deviations**2).sum()
    moments = 0.5 * (math.sqrt(squares / count) - 0.5) ** 2 / (0.25 / count) + math.log(
        0.25 / count
    )
    moments += 0.5 * (deviations.sum() / (0.5 / count)) ** 2 + math.log(0.5 / count)
    assert components(model)["recruitment_moments"] == pytest.approx(2 * moments)

    lags = abs(np.subtract.outer(np.arange(count), np.arange(count)))
    covariance = 0.25 * 0.4**lags
    density = deviations @ np.linalg.solve(covariance, deviations)
    density += np.linalg.slogdet(2 * np.pi * covariance)[1]
    correlated = changed(model, recruitment__autocorrelation=0.4)
    assert components(correlated)["recruitment"] == pytest.approx(density / 2)

    ramp = {"kind": "yearly", "year": [2003, 2004], "share": [0.5, 0.9]}
    adjusted = changed(model, recruitment__penalty="adjusted", recruitment__bias_adjustment=ramp)
    assert components(adjusted)["recruitment"] == pytest.approx(2 * squares + 1.4 * math.log(0.5))
    assert "recruitment" not in components(changed(model, recruitment__penalty="none"))


def test_a_prior_on_depletion():
    prior = {"kind": "lognormal", "median": 0.4, "log_sd": 0.2}
    model = age_model(derived_priors={"quantity": "depletion", "prior": prior})
    result = run(model)
    depletion = float(result.spawning[-1, 0] / result.drivers.unfished[0])
    assert components(model)["priors"] == pytest.approx(
        0.5 * (math.log(depletion / 0.4) / 0.2) ** 2
    )
