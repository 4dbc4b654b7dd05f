"""The prior of random slopes: the few coefficients of one group, which may be correlated."""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchassess.inference import COLLAPSED_LOG_SD, Effect


class Correlated:
    """The precision of one group's coefficients, relative to the first one's variance.

    Their covariance is LL′. Row j of L has length sdⱼ, and is shared out among its columns by the
    correlations of j with each earlier coefficient i, given those before i. Any values in (−1, 1)
    make a valid covariance. When the first SD is collapsed, the others go with it.

    Parameters
    ----------
    log_sds
        The places in theta of each coefficient's log SD. The first is the effect's own.
    correlations
        The places of 2 atanh ρ, for the pairs (0, 1), (0, 2), …, (1, 2), ….
    """

    def __init__(self, log_sds: tuple[int, ...], correlations: tuple[int, ...]) -> None:
        self.log_sds, self.correlations = log_sds, correlations
        self.parameters = (*log_sds[1:], *correlations)
        self.size = len(log_sds)
        self.rows, self.columns = np.triu_indices(self.size)

    def values(self, theta: Tensor) -> Tensor:
        whitening = self._whitening(theta)
        return (whitening.mT @ whitening)[..., self.rows, self.columns]

    def log_determinant(self, theta: Tensor) -> Tensor:
        return -2 * self._root(theta).diagonal(0, -2, -1).log().sum(dim=-1)

    def negative_log_density(self, theta: Tensor, values: Tensor) -> Tensor:
        squares = (values @ self._whitening(theta).mT).square().sum(dim=-1)
        return (squares - self.log_determinant(theta)[..., None]) / 2

    def colour(self, theta: Tensor, noise: Tensor) -> Tensor:
        return self._root(theta) @ noise

    def colour_transposed(self, theta: Tensor, right: Tensor) -> Tensor:
        return self._root(theta).mT @ right

    def _root(self, theta: Tensor) -> Tensor:
        first = theta[..., self.log_sds[0]]
        places = dict(zip(combinations(range(self.size), 2), self.correlations, strict=True))
        entries = []
        for j, place in enumerate(self.log_sds):
            left = ((theta[..., place] - first) * (first > COLLAPSED_LOG_SD + 1)).exp()
            for i in range(j):
                half = theta[..., places[i, j]] / 2
                entries.append(left * half.tanh())
                left = left / half.cosh()
            entries += [left, *[torch.zeros_like(left)] * (self.size - j - 1)]
        return torch.stack(entries, dim=-1).unflatten(-1, (self.size, self.size))

    def _whitening(self, theta: Tensor) -> Tensor:
        identity = torch.eye(self.size, dtype=theta.dtype, device=theta.device)
        return torch.linalg.solve_triangular(self._root(theta), identity, upper=False)


def log_sds(effect: Effect) -> tuple[int, ...]:
    """Return the places of an effect's log SDs: correlated slopes have one for each column."""
    return effect.space.log_sds if isinstance(effect.space, Correlated) else (effect.log_sd,)
