"""Small simulated stocks."""

import numpy as np

from torchassess.api.assessment._model import Assessment


def design(years=8, ages=5, sample_size=80):
    """A stock at its true values, with made-up data that give the sampling design."""
    calendar, age = list(range(2001, 2001 + years)), np.arange(1, ages + 1)
    compositions = {
        "year": calendar,
        "sample_size": [sample_size] * years,
        "values": [[1.0] * ages] * years,
    }
    selectivity = {
        "kind": "logistic",
        "midpoint": {"value": 2.5, "lower": 0, "upper": ages},
        "width": {"value": 2, "lower": 0.2, "upper": 10},
    }
    index = {"year": calendar, "value": [1.0] * years, "sd": [0.15] * years}
    return Assessment(
        {
            "first_year": calendar[0],
            "last_year": calendar[-1],
            "first_age": 1,
            "last_age": ages,
            "biology": {
                "natural_mortality": 0.3,
                "weight": (3 * (1 - np.exp(-0.3 * age)) ** 3).tolist(),
                "maturity": (1 / (1 + np.exp(-1.5 * (age - 3.0)))).tolist(),
            },
            "recruitment": {
                "log_r0": {"value": 9, "lower": 5, "upper": 15},
                "curve": {"kind": "beverton_holt", "steepness": 0.75},
                "sigma": {"value": 0.6, "lower": 0.05, "upper": 2},
                "deviations": {"first_year": calendar[0], "last_year": calendar[-1]},
            },
            "fleets": {
                "fishery": {
                    "catches": {"data": {"year": calendar, "catch": np.linspace(400, 1500, years)}},
                    "ages": {"data": compositions},
                    "age_selectivity": selectivity,
                },
                "survey": {"month": 7, "index": {"data": index, "log_q": 0}},
            },
        }
    )


def simulated(count, **options):
    """Simulated data sets, each to be fitted from the same rough start."""
    truth = design(**options)
    start = {"recruitment.deviations.values": (), "recruitment.log_r0.value": 8.0}
    start |= {"recruitment.sigma.value": 0.5, "fleets.fishery.age_selectivity.midpoint.value": 2}
    return [truth.simulate(seed=seed).edit(start) for seed in range(count)]
