"""Bias and interval coverage of the index's estimators, over simulated surveys.

Each survey has new fields, new haul positions and new catches. The truth is that survey's own
total, which is what an index estimates. The simulator shares no code with the model but the mesh.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import markdown_table
from scipy.spatial.distance import cdist
from scipy.special import expit, k1

import spatial
import torchassess as ta

SIDE_KM, CELL_KM, RANGE_KM, KNOTS = 100.0, 2.5, 35.0, 80
YEARS, HAULS_A_YEAR = 5, 120
SPATIAL_SD, YEARLY_SD = (1.0, 0.7), (0.6, 0.5)  # for the first part, and the second
GAMMA_SHAPE, LOG_SD = 1.5, 0.8
HEADER = ("Scenario", "Estimator", "Bias, %", "SD of log error", "Mean log SE", "Coverage, %")
HEADER += ("Truth below, %", "Truth above, %")

Catches = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def delta_gamma(fields: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean catch, and a draw of it, from the two parts' fields."""
    chance, size = expit(fields[0]), np.exp(3 + fields[1])
    amounts = rng.gamma(GAMMA_SHAPE, size / GAMMA_SHAPE)
    return chance * size, rng.binomial(1, chance) * amounts


def poisson_link(fields: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    numbers, weight = np.exp(fields[0] - 0.5), np.exp(3 + fields[1])
    chance = -np.expm1(-numbers)
    amounts = numbers * weight / chance * rng.lognormal(-(LOG_SD**2) / 2, LOG_SD, numbers.shape)
    return numbers * weight, rng.binomial(1, chance) * amounts


@dataclass(frozen=True)
class Scenario:
    """A family, and whether the true fields live on the model's mesh or are exactly Matérn."""

    family: str
    catches: Catches
    on_mesh: bool = True


SCENARIOS = {
    "delta_gamma": Scenario("delta_gamma", delta_gamma),
    "poisson_link_lognormal": Scenario("poisson_link_lognormal", poisson_link),
    "finer_than_mesh": Scenario("delta_gamma", delta_gamma, on_mesh=False),
}


def field_root(cells: np.ndarray, mesh: spatial.Mesh | None) -> np.ndarray:
    """A matrix that takes white noise to a field of unit variance at the cells."""
    kappa = np.sqrt(8) / RANGE_KM
    if mesh is None:
        scaled = np.maximum(kappa * cdist(cells, cells), 1e-12)
        return np.linalg.cholesky(scaled * k1(scaled))
    elements = spatial.finite_elements(mesh)
    operator = kappa**2 * np.diag(elements.mass) + elements.stiffness.toarray()
    at_vertices = np.linalg.solve(operator, np.diag(np.sqrt(elements.mass)))
    return np.sqrt(4 * np.pi) * kappa * (mesh.interpolation(cells) @ at_vertices)


def simulate(
    scenario: Scenario, cells: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """One survey's hauls, and each year's true total."""
    lasting, yearly = (rng.normal(size=(2, count, root.shape[1])) @ root.T for count in (1, YEARS))
    fields = np.reshape(SPATIAL_SD, (2, 1, 1)) * lasting + np.reshape(YEARLY_SD, (2, 1, 1)) * yearly
    means, catches = scenario.catches(fields, rng)
    year = np.repeat(np.arange(YEARS), HAULS_A_YEAR)
    cell = np.concatenate([rng.choice(len(cells), HAULS_A_YEAR, False) for _ in range(YEARS)])
    hauls = pd.DataFrame(cells[cell], columns=["X", "Y"]).assign(
        year=year, catch=catches[year, cell]
    )
    return hauls, means.sum(axis=1) * CELL_KM**2


def run(scenario: Scenario, surveys: int, seed: int) -> Iterator[pd.DataFrame]:
    """For each survey, a table with one row for each estimator and year."""
    cells = np.mgrid[CELL_KM / 2 : SIDE_KM : CELL_KM, CELL_KM / 2 : SIDE_KM : CELL_KM]
    cells = cells.reshape(2, -1).T
    grid = pd.DataFrame(cells, columns=["X", "Y"]).assign(area_km2=CELL_KM**2)
    mesh = spatial.make_mesh(cells, knots=KNOTS, knots_on="hauls")
    root = field_root(cells, mesh if scenario.on_mesh else None)
    for survey in range(surveys):
        hauls, truth = simulate(scenario, cells, root, np.random.default_rng([seed, survey]))
        model = ta.IndexModel("catch ~ 0 + factor(year)", hauls, family=scenario.family, mesh=mesh)
        index, design = model.fit().index(grid), model.stratified_index(grid)
        estimators = {
            "plug-in": index[["plugin", "plugin_log_se"]],
            "epsilon": index[["estimate", "log_se"]],
            "quadrature": index[["quadrature", "log_se"]],
            "design-based": design[["estimate", "log_se"]],
        }
        facts = {"survey": survey, "passed": index.check().ok, "truth": truth}
        yield pd.concat(
            table.set_axis(["estimate", "log_se"], axis=1).assign(estimator=name, **facts)
            for name, table in estimators.items()
        )


def summarise(results: pd.DataFrame) -> list[str]:
    """One estimator's row. Years share fields, so Monte Carlo errors are taken between surveys."""
    error = np.log(results["estimate"] / results["truth"])
    score = error / results["log_se"]

    def percent(values: pd.Series) -> str:
        by_survey = 100 * values.groupby(results["survey"]).mean()
        return f"{by_survey.mean():.1f} ± {by_survey.sem():.1f}"

    return [
        percent(np.expm1(error)),
        f"{error.std():.3f}",
        f"{results['log_se'].mean():.3f}",
        percent(score.abs() <= 1.96),
        f"{100 * (score > 1.96).mean():.1f}",
        f"{100 * (score < -1.96).mean():.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=SCENARIOS)
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for every survey's estimates")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ta.FitWarning)
    rows, failures = [], {}
    for name in [options.only] if options.only else SCENARIOS:
        results = pd.DataFrame()
        for survey in run(SCENARIOS[name], options.surveys, options.seed):
            results = pd.concat([results, survey], ignore_index=True)
            if options.keep:
                options.keep.mkdir(parents=True, exist_ok=True)
                results.to_csv(options.keep / f"{name}.csv", index=False)
        failures[name] = results.loc[~results["passed"], "survey"].nunique()
        for estimator, own in results.groupby("estimator", sort=False):
            rows.append([f"`{name}`", estimator, *summarise(own)])
    print(markdown_table(HEADER, rows))
    print(f"\nSurveys whose fit failed a check, which are counted like the others: {failures}")


if __name__ == "__main__":
    main()
