"""Reference points and forecasts against closed forms, and the diagnostics that refit."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tests.assessment.small_stock import (
    AGES,
    MATURITY,
    MORTALITY,
    STEEPNESS,
    WEIGHT,
    laplace,
    penalized,
)
from torchassess import Assessment, FitWarning, InputError
from torchassess.api.assessment._any_fit import stock_record
from torchassess.assessment import ControlRule


def equilibrium(log_r0, midpoint, f):
    """Yield, spawning biomass and the spawning potential ratio."""
    selected = 1 / (1 + 19 ** (-(AGES - midpoint) / 1.5))

    def per_recruit(f):
        z = MORTALITY + f * selected
        numbers = np.exp(-np.r_[0, np.cumsum(z[:-1])])
        numbers[-1] /= 1 - np.exp(-z[-1])
        return numbers @ (WEIGHT * MATURITY), (numbers * f * selected * -np.expm1(-z) / z) @ WEIGHT

    spawning, caught = per_recruit(f)
    ratio = spawning / per_recruit(0.0)[0]
    recruits = np.exp(log_r0) * (4 * STEEPNESS - (1 - STEEPNESS) / ratio) / (5 * STEEPNESS - 1)
    return recruits * caught, recruits * spawning, ratio


def at_msy(theta):
    options = {"bounds": (0, 2), "method": "bounded", "options": {"xatol": 1e-10}}
    f = minimize_scalar(lambda f: -equilibrium(*theta, f)[0], **options).x
    return np.array([f, *equilibrium(*theta, f)[:2]])


def test_reference_points_and_their_errors_are_the_closed_forms():
    fit, names = penalized(), ["recruitment.log_r0", "fleets.trawl.age_selectivity.midpoint"]
    theta = fit.summary().set_index("name").estimate[names].to_numpy()
    points = fit.reference_points().set_index("name")
    found = points.loc[["f_msy", "msy", "spawning_biomass_msy"]]
    assert np.allclose(found.estimate, at_msy(theta), rtol=1e-6)
    slopes = np.array([at_msy(theta + h) - at_msy(theta - h) for h in 0.005 * np.eye(2)]).T / 0.01
    covariance = stock_record(fit).estimate.fit.covariance.loc[names, names].to_numpy()
    assert np.allclose(found.se, np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=2e-3)
    assert equilibrium(*theta, points.estimate["f_spr"])[2] == pytest.approx(0.4)
    assert points.estimate["depletion_target"] == pytest.approx(0.4)
    assert fit.yield_curve()["yield"].max() == pytest.approx(points.estimate["msy"], rel=0.01)


def test_status_is_the_corrected_series_over_the_reference_points():
    fit = laplace()
    points = fit.reference_points().set_index("name").estimate
    status, series = fit.status(), fit.timeseries()
    assert np.allclose(status.b_over_b_msy, series.spawning_biomass / points.spawning_biomass_msy)
    assert np.allclose(status.f_over_f_spr, series.fishing_mortality / points.f_spr)
    assert (status.b_over_b_msy_se > 0).all()


@pytest.mark.parametrize(("f", "end"), [(0.0, "unfished"), ("msy", "msy")])
def test_a_long_forecast_ends_at_its_equilibrium(f, end):
    fit = Assessment(penalized().model).evaluate("penalized")
    points = fit.reference_points().set_index("name").estimate
    last = fit.forecast(50, f=f).iloc[-1]
    assert last.spawning_biomass == pytest.approx(points[f"spawning_biomass_{end}"], rel=1e-3)
    assert last.catch == pytest.approx(points.msy if f else 0, rel=1e-3)


def test_a_forecast_takes_its_catches_and_counts_future_recruitment():
    table = penalized().forecast(3, catch=[150, 0], f=0.2)
    assert table.year.tolist() == [2021, 2022, 2023]
    assert np.allclose(table.catch[:2], [150, 0])
    assert table.fishing_mortality[2] == pytest.approx(0.2)
    assert np.allclose(table.recruitment_se / table.recruitment, 0.6, atol=0.03)
    with pytest.warns(FitWarning, match="catch of 'trawl' in 2021"):
        penalized().forecast(1, catch=1e6)
    with pytest.raises(InputError, match="not among the fisheries"):
        penalized().forecast(catch={"survey": 1})


def test_a_forecast_is_corrected_as_the_time_series_is():
    fit = laplace()
    at_mode = Assessment(fit.model).evaluate("penalized").forecast(1, f=0.0).spawning_biomass[0]
    assert 1.005 < fit.forecast(1, f=0.0).spawning_biomass[0] / at_mode < 1.1


def test_a_control_rule_lowers_f_with_the_stock():
    table = penalized().forecast(2, f=0.3, rule=ControlRule(threshold=2, limit=0.1, buffer=0.9))
    assert np.allclose(table.fishing_mortality, 0.3 * 0.9 * (table.depletion - 0.1) / 1.9)


def test_mohns_rho_is_the_mean_relative_revision():
    found = penalized().retrospective(2)
    biomass = found.table.set_index(["peel", "year"]).spawning_biomass
    revisions = [biomass[peel, 2020 - peel] / biomass[0, 2020 - peel] - 1 for peel in (1, 2)]
    assert found.table.converged.all()
    assert found.rho.spawning_biomass == pytest.approx(np.mean(revisions))
    assert 0 < abs(found.rho.spawning_biomass) < 0.2


def test_a_profile_rises_by_a_half_at_one_standard_error():
    fit = penalized()
    centre, error = fit.summary().set_index("name").loc["recruitment.log_r0"]
    table = fit.profile("recruitment.log_r0", [centre + error, centre, centre - error])
    rise = table.nll - fit.nll
    assert rise[1] == pytest.approx(0, abs=1e-6)
    assert rise[[0, 2]].mean() == pytest.approx(0.5, abs=0.03)
    assert np.allclose(table[list(fit.components)].sum(axis=1), table.nll)
    with pytest.raises(InputError, match=r"Did you mean 'recruitment\.log_r0'"):
        fit.profile("recruitment.logr0", [7])


def test_jitter_returns_to_the_optimum():
    table = penalized().jitter(2, seed=1)
    assert table.converged.all()
    assert np.allclose(table.change, 0, atol=1e-6)


def test_residuals_of_a_true_model_are_standard():
    table = penalized().residuals()
    assert table.groupby("component").size().to_dict() == {
        "age_comp": 120,
        "catch": 20,
        "survey": 20,
    }
    spread = table.groupby("component").residual.std()
    assert 0.7 < spread["age_comp"] < 1.1
    assert 0.6 < spread["survey"] < 1.3


@pytest.mark.parametrize("way", ["francis", "mcallister_ianelli"])
def test_reweighting_undoes_overstated_precision(way):
    changes = {"fleets.trawl.ages.0.data.sample_size": [800] * 20}
    changes["fleets.survey.index.data.sd"] = [0.03] * 20
    fit = Assessment(penalized().model).edit(changes).fit("penalized").reweight(way, indices=True)
    assert 0.06 < fit.model.fleets["trawl"].ages[0].sample_size_multiplier < 0.25
    assert fit.model.fleets["survey"].index.extra_sd.value == pytest.approx(0.12, abs=0.05)
    weights = fit.weights().set_index("fleet")
    assert weights[way]["trawl"] == pytest.approx(1, abs=0.1)
    assert weights.added_sd["survey"] == pytest.approx(0, abs=0.01)
