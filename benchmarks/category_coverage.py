"""Bias and interval coverage of proportions at age, over simulated surveys.

Each survey has new fields, new haul positions and new catches, and the truth is its own
proportions. The fields are exactly Matérn, and the simulator shares no code with the model.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from _harness import markdown_table
from scipy.spatial.distance import cdist
from scipy.special import expit, k1

import spatial
import torchassess as ta

SIDE_KM, CELL_KM, RANGE_KM, KNOTS = 100.0, 4.0, 50.0, 40
YEARS, HAULS_A_YEAR = 5, 100
ENCOUNTER, LOG_SIZE = np.array([0.5, 1.0, 0.5, -0.5]), np.array([3.0, 3.0, 2.0, 1.0])  # by age
SPATIAL_SD, YEARLY_SD, COHORT_SD, GAMMA_SHAPE = (1.0, 0.7), (0.6, 0.5), 0.5, 1.5
HEADER = ("Shared", "Surveys", "Failed", "Intervals", "Largest bias", "Coverage, %", "± 1.96 SE, %")


def simulate(
    grid: pd.DataFrame, root: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """A wide table of hauls, and the true proportions (years, ages)."""

    def fields(sds: tuple[float, float]) -> np.ndarray:
        return np.reshape(sds, (2, 1, 1)) * (root @ rng.normal(size=(2, len(grid), len(LOG_SIZE))))

    lasting, hauls, truth = fields(SPATIAL_SD), [], []
    for year in range(YEARS):
        first, second = lasting + fields(YEARLY_SD)
        chance = expit(ENCOUNTER + first)
        size = np.exp(LOG_SIZE + rng.normal(0, COHORT_SD, len(LOG_SIZE)) + second)
        truth.append((chance * size).sum(axis=0) / (chance * size).sum())
        at = rng.choice(len(grid), HAULS_A_YEAR, replace=False)
        catch = rng.binomial(1, chance[at]) * rng.gamma(GAMMA_SHAPE, size[at] / GAMMA_SHAPE)
        ages = {f"age_{age}": column for age, column in enumerate(catch.T, start=1)}
        hauls.append(grid.iloc[at][["X", "Y"]].assign(year=2001 + year, **ages))
    return pd.concat(hauls, ignore_index=True), np.array(truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=50)
    parser.add_argument("--shared", default="none")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ta.FitWarning)
    x, y = np.meshgrid(*[np.arange(CELL_KM / 2, SIDE_KM, CELL_KM)] * 2)
    points = np.column_stack([x.ravel(), y.ravel()])
    grid = pd.DataFrame(points, columns=["X", "Y"]).assign(area_km2=CELL_KM**2)
    scaled = np.sqrt(8) / RANGE_KM * cdist(points, points) + 1e-9
    root = np.linalg.cholesky(scaled * k1(scaled) + 1e-8 * np.eye(len(grid)))
    settings = {"mesh": spatial.make_mesh(points, points, knots=KNOTS), "shared": options.shared}
    tables, failed = [], 0
    for survey in range(options.surveys):
        hauls, truth = simulate(grid, root, np.random.default_rng([options.seed, survey]))
        model = ta.CategoryModel("numbers ~ 0 + factor(year)", hauls, category="age", **settings)
        index = model.fit().index(grid, design=False)
        failed += not index.check().ok
        tables.append(index.table.assign(truth=truth.ravel()))
        found = pd.concat(tables)
        error = found["proportion"] - found["truth"]
        covered = found["truth"].between(found["proportion_lower"], found["proportion_upper"])
        symmetric = error.abs() <= 1.96 * found["proportion_se"]
        worst = error.groupby(found["category"]).mean().abs().max()
        row = [options.shared, survey + 1, failed, len(found), f"{worst:.4f}"]
        row += [f"{100 * each.mean():.1f}" for each in (covered, symmetric)]
        print(*row, flush=True)
    print(markdown_table(HEADER, [row]))


if __name__ == "__main__":
    main()
