"""Each treatment of recruitment, and what a fit says when it goes wrong."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.assessment import small_stock
from tests.assessment.small_stock import CATCH, SIGMA, held_sigma, laplace, penalized, simulated
from torchassess import Assessment, FitError, FitWarning, InputError, load
from torchassess.api.assessment._any_fit import stock_record
from torchassess.api.assessment._model import stock_content
from torchassess.assessment import BiasRamp, ImportanceSampling, Laplace, Penalized
from torchassess.assessment.fitting._bias import fit_ramp
from torchassess.batch import fit_assessments


def warm():
    return Assessment(penalized().model)


def test_laplace_recovers_the_stock_and_corrects_recruitment_upward():
    fit, true = laplace(), simulated().evaluate("penalized").timeseries()
    series, estimates = fit.timeseries(), fit.summary().set_index("name")
    assert fit.converged
    assert (
        abs(estimates.estimate["recruitment.sigma"] - SIGMA) < 2 * estimates.se["recruitment.sigma"]
    )
    assert (
        abs(series.spawning_biomass - true.spawning_biomass) < 3 * series.spawning_biomass_se
    ).all()
    last = series.iloc[-1]
    assert last.recruitment > 1.01 * last.recruitment_plugin
    assert sum(fit.components.values()) == pytest.approx(fit.nll)


def test_importance_sampling_agrees_with_laplace():
    fit = Assessment(laplace().model).fit(ImportanceSampling(draws=200, seed=1))
    assert stock_record(fit).estimate.fit.effective_sample_size > 100
    assert fit.nll == pytest.approx(laplace().nll, abs=0.1)
    ratio = fit.timeseries().recruitment / laplace().timeseries().recruitment
    assert np.allclose(ratio, 1, atol=0.04)


def test_laplace_names_each_departure_from_the_model():
    ramp = BiasRamp(rise_start=1990, rise_end=2001, fall_start=2018, fall_end=2021, maximum=0.8)
    changes = {
        "recruitment.bias_adjustment": ramp,
        "recruitment.penalty": "adjusted",
        "recruitment.deviations.values": (),
        "recruitment.deviations.sum_to_zero": True,
    }
    model, notes = Laplace(estimate_sigma=True).prepare(held_sigma().edit(changes).model)
    for words in ("ramp", "sum to zero", "normal density", "σR is estimated", "(2001–2020)"):
        assert words in " ".join(notes)
    part = model.recruitment
    assert (part.bias_adjustment.share, part.penalty, part.sigma.fixed) == (1, "normal", False)


def test_a_correction_that_is_too_large_for_first_order_is_flagged():
    changes = {"recruitment.sigma": 1.5, "recruitment.deviations.first_year": 2019}
    changes |= {"recruitment.deviations.values": (), "fleets.trawl.ages": ()}
    findings = simulated().edit(changes).fit().check().findings
    assert any(one.name == "epsilon" and "2020" in one.message for one in findings)


def test_sigma_is_estimated_if_left_out_and_held_if_given():
    model = small_stock.truth()
    del model["recruitment"]["sigma"]
    assert stock_content(Assessment(model)).settings.method.estimate_sigma
    assert "σR is held at 0.6." in held_sigma().evaluate().notes


def test_the_yearly_adjustment_is_that_of_a_first_pass():
    first = penalized().recruitment_deviations()
    second = warm().fit(Penalized(bias="yearly")).recruitment_deviations()
    assert np.allclose(first.suggested, 1 - first.se**2 / SIGMA**2)
    assert np.allclose(second.bias_adjustment, first.suggested, atol=1e-4)


def test_no_adjustment_lowers_r0():
    none = warm().fit(Penalized(bias="none"))
    assert (none.recruitment_deviations().bias_adjustment == 0).all()
    assert none.model.recruitment.log_r0.value < penalized().model.recruitment.log_r0.value


@given(
    gaps=st.tuples(*[st.integers(3, 12)] * 4),
    height=st.floats(0.3, 1),
)
def test_a_ramp_is_found_from_its_own_shares(gaps, height):
    names = ("rise_start", "rise_end", "fall_start", "fall_end")
    ramp = BiasRamp(**dict(zip(names, 1960 + np.cumsum(gaps), strict=True)), maximum=height)
    years = np.arange(1960, 2012)
    shares = np.array([ramp.at(year) for year in years])
    found = fit_ramp(years, shares)
    assert np.allclose([found.at(year) for year in years], shares, atol=1e-9)


def test_the_three_ways_to_settle_sigma():
    fits = {way: warm().fit(Penalized(sigma=way)) for way in ("spread", "spread_and_errors")}
    sigma = {way: fit.model.recruitment.sigma.value for way, fit in fits.items()}
    narrow, wide = (fit.recruitment_deviations() for fit in fits.values())
    assert sigma["spread"] == pytest.approx(narrow.estimate.std(), rel=0.003)
    implied = np.sqrt(wide.estimate.var() + (wide.se**2).mean())
    assert sigma["spread_and_errors"] == pytest.approx(implied, rel=0.003)

    direct = warm().fit(Penalized(bias="ramp", sigma="estimate"))
    assert direct.converged
    assert direct.model.recruitment.bias_adjustment.kind == "ramp"
    assert direct.model.recruitment.sigma.value == pytest.approx(implied, rel=0.15)


def test_full_likelihood_has_no_penalty_and_r0_is_the_mean():
    fit = warm().fit("full")
    recruits, part = fit.timeseries().recruitment, fit.model.recruitment
    assert fit.converged
    assert "recruitment" not in fit.components
    assert np.exp(part.log_r0.value) == pytest.approx(recruits.mean())
    assert part.sigma.value == pytest.approx(np.log(recruits).std())
    assert fit.nll < warm().evaluate("full").nll


def test_a_start_that_cannot_give_the_catch_recovers():
    fit = held_sigma().edit({"recruitment.log_r0.value": 3.0}).fit("penalized")
    assert fit.nll == pytest.approx(penalized().nll, abs=1e-6)


def test_a_catch_that_no_stock_can_give_names_fleet_and_year():
    catch = np.where(small_stock.YEARS == 2015, 1e6, CATCH)
    changes = {"fleets.trawl.catches.data.catch": catch, "recruitment.deviations.fixed": True}
    stock = held_sigma().edit(changes | {"recruitment.log_r0": small_stock.LOG_R0})
    with pytest.warns(FitWarning, match="cannot give the catch of fleet 'trawl' in 2015"):
        assert not stock.fit("penalized").converged


def test_years_of_zero_catch_have_no_fishing():
    early = small_stock.YEARS < 2011
    changes = {"fleets.trawl.catches.data.catch": np.where(early, 0, CATCH)}
    fit = held_sigma().edit(changes).simulate(seed=1).fit("penalized")
    assert fit.converged
    assert (fit.timeseries().fishing_mortality[early] == 0).all()
    assert np.isfinite(fit.timeseries().to_numpy()).all()


def test_steepness_on_a_bound_is_reported_with_a_remedy():
    bounded = {"value": 0.45, "lower": 0.4, "upper": 0.5}
    check = warm().edit({"recruitment.curve.steepness": bounded}).fit("penalized").check()
    (finding,) = (one for one in check.findings if one.name == "recruitment")
    assert "steepness is 0.5, on its upper bound" in finding.message
    assert "prior" in finding.remedy


def test_an_objective_that_is_not_finite_names_component_fleet_and_year():
    stock = held_sigma().edit({"fleets.survey.index.extra_sd": -0.15})
    with pytest.raises(FitError, match="survey of fleet 'survey' in 2001"):
        stock.fit("penalized")


def test_sigma_is_not_estimated_from_catches_alone():
    stock = simulated().edit({"fleets.trawl.ages": (), "fleets.survey.index": None})
    with pytest.raises(InputError, match="from catches alone"):
        stock.fit()


def test_a_model_with_nothing_free_still_gives_results():
    held = {"recruitment.deviations.fixed": True, "recruitment.log_r0": small_stock.LOG_R0}
    stock = held_sigma().edit(held | {"fleets.trawl.age_selectivity.midpoint": 2.0})
    for fit in (stock.fit(), stock.evaluate()):
        assert fit.nll == pytest.approx(held_sigma().evaluate("penalized").nll)
        assert fit.summary().empty
        assert len(fit.status()) == len(fit.timeseries()) == 20


def test_an_unknown_method_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'mcmc' is not one of.*'laplace'"):
        simulated().fit("mcmc")


@pytest.mark.parametrize("method", ["penalized", "laplace"])
def test_selectivity_that_has_no_effect_is_held_and_the_rest_has_errors(method, tmp_path):
    name = "fleets.survey.age_selectivity"
    knife_edge = {"kind": "logistic", "midpoint": 1.5, "width": 1e-4}
    start = Assessment(penalized().model)
    given = start.edit({name: knife_edge}).fit(method)
    free = {"value": 1e-4, "lower": 0, "upper": 5}
    stock = start.edit({name: knife_edge | {"width": free}})
    fit = stock.fit(method)
    (finding,) = (each for each in fit.check().findings if each.name == "hessian")
    assert fit.converged and finding.severity == "warning" and f"{name}.width" in finding.message
    fit.save(tmp_path / "fit")
    (member,) = fit_assessments([stock], method)
    for found in (fit, load(tmp_path / "fit"), member):
        assert found.converged
        assert found.summary()["name"].tolist() == given.summary()["name"].tolist()
        assert np.allclose(found.summary()["se"], given.summary()["se"], rtol=1e-3)


def test_a_flat_parameter_that_is_not_of_a_gear_still_fails():
    covariate = {"data": {"year": [2005], "value": [0.0]}, "slope": {"value": 0.1}}
    stock = warm().edit({"fleets.survey.index.log_q.covariates": [covariate]})
    with pytest.warns(FitWarning, match="not positive definite.*slope"):
        assert not stock.fit("penalized").converged


@pytest.mark.parametrize(("log_r0", "passes"), [(4.0, False), (4.5, True)])
def test_a_mode_that_is_about_to_split_fails_the_fit(log_r0, passes):
    """One total asks for five alike year classes to be strong. At e times the mean, one will do."""
    model = small_stock.truth()
    del model["fleets"]["trawl"]
    model["fleets"]["survey"]["index"]["data"] = {"year": [2001], "value": [1000.0], "sd": [0.05]}
    model["biology"]["weight"] = np.exp(small_stock.MORTALITY * small_stock.AGES)
    deviations = {"first_year": 1997, "last_year": 2001}
    model["recruitment"] |= {"log_r0": log_r0, "sigma": SIGMA, "deviations": deviations}
    (fit,) = fit_assessments([Assessment(model)])
    failures = [each for each in fit.check().findings if each.severity == "failure"]
    assert [each.name for each in failures] == ([] if passes else ["laplace"])
    assert all("1997" in each.message for each in failures)
