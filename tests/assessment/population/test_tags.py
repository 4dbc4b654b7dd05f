"""Tags: the expected recaptures in closed form, the likelihood, and recovery from simulation."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pydantic import ValidationError
from scipy import stats

from tests.assessment.population.stocks import YEARS, age_model, changed, components, fit, free
from torchassess import Assessment
from torchassess.assessment.parts._tree import edit, estimables
from torchassess.assessment.parts._truncate import truncate
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._samples import Scene
from torchassess.assessment.population._simulate import simulate

F, M = 0.2, 0.3
RECAPTURES = {
    "group": [1, 1],
    "year": [2004, 2010],
    "fishery": ["trawl"] * 2,
    "recaptured": [40, 9],
}


def tagged(releases=({},), **settings):
    base = {"year": 2003, "age": 2, "count": 1000}
    tagging = {
        "data": RECAPTURES,
        "releases": [base | {"group": k + 1} | each for k, each in enumerate(releases)],
        "last_period": 3,
        **settings,
    }
    return age_model(fleets__trawl={"fishing": {"kind": "constant", "f": F}}, tagging=tagging)


@torch.no_grad()
def expected(model):
    population = Population(model)
    return population.tags.expected(Scene(population.dynamics, population.run())).numpy()


def test_recaptures_follow_baranov_with_loss_and_reporting():
    losses = {"initial_loss_logit": 0, "chronic_loss_logit": -np.log(9)}
    model = tagged(
        [losses], reporting={"trawl": {"logit": np.log(3), "decay": -0.1}}, mixing_periods=1
    )
    z, years = F + M + 0.1, np.arange(10)
    caught = 500 * np.exp(-z * years) * F / z * (1 - np.exp(-z)) * 0.75
    mean = np.array([caught[1], caught[2], caught[3:].sum()]) * np.exp(-0.1 * np.arange(1, 4))
    assert_allclose(expected(model)[0, :, 0], mean, rtol=1e-6)
    density = stats.nbinom.logpmf([40, 0, 9], mean, 0.5).sum()
    assert components(model)["tag_totals"] == pytest.approx(-density, rel=1e-5)


def test_each_period_of_a_release_has_a_pearson_residual():
    model = tagged(mixing_periods=1)
    rows = Assessment(model).evaluate("penalized").residuals().query("data == 'tagging'")
    mean = expected(model)[0, :, 0]
    assert rows[["year", "bin"]].to_numpy().tolist() == [[2004, 1], [2005, 2], [2006, 3]]
    assert_allclose(rows["residual"], ([40, 0, 9] - mean) / np.sqrt(2 * mean), rtol=1e-5)


def test_tags_move_as_the_fish_do():
    route = {
        "source": 1,
        "destination": 2,
        "share": {"kind": "by_age", "values": [0, 0, 0, 0.3, 0]},
    }
    other = {"area": 2, "fishing": {"kind": "constant", "f": F}}
    moving = changed(
        tagged(), areas=2, movement={"kind": "migration", "routes": [route]}, fleets__far=other
    )
    shares = np.array([[1, 0], *[[0.7, 0.3]] * 3])
    assert_allclose(expected(moving)[0], expected(tagged())[0] * shares, atol=1e-5)


def test_a_reporting_rate_is_recovered_from_simulated_recaptures():
    releases = [{"year": year, "count": 5000} for year in YEARS[:8]]
    model = simulate(tagged(releases, reporting={"trawl": {"logit": free(-0.5)}}), seed=3)
    others = {f"{name}.fixed": True for name in estimables(model) if "reporting" not in name}
    estimate = fit(edit(model, others)).loc["tagging.reporting.trawl.logit"]
    assert abs(estimate.estimate + 0.5) < 3 * estimate.se < 0.25


def test_a_retrospective_drops_later_recaptures_and_releases():
    short = truncate(tagged([{}, {"year": 2009}]), 2007)
    assert short.tagging.data.year == (2004,)
    assert components(short) == pytest.approx(components(truncate(tagged(), 2007)))


@pytest.mark.parametrize(
    ("release", "settings", "message"),
    [
        ({"year": 2005}, {}, "recapture in 2004, before its release"),
        ({"age": 9}, {}, "year or age"),
        ({"overdispersion": 1}, {}, "above one"),
        ({}, {"reporting": {"survey": {"logit": 0}}}, "no fishery survey"),
    ],
)
def test_tags_that_do_not_fit_the_model_are_refused(release, settings, message):
    with pytest.raises(ValidationError, match=message):
        tagged([release], **settings)
