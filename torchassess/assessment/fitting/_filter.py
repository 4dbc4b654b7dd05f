"""Quantile residuals of observations that each depend on one element of a normal vector.

They are taken in turn. Each one's distribution function is averaged over its element, on a grid.
The vector is then given the mean and covariance that it has once that observation is known, which
is exact for normal errors (assumed-density filtering).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy  # It loads `stats` on first use, which takes longer than a small fit.
from numpy.typing import NDArray

Array = NDArray[np.float64]

# In SDs. Fine enough for data thirty times as precise as their prediction.
_GRID = np.linspace(-9.0, 9.0, 721)
_LOG_WEIGHTS = -0.5 * _GRID**2 - np.logaddexp.reduce(-0.5 * _GRID**2)
_FURTHEST = 1e-15


class Observed(Protocol):
    """An observation, as a function of its element η."""

    def log_density(self, eta: Array) -> Array:
        """Its log likelihood, but for a constant."""

    def below(self, eta: Array) -> Array:
        """The chance of a smaller value."""


class Value(NamedTuple):
    """η is its standardized error, which is normal or has this many degrees of `freedom`."""

    freedom: float | None

    def log_density(self, eta: Array) -> Array:
        return -0.5 * eta**2 if self.freedom is None else scipy.stats.t.logpdf(eta, self.freedom)

    def below(self, eta: Array) -> Array:
        return (
            scipy.special.ndtr(eta)
            if self.freedom is None
            else scipy.special.stdtr(self.freedom, eta)
        )


class Count(NamedTuple):
    """The fish in one bin, of those `left` for it and later bins; η is the logit of its chance.

    It is binomial, or with a `concentration` beta-binomial. A tie counts by the share `tie`.
    """

    found: int
    left: int
    concentration: float | None
    tie: float

    def _log_chance(self, count: Array | int, eta: Array) -> Array:
        share = scipy.special.expit(eta).clip(_FURTHEST, 1 - _FURTHEST)
        if (whole := self.concentration) is None:
            return scipy.stats.binom.logpmf(count, self.left, share)
        return scipy.stats.betabinom.logpmf(count, self.left, whole * share, whole * (1 - share))

    def log_density(self, eta: Array) -> Array:
        return self._log_chance(self.found, eta)

    def below(self, eta: Array) -> Array:
        if self.concentration is None:
            fewer = scipy.stats.binom.cdf(self.found - 1, self.left, scipy.special.expit(eta))
        else:
            fewer = np.exp(self._log_chance(np.arange(float(self.found))[:, None], eta)).sum(0)
        return fewer + self.tie * np.exp(self.log_density(eta))


def filtered_residuals(
    mean: Array, covariance: Array, data: Sequence[tuple[Observed, float]]
) -> Array:
    """The residual of each observation given those before it; `data` has each one's emphasis."""
    chances = np.empty(len(data))
    for k, (observed, emphasis) in enumerate(data):
        sd = np.sqrt(max(covariance[k, k], 1e-30))
        eta = mean[k] + sd * _GRID
        chances[k] = np.exp(_LOG_WEIGHTS) @ observed.below(eta)
        weights = scipy.special.softmax(_LOG_WEIGHTS + emphasis * observed.log_density(eta))
        shift, slope = weights @ _GRID, covariance[k] / sd
        mean = mean + shift * slope
        covariance = covariance - (1 - weights @ (_GRID - shift) ** 2) * np.outer(slope, slope)
    return scipy.special.ndtri(chances.clip(_FURTHEST, 1 - _FURTHEST))
