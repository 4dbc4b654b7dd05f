"""Bias, error and coverage of every estimator when the model is wrong, and what they do to a stock.

Each survey's results are saved in ``--keep``, and a later run takes up from there.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import markdown_table
from _misfit_surveys import CELLS, GRID, KNOTS, SCENARIOS, simulate

import spatial
import torchassess as ta
from torchassess.batch import fit_assessments

SEED = 2  # Methods were chosen on surveys from other seeds.
FORMULA = "catch ~ 0 + factor(year)"
PARTS = (ta.Part(spatiotemporal="off"), ta.Part())
COLUMNS = {
    "plug-in": ("plugin", "plugin_log_se"),
    "epsilon": ("estimate", "log_se"),
    "quadrature": ("quadrature", "quadrature_log_se"),
    "design-based": ("design", "design_log_se"),
    "calibrated": ("calibrated", "calibrated_log_se"),
}
HEADER = ("Scenario", "Estimator", "Bias, %", "Yearly error", "Coverage, %")
HEADER += ("Biomass: bias, %", "Biomass: error")

# A stock of which only R0 is unknown, so that all its error comes from the index.
STOCK_YEARS = np.arange(1995, 2007)
STOCK = {
    **{"first_year": 1995, "last_year": 2006, "first_age": 1, "last_age": 5},
    "biology": {
        "natural_mortality": 0.3,
        "weight": [0.2, 0.6, 1.1, 1.6, 2.0],
        "maturity": [0.0, 0.3, 0.8, 1.0, 1.0],
    },
    "recruitment": {
        "log_r0": {"value": 7.0},
        "curve": {"kind": "beverton_holt", "steepness": 0.75},
    },
    "fleets": {
        "trawl": {"catches": {"data": {"year": STOCK_YEARS, "catch": [150.0] * len(STOCK_YEARS)}}},
        "survey": {"month": 1, "index": {"data": {"year": [2006], "value": [1.0], "sd": [1.0]}}},
    },
}


def fit_survey(name: str, number: int, mesh: spatial.Mesh) -> pd.DataFrame:
    """One survey's index beside its truth, with the rows of the covariances that a stock needs."""
    scenario = SCENARIOS[name]
    hauls, truth = simulate(
        scenario, np.random.default_rng([SEED, list(SCENARIOS).index(name), number])
    )
    model = ta.IndexModel(FORMULA, hauls, family=scenario.family, parts=PARTS, mesh=mesh)
    index = model.fit().index(GRID)
    warned = index.series().level_warning is not None
    table = index.table.assign(truth=truth, passed=index.check().ok, warned=warned)
    for estimator in ("epsilon", "calibrated"):
        table = table.join(
            index.log_covariance(estimator=estimator).add_prefix(f"{estimator}."), on="year"
        )
    return table


def usable(table: pd.DataFrame, estimator: str) -> pd.DataFrame:
    """The years that have an estimate of the whole grid."""
    table = table[table[COLUMNS[estimator][0]].notna()]
    return table[table["unsampled_share"] == 0] if estimator == "design-based" else table


def biomass_errors(tables: list[pd.DataFrame], estimator: str) -> np.ndarray:
    """The log error in the last spawning biomass, if the stock's index has each survey's errors."""
    stock, (value, log_se) = ta.Assessment(STOCK), COLUMNS[estimator]
    truth, fed = stock.evaluate().timeseries().set_index("year"), []
    for table in tables:
        years, errors = table["year"].to_numpy(), table[log_se].to_numpy()
        correlation = np.eye(len(years))
        if estimator != "design-based":
            source = "calibrated" if estimator == "calibrated" else "epsilon"
            covariance = table[[f"{source}.{year}" for year in years]].to_numpy()
            correlation = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
        estimate = (
            truth["total_biomass"][years].to_numpy() * (table[value] / table["truth"]).to_numpy()
        )
        series = ta.AbundanceIndex(years, estimate, correlation * np.outer(errors, errors), "t")
        fed.append(stock.with_index("survey", series, absolute=True))
    fits = fit_assessments(fed, "penalized", errors=False, warm=True)
    last = fits.timeseries().query("year == 2006")["spawning_biomass"]
    return np.log(last.to_numpy() / truth["spawning_biomass"][2006])


def summarise(surveys: list[pd.DataFrame], estimator: str) -> list[str]:
    """One row. Years share fields and a level, so Monte Carlo errors are taken between surveys."""
    tables = [table for each in surveys if len(table := usable(each, estimator))]
    results, (value, log_se) = pd.concat(tables, keys=range(len(tables))), COLUMNS[estimator]
    error, in_stock = np.log(results[value] / results["truth"]), biomass_errors(tables, estimator)

    def percent(values: pd.Series) -> str:
        by_survey = 100 * values.groupby(level=0).mean()
        return f"{by_survey.mean():.1f} ± {by_survey.sem():.1f}"

    return [
        percent(np.expm1(error)),
        f"{np.sqrt(np.mean(error**2)):.3f}",
        percent(error.abs() <= 1.96 * results[log_se]),
        percent(pd.Series(np.expm1(in_stock))),
        f"{np.sqrt(np.mean(in_stock**2)):.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=SCENARIOS, nargs="+", default=SCENARIOS)
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the results")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ta.FitWarning)
    options.keep.mkdir(parents=True, exist_ok=True)
    mesh, rows = spatial.make_mesh(CELLS, CELLS, knots=KNOTS), []
    for name in options.only:
        paths = [options.keep / f"{name}_{number}.csv" for number in range(options.surveys)]
        for number, path in enumerate(paths):
            if not path.exists():
                fit_survey(name, number, mesh).to_csv(path, index=False)
        surveys = [pd.read_csv(path) for path in paths]
        failed = sum(not each["passed"].all() for each in surveys)
        warned = sum(each["warned"].any() for each in surveys)
        print(f"{name}: {failed} failed a check, and are counted; {warned} warned of the level")
        rows += [[f"`{name}`", each, *summarise(surveys, each)] for each in COLUMNS]
    print(markdown_table(HEADER, rows))


if __name__ == "__main__":
    main()
