"""The Poisson-link family, which takes weights, counts and records of presence alike."""

import numpy as np
import torch
from torch import Tensor

from torchassess.families._distributions import Array, Poisson
from torchassess.families._families import Direct, Hurdle, Term, lognormal_moment, normal_mean
from torchassess.families._observations import Kind, Observations

_COUNTS = Direct(Poisson())


class PoissonLink(Hurdle):
    """The log density n of groups, and their log mean weight w.

    A haul is positive with chance p = 1 − e⁻ⁿ, and its weight then has mean nw/p. A record of
    presence tells of p alone, and a count is Poisson with mean n (Grüss & Thorson 2019).
    """

    parts = ("numbers", "weight")
    certain_encounter = (30.0, -30.0)
    reads = "kind"

    def terms(self, seen: Observations) -> list[Term]:
        weighed = seen.caught & seen.is_of(Kind.WEIGHT).numpy(force=True)
        kernel = self._weights if seen.kind is None else self._any_kind
        return [Term((0, 1), seen.every, kernel, weighed, self._constant)]

    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        chance = _encounter(predictors[..., 0, :])
        return chance, predictors.sum(dim=-2) - chance.log()

    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        log_numbers = np.log(-np.log1p(-encounter_rate))
        return [log_numbers, log_mean - log_numbers]

    def response(self, seen: Observations, predictors: Tensor) -> Tensor:
        log_numbers = predictors[..., 0, :]
        return _by_kind(seen, self.mean(predictors), log_numbers.exp(), _encounter(log_numbers))

    def expected_response(self, seen: Observations, centre: Tensor, spread: Tensor) -> Tensor:
        numbers = lognormal_moment(centre[0], spread[0])
        chance = normal_mean(_encounter, centre[0], spread[0])
        return _by_kind(seen, self.expected_mean(centre, spread), numbers, chance)

    def cdf(
        self, seen: Observations, predictors: Tensor, dispersion: list[float]
    ) -> tuple[Array, Array]:
        weights = super().cdf(seen, predictors, dispersion)
        if seen.kind is None:
            return weights
        counts = _COUNTS.cdf(seen, predictors[:1], [])
        empty = torch.exp(-predictors[0].exp()).numpy(force=True)
        presence = np.where(seen.caught, empty, 0.0), np.where(seen.caught, 1.0, empty)
        lower, upper = np.choose(seen.kind.numpy(force=True), [weights, counts, presence])
        return lower, upper

    def sample(
        self,
        rng: np.random.Generator,
        seen: Observations,
        predictors: Tensor,
        dispersion: list[float],
    ) -> Array:
        weights = super().sample(rng, seen, predictors, dispersion)
        if seen.kind is None:
            return weights
        counts = _COUNTS.sample(rng, seen, predictors[:1] * seen.is_of(Kind.COUNT), [])
        return np.choose(seen.kind.numpy(force=True), [weights, counts, 1.0 * (weights > 0)])

    def _weights(self, seen: Observations, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        caught = seen.catch > 0
        # Empty hauls get harmless stand-ins, since a NaN in an unused branch spoils gradients.
        chance, log_mean = self.hurdle(predictors * caught[..., None, :])
        catch = torch.where(caught, seen.catch, 1.0)
        amount = self.distribution.kernel(catch, log_mean, dispersion)
        return torch.where(caught, amount - chance.log(), predictors[..., 0, :].exp())

    def _any_kind(self, seen: Observations, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        log_numbers, caught = predictors[..., 0, :], seen.catch > 0
        weights = self._weights(
            seen, predictors * seen.is_of(Kind.WEIGHT)[..., None, :], dispersion
        )
        counts = log_numbers.exp() - seen.catch * log_numbers + torch.lgamma(seen.catch + 1)
        presence = torch.where(caught, -_encounter(log_numbers * caught).log(), log_numbers.exp())
        return _by_kind(seen, weights, counts, presence)


def _encounter(log_numbers: Tensor) -> Tensor:
    return -torch.expm1(-log_numbers.exp())


def _by_kind(seen: Observations, weight: Tensor, count: Tensor, presence: Tensor) -> Tensor:
    unweighed = torch.where(seen.is_of(Kind.COUNT), count, presence)
    return torch.where(seen.is_of(Kind.WEIGHT), weight, unweighed)
