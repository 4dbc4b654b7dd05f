"""Simulated stocks with random survival, natural mortality or selectivity."""

import numpy as np

from torchassess import Assessment

PARTS = {
    "survival": "survival_deviations",
    "mortality": "mortality_deviations",
    "selectivity": "fleets.trawl.selectivity_deviations",
}
TRUTH = {"sd": 0.3, "year_correlation": 0.5, "age_correlation": 0.4}


def truth(part, *, years=20, ages=5, aged=400, correlated=True):
    """A fishery and a survey, each of which has `aged` fish aged in every year."""
    year, age = np.arange(2001, 2001 + years), np.arange(1, ages + 1)
    weight, mortality = 3 * (1 - np.exp(-2.5 * age / ages)) ** 2, 1.5 / ages
    catch = np.interp(year, year[[0, years // 2, -1]], [60, 160, 100]) * ages / 5
    samples = {"year": year, "sample_size": [aged] * years, "values": np.ones((years, ages))}
    index = {"year": year, "value": [1.0] * years, "sd": [0.1] * years}
    curve = {"kind": "logistic", "midpoint": {"value": 1 + ages / 5}, "width": ages / 4}
    model = {"first_year": 2001, "last_year": year[-1], "first_age": 1, "last_age": ages}
    model["biology"] = {"natural_mortality": mortality, "weight": weight}
    model["biology"]["maturity"] = np.clip(2 * (age - 1) / ages, 0, 1)
    model["recruitment"] = {
        "log_r0": {"value": 7.0},
        "sigma": {"value": 0.4},
        "curve": {"kind": "beverton_holt", "steepness": 0.8},
        "deviations": {"first_year": 2001, "last_year": year[-1]},
    }
    model["fleets"] = {
        "trawl": {
            "catches": {"data": {"year": year, "catch": catch}},
            "age_selectivity": curve,
            "ages": {"data": samples},
        },
        "survey": {"month": 1, "index": {"data": index, "log_q": 0.0}, "ages": {"data": samples}},
    }
    if part != "survival":  # Dense Hessians cost far less with no F or recruitment to solve for.
        effort = {"year": year, "effort": catch / catch.max()}
        fishing = {"kind": "from_effort", "data": effort, "log_q": {"value": -1.2}}
        model["fleets"]["trawl"]["fishing"] = fishing
        model["fleets"]["trawl"]["catches"]["log_sd"] = 0.05
        model["recruitment"]["curve"] = {"kind": "mean"}
    given = {name: {"value": x} for name, x in TRUTH.items() if correlated or name == "sd"}
    span = {"first_year": 2001 + (part == "survival"), "last_year": year[-1]}
    return Assessment(model).edit({PARTS[part]: span | given})


def disguised(stock, part):
    """The simulated stock, with starting values that say nothing of its truth."""
    name = PARTS[part]
    changes = {f"{name}.values": (), "recruitment.deviations.values": ()}
    changes |= {f"{name}.sd.value": 0.2, "recruitment.sigma.value": 0.6}
    changes["recruitment.log_r0.value"] = 7.5
    node = stock.model.fleets["trawl"] if part == "selectivity" else stock.model
    if getattr(node, f"{part}_deviations").year_correlation is not None:
        changes |= {f"{name}.{axis}_correlation.value": 0.0 for axis in ("year", "age")}
    return stock.edit(changes)
