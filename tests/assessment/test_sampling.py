import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchassess as ta
from tests.assessment.calibration import CHAINS, ranks
from tests.assessment.population.stocks import YEARS, age_model, free
from torchassess.api.assessment._any_fit import stock_record
from torchassess.assessment._sampling import AssessmentTarget
from torchassess.inference._replay import Replayed

pytestmark = pytest.mark.filterwarnings("ignore::torchassess.FitWarning")


def test_simulation_based_calibration():
    """A true value's rank has a uniform mean and spread; replicates are independent."""
    table = pd.DataFrame(map(ranks, range(10)))
    centred = (table - CHAINS / 2) / np.sqrt(((CHAINS + 1) ** 2 - 1) / 12)
    assert (centred.mean().abs() * np.sqrt(len(table))).max() < stats.norm.isf(0.001)
    spread = (centred**2).mean(axis=1)
    assert stats.ttest_1samp(spread, 1).pvalue > 0.01
    assert 0.7 < spread.mean() < 1.3


@pytest.fixture(scope="module")
def penalized():
    prior = {"kind": "lognormal", "median": 0.3, "log_sd": 0.2}
    model = age_model(biology__all__natural_mortality__rate=free(0.3, lower=0, prior=prior))
    stock = ta.Assessment(model).simulate(seed=1)
    return stock.edit({"recruitment.bias_adjustment.share": 0}).fit("penalized")


def test_the_bias_adjustment_is_whole_and_deviations_are_reported_as_such(penalized):
    posterior = penalized.sample(random_only=True, chains=2, warmup=0, draws=8)
    assert "the bias adjustment is 1 in every year" in str(posterior.check())
    changes = {
        "recruitment.deviations.values": posterior.draws["recruitment.deviations.values"][0, -1],
        "recruitment.bias_adjustment.share": 1,
    }
    series = ta.Assessment(penalized.model).edit(changes).evaluate("penalized").timeseries()
    assert_allclose(posterior.draws["recruitment"][0, -1], series["recruitment"], rtol=1e-6)
    assert posterior.labels["depletion"] == [f"depletion[{year}]" for year in YEARS]
    table = posterior.compare().set_index("name").loc[posterior.labels["recruitment"]]
    assert_allclose(table["plugin"], penalized.timeseries()["recruitment"])


def test_the_gradient_of_an_assessment_is_replayed(penalized):
    target = AssessmentTarget(stock_record(penalized).estimate, random_only=False)
    example, other = torch.tensor(np.random.default_rng(0).normal(size=(2, 4, target.dimension)))
    replayed = Replayed(target.potential, example, other)
    for found, expected in zip(replayed(other / 2), target.potential(other / 2), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
    assert (replayed.is_recorded, replayed.misses) == (True, 0)
