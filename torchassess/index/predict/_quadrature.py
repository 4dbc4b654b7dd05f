"""Where the quadrature estimator can be trusted.

Where a species is never caught, the hauls bound its encounter probability only from above, and say
nothing of the size of a catch. Both predictors then keep the fields' prior variance s², which can
be in the hundreds, and the mean of the log link has a factor exp(s²/2). It comes from draws s
standard deviations out: no normal approximation holds there, and no sampler goes there. Epsilon's
factor, 1 + s²/2, stays small, so a cell's ratio of the two shows the fault.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.index._data import Array

_WILD_RATIO = 5.0
"""For a log link, this is reached at s = 2.5."""
_MOST_WILD_SHARE = 0.02
_LARGEST_RATIO, _LARGEST_MEAN_RATIO = 1.6, 1.34
"""Beyond these ratios to epsilon the posterior's skew, which quadrature lacks, can cost 5%."""


def wild_part(quadrature: Tensor, epsilon: Tensor, plugin: Tensor) -> Tensor:
    """Return each cell's quadrature estimate if it rests on a far tail, and otherwise zero."""
    return torch.where(quadrature <= _WILD_RATIO * torch.maximum(epsilon, plugin), 0.0, quadrature)


def is_trusted(
    quadrature: Array, epsilon: Array, wild: Array, *, surveyed: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Judge (series, years) sums. A series stands or falls as a whole in its surveyed years."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.where(quadrature == 0, 1.0, quadrature / epsilon)
    alone = (wild <= _MOST_WILD_SHARE * quadrature) & (ratio > 0) & (ratio <= _LARGEST_RATIO)
    mean = ratio[:, surveyed].sum(axis=1) / max(surveyed.sum(), 1)
    return alone & (alone[:, surveyed].all(axis=1) & (mean <= _LARGEST_MEAN_RATIO))[:, None]
