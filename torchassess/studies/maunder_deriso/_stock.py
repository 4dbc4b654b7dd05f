"""The stock of Maunder & Deriso (2003, appendix A)."""

import math

import numpy as np

from torchassess.assessment import StockModel, edit, select_rows
from torchassess.studies._design import (
    age_design,
    catch_design,
    estimated,
    index_design,
    observe,
    of_fishery,
)

YEARS = range(1, 21)
SIGMA_R, SIGMA_INDEX = 0.6, 0.3
LOG_MEAN_RECRUITS = math.log(1000)
LEAST_SIGMA_R, PRIOR_SD = 0.01, 0.2
# The index's SD is this, which a table must give, plus an estimate.
GIVEN_INDEX_SD = 1e-3

_AGES = np.arange(1, 11)
_FISH_AGED = 50
# The paper gives only the shape: ten years up, five down and five low.
_EXPLOITATION = np.interp(YEARS, [1, 10, 15], [0.03, 0.3, 0.05])


def draw_stock(random: np.random.Generator, *, uniform: bool) -> StockModel:
    """A true stock and its data. Recruitment is lognormal, or `uniform` up to twice its mean."""
    if uniform:
        log_relative = np.log(2 * (1 - random.random(len(YEARS))))
    else:
        log_relative = random.normal(-(SIGMA_R**2) / 2, SIGMA_R, len(YEARS))
    span = {"first_year": YEARS[0], "last_year": YEARS[-1]}
    fishery = {
        "catches": {"data": catch_design(YEARS), "log_sd": 1e-12},
        "fishing": {"kind": "estimated", "values": np.log(_EXPLOITATION)},
        "index": {"data": index_design(YEARS, SIGMA_INDEX, month=1), "log_q": 0},
        "ages": {
            "data": age_design(YEARS, _FISH_AGED, len(_AGES)),
            "likelihood": {"kind": "robust_normal", "floor": 0.001, "added": 1.0},
        },
    }
    truth = {
        **span,
        "first_age": 1,
        "last_age": 10,
        "biology": {"natural_mortality": 0.2, "weight": (1 - np.exp(-0.1 * _AGES)) ** 3},
        "recruitment": {
            "log_r0": LOG_MEAN_RECRUITS,
            "sigma": SIGMA_R,
            "deviations": {**span, "values": log_relative + SIGMA_R**2 / 2},
        },
        "removals": {"kind": "pope"},
        "fleets": {"fishery": fishery},
    }
    return observe(StockModel.model_validate(truth), random)


def as_assessed(truth: StockModel, *, years_aged: int, prior_mean: float | None) -> StockModel:
    """The estimation model at the paper's starting values, with ages in the last `years_aged`."""
    ages = truth.fleets["fishery"].ages[0].data
    prior = None if prior_mean is None else {"kind": "normal", "mean": prior_mean, "sd": PRIOR_SD}
    fishery = {
        "fishing": None,
        "catches.log_sd": 0.01,
        "ages.0.data": select_rows(ages, list(range(len(ages)))[-years_aged:]),
        "index.data.sd": [GIVEN_INDEX_SD] * len(YEARS),
        "index.extra_sd": estimated(SIGMA_INDEX, 0.01, 3.0),
        "index.log_q": estimated(0.0),
    }
    changes = {
        "recruitment.log_r0": estimated(LOG_MEAN_RECRUITS + math.log(1.5)),
        "recruitment.sigma": estimated(1.0, LEAST_SIGMA_R, 3.0) | {"prior": prior},
        "recruitment.deviations.values": (),
    }
    return edit(truth, changes | of_fishery(fishery))
