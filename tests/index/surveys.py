"""Small simulated surveys. The fields come from the Matérn covariance itself, not from a mesh."""

import numpy as np
import pandas as pd
import torch
from scipy.special import k1

from torchassess.families._catalogue import FAMILIES
from torchassess.families._observations import Observations

YEARS = (2001, 2002, 2003, 2004)
FORMULA = "catch ~ 0 + factor(year)"
SIDE = 100.0
# The families that differ in their parts or their limits, and need no further column.
PLAIN_FAMILIES = [
    *["delta_gamma", "delta_lognormal", "poisson_link_gamma", "poisson_link_lognormal"],
    *["tweedie", "poisson", "nbinom2"],
]


def make_grid(cells_a_side=10):
    step = SIDE / cells_a_side
    x, y = np.meshgrid(*[np.arange(step / 2, SIDE, step)] * 2)
    grid = pd.DataFrame({"X": x.ravel(), "Y": y.ravel(), "area_km2": step**2})
    return grid.assign(depth=depth(grid), side=np.where(grid["X"] < 40, "west", "east"))


def depth(table):
    return 50 + 2 * table["X"] + 10 * np.sin(table["Y"] / 15)


def make_stations(rng, years=YEARS, hauls=60):
    count = len(years) * hauls
    table = pd.DataFrame(rng.uniform(0, SIDE, (count, 2)), columns=["X", "Y"])
    return table.assign(
        year=np.repeat(years, hauls),
        depth=depth(table),
        swept=rng.uniform(0.5, 1.5, count),
        vessel=rng.choice(list("ABCDEF"), count),
    )


def matern_root(points, distance):
    """A matrix that turns standard normal noise into a field of unit variance."""
    scaled = np.sqrt(8) / distance * np.linalg.norm(points[:, None] - points, axis=2) + 1e-9
    return np.linalg.cholesky(scaled * k1(scaled) + 1e-8 * np.eye(len(points)))


def make_hauls(family="delta_gamma", *, years=YEARS, hauls=60, seed=0, yearly_sd=0.9):
    """Hauls with a spatial and an independent yearly field in each part."""
    rng = np.random.default_rng(seed)
    table = make_stations(rng, years, hauls)
    root = matern_root(table[["X", "Y"]].to_numpy(), 60.0)
    predictors = []
    for _ in FAMILIES[family].parts:
        values = 0.3 + root @ rng.normal(size=len(table))
        for year in years:
            values += yearly_sd * (table["year"] == year) * (root @ rng.normal(size=len(table)))
        predictors.append(values.to_numpy())
    return with_catch(table, family, predictors, rng)


def with_catch(table, family, predictors, rng, dispersion=None):
    chosen = FAMILIES[family]
    predictors = np.array(predictors, dtype=float)
    predictors[chosen.effort_part] += np.log(table["swept"].to_numpy())
    seen = Observations(torch.zeros(len(table), dtype=torch.float64))
    dispersion = dispersion or usual_dispersion(family)
    return table.assign(catch=chosen.sample(rng, seen, torch.tensor(predictors), dispersion))


def usual_dispersion(family):
    if family.endswith("gengamma"):
        return [0.6, -0.3]
    own = {"tweedie": [2.0, 1.5]}.get(family, [0.6 if "logn" in family else 3.0])
    own += [0.15, 20.0] * family.endswith("mix")
    return own[: len(FAMILIES[family].parameters(np.ones(1)))]


def joint_density(model, theta, random):
    """A latent model's density in plain torch: the definition that the fast path must equal."""
    loading = model.load(torch.eye(model.size, dtype=random.dtype))
    predictors = model.fixed_predictors(theta) + torch.einsum("prn,...n->...pr", loading, random)
    total = model.likelihood.kernel(predictors, theta).sum(-1) + model.likelihood.constant(theta)
    return sum((effect.negative_log_density(theta, random) for effect in model.effects), total)
