"""A small simulated stock for the tests of fitting and of the assessment's files."""

import functools

import numpy as np

from torchassess import Assessment

YEARS, AGES = np.arange(2001, 2021), np.arange(1, 7)
WEIGHT = np.array([0.2, 0.6, 1.1, 1.6, 2.0, 2.3])
MATURITY = np.array([0.0, 0.3, 0.8, 1.0, 1.0, 1.0])
CATCH = np.interp(YEARS, [2001, 2010, 2014, 2020], [100, 420, 300, 200]).round()
LOG_R0, SIGMA, MORTALITY, STEEPNESS = 7.0, 0.6, 0.3, 0.75


def truth():
    """The model as nested dicts, with placeholders for the observations."""
    count = len(YEARS)
    ages = {"year": YEARS, "sample_size": [80] * count, "values": np.ones((count, len(AGES)))}
    index = {"year": YEARS, "value": [1.0] * count, "sd": [0.15] * count}
    return {
        **{"first_year": 2001, "last_year": 2020, "first_age": 1, "last_age": 6},
        "biology": {"natural_mortality": MORTALITY, "weight": WEIGHT, "maturity": MATURITY},
        "recruitment": {
            "log_r0": {"value": LOG_R0},
            "sigma": {"value": SIGMA},
            "curve": {"kind": "beverton_holt", "steepness": STEEPNESS},
            "deviations": {"first_year": 2001, "last_year": 2020},
        },
        "fleets": {
            "trawl": {
                "catches": {"data": {"year": YEARS, "catch": CATCH}},
                "age_selectivity": {"kind": "logistic", "midpoint": {"value": 2.0}, "width": 1.5},
                "ages": {"data": ages},
            },
            "survey": {"month": 7, "index": {"data": index, "log_q": 0.0}},
        },
    }


@functools.cache
def simulated(seed=3):
    """Data drawn from the truth, with the true deviations as the model's values."""
    return Assessment(truth()).simulate(seed=seed)


@functools.cache
def penalized():
    return held_sigma().fit("penalized")


@functools.cache
def laplace():
    return simulated().edit({"recruitment.deviations.values": ()}).fit()


def held_sigma():
    return simulated().edit({"recruitment.sigma": SIGMA})
