"""Random survival, natural mortality and selectivity, and one-step-ahead residuals."""

import functools

import numpy as np
import pytest
import torch
from scipy import stats

import torchassess as ta
from tests.assessment import small_stock
from torchassess.assessment import Population, inference_model
from torchassess.assessment.fitting._filter import Count, Value, filtered_residuals
from torchassess.assessment.parts._truncate import truncate
from torchassess.assessment.population._states import StatePopulation, has_states

SURVIVAL, MORTALITY = "survival_deviations", "mortality_deviations"
SELECTIVITY = "fleets.trawl.selectivity_deviations"
SPAN = {"first_year": 2002, "last_year": 2020}
AR1 = SPAN | {"sd": 0.3, "year_correlation": 0.5, "age_correlation": -0.4}
LINE = {
    "catches": {"data": {"year": small_stock.YEARS, "catch": 20 * (small_stock.YEARS % 3)}},
    "age_selectivity": {"kind": "logistic", "midpoint": 4.0, "width": 1.0},
}


def drawn(changes):
    return ta.Assessment(small_stock.truth()).edit(changes).simulate(seed=2)


@functools.cache
def fitted():
    part = SPAN | {"sd": {"value": 0.25}}
    truth = drawn(
        {SURVIVAL: part, "fleets.survey.ages": small_stock.truth()["fleets"]["trawl"]["ages"]}
    )
    blind = {f"{SURVIVAL}.values": (), f"{SURVIVAL}.sd.value": 0.1}
    return truth, truth.edit(blind | {"recruitment.deviations.values": ()}).fit()


def test_the_density_is_that_of_a_kronecker_product():
    module = Population(drawn({MORTALITY: AR1}).model)
    years, ages = (np.abs(np.subtract.outer(range(n), range(n))) for n in (19, 6))
    normal = stats.multivariate_normal(cov=0.09 * np.kron(0.5**years, (-0.4) ** ages))
    expected = -normal.logpdf(np.ravel(module.specification.mortality_deviations.values))
    assert module.components()[MORTALITY].item() == pytest.approx(expected)
    effect, generator = module.age_effects[MORTALITY], torch.Generator().manual_seed(0)
    draws = [effect.draw(module.resolver(), generator).flatten() for _ in range(200)]
    assert -normal.logpdf(torch.stack(draws)).mean() == pytest.approx(normal.entropy(), abs=1.5)


def test_deviations_multiply_only_their_own_years_and_ages():
    part = {"first_year": 2005, "last_year": 2006, "first_age": 2, "last_age": 3, "sd": 0.2}
    part |= {"by_age": False, "values": [[0.5], [-0.1]]}
    factor = np.ones((20, 6))
    factor[4:6, 1:3] = np.exp(np.array(part["values"]) - 0.02)
    stock = ta.Assessment(small_stock.truth())
    with torch.no_grad():
        plain = Population(stock.model).run()
        run = Population(
            stock.edit(dict.fromkeys((SURVIVAL, MORTALITY, SELECTIVITY), part)).model
        ).run()
    np.testing.assert_allclose(run.schedule.natural.squeeze(), small_stock.MORTALITY * factor)
    np.testing.assert_allclose((run.schedule.dead / plain.schedule.dead).squeeze(), factor)
    numbers = run.seasons.numbers.squeeze()
    survivors = numbers * torch.exp(-run.seasons.total.squeeze())
    np.testing.assert_allclose(numbers[1:, 1:-1] / survivors[:-1, :-2], factor[1:, 1:-1])


@pytest.mark.parametrize(
    "changes",
    [
        {"fleets.line": LINE, MORTALITY: AR1, SELECTIVITY: AR1, "spawning_month": 5},
        {"removals": {"kind": "pope"}, "first_age": 0, "last_age": 5},
    ],
)
def test_log_numbers_give_the_density_and_slopes_of_the_deviations(changes):
    model = drawn({SURVIVAL: AR1} | changes).model
    assert has_states(model)
    plain, states = Population(model), StatePopulation(model)
    assert states().item() == pytest.approx(plain().item(), abs=1e-6)
    back = states.current()
    np.testing.assert_allclose(
        back.survival_deviations.values, model.survival_deviations.values, atol=1e-7
    )
    np.testing.assert_allclose(
        back.recruitment.deviations.values, model.recruitment.deviations.values, atol=1e-7
    )
    logs = states.get_parameter(f"{SURVIVAL}.values")
    (slope,) = torch.autograd.grad(states(), logs)
    with torch.no_grad():
        logs += 1e-6
        above = states()
        logs -= 2e-6
        assert ((above - states()) / 2e-6).item() == pytest.approx(slope.sum().item(), rel=1e-5)


