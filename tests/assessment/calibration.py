"""Simulation-based calibration of the sampler on a small assessment.

Parameters are drawn from their priors, and data from the model. If the sampler is right, the rank
of each true value among independent posterior draws is uniform. For a longer run than the test's:

    python -m tests.assessment.calibration REPLICATES
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import torchassess as ta
from tests.assessment.population.stocks import YEARS, age_model, catches, free, logistic, run
from torchassess.assessment.parts._tree import estimables

CHAINS = 15
SCALARS = ["recruitment.log_r0", "recruitment.sigma", "biology.all.natural_mortality.rate"]


def draw_stock(seed):
    random = np.random.default_rng(seed)
    log_r0 = free(random.normal(7, 0.3), prior={"kind": "normal", "mean": 7, "sd": 0.3})
    mortality = {"kind": "lognormal", "median": 0.3, "log_sd": 0.2}
    model = age_model(
        recruitment__log_r0=log_r0,
        recruitment__sigma=free(random.uniform(0.1, 0.9), lower=0.1, upper=0.9),
        recruitment__curve__steepness=0.7,
        biology__all__natural_mortality__rate=free(
            0.3 * random.lognormal(0, 0.2), lower=0, prior=mortality
        ),
        fleets__trawl__catches=catches(80),
        fleets__trawl__age_selectivity=logistic(2.0, 1.5),
    )
    return ta.Assessment(model).simulate(seed=seed)


def ranks(seed):
    """Each true value's rank, 0 to CHAINS, among the last draws of the chains."""
    stock = draw_stock(seed)
    model, history = stock.model, run(stock.model)
    truth = {name: estimables(model)[name].value for name in SCALARS}
    truth[f"spawning_biomass[{YEARS[-1]}]"] = float(history.spawning[-1].sum())
    for year, recruits in zip(YEARS, history.recruits.tolist(), strict=True):
        truth[f"recruitment[{year}]"] = recruits
    # The sampler must not start from the truth.
    start = stock.edit(
        {f"{name}.value": value for name, value in zip(SCALARS, (7, 0.5, 0.3), strict=True)}
    )
    posterior = start.evaluate("laplace").sample(chains=CHAINS, warmup=20, draws=8, seed=seed)
    last = {
        label: posterior.draws[quantity][:, -1, element]
        for quantity, labels in posterior.labels.items()
        for element, label in enumerate(labels)
    }
    return {name: int((last[name] < value).sum()) for name, value in truth.items()}


def uniformity(table):
    """By quantity: how many ranks fall in each quarter, and the chi-squared test's p-value."""
    quarters = (4 * table // (CHAINS + 1)).apply(np.bincount, minlength=4).T
    return quarters.assign(p=stats.chisquare(quarters, axis=1).pvalue)


if __name__ == "__main__":
    print(uniformity(pd.DataFrame(map(ranks, range(int(sys.argv[1]))))).round(3).to_string())
