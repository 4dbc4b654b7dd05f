"""Where the quadrature estimator can be trusted.

Where a species is never caught, the hauls bound its encounter probability only from above, and say
nothing of the size of a catch. Both predictors then keep the fields' prior variance s², which can
be in the hundreds, and the mean of the log link has a factor exp(s²/2). It comes from draws s
standard deviations out: no normal approximation holds there, and no sampler goes there. Epsilon's
factor, 1 + s²/2, stays small, so a cell's ratio of the two shows the fault.

Quadrature also takes each predictor as normal. The posterior's skew moves its mean d from its mode,
which quadrature allows for, but the terms of the next order in d / s it does not. Against HMC they
leave a year's sum short by about two thirds of d² / s², with d and s² averaged over that sum.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.index._data import Array
from torchassess.inference import RowTerms, pairs

_WILD_RATIO = 5.0
"""For a log link, this is reached at s = 2.5."""
_MOST_WILD_SHARE = 0.02
_LARGEST_RATIO, _LARGEST_MEAN_RATIO = 1.6, 1.34
"""Beyond these ratios to epsilon, a few far draws decide the mean."""
_LARGEST_SKEW = 0.065
"""Of d² / s²."""


def doubts(
    quadrature: Tensor, epsilon: Tensor, plugin: RowTerms, shift: Tensor, spread: Tensor
) -> Tensor:
    """Return (cells, 3): quadrature where it rests on a far tail, and quadrature times d and s².

    The last two are of the predictors in which density is exponential. A logit's effect is bounded.
    """
    is_tame = quadrature <= _WILD_RATIO * torch.maximum(epsilon, plugin.value)
    is_log = plugin.slope > (1 - 1e-9) * plugin.value
    among_logs = torch.stack([is_log[i] & is_log[j] for i, j in pairs(len(is_log))])
    factors = [~is_tame, (shift * is_log).sum(0), (spread * among_logs).sum(0)]
    return (quadrature * torch.stack(factors)).T


def is_trusted(sums: Array, *, surveyed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Judge series by their (5, series, years) sums of quadrature, epsilon and the `doubts`.

    A series stands or falls as a whole in its surveyed years.
    """
    quadrature, epsilon, wild, shift, variance = sums
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratio = np.where(quadrature == 0, 1.0, quadrature / epsilon)
        is_skewed = shift**2 > _LARGEST_SKEW * variance * quadrature
    alone = (wild <= _MOST_WILD_SHARE * quadrature) & (ratio > 0) & (ratio <= _LARGEST_RATIO)
    alone &= ~is_skewed
    mean = ratio[:, surveyed].sum(axis=1) / max(surveyed.sum(), 1)
    return alone & (alone[:, surveyed].all(axis=1) & (mean <= _LARGEST_MEAN_RATIO))[:, None]
