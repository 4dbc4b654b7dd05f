"""The two experiments' stocks of Methot & Taylor (2011, appendix A)."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchassess.assessment import BiasAdjustment, BiasRamp, ConstantBias, StockModel, edit
from torchassess.studies._design import (
    age_design,
    estimated,
    history,
    index_design,
    observe,
    of_fishery,
)

SIGMA_R = 0.7
COHORTS = np.arange(1945, 2011)
WELL_SEEN = (1975, 2004)
FISH_AGED = {"data-poor": 20, "data-rich": 200}

_YEARS = np.arange(1961, 2011)
_AGES = np.arange(21)
_CATCH = np.interp(_YEARS, [1961, 1980, 1983, 1995], [500, 10_000, 10_000, 4000])
# Only if the paper's 10.5 is for each sex does the stock follow the course that it describes.
_LOG_R0 = 10.5 + math.log(2)
_LENGTH_EDGES = np.arange(2.0, 92.0, 2.0)


def draw_recruit_survey(random: np.random.Generator, sd: float) -> StockModel:
    """Fifty years of deviations, and a survey that measures them with this error (eq 14)."""
    span = {"first_year": 1, "last_year": 50}
    survey = {"data": index_design(range(1, 51), sd), "measure": "recruitment_multiplier"}
    truth = {
        **span,
        "last_age": 2,
        "biology": {"natural_mortality": 0.2, "weight": [1.0] * 3},
        "recruitment": {
            "log_r0": 0,
            "sigma": SIGMA_R,
            "deviations": {**span, "values": random.normal(0, SIGMA_R, 50)},
        },
        "fleets": {"survey": {"month": 1, "index": survey | {"log_q": 0}}},
    }
    data = observe(StockModel.model_validate(truth), random)
    return edit(data, {"recruitment.deviations": {**span, "sum_to_zero": True}})


def _mean_over_lengths(ages: np.ndarray, by_length: np.ndarray) -> np.ndarray:
    """Eqs A.8 to A.11. Growth is known, so this is done once and not in each evaluation."""
    asymptote = 30 + 40 / (1 - np.exp(-0.25 * 11))
    mean = asymptote + (30 - asymptote) * np.exp(-0.25 * (ages - 1))
    sd = mean * np.interp(mean, [30, 70], [0.1, 0.128]) + 0.1
    edges = np.array([-np.inf, *_LENGTH_EDGES[1:], np.inf])
    below = torch.special.ndtr(torch.tensor((edges - mean[:, None]) / sd[:, None])).numpy()
    return np.diff(below) @ by_length


def _draw_deviations(random: np.random.Generator) -> np.ndarray:
    """One for each of `COHORTS`, with a mean of zero and an SD of σR up to 2004."""
    draws = random.standard_normal(len(COHORTS))
    settled = draws[WELL_SEEN[1] >= COHORTS]
    return SIGMA_R * (draws - settled.mean()) / settled.std(ddof=1)


def _stock(deviations: np.ndarray) -> StockModel:
    """The age-structured stock. The paper's two sexes are alike, so one stands for both.

    Its steepness of 0.99 is taken as one, so that recruitment need not be solved for.
    """
    lengths = _LENGTH_EDGES + 1
    weight, mature = 2e-6 * lengths**3, 1 / (1 + np.exp(-0.25 * (lengths - 50)))
    fishery = {
        "catches": {"data": {"year": _YEARS, "catch": _CATCH}},
        "weight": _mean_over_lengths(_AGES + 0.5, weight),
        "age_selectivity": {
            "kind": "logistic",
            "midpoint": estimated(5.0, 1.0, 15.0),
            "width": estimated(2.0, 0.1, 10.0),
        },
        "index": {"data": index_design(range(1971, 2011), 0.1), "log_q": 0},
        "ages": {
            "data": age_design(range(1981, 2011), 1, 20),
            "bins": _AGES[1:],
            "ageing": "readers",
            "added": 1e-4,
        },
    }
    truth = {
        "first_year": 1961,
        "last_year": 2010,
        "last_age": 20,
        "biology": {
            "natural_mortality": 0.2,
            "weight": _mean_over_lengths(_AGES, weight),
            "fecundity": _mean_over_lengths(_AGES, weight * mature),
            "female_fraction": 0.5,
        },
        "recruitment": {
            "log_r0": estimated(_LOG_R0),
            "sigma": SIGMA_R,
            "deviations": {"first_year": 1945, "last_year": 2010, "values": deviations},
        },
        "fleets": {"fishery": fishery},
        "ageing_errors": {"readers": {"kind": "normal", "sd": 0.525 + 0.05 * _AGES}},
    }
    return StockModel.model_validate(truth)


class Replicate(NamedTuple):
    """A true history, and by scenario the model to fit, with its data."""

    truth: dict[str, np.ndarray]
    models: dict[str, StockModel]


def draw_replicate(random: np.random.Generator) -> Replicate:
    """The models' deviations start from zero, and their other parameters from the truth."""
    stock = _stock(_draw_deviations(random))
    truth = history(stock)
    # Given its F, the simulator need not search for it again in each year.
    fishing = {"kind": "estimated", "values": np.log(truth["fishing_mortality"])}
    stock = edit(stock, of_fishery({"fishing": fishing, "catches.log_sd": 1e-12}))
    changes = of_fishery({"fishing": None, "catches.log_sd": 0.01, "index.log_q": None})
    changes["recruitment.deviations.values"] = np.zeros(len(COHORTS))
    changes["recruitment.bias_adjustment"] = ConstantBias(share=0)
    models = {}
    for scenario, size in FISH_AGED.items():
        sampled = edit(stock, of_fishery({"ages.0.data.sample_size": [size] * 30}))
        models[scenario] = edit(observe(sampled, random), changes)
    return Replicate(truth, models)


def ramp(maximum: float) -> BiasRamp:
    """The paper's ramp of bias adjustment."""
    return BiasRamp(rise_start=1965, rise_end=1975, fall_start=2004, fall_end=2008, maximum=maximum)


def adjusted(model: StockModel, bias: BiasAdjustment, emphasis: float = 1.0) -> StockModel:
    """The penalized model with this adjustment, starting from the same recruitments as `model`."""
    part = model.recruitment
    assert part.deviations is not None
    years = part.deviations.years
    shares = np.array([bias.at(year) - part.bias_adjustment.at(year) for year in years])
    logs = part.log_r0.value + np.array(part.deviations.values) + shares * SIGMA_R**2 / 2
    changes = {
        "log_r0.value": logs.mean(),
        "deviations.values": logs - logs.mean(),
        "deviations.sum_to_zero": True,
        "bias_adjustment": bias,
        "penalty": "adjusted",
        "emphasis": emphasis,
    }
    return edit(model, {f"recruitment.{name}": value for name, value in changes.items()})
