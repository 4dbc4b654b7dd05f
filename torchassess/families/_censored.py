"""Poisson counts that are known only to lie between bounds, as when hooks run out of bait."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc

from torchassess.families._distributions import Array, Poisson
from torchassess.families._families import Direct, Term
from torchassess.families._observations import Observations

_FAR = 1e-50
"""Below this chance, its fourth derivative would soon overflow, and a series takes over."""
_FAR_TERMS = 32
_LARGEST_COUNT = 1e9
"""It stands for no upper bound."""


class CensoredPoisson(Direct):
    """A haul adds log P(catch ≤ N ≤ upper). New records are drawn uncensored."""

    reads = "upper"

    def __init__(self) -> None:
        super().__init__(Poisson())

    def terms(self, seen: Observations) -> list[Term]:
        return [Term((0,), seen.every, self._exact_or_between)]

    def cdf(
        self, seen: Observations, predictors: Tensor, dispersion: list[float]
    ) -> tuple[Array, Array]:
        highest = replace(seen, catch=_upper(seen))
        return super().cdf(seen, predictors, [])[0], super().cdf(highest, predictors, [])[1]

    def _exact_or_between(
        self, seen: Observations, predictors: Tensor, dispersion: list[Tensor]
    ) -> Tensor:
        exact = self._amount(seen, predictors, []) + self._constant(seen, [])
        upper = _upper(seen)
        in_any_member = (upper > seen.catch).reshape(-1, seen.catch.shape[-1]).any(dim=0)
        rows = torch.nonzero(in_any_member)[:, 0]
        between = _log_chance(seen.catch[..., rows], upper[..., rows], predictors[..., 0, rows])
        return exact.index_copy(-1, rows, -between)


def _upper(seen: Observations) -> Tensor:
    upper = seen.catch if seen.upper is None else seen.upper.clamp(max=_LARGEST_COUNT)
    return upper.maximum(seen.catch)


def _log_chance(lower: Tensor, upper: Tensor, log_mean: Tensor) -> Tensor:
    """Return log P(lower ≤ N ≤ upper), smooth to fourth order however far the mean is."""
    is_above = log_mean.detach().exp() < lower
    is_far = _chance(lower, upper, log_mean.detach().exp(), is_above) < _FAR
    # Far rows get a harmless mean, since a NaN in an unused branch spoils gradients.
    mean = torch.where(is_far, (lower + 0.5).log(), log_mean).exp()
    near = _chance(lower, upper, mean, is_above).log()

    # Fifteen standard deviations out, the terms fall quickly from the nearer bound.
    steps = torch.arange(_FAR_TERMS, device=lower.device)
    counts = torch.where(is_above[..., None], lower[..., None] + steps, upper[..., None] - steps)
    is_inside = steps <= (upper - lower)[..., None]
    terms = counts * log_mean[..., None] - (counts.clamp(min=0) + 1).lgamma()
    far = terms.masked_fill(~is_inside, -torch.inf).logsumexp(dim=-1) - log_mean.exp()
    return torch.where(is_far, far, near)


def _chance(lower: Tensor, upper: Tensor, mean: Tensor, is_above: Tensor) -> Tensor:
    """The difference of two tails, on the side where both are small."""
    least = lower.clamp(min=1)
    above = gammainc(least, mean) - gammainc(upper + 1, mean)
    below = gammaincc(upper + 1, mean) - (lower > 0) * gammaincc(least, mean)
    return torch.where(is_above, above, below)
