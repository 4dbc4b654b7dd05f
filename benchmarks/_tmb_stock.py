"""Write a simulated stock that both torchassess and assessment_tmb.cpp can fit.

Usage: python _tmb_stock.py FOLDER YEARS AGES [SEED]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from torchassess.api.assessment._model import Assessment

MORTALITY, STEEPNESS = 0.2, 0.75
#: Away from the truth, which is 9, 0.6, (4, 2), (2.5, 2) and 0.
START = {"log_r0": 9.5, "sigma": 0.5, "fishery": [3.0, 3.0], "survey": [3.0, 3.0], "log_q": -0.5}


def write_stock(folder: Path, years: int, ages: int, seed: int = 1) -> Path:
    """Simulate a stock that is fished down and then recovers, and write it with its starts."""
    age, year = np.arange(1, ages + 1), np.arange(1, years + 1)
    weight, maturity = 3 * (1 - np.exp(-0.25 * age)) ** 3, 1 / (1 + np.exp(4.0 - age))
    catch = np.interp(year / years, [0, 0.4, 0.6, 0.75, 1], [200, 2400, 2400, 1200, 1200])

    def fleet(midpoint: float) -> dict:
        curve = {"kind": "logistic", "midpoint": {"value": midpoint}, "width": {"value": 2.0}}
        samples = {"year": year, "sample_size": [50] * years, "values": np.ones((years, ages))}
        return {"age_selectivity": curve, "ages": {"data": samples}}

    index = {"data": {"year": year, "value": [1] * years, "sd": [0.2] * years}}
    truth = {
        **{"first_year": 1, "last_year": years, "first_age": 1, "last_age": ages},
        "biology": {"natural_mortality": MORTALITY, "weight": weight, "maturity": maturity},
        "recruitment": {
            "log_r0": {"value": 9.0},
            "sigma": {"value": 0.6},
            "curve": {"kind": "beverton_holt", "steepness": STEEPNESS},
            "deviations": {"first_year": 1, "last_year": years},
        },
        "fleets": {
            "fishery": fleet(4.0) | {"catches": {"data": {"year": year, "catch": catch}}},
            "survey": fleet(2.5) | {"month": 7, "index": index | {"log_q": {"value": 0.0}}},
        },
    }
    starts = {
        "recruitment.log_r0.value": START["log_r0"],
        "recruitment.sigma.value": START["sigma"],
        "recruitment.deviations.values": (),
        "fleets.survey.index.log_q.value": START["log_q"],
    }
    for name in ("fishery", "survey"):
        for setting, value in zip(("midpoint", "width"), START[name], strict=True):
            starts[f"fleets.{name}.age_selectivity.{setting}.value"] = value
    path = Assessment(truth).simulate(seed=seed).edit(starts).write(folder)
    biology = {"weight": weight, "maturity": maturity, "m": MORTALITY, "steepness": STEEPNESS}
    pd.DataFrame(biology).to_csv(folder / "biology.csv", index=False)
    pd.DataFrame(START).to_csv(folder / "start.csv", index=False)
    return path


if __name__ == "__main__":
    write_stock(Path(sys.argv[1]), *map(int, sys.argv[2:]))