def test_the_laplace_approximation_is_the_same_in_log_numbers():
    model = truncate(drawn({SURVIVAL: AR1}).model, 2006)
    one, other = (inference_model(model, integrate=True, states=each) for each in (True, False))
    assert one.module.holds_states and not other.module.holds_states
    assert one.at().nll == pytest.approx(other.at().nll, abs=1e-5)


def test_random_survival_is_recovered_and_saved(tmp_path):
    truth, fit = fitted()
    assert fit.check().ok
    summary = fit.summary().set_index("name")
    estimate, error = summary.loc[f"{SURVIVAL}.sd"]
    assert abs(estimate - 0.25) < 2.5 * error < 0.15
    ends = fit.age_deviation_parameters().loc[0, ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(np.log(ends / estimate) * estimate / error, [-1.96, 1.96], 1e-4)
    table = fit.age_deviations()
    scores = (table["estimate"] - np.ravel(truth.model.survival_deviations.values)) / table["se"]
    assert 0.7 < scores.std() < 1.3
    assert summary.loc[f"{SURVIVAL}[2002, 3]", "estimate"] == pytest.approx(table["estimate"][1])
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit" / "age_deviation_parameters.csv").is_file()
    assert ta.load(tmp_path / "fit").nll == pytest.approx(fit.nll)
    # Next year's spawners have survived a deviation that nothing has yet shown.
    now, ahead = fit.timeseries().iloc[-1], fit.forecast(1).iloc[0]
    now, ahead = (row["spawning_biomass_se"] / row["spawning_biomass"] for row in (now, ahead))
    assert ahead**2 > now**2 + estimate**2 / 5


def test_one_step_residuals_are_standard_normal_where_pearson_residuals_shrink():
    _, fit = fitted()
    table = fit.one_step_residuals()
    has_none = (table["component"] == "catch") | (table["bin"] == 6)
    assert table.loc[has_none, "residual"].isna().all()
    residuals = table.loc[~has_none, "residual"].dropna()
    assert len(residuals) > 200
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert fit.residuals()["residual"][~has_none].std() < 0.85 < residuals.std() < 1.15


def test_the_filter_is_exact_for_normal_errors_and_for_known_chances():
    mean, covariance = np.array([0.5, -1.0, 2.0]), 2.0 + 3 * np.eye(3)
    expected = np.linalg.solve(np.linalg.cholesky(covariance + np.eye(3)), mean)
    found = filtered_residuals(mean, covariance, [(Value(None), 1.0)] * 3)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    counts = [(Count(3, 10, None, 1.0), 1.0), (Count(3, 10, 4.0, 0.0), 1.0)]
    found = stats.norm.cdf(filtered_residuals(np.zeros(2), np.zeros((2, 2)), counts))
    np.testing.assert_allclose(
        found, [stats.binom.cdf(3, 10, 0.5), stats.betabinom.cdf(2, 10, 2, 2)]
    )


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"first_year": 2001}, "no survivors"),
        ({"last_year": 2021}, "outside the years"),
        ({"first_age": 1}, "within 2–6"),
        ({"sd": 0.0}, "above zero"),
        ({"year_correlation": 1.0}, "between -1 and 1"),
        ({"values": [[0.0]] * 19}, "needs 5 numbers"),
        ({"by_age": False, "age_correlation": 0.5}, "needs by_age"),
    ],
)
def test_impossible_settings_are_refused(part, message):
    with pytest.raises(ta.InputError, match=message):
        ta.Assessment(small_stock.truth() | {SURVIVAL: SPAN | part})


def test_a_penalized_fit_cannot_estimate_their_sd():
    with pytest.raises(ta.InputError, match=r"mortality_deviations\.sd"):
        small_stock.held_sigma().edit({MORTALITY: SPAN}).fit("penalized")
