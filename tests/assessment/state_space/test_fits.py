"""Fits of the example stock, and what is done with them."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

import torchassess as ta
from torchassess.assessment import select_rows
from torchassess.assessment.fitting._one_step import one_step_residuals
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.inference import Model


def test_the_truth_of_an_independent_simulator_is_recovered(example, fit):
    series, truth = fit.timeseries(), pd.read_csv(example / "truth.csv")
    assert fit.converged
    for name in ("spawning_biomass", "recruitment", "fishing_mortality"):
        assert truth[name].between(series[f"{name}_lower"], series[f"{name}_upper"]).mean() > 0.8
    assert (series["spawning_biomass"] > series["spawning_biomass_plugin"]).all()
    recruits = fit.states().query("age == 1")
    errors = series["recruitment_se"] / series["recruitment_plugin"]
    np.testing.assert_allclose(recruits["numbers_log_se"], errors, rtol=1e-6)


def test_a_batch_of_refits_equals_fits_of_the_smaller_models(stock, fit):
    found = fit.refits(peels=1, leave_out=True, jitters=2, errors=True)
    fleets = stock.model.fleets
    cut = {
        f"fleets.{k}.data": select_rows(v.data, [*range(len(v.data) - 1)])
        for k, v in fleets.items()
    }
    peel = stock.edit(cut | {"last_year": 2023}).fit().timeseries()
    ours = found.retrospective.table.query("peel == 1")
    np.testing.assert_allclose(ours["spawning_biomass"], peel["spawning_biomass_plugin"], rtol=1e-4)
    np.testing.assert_allclose(ours["spawning_biomass_se"], peel["spawning_biomass_se"], rtol=1e-2)
    without = {name: fleet for name, fleet in fleets.items() if name != "Spring"}
    left = stock.edit({"fleets": without, "last_year": 2023}).fit()
    ours = found.leave_out.query("without == 'Spring'")
    assert ours["nll"].iloc[0] == pytest.approx(left.nll, abs=1e-4)
    np.testing.assert_allclose(
        ours["recruitment"], left.timeseries()["recruitment_plugin"], rtol=1e-3
    )
    np.testing.assert_allclose(found.jitter["change"], 0, atol=1e-5)


def test_a_profile_curves_as_the_error_says(fit):
    name, value, error = fit.summary().set_index("name", drop=False).loc["fleets.Spring.log_q.1"]
    table = fit.profile(name, [value - error, value + error])
    assert (table["nll"] - fit.nll).mean() == pytest.approx(0.5, abs=0.02)


def test_an_index_keeps_its_covariance_between_years(fit):
    years = np.arange(2005, 2020, 2)
    covariance = 0.03 + 0.02 * 0.6 ** np.abs(np.subtract.outer(years, years))
    index = ta.AbundanceIndex(years, np.linspace(2e7, 3e7, len(years)), covariance, "kg")
    fed = ta.StateSpaceAssessment(fit.model).with_index("trawl", index, absolute=True)
    module = StateSpace(fed.model)
    own = module.design.rows["fleet"] == "trawl"
    errors = np.log(index.estimate / 1000) - module.expected().detach().numpy()[own]
    for name in ("estimates", "log_n", "log_f"):
        getattr(module, name).requires_grad_(False)
    added = Model(module, random="shared").at().nll - StateSpace(fit.model)().item()
    assert added == pytest.approx(-multivariate_normal(cov=covariance).logpdf(errors))


def test_a_survey_at_age_gives_way_to_an_index_and_hands_on_its_parameters(stock):
    index = ta.AbundanceIndex(np.arange(2010, 2020), np.full(10, 5.0), 0.04 * np.eye(10))
    sharing = stock.edit({"fleets.Autumn.log_sd": {"relative_to": "fleets.Spring.log_sd.all"}})
    fed = sharing.with_index("Spring", index)
    assert (fed.model.fleets["Spring"].ages, fed.model.fleets["Spring"].time) == ("1-5", 0.15)
    assert fed.model.fleets["Autumn"].log_sd["all"].relative_to is None
    assert "lost its data at age" in fed.notes[-2]
    with pytest.raises(ta.InputError, match="cannot take an index"):
        stock.with_index("catch", index)


class Level(torch.nn.Module):
    """The first `count` of some observations of one standard normal level, each with an SD of 2."""

    def __init__(self, values, count):
        super().__init__()
        self.level, self.shift = (torch.nn.Parameter(values.new_zeros(())) for _ in range(2))
        self.register_buffer("values", values)
        self.register_buffer("age", count - 1 - torch.arange(len(values)))

    def forward(self):
        errors = (self.values + self.shift * (self.age == 0) - self.level) / 2
        terms = errors**2 / 2 + np.log(2 * np.sqrt(2 * np.pi))
        return (terms * (self.age >= 0)).sum() + self.level**2 / 2


def test_one_step_residuals_of_a_normal_model_are_its_whitened_data():
    values = torch.tensor([1.0, -3.0, 0.4, 6.0], dtype=torch.float64)
    found = one_step_residuals(lambda k: Model(Level(values, k), random="level"), 4)
    expected = np.linalg.solve(np.linalg.cholesky(1 + 4 * np.eye(4)), values.numpy())
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_forecast_meets_each_kind_of_target(fit):
    table = fit.forecast(5, catch=[2500], f=[None, 0.2, None], biomass=[None, None, 15_000])
    assert table["year"].tolist() == [*range(2024, 2029)]
    assert table["catch"][0] == pytest.approx(2500)
    assert table["spawning_biomass"][3] == pytest.approx(15_000)
    np.testing.assert_allclose(table["fishing_mortality"][[1, 3, 4]], 0.2)
    last = fit.timeseries().iloc[-1]
    assert table["spawning_biomass"][0] == pytest.approx(last["spawning_biomass"], rel=0.02)
    assert table["spawning_biomass_se"][0] == pytest.approx(last["spawning_biomass_se"], rel=0.1)


def test_without_noise_a_forecast_is_the_catch_equation(fit):
    quiet = {"survival.log_sd": -7.0, "fishing.log_sd": -7.0, "fishing.correlation": "independent"}
    still = ta.StateSpaceAssessment(fit.model).edit(quiet).evaluate()
    table = still.forecast(2, f=0.3, recruitment_years=(2020, 2020))
    model = still.model
    numbers, f = np.array(model.states.numbers[-1]), np.array(model.states.f[-1])
    f *= 0.3 / f[2:5].mean()
    left = numbers * np.exp(-f - 0.25)
    catch = (numbers - left) * f / (f + 0.25) @ model.catches.weight.values[0]
    following = np.r_[model.states.numbers[2020 - 1995][0], left[:-2], left[-2:].sum()]
    assert table["catch"][0] == pytest.approx(catch)
    biomass = following @ model.biology.weight.values[0]
    assert table["total_biomass"][1] == pytest.approx(biomass, rel=1e-3)


def test_catch_options_trade_catch_for_biomass(fit):
    table = fit.catch_options(limit=fit.timeseries()["spawning_biomass"].iloc[-1])
    assert table["catch"][0] == 0
    assert (table["year"] == 2025).all()
    assert (np.diff(table["catch"]) > 0).all() and (np.diff(table["risk"]) > 0).all()
    recent, forecast = table.iloc[3], fit.forecast(4)  # The same draws, whatever the length.
    assert recent["catch"] == pytest.approx(forecast["catch"][1])
    assert recent["next_spawning_biomass"] == pytest.approx(forecast["spawning_biomass"][2])
    with pytest.warns(ta.FitWarning, match="cannot be met by fishing in 2025"):
        assert fit.catch_options(biomass=1e9)["catch"][0] == 0
    with pytest.raises(ta.InputError, match="2024 has a target for both"):
        fit.forecast(f=[0.1], catch=[100])


def test_recent_f_says_when_it_falls_back_on_an_earlier_year(fit):
    values = np.array(fit.model.catches.data.values)
    values[-1] = 0
    closed = (
        ta.StateSpaceAssessment(fit.model).edit({"fleets.catch.data.values": values}).evaluate()
    )
    with pytest.warns(ta.FitWarning, match="no catch in 2023.*that of 2022"):
        table = closed.forecast(1)
    recent = closed.timeseries().set_index("year")["fishing_mortality_plugin"][2022]
    assert table["fishing_mortality"][0] == pytest.approx(recent)
