"""Bias, error and coverage of every estimator when the model is wrong, and what they do to a stock.

Each survey's results are saved in ``--keep``, and a later run takes up from there.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _misfit_surveys import CELLS, GRID, KNOTS, SCENARIOS, simulate

import spatial
import torchassess as ta

FORMULA = "catch ~ 0 + factor(year)"
PARTS = (ta.Part(spatiotemporal="off"), ta.Part())


def fit_survey(name: str, number: int, mesh: spatial.Mesh) -> pd.DataFrame:
    """One survey's index beside its truth, with the rows of the covariances that a stock needs."""
    scenario = SCENARIOS[name]
    hauls, truth = simulate(scenario, np.random.default_rng([list(SCENARIOS).index(name), number]))
    model = ta.IndexModel(FORMULA, hauls, family=scenario.family, parts=PARTS, mesh=mesh)
    index = model.fit().index(GRID)
    warned = index.series().level_warning is not None
    table = index.table.assign(truth=truth, passed=index.check().ok, warned=warned)
    for estimator in ("epsilon", "calibrated"):
        table = table.join(
            index.log_covariance(estimator=estimator).add_prefix(f"{estimator}."), on="year"
        )
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the results")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ta.FitWarning)
    options.keep.mkdir(parents=True, exist_ok=True)
    mesh = spatial.make_mesh(CELLS, CELLS, knots=KNOTS)
    for number in range(options.surveys):
        for name in SCENARIOS:
            if not (path := options.keep / f"{name}_{number}.csv").exists():
                fit_survey(name, number, mesh).to_csv(path, index=False)


if __name__ == "__main__":
    main()
