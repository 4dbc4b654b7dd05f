"""The Tweedie distribution with power between 1 and 2: a Poisson number of gamma amounts."""

import numpy as np
import torch
from torch import Tensor

from torchassess.families._distributions import Array, special
from torchassess.inference import FixedEffect, Log, Logit

_TERMS = 96


class Tweedie:
    """Variance dispersion × mean^power, with an atom at zero."""

    counts = False

    def parameters(self, catch: Array) -> list[FixedEffect]:
        # At power 1.5, a haul of typical mean is empty with chance exp(−2 √mean / dispersion).
        caught = catch[catch > 0]
        rate = -np.log1p(-len(caught) / (len(catch) + 1))
        start = float(np.log(2 / rate) + np.log(caught).mean() / 2)
        return [
            FixedEffect("dispersion", Log(), start, lower=-25.0, upper=25.0),
            FixedEffect("power", Logit(1.0, 2.0), start=0.0, lower=-4.5, upper=6.0),
        ]

    def kernel(self, catch: Tensor, log_mean: Tensor, dispersion: list[Tensor]) -> Tensor:
        scale, power = dispersion
        count = torch.exp((2 - power) * log_mean) / (2 - power)
        return (count + catch * torch.exp((1 - power) * log_mean) / (power - 1)) / scale

    def constant(self, catch: Tensor, dispersion: list[Tensor]) -> Tensor:
        caught = torch.nonzero(torch.atleast_2d(catch > 0).any(dim=0))[:, 0]
        is_positive = catch[..., caught] > 0  # In a batch, only some members may have caught any.
        amount = catch[..., caught].where(is_positive, 1.0)
        values = (amount.log() - _log_series(amount, *dispersion)) * is_positive
        return values.new_zeros(*values.shape[:-1], catch.shape[-1]).index_add(-1, caught, values)

    def cdf(self, catch: Array, mean: Array, dispersion: list[float]) -> Array:
        rate, shape, amount = _compound(mean, *dispersion)
        # The number of amounts is Poisson; this reach leaves out less than 1e-12 of it.
        reach = 8 * np.sqrt(rate) + 12
        first = np.maximum(np.floor(rate - reach), 1)
        total = np.exp(-rate)
        for step in range(int((rate + reach - first).max(initial=0)) + 1):
            count = first + step
            chance = np.exp(count * np.log(rate) - rate - special(torch.lgamma, count + 1))
            total += chance * special(torch.special.gammainc, count * shape, catch / amount)
        return total

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: list[float]) -> Array:
        rate, shape, amount = _compound(mean, *dispersion)
        return rng.gamma(rng.poisson(rate) * shape, amount)


def _compound(mean: Array, scale: float, power: float) -> tuple[Array, float, Array]:
    """Return the Poisson rate, and the shape and scale of each gamma amount."""
    rate = mean ** (2 - power) / (scale * (2 - power))
    return rate, (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1)


def _log_series(catch: Tensor, scale: Tensor, power: Tensor) -> Tensor:
    """Return log Σⱼ zʲ / (j! Γ(jα)), the sum over the number of amounts j.

    The terms form a bell around `peak`. A fixed number of them covers nine standard deviations
    each way; where the bell is wide every `stride`-th term stands for its neighbours, which for a
    smooth bell is exact to rounding.
    """
    shape = (2 - power) / (power - 1)
    log_z = shape * torch.log(catch / (power - 1)) - (1 + shape) * scale.log() - (2 - power).log()
    peak = (catch ** (2 - power) / (scale * (2 - power))).detach()
    stride = ((peak / (1 + shape.detach())).sqrt() / 2.5).floor().clamp(min=1)
    first = (peak.round() - stride * (_TERMS // 2)).clamp(min=1)
    counts = first[..., None] + stride[..., None] * torch.arange(_TERMS, device=catch.device)
    terms = counts * log_z[..., None] - (counts + 1).lgamma() - (counts * shape[..., None]).lgamma()
    return terms.logsumexp(dim=-1) + stride.log()
