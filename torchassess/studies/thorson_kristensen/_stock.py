"""The stock of Thorson & Kristensen (2016), and its four assessments.

Settings that the paper's text lacks are those of the example in the authors' CCSRA package.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment import Harvest, Population, StockModel, as_direct, edit, select_rows
from torchassess.studies._design import (
    age_design,
    catch_design,
    estimated,
    index_design,
    observe,
    of_fishery,
)

SIGMA_R = 0.6
YEARS = range(20)
#: Cohort 0 is born in the first year, and cohort −a is of age a then.
COHORTS = range(-20, 20)
CONFIGURATIONS = ("catch curve", "SRA", "CCSRA", "full data")

_AGES = np.arange(21)
_NATURAL_MORTALITY, _GROWTH, _LENGTHS = 0.18, 0.1, (1.0, 60.0)
_MATURE_AGE = math.log(3 * (1 - _LENGTHS[0] / _LENGTHS[1])) / _GROWTH
_STEEPNESS = 1 / (1 + 4 * _NATURAL_MORTALITY * math.exp(-2))
_LOG_R0 = 10.0
# Effort grows while depletion is above its resting level (Thorson et al. 2013).
_FIRST_F, _RESTING_DEPLETION, _EFFORT_RATE, _EFFORT_SD = 0.1, 0.25, 0.2, 0.2


def _stock(deviations: np.ndarray, f: np.ndarray) -> StockModel:
    years = YEARS[: len(f)]
    lengths = _LENGTHS[1] - (_LENGTHS[1] - _LENGTHS[0]) * np.exp(-_GROWTH * _AGES)
    maturity = torch.special.ndtr(torch.tensor(1.96 * (_AGES / _MATURE_AGE - 1) / 0.25))
    fishery = {
        "catches": {"data": catch_design(years), "log_sd": 1e-12},
        "fishing": {"kind": "estimated", "values": np.log(f)},
        "age_selectivity": {"kind": "logistic", "midpoint": _MATURE_AGE, "width": math.log(19)},
        "index": {"data": index_design(years, 0.4, month=1), "log_q": 0},
        "ages": {"data": age_design(years, 100, len(_AGES))},
    }
    span = {"first_year": COHORTS[0], "last_year": years[-1]}
    truth = {
        "first_year": years[0],
        "last_year": years[-1],
        "last_age": 20,
        "biology": {
            "natural_mortality": _NATURAL_MORTALITY,
            "weight": 1e-5 * lengths**3.04,
            "maturity": maturity.numpy(),
        },
        "recruitment": {
            "log_r0": _LOG_R0,
            "curve": {"kind": "beverton_holt", "steepness": _STEEPNESS},
            "sigma": SIGMA_R,
            "deviations": {**span, "values": deviations},
        },
        "fleets": {"fishery": fishery},
    }
    return StockModel.model_validate(truth)


@torch.no_grad()
def _fishing(deviations: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each year's F, which answers to the depletion of the year before."""
    first, later = np.split(deviations, [1 - COHORTS[0]])
    module = Population(_stock(first, np.array([_FIRST_F])))
    run = module.run()
    resting = _RESTING_DEPLETION * float(run.drivers.unfished[0])
    noise = random.lognormal(-(_EFFORT_SD**2) / 2, _EFFORT_SD, len(later))
    f, spawning = [_FIRST_F], [float(run.spawning.sum())]

    def rule(year: int, present: Tensor) -> Harvest:
        f.append(f[-1] * (spawning[-1] / resting) ** _EFFORT_RATE * noise[year])
        spawning.append(float(present))
        return Harvest(f=present.new_tensor(f[-1]))

    shifts = torch.tensor(later - SIGMA_R**2 / 2)
    conditions = module.reference_schedule(run)
    module.project(run, conditions, years=len(later), rule=rule, log_multipliers=shifts)
    return np.array(f)


def draw_stock(random: np.random.Generator) -> StockModel:
    """A true stock, with all its data."""
    deviations = random.normal(0, SIGMA_R, len(COHORTS))
    return observe(_stock(deviations, _fishing(deviations, random)), random)


def as_assessed(truth: StockModel, configuration: str) -> StockModel:
    """The estimation model of one of `CONFIGURATIONS`."""
    ages = truth.fleets["fishery"].ages[0].data
    changes: dict[str, Any] = {
        "recruitment.log_r0": estimated(_LOG_R0 + 0.5, _LOG_R0 - 5, _LOG_R0 + 5),
        "recruitment.deviations.values": (),
        "recruitment.deviations.direct": True,
    }
    fishery: dict[str, Any] = {"fishing": None, "catches.log_sd": 0.01, "index.log_q": None}
    if configuration != "full data":
        del fishery["index.log_q"]
        fishery["index"] = None
    if configuration == "SRA":
        prior = {"kind": "lognormal", "median": 0.4, "log_sd": 0.2}
        changes["derived_priors"] = {"quantity": "depletion", "prior": prior}
        fishery["ages"] = ()
    else:
        fishery["age_selectivity.midpoint"] = estimated(_MATURE_AGE, 1.0, 20.0)
        fishery["age_selectivity.width"] = estimated(math.log(19), 0.6, 15.0)
    if configuration in ("catch curve", "CCSRA"):
        fishery["ages.0.data"] = select_rows(ages, [len(ages) - 1])
    if configuration == "catch curve":
        del fishery["catches.log_sd"]
        changes |= {"recruitment.log_r0": _LOG_R0, "recruitment.curve": {"kind": "mean"}}
        fishery |= {"catches": None, "fishing": {"kind": "constant", "f": estimated(0.3, 0.01, 3)}}
    return edit(truth, changes | of_fishery(fishery))


def with_f_estimated(truth: StockModel, configuration: str) -> StockModel:
    """`as_assessed`, with each year's log F a parameter unless F is constant.

    Catches this exact leave a narrow ridge, so the search starts on it, from the true history.
    """
    deviations = as_direct(truth, ["recruitment.deviations"]).recruitment.deviations
    changes: dict[str, Any] = {"recruitment.deviations": deviations}
    if configuration != "catch curve":
        changes["recruitment.log_r0.value"] = _LOG_R0
        changes["fleets.fishery.fishing"] = truth.fleets["fishery"].fishing
    return edit(as_assessed(truth, configuration), changes)
