"""Families: how one or two linear predictors, the parts, give the distribution of a catch.

Predictors have shape (..., parts, rows).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.families._distributions import Array, Distribution, softplus

_HERMITE_NODES = 40


@dataclass(frozen=True)
class Term:
    """A factor of the likelihood that shares no part with any other.

    Attributes
    ----------
    rows
        Which hauls enter it.
    kernel : (catch, predictors of `parts`, dispersion) -> each haul's negative log density,
        without the distribution's constant.
    dispersed
        Which hauls add that constant; None if the term does not use the distribution.
    """

    parts: tuple[int, ...]
    rows: NDArray[np.bool_]
    kernel: Callable[[Tensor, Tensor, list[Tensor]], Tensor]
    dispersed: NDArray[np.bool_] | None


class Family(ABC):
    """An observation model. Unless a subclass says otherwise, the log mean is the parts' sum."""

    parts: tuple[str, ...]
    effort_part: int
    """The part to which log effort is added."""
    certain_encounter: tuple[float, ...] | None
    """Offsets that make every haul catch the species, if the family has such a limit."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution

    @abstractmethod
    def terms(self, catch: Array) -> list[Term]:
        """Split the likelihood of these catches."""

    @abstractmethod
    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chance that a catch is drawn from the distribution, and its log mean if so."""

    @abstractmethod
    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        """Return predictors that give about this share of positive hauls, and this mean catch."""

    def mean(self, predictors: Tensor) -> Tensor:
        """Return the expected catch."""
        return predictors.sum(dim=-2).exp()

    def expected_mean(self, centre: Tensor, spread: Tensor, power: int = 1) -> Tensor:
        """Return E[mean^power] for normal predictors.

        `spread` holds their covariance's upper triangle, with off-diagonal entries doubled.
        """
        return torch.exp(power * centre.sum(dim=0) + power**2 * spread.sum(dim=0) / 2)

    def negative_log_density(
        self, catch: Tensor, predictors: Tensor, dispersion: list[Tensor]
    ) -> Tensor:
        """Return each haul's negative log density, with all constants."""
        total = torch.zeros_like(catch)
        for term in self.terms(catch.numpy(force=True)):
            rows = np.flatnonzero(term.rows)
            total[rows] += term.kernel(
                catch[rows], predictors[list(term.parts)][:, rows], dispersion
            )
            if term.dispersed is not None:
                rows = np.flatnonzero(term.dispersed)
                total[rows] += self.distribution.constant(catch[rows], dispersion)
        return total

    def cdf(self, catch: Array, predictors: Tensor, dispersion: list[float]) -> tuple[Array, Array]:
        """Return P(Y < catch) and P(Y ≤ catch)."""
        chance, mean = self._hurdle_arrays(predictors)

        def at(values: Array) -> Array:
            return 1 - chance + chance * self.distribution.cdf(values, mean, dispersion)

        upper = at(catch)
        lower = at(np.maximum(catch - 1, 0)) if self.distribution.counts else upper
        return np.where(catch > 0, lower, 0.0), upper

    def sample(
        self, rng: np.random.Generator, predictors: Tensor, dispersion: list[float]
    ) -> Array:
        """Draw a catch for each haul."""
        chance, mean = self._hurdle_arrays(predictors)
        return (rng.random(mean.shape) < chance) * self.distribution.sample(rng, mean, dispersion)

    def _hurdle_arrays(self, predictors: Tensor) -> tuple[Array, Array]:
        chance, log_mean = self.hurdle(predictors)
        return chance.numpy(force=True), log_mean.exp().numpy(force=True)

    def _amount(self, catch: Tensor, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        return self.distribution.kernel(catch, predictors[..., 0, :], dispersion)


class Direct(Family):
    """One part, the log mean of a distribution that gives zeros itself."""

    parts = ("density",)
    effort_part = 0
    certain_encounter = None

    def terms(self, catch: Array) -> list[Term]:
        every = np.ones(len(catch), dtype=bool)
        return [Term((0,), every, self._amount, every)]

    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(predictors[..., 0, :]), predictors[..., 0, :]

    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        return [log_mean]


class Delta(Family):
    """The logit of the chance of a positive catch, and the log mean of a positive catch."""

    parts = ("encounter", "positive")
    effort_part = 1
    certain_encounter = (100.0, 0.0)

    def terms(self, catch: Array) -> list[Term]:
        return [
            Term((0,), np.ones(len(catch), dtype=bool), self._encounter, None),
            Term((1,), catch > 0, self._amount, catch > 0),
        ]

    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        return predictors[..., 0, :].sigmoid(), predictors[..., 1, :]

    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        return [np.log(encounter_rate / (1 - encounter_rate)), log_mean - np.log(encounter_rate)]

    def mean(self, predictors: Tensor) -> Tensor:
        chance, log_mean = self.hurdle(predictors)
        return chance * log_mean.exp()

    def expected_mean(self, centre: Tensor, spread: Tensor, power: int = 1) -> Tensor:
        # The parts are fitted apart, so their predictors are independent.
        nodes, weights = map(centre.new_tensor, np.polynomial.hermite_e.hermegauss(_HERMITE_NODES))
        chances = torch.addr(centre[0, :, None], spread[0].clamp(min=0).sqrt(), nodes).sigmoid_()
        encounter = chances.pow_(power) @ (weights / weights.sum())
        return encounter * super().expected_mean(centre[1:], spread[2:], power)

    @staticmethod
    def _encounter(catch: Tensor, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        return softplus(torch.where(catch > 0, -1.0, 1.0) * predictors[..., 0, :])


class PoissonLink(Family):
    """The log density n of groups, and their log mean weight w.

    A haul is positive with chance p = 1 − e⁻ⁿ, and then has mean nw/p.
    """

    parts = ("numbers", "weight")
    effort_part = 0
    certain_encounter = (30.0, -30.0)

    def terms(self, catch: Array) -> list[Term]:
        return [Term((0, 1), np.ones(len(catch), dtype=bool), self._both, catch > 0)]

    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        chance = -torch.expm1(-predictors[..., 0, :].exp())
        return chance, predictors.sum(dim=-2) - chance.log()

    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        log_numbers = np.log(-np.log1p(-encounter_rate))
        return [log_numbers, log_mean - log_numbers]

    def _both(self, catch: Tensor, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        caught = catch > 0
        # Empty hauls get harmless stand-ins, since a NaN in an unused branch spoils gradients.
        chance, log_mean = self.hurdle(predictors * caught[..., None, :])
        amount = self.distribution.kernel(torch.where(caught, catch, 1.0), log_mean, dispersion)
        return torch.where(caught, amount - chance.log(), predictors[..., 0, :].exp())
