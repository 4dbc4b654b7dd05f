"""Range edges: the places along an axis before which given shares of the stock lie.

An edge is not smooth in the densities, so its error comes from draws rather than from the delta
method. The fixed and random effects are drawn together, from the normal approximation about
their estimates.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess.index._data import Array, Cells, Integers
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import Chunk, chunks
from torchassess.inference import expand

_BANDS = 500
_ENTRIES_AT_ONCE = 2**23


@torch.enable_grad()
def range_edges(
    fitted: FittedGLMM,
    cells: Cells,
    years: Sequence[float],
    axes: Mapping[str, Array],
    shares: Sequence[float],
    level: float,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return one row for each axis, share and year. `axes` give each cell's position."""
    fitted = fitted.covering(years)
    theta, random = _joint_draws(fitted, draws, rng)
    bands = {name: _bands(positions) for name, positions in axes.items()}
    masses = {
        name: theta.new_zeros(len(years), len(at), 2 + draws) for name, (_, at) in bands.items()
    }
    widest = max(len(part.fold) for part in fitted.glmm.parts)
    size = max(_ENTRIES_AT_ONCE // (draws * max(widest, 4)), 64)
    for chunk in chunks(fitted.glmm, cells, years, size):
        drawn = fitted.glmm.family.mean(chunk.predictors(theta, random).movedim(-1, 0)).T
        rows = chunk.patches.rows
        mass = torch.column_stack([*_estimates(fitted, chunk), drawn])
        mass *= chunk.tensor(cells.area[rows, None])
        for name, (band, _) in bands.items():
            masses[name][list(years).index(chunk.year)].index_add_(
                0, chunk.tensor(band[rows]), mass
            )

    tables = []
    for name, (_, ends) in bands.items():
        edges = np.apply_along_axis(_quantiles, 1, masses[name].numpy(force=True), ends, shares)
        edges[fitted.is_empty(years)] = np.nan
        for share, own in zip(shares, edges.swapaxes(0, 1), strict=True):
            labels = {"year": years, "axis": name, "quantile": share}
            tables.append(pd.DataFrame(labels | _summary(own, level)))
    return pd.concat(tables, ignore_index=True)


def _joint_draws(
    fitted: FittedGLMM, count: int, rng: np.random.Generator
) -> tuple[Tensor, list[Tensor]]:
    """Return theta (parameters, count) and each model's u (size, count); NaN with no errors."""
    estimate, new = fitted.estimate, fitted.estimate.theta.new_tensor
    variances, axes = torch.linalg.eigh(estimate.covariance.nan_to_num())
    root = (axes * variances.clamp(min=0).sqrt()) @ axes.T + 0 * estimate.covariance
    step = root @ new(rng.standard_normal((len(root), count)))
    random = [
        (state.mode + state.shift)[:, None]
        + state.sensitivity @ step[state.model.parameters]
        + state.factor.colour(new(rng.standard_normal((state.model.size, count))))
        for state in estimate.states
    ]
    return estimate.theta[:, None] + step, random


def _estimates(fitted: FittedGLMM, chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Return the cells' plug-in and epsilon densities."""
    states = fitted.estimate.states
    predictors = chunk.predictors(fitted.estimate.theta, [state.mode for state in states])
    rows = expand(fitted.glmm.family.mean(predictors.requires_grad_()), predictors)
    corrected = rows.corrected(chunk.load([state.shift for state in states]), chunk.spread(states))
    return rows.value, corrected.clamp(min=0)


def _bands(positions: Array) -> tuple[Integers, Array]:
    """Gather the cells into narrow bands: each cell's band, and the bands' ends (bands, 2).

    A band is as wide as the usual gap between bands, unless its neighbour is nearer.
    """
    scaled = (positions - positions.min()) / (np.ptp(positions) or 1.0)
    band = np.unique((scaled * _BANDS).round(), return_inverse=True)[1]
    middles = np.bincount(band, positions) / np.bincount(band)
    gaps = np.diff(middles)
    usual = np.median(gaps) if len(gaps) else 0.0
    reach = np.minimum([usual, *gaps, usual], usual) / 2
    return band, np.column_stack([middles - reach[:-1], middles + reach[1:]])


def _quantiles(mass: Array, ends: Array, shares: Sequence[float]) -> Array:
    """A band's mass is spread evenly between its ends."""
    if not 0 < (total := mass.sum()) < np.inf:
        return np.full(len(shares), np.nan)
    return np.interp(shares, np.repeat(np.append(0, mass.cumsum()), 2)[1:-1] / total, ends.ravel())


def _summary(edges: Array, level: float) -> dict[str, Array]:
    """From (years, 2 + draws) edges: plug-in, epsilon, and then the draws'."""
    drawn = edges[:, 2:]
    lower, median, upper = np.quantile(drawn, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
    return {
        "estimate": median,
        "se": drawn.std(axis=1, ddof=1),
        "lower": lower,
        "upper": upper,
        "plugin": edges[:, 0],
        "epsilon": edges[:, 1],
    }
