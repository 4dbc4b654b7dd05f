"""The generalized gamma distribution in Prentice's form, given by its mean.

With scale σ, shape Q and k = 1/Q², let w = (log y − μ)/σ. Then k exp(Qw) is gamma with shape k.
Q = σ is the gamma distribution, and Q = 0 the lognormal. Below zero the tail is heavier still, and
the mean exists only while σQ > −1.

The textbook density is a difference of terms that grow as 1/Q². Here Stirling's series is taken
out of each log gamma function first, which leaves pieces that are smooth through Q = 0.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchassess.families._distributions import Array, special
from torchassess.inference import FixedEffect, Log

HEAVIEST_TAIL = -0.98
"""Beyond this σQ a steep penalty ends the search, which would crawl on to an infinite mean."""

_NEAR_ZERO = 1e-3
_LOGNORMAL_SHAPE = 1e-5
"""The CDF and the sampler take a smaller shape as zero."""


class GeneralizedGamma:
    """A scale σ, which is near the SD of the log catch, and a shape Q."""

    counts = False

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return [
            FixedEffect("scale", Log(), start=0.0, lower=-10.0, upper=5.0),
            FixedEffect("Q", None, start=0.5, lower=-10.0, upper=10.0),
        ]

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        scale, shape = dispersion
        w = (catch.log() - log_mean + _log_mean_over_location(scale, shape)) / scale
        is_small = shape.abs() < _NEAR_ZERO
        safe = torch.where(is_small, _NEAR_ZERO, shape)
        series = w.square() * _polynomial(shape * w, (1 / 2, 1 / 6, 1 / 24, 1 / 120))
        return torch.where(is_small, series, (torch.expm1(safe * w) - safe * w) / safe.square())

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        scale, shape = dispersion
        wall = 1e4 * (HEAVIEST_TAIL - scale * shape).clamp(min=0) ** 3
        normal = torch.log(math.sqrt(2 * math.pi) * scale * catch)
        return normal + _stirling_error(shape.square()) + wall

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        scale, shape = dispersion
        with np.errstate(divide="ignore", over="ignore"):
            w = (np.log(catch / mean) + special(_log_mean_over_location, scale, shape)) / scale
            if abs(shape) < _LOGNORMAL_SHAPE:
                return special(torch.special.ndtr, w)
            tail = torch.special.gammainc if shape > 0 else torch.special.gammaincc
            return special(tail, shape**-2, np.exp(shape * w) / shape**2)

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        scale, shape = dispersion
        if abs(shape) < _LOGNORMAL_SHAPE:
            w = rng.standard_normal(mean.shape)
        else:
            w = np.log(rng.gamma(shape**-2, shape**2, mean.shape)) / shape
        return mean * np.exp(scale * w - special(_log_mean_over_location, scale, shape))


def _log_mean_over_location(scale: Tensor, shape: Tensor) -> Tensor:
    """Return log(mean) − μ = lgamma(k + σ/Q) − lgamma(k) − (σ/Q) log k; NaN if there is no mean."""
    product = scale * shape
    leading = _with_series(
        product,
        lambda t: ((1 + t) * t.log1p() - t) / t.square(),
        (1 / 2, -1 / 6, 1 / 12, -1 / 20, 1 / 30, -1 / 42, 1 / 56),
    )
    errors = _stirling_error(shape.square() / (1 + product)) - _stirling_error(shape.square())
    return scale.square() * leading - product.log1p() / 2 + errors


def _stirling_error(reciprocal: Tensor) -> Tensor:
    """Return lgamma(k) − (k − ½) log k + k − ½ log 2π, given 1/k."""
    return _with_series(
        reciprocal,
        lambda z: (1 / z).lgamma() + (1 / z - 0.5) * z.log() + 1 / z - math.log(2 * math.pi) / 2,
        (0, 1 / 12, 0, -1 / 360, 0, 1 / 1260),
    )


def _with_series(x: Tensor, exact: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    """A function whose exact form cancels near zero, where its power series takes over."""
    is_small = x.abs() < 0.02
    return torch.where(is_small, _polynomial(x, series), exact(torch.where(is_small, 1.0, x)))


def _polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = torch.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
