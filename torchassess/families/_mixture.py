"""Ordinary catches, mixed with a few extreme ones (Thorson, Stewart & Punt 2011)."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchassess.families._distributions import Array, Distribution
from torchassess.inference import FixedEffect, Log, Logit

NO_SINGLE_MODE = (
    "Where a catch may be either ordinary or extreme, the random effects can have two modes, and "
    "the Laplace approximation then breaks down. The lognormal mixture suffers from this less than "
    "the gamma's. Or use delta_gengamma, fewer knots, or no yearly field."
)
"""What to tell the user when a mixture's fit fails."""
BROKEN_GRADIENT = 1.0
"""A search that ends with so large a gradient has met that breakdown."""


class Mixture:
    """Two copies of a distribution, which differ only in their means.

    A share p of the catches, `extreme_share`, have R times the mean of the others, and R − 1 is
    `extreme_excess`. As for any distribution, `log_mean` is that of all catches: the ordinary
    ones' mean is less by the factor 1 − p + pR. The density is not log-concave in it.
    """

    counts = False

    def __init__(self, component: Distribution) -> None:
        self._component = component

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return [
            *self._component.parameters(catch),
            FixedEffect("extreme_share", Logit(), start=-2.0, lower=-9.0, upper=9.0),
            FixedEffect("extreme_excess", Log(), start=math.log(9), lower=-7.0, upper=12.0),
        ]

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        *own, share, excess = dispersion
        log_ordinary = log_mean - log_mean_over_ordinary(dispersion)
        ordinary = self._component.kernel(catch, log_ordinary, own) - (-share).log1p()
        extreme = self._component.kernel(catch, log_ordinary + excess.log1p(), own) - share.log()
        # Not logaddexp, whose higher derivatives overflow when the two are far apart.
        is_ordinary = ordinary < extreme
        likelier = torch.where(is_ordinary, ordinary, extreme)
        return likelier - (likelier - torch.where(is_ordinary, extreme, ordinary)).exp().log1p()

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        return self._component.constant(catch, dispersion[:-2])

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        *own, share, excess = dispersion
        ordinary, extreme = (
            self._component.cdf(catch, mean * ratio / (1 + share * excess), own)
            for ratio in (1, 1 + excess)
        )
        return (1 - share) * ordinary + share * extreme

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        *own, share, excess = dispersion
        ratio = 1 + excess * (rng.random(mean.shape) < share)
        return self._component.sample(rng, mean * ratio / (1 + share * excess), own)


def evenly_mixed(parameters: list[FixedEffect]) -> list[FixedEffect]:
    """Return a model's parameters with another start: two kinds of catch, as common and alike."""
    starts = {"extreme_share": 0.0, "extreme_excess": -1.0}
    return [replace(p, start=starts.get(p.name.rpartition(".")[2], p.start)) for p in parameters]


def log_mean_over_ordinary(dispersion: list[Tensor]) -> Tensor:
    """Return log(1 − p + pR), from a mixture's parameters."""
    return (dispersion[-2] * dispersion[-1]).log1p()
