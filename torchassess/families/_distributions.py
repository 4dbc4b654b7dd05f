"""Distributions of a catch, each given by the log of its mean.

To add one, write a class with the members of `Distribution` and list it in `_catalogue`.
Derivatives come from autograd, so `kernel` must be smooth to fourth order in `log_mean`.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.inference import FixedEffect, Log

Array = NDArray[np.float64]


class Distribution(Protocol):
    """A distribution whose dispersion parameters are passed in order, on their natural scale.

    The negative log density is `kernel` + `constant`; only the first depends on the mean.
    """

    counts: bool

    def parameters(self, catch: Array) -> list[FixedEffect]:
        """List the dispersion parameters, with starting values that suit these catches."""

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor: ...

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor: ...

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        """Return P(Y ≤ catch)."""

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array: ...


def _positive(name: str) -> FixedEffect:
    return FixedEffect(name, Log(), start=0.0, lower=-20.0, upper=20.0)


class GammaCatch:
    """Variance mean² / shape."""

    counts = False

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return [_positive("shape")]

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        log_ratio = catch.log() - log_mean
        return dispersion[0] * (log_ratio.exp() - log_ratio)

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        (shape,) = dispersion
        return torch.lgamma(shape) - shape * shape.log() + catch.log()

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        return special(torch.special.gammainc, dispersion[0], dispersion[0] * catch / mean)

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        return rng.gamma(dispersion[0], mean / dispersion[0])


class Lognormal:
    """The log catch is normal, with standard deviation `log_sd` and mean log(mean) − log_sd²/2."""

    counts = False

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return [_positive("log_sd")]

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        (sd,) = dispersion
        return ((catch.log() - log_mean) / sd + sd / 2).square() / 2

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        return torch.log(math.sqrt(2 * math.pi) * dispersion[0] * catch)

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        with np.errstate(divide="ignore"):
            return special(
                torch.special.ndtr, np.log(catch / mean) / dispersion[0] + dispersion[0] / 2
            )

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        return mean * rng.lognormal(-(dispersion[0] ** 2) / 2, dispersion[0], mean.shape)


class Poisson:
    """Counts whose variance is their mean."""

    counts = True

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return []

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        return log_mean.exp() - catch * log_mean

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        return torch.lgamma(catch + 1)

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        return special(torch.special.gammaincc, catch + 1, mean)

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        return rng.poisson(mean).astype(float)


class NegativeBinomial:
    """Counts with variance mean + mean² / size."""

    counts = True

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return [FixedEffect("size", Log(), start=0.0, lower=-20.0, upper=12.0)]

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        (size,) = dispersion
        log_odds = log_mean - size.log()
        return (catch + size) * softplus(log_odds) - catch * log_odds

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        (size,) = dispersion
        return torch.lgamma(catch + 1) + torch.lgamma(size) - torch.lgamma(catch + size)

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        from scipy.special import betainc

        return betainc(dispersion[0], catch + 1, dispersion[0] / (dispersion[0] + mean))

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        return rng.poisson(rng.gamma(dispersion[0], mean / dispersion[0])).astype(float)


def special(function: Callable[..., Tensor], *arguments: Array | float) -> Array:
    """Apply one of torch's special functions to arrays; SciPy's are slow to import."""
    return function(
        *(torch.tensor(x, dtype=torch.float64, device="cpu") for x in arguments)
    ).numpy()


def softplus(values: Tensor) -> Tensor:
    """Return log(1 + eˣ), exact in double precision."""
    return torch.nn.functional.softplus(values, threshold=40)
