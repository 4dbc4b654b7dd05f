"""Random survival, mortality and selectivity in forecasts, and in stocks of every structure."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchassess as ta
from tests.assessment.population.stocks import AGES, YEARS, age_model, changed, run
from tests.assessment.population.test_dynamics import LOOP_ONLY, SECOND_FLEET, seasonal
from torchassess.assessment import Population
from torchassess.assessment.management._advice import Adviser, Surprises
from torchassess.assessment.management._basis import ReferenceBasis
from torchassess.assessment.management._forecast import _Forecast
from torchassess.assessment.management._plan import ForecastPlan
from torchassess.assessment.management._reference import Outlook
from torchassess.assessment.parts._truncate import truncate
from torchassess.assessment.population._drift import carried_on

SURVIVAL, MORTALITY = "survival_deviations", "mortality_deviations"
SELECTIVITY = "fleets.trawl.selectivity_deviations"
SD, RHO = 0.3, 0.6
MIRROR = SECOND_FLEET | {"age_selectivity": {"kind": "mirror", "fleet": "trawl"}}
STRUCTURES = LOOP_ONLY | {
    "seasons_areas_sexes": seasonal,
    "mirror": lambda: age_model(fleets__line=MIRROR),
    "changing_growth": lambda: changed(
        LOOP_ONLY["changing_growth"](), size_selective_survival=False
    ),
}


def deviating(model, names=(SURVIVAL, MORTALITY, SELECTIVITY), **settings):
    part = {"first_year": YEARS[1], "last_year": YEARS[-1], "sd": SD, "year_correlation": RHO}
    part |= {"first_age": model.first_age + 1, "age_correlation": 0.4} | settings
    random = np.random.default_rng(0)
    shape = (part["last_year"] - YEARS[0], AGES - 1)
    return changed(model, **{n: part | {"values": random.normal(0, SD, shape)} for n in names})


def log_multipliers(part):
    return np.pad(np.array(part.values) - SD**2 / 2, [(1, 0), (1, 0)])


@pytest.mark.parametrize("name", STRUCTURES)
@torch.no_grad()
def test_all_areas_seasons_and_sexes_share_the_deviations(name):
    model = deviating(STRUCTURES[name]())
    plain, found = run(STRUCTURES[name]()), run(model)
    natural = np.exp(log_multipliers(model.mortality_deviations))[:, None, None]
    assert_allclose(found.schedule.natural, plain.schedule.natural.detach().numpy() * natural)
    selected = np.exp(log_multipliers(model.fleets["trawl"].selectivity_deviations))
    ratio = (found.schedule.dead / plain.schedule.dead)[:, :, 0].numpy()
    assert_allclose(ratio / selected[:, None, None], 1, rtol=0.02 if "growth" in name else 1e-9)
    numbers, total = found.seasons.numbers, found.seasons.total
    survivors = (numbers * torch.exp(-total))[:-1, -1].sum(1)
    survived = np.exp(log_multipliers(model.survival_deviations))[1:, None, 1:-1]
    assert_allclose(numbers[1:, 0, ..., 1:-1].sum(1), survivors[..., :-2].numpy() * survived)


@pytest.mark.parametrize("name", STRUCTURES)
@torch.no_grad()
def test_a_forecast_that_is_given_the_later_deviations_repeats_the_history(name):
    whole, ahead = Population(deviating(STRUCTURES[name]())), 3
    later, shorter = whole.run(), Population(truncate(whole.specification, YEARS[-1] - ahead))
    fleets, outlook = list(whole.specification.fisheries), Outlook(shorter, ReferenceBasis())
    fixed = [
        {"fleet": fleets[fleet], "year": YEARS[year - ahead], "season": season + 1, "f": f}
        for (year, season, fleet), f in np.ndenumerate(later.seasons.f[-ahead:])
    ]
    at_age = {
        part: whole.age_effects[part](later.values)[-ahead:].log() - expected
        for part, expected in carried_on(shorter, outlook.run, ahead).items()
    }
    recruitment = (later.drivers.level - later.drivers.log_r0)[-ahead:]
    plan = ForecastPlan(years=ahead, fixed=fixed, biology_years="continued")
    found = Adviser(outlook, None, plan).path(Surprises(recruitment, 0 * recruitment, at_age))
    assert_allclose(found.outcome.seasons.numbers, later.seasons.numbers[-ahead:], rtol=1e-8)


def evaluated(model):
    return ta.Assessment(model).evaluate()


def test_the_last_survival_decays_to_a_mean_of_one():
    model = deviating(age_model(), [SURVIVAL])
    with torch.no_grad():
        outlook = Outlook(Population(model), ReferenceBasis())
        seasons = Adviser(outlook, None, ForecastPlan(years=4)).path().outcome.seasons
    numbers, total = seasons.numbers.squeeze(), seasons.total.squeeze()
    found = (numbers[1:, 1:-1] / (numbers * torch.exp(-total))[:-1, :-2]).log()
    kept = RHO ** np.arange(2, 5)[:, None]
    last = np.array(model.survival_deviations.values)[-1, :-1]
    assert_allclose(found, kept * last - (kept * SD) ** 2 / 2)


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("part", [SURVIVAL, MORTALITY, SELECTIVITY])
def test_the_variance_is_that_of_the_deviations_to_come(part, feedback):
    """Beside the first-order variance under their covariance, which is written out here."""
    module = Population(deviating(age_model(recruitment__sigma=1e-6), [part]))
    years, plan = 3, ForecastPlan(years=3, feedback=feedback)
    shifts, none = torch.zeros(years, AGES, dtype=torch.float64), torch.zeros(years).double()
    adviser = Adviser(Outlook(module, ReferenceBasis()), None, plan)
    path = adviser.path(Surprises(none.requires_grad_(), none, {part: shifts.requires_grad_()}))
    (slopes,) = torch.autograd.grad(path.outcome.spawning[-1], shifts)
    ahead, ages = np.arange(1, years + 1), np.arange(AGES - 1)
    in_time = RHO ** abs(ahead - ahead[:, None]) - RHO ** (ahead + ahead[:, None])
    covariance = SD**2 * np.kron(in_time, 0.4 ** abs(ages - ages[:, None]))
    slopes = slopes[:, 1:].flatten().numpy()
    levels = type("Levels", (), {"basis": ReferenceBasis()})
    found = _Forecast(levels, plan, None).future_variance(module)[years - 1]
    assert found == pytest.approx(slopes @ covariance @ slopes, rel=1e-6)
    assert found**0.5 > 0.001 * path.outcome.spawning[-1].item()


def test_catch_options_carry_the_deviations_as_forecasts_do():
    fit = evaluated(deviating(age_model()))
    option, forecast = fit.catch_options().set_index("option").loc["recent"], fit.forecast(2)
    assert option["catch"] == pytest.approx(forecast["catch"][0])
    assert option["spawning_biomass"] == pytest.approx(forecast["spawning_biomass"][1])


def test_deviations_that_have_ended_are_not_carried_on():
    fit = evaluated(deviating(age_model(), [MORTALITY], last_year=YEARS[-2]))
    with pytest.warns(ta.FitWarning, match=f"has no {MORTALITY}, which end before 2012"):
        fit.forecast(1)
