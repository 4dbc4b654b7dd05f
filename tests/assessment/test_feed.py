"""How a survey index enters an assessment."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from tests.assessment.small_stock import LOG_R0, YEARS, held_sigma
from torchassess import AbundanceIndex, InputError
from torchassess.io.ss3._index_rows import stock_synthesis_rows


def true_index(sd=0.3, *, scale=1.0, units="t", correlation=0.0):
    """The survey's true biomass, without noise."""
    rows = held_sigma().evaluate("penalized").residuals().query("component == 'survey'")
    covariance = sd**2 * (correlation + (1 - correlation) * np.eye(len(rows)))
    return AbundanceIndex(YEARS, scale * rows.expected.to_numpy(), covariance, units)


def scale_only():
    """Only R0 is free, and the index alone informs it."""
    changes = {"fleets.trawl.ages": (), "fleets.trawl.age_selectivity.midpoint": 2.0}
    changes |= {"recruitment.deviations.fixed": True, "recruitment.log_r0.value": LOG_R0 + 1}
    return held_sigma().edit(changes)


def log_r0(stock):
    return stock.fit("penalized").model.recruitment.log_r0.value


@pytest.mark.parametrize("sd", [0.05, 0.6])
def test_the_stock_passes_through_the_corrected_index_whatever_its_error(sd):
    stock = scale_only().with_index("survey", true_index(sd), absolute=True)
    assert log_r0(stock) == pytest.approx(LOG_R0, abs=1e-5)


def test_taking_it_as_a_mean_would_correct_it_twice():
    stock = scale_only().with_index("survey", true_index(0.6), absolute=True)
    rows = stock.edit({"fleets.survey.index.centre": "mean"}).fit("penalized").residuals()
    rows = rows.query("component == 'survey'")
    assert np.log(rows.expected / rows.observed).mean() == pytest.approx(0.6**2 / 2, abs=0.015)


def test_kilograms_are_converted():
    stock = scale_only().with_index("survey", true_index(scale=1000, units="kg"), absolute=True)
    assert log_r0(stock) == pytest.approx(LOG_R0, abs=1e-5)
    assert "converted from kg to t" in stock.notes[-1]


def test_a_relative_index_has_no_scale_and_a_prior_on_q_gives_one():
    doubled = true_index(scale=2)
    relative = scale_only().with_index("survey", doubled, absolute=False)
    assert log_r0(relative) == pytest.approx(LOG_R0, abs=1e-3)
    prior = scale_only().with_index("survey", doubled, q_prior=(1, 0.1)).fit("penalized")
    assert 0 < prior.model.fleets["survey"].index.log_q.value < np.log(2)
    assert prior.model.recruitment.log_r0.value > LOG_R0 + 0.2


def test_the_covariance_between_years_is_the_likelihoods():
    index = true_index(scale=1.2, correlation=0.6)
    fit = held_sigma().with_index("survey", index, absolute=True).evaluate("penalized")
    density = multivariate_normal(cov=index.log_covariance).logpdf(np.full(20, np.log(1.2)))
    assert fit.components["survey"] == pytest.approx(-density - 10 * np.log(2 * np.pi))


def index(years=(2005, 2006), values=(1.0, 2.0), units="t"):
    return AbundanceIndex(np.array(years), np.array(values), 0.04 * np.eye(2), units)


@pytest.mark.parametrize(
    ("fleet", "given", "message"),
    [
        ("surveys", index(), "Did you mean 'survey'"),
        ("survey", index(years=(2020, 2021)), "2021, outside the model's years"),
        ("survey", index(values=(0.0, 1.0)), "zero or missing in 2005.*Leave those years out"),
        ("survey", index(units=None), "absolute index needs units"),
        ("survey", index(units="numbers"), "measures biomass"),
        ("survey", index(units="kg/km2"), "cannot be converted"),
    ],
)
def test_an_index_that_does_not_match_is_refused(fleet, given, message):
    with pytest.raises(InputError, match=message):
        held_sigma().with_index(fleet, given, absolute=True)


def test_years_can_be_chosen():
    stock = held_sigma().with_index("survey", index(values=(0.0, 3.0)), years=[2006])
    assert stock.model.fleets["survey"].index.data.value == (3.0,)


def test_rows_for_stock_synthesis_are_in_tonnes_and_skip_zeros():
    rows = stock_synthesis_rows(index(values=(0.0, 2500.0), units="kg"), fleet=3).splitlines()
    assert rows[1].startswith("# 2005")
    assert rows[2] == "2006 7 3 2.5 0.2"
