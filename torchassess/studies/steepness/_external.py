"""A Beverton–Holt curve fitted to an assessment's spawners and recruits, as if they were data.

Write the curve as R = α d / (1 + β d), where d is spawning output over that of one unfished
recruit. Then steepness is α / (4 + α) and R0 is (α − 1) / β. The likelihood is lognormal with mean
R (Conn et al. 2010), so for a given β, σ² is the variance of log(R (1 + β d) / d), and log α its
mean plus σ² / 2. That leaves a search in log β alone.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchassess.assessment import Population

#: An estimate this near its upper bound counts as on it.
BOUND_MARGIN = 0.002

# β times the typical d runs from a straight line through the origin to a flat one.
_LOG_REACH, _POINTS, _REFINEMENTS = 16.0, 65, 4


class Pairs(NamedTuple):
    """Each year's recruits, and their parents' output over that of one unfished recruit."""

    year: np.ndarray
    parents: np.ndarray
    recruits: np.ndarray


class FittedCurve(NamedTuple):
    """Estimates (…), and each year's residual (…, years) from the median curve."""

    steepness: np.ndarray
    r0: np.ndarray
    sigma: np.ndarray
    residuals: np.ndarray


@torch.no_grad()
def stock_and_recruits(module: Population, years: range) -> Pairs:
    """The pairs of those `years` whose parents were alive within the model's years."""
    run, model = module.run(), module.specification
    kept = np.array([y for y in years if y - model.first_age >= model.first_year], dtype=int)
    rows = kept - model.first_year
    per_recruit = run.drivers.unfished[0] / run.drivers.log_r0[0].exp()
    parents = (run.spawning.sum(-1) / per_recruit).numpy(force=True)
    return Pairs(kept, parents[rows - model.first_age], run.recruits.numpy(force=True)[rows])


def fit_curve(parents: np.ndarray, recruits: np.ndarray) -> FittedCurve:
    """Maximum likelihood for `parents` (years,) and each series of `recruits` (…, years).

    Steepness under 0.2 means that the stock would not replace itself unfished; R0 is then NaN.
    """
    survival = np.log(recruits / parents)[..., None, :]
    centre, reach = np.full(recruits.shape[:-1], -np.log(parents).mean()), _LOG_REACH
    for _ in range(_REFINEMENTS):
        trials = centre[..., None] + np.linspace(-reach, reach, _POINTS)
        variances = (survival + np.log1p(np.exp(trials)[..., None] * parents)).var(-1)
        centre = np.take_along_axis(trials, variances.argmin(-1)[..., None], -1)[..., 0]
        reach *= 2 / (_POINTS - 1)
    beta = np.exp(centre)
    logs = survival[..., 0, :] + np.log1p(beta[..., None] * parents)
    alpha = np.exp(logs.mean(-1) + logs.var(-1) / 2)
    r0 = np.where(alpha > 1, (alpha - 1) / beta, np.nan)
    return FittedCurve(alpha / (4 + alpha), r0, logs.std(-1), logs - logs.mean(-1, keepdims=True))


def bootstrap(pairs: Pairs, count: int, random: np.random.Generator) -> np.ndarray:
    """Steepness (count,) fitted to recruits rebuilt from resampled residuals."""
    residuals = fit_curve(pairs.parents, pairs.recruits).residuals
    drawn = random.choice(residuals, (count, len(residuals)))
    series = pairs.recruits * np.exp(drawn - residuals)
    chunks = np.array_split(series, -(-count // 1000))
    return np.concatenate([fit_curve(pairs.parents, chunk).steepness for chunk in chunks])
