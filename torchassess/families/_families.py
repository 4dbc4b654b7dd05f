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
from torchassess.families._mixture import Mixture, log_mean_over_ordinary
from torchassess.families._observations import Observations
from torchassess.inference import FixedEffect

_HERMITE_NODES = 40


@dataclass(frozen=True)
class Term:
    """A factor of the likelihood that shares no part with any other.

    Attributes
    ----------
    rows
        Which hauls enter it.
    kernel : (observations, predictors of `parts`, dispersion) -> (..., rows)
        Each haul's negative log density, without the constant.
    dispersed
        Which hauls add the constant; None if the term has no dispersion parameter to use.
    constant : (observations of such hauls, dispersion) -> (..., rows)
    """

    parts: tuple[int, ...]
    rows: NDArray[np.bool_]
    kernel: Callable[[Observations, Tensor, list[Tensor]], Tensor]
    dispersed: NDArray[np.bool_] | None = None
    constant: Callable[[Observations, list[Tensor]], Tensor] = lambda seen, _: 0 * seen.catch


class Family(ABC):
    """An observation model. Unless a subclass says otherwise, the log mean is the parts' sum."""

    parts: tuple[str, ...]
    counts: bool
    """Whether the response is a whole number."""
    effort_part: int = 0
    """The part to which log effort, or a formula's offset, is added."""
    certain_encounter: tuple[float, ...] | None = None
    """Offsets that make every haul catch the species, if the family has such a limit."""
    reads: str | None = None
    """The member of `Observations` that the family can use beside the catch."""

    @abstractmethod
    def parameters(self, catch: Array) -> list[FixedEffect]:
        """List the dispersion parameters, with starting values that suit these catches."""

    @abstractmethod
    def terms(self, seen: Observations) -> list[Term]:
        """Split the likelihood of these hauls."""

    @abstractmethod
    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        """Return predictors that give about this share of positive hauls, and this mean catch."""

    @abstractmethod
    def cdf(
        self, seen: Observations, predictors: Tensor, dispersion: list[float]
    ) -> tuple[Array, Array]:
        """Return the chance of less than was recorded, and of no more than that."""

    @abstractmethod
    def sample(
        self,
        rng: np.random.Generator,
        seen: Observations,
        predictors: Tensor,
        dispersion: list[float],
    ) -> Array:
        """Draw a new record for each haul, of the same kind and with the same trials."""

    def mean(self, predictors: Tensor) -> Tensor:
        """Return the expected catch; at unit effort, that is the density that the index sums."""
        return predictors.sum(dim=-2).exp()

    def expected_mean(self, centre: Tensor, spread: Tensor, power: int = 1) -> Tensor:
        """Return E[mean^power] for normal predictors.

        `spread` holds their covariance's upper triangle, with off-diagonal entries doubled.
        """
        return lognormal_moment(centre.sum(dim=0), spread.sum(dim=0), power)

    def log_mean_over_ordinary(self, dispersion: list[Tensor]) -> Tensor | None:
        """For a mixture, return how far extreme catches raise the last part's predictor."""
        return None

    def response(self, seen: Observations, predictors: Tensor) -> Tensor:
        """Return the expectation of each haul's own record, given its kind and its trials."""
        return self.mean(predictors)

    def expected_response(self, seen: Observations, centre: Tensor, spread: Tensor) -> Tensor:
        """Return the mean of `response` for normal predictors, given as for `expected_mean`."""
        return self.expected_mean(centre, spread)

    def negative_log_density(
        self, seen: Observations, predictors: Tensor, dispersion: list[Tensor]
    ) -> Tensor:
        """Return each haul's negative log density, with all constants."""
        total = torch.zeros_like(seen.catch)
        for term in self.terms(seen):
            rows = np.flatnonzero(term.rows)
            own = predictors[list(term.parts)][:, rows]
            total[rows] += term.kernel(seen[rows], own, dispersion)
            if term.dispersed is not None:
                rows = np.flatnonzero(term.dispersed)
                total[rows] += term.constant(seen[rows], dispersion)
        return total


class Hurdle(Family):
    """A family whose catch is, with some chance, drawn from a `Distribution`, and else zero."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution, self.counts = distribution, distribution.counts

    @abstractmethod
    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chance that a catch is drawn from the distribution, and its log mean if so."""

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return self.distribution.parameters(catch)

    def log_mean_over_ordinary(self, dispersion: list[Tensor]) -> Tensor | None:
        is_mixture = isinstance(self.distribution, Mixture)
        return log_mean_over_ordinary(dispersion) if is_mixture else None

    def cdf(
        self, seen: Observations, predictors: Tensor, dispersion: list[float]
    ) -> tuple[Array, Array]:
        catch, (chance, mean) = seen.catch.numpy(force=True), self._hurdle_arrays(predictors)

        @np.errstate(all="ignore")  # After a failed fit, a mean may be zero or infinite.
        def at(values: Array) -> Array:
            return 1 - chance + chance * self.distribution.cdf(values, mean, dispersion)

        upper = at(catch)
        lower = at(np.maximum(catch - 1, 0)) if self.counts else upper
        return np.where(catch > 0, lower, 0.0), upper

    def sample(
        self,
        rng: np.random.Generator,
        seen: Observations,
        predictors: Tensor,
        dispersion: list[float],
    ) -> Array:
        chance, mean = self._hurdle_arrays(predictors)
        return (rng.random(mean.shape) < chance) * self.distribution.sample(rng, mean, dispersion)

    def _hurdle_arrays(self, predictors: Tensor) -> tuple[Array, Array]:
        chance, log_mean = self.hurdle(predictors)
        return chance.numpy(force=True), log_mean.exp().numpy(force=True)

    def _amount(self, seen: Observations, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        return self.distribution.kernel(seen.catch, predictors[..., 0, :], dispersion)

    def _constant(self, seen: Observations, dispersion: list[Tensor]) -> Tensor:
        return self.distribution.constant(seen.catch, dispersion)


class Direct(Hurdle):
    """One part, the log mean of a distribution that gives zeros itself."""

    parts = ("density",)

    def terms(self, seen: Observations) -> list[Term]:
        return [Term((0,), seen.every, self._amount, seen.every, self._constant)]

    def hurdle(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(predictors[..., 0, :]), predictors[..., 0, :]

    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        return [log_mean]


class Delta(Hurdle):
    """The logit of the chance of a positive catch, and the log mean of a positive catch."""

    parts = ("encounter", "positive")
    effort_part = 1
    certain_encounter = (100.0, 0.0)

    def terms(self, seen: Observations) -> list[Term]:
        return [
            Term((0,), seen.every, self._encounter),
            Term((1,), seen.caught, self._amount, seen.caught, self._constant),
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
        encounter = normal_mean(lambda x: x.sigmoid_().pow_(power), centre[0], spread[0])
        return encounter * lognormal_moment(centre[1], spread[2], power)

    @staticmethod
    def _encounter(seen: Observations, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
        return softplus(torch.where(seen.catch > 0, -1.0, 1.0) * predictors[..., 0, :])


def lognormal_moment(centre: Tensor, variance: Tensor, power: int = 1) -> Tensor:
    """Return E[exp(power × x)] for normal x."""
    return torch.exp(power * centre + power**2 * variance / 2)


def normal_mean(function: Callable[[Tensor], Tensor], centre: Tensor, variance: Tensor) -> Tensor:
    """Return E[function(x)] for normal x of shape (rows,). `function` may work in place."""
    nodes, weights = map(centre.new_tensor, np.polynomial.hermite_e.hermegauss(_HERMITE_NODES))
    values = function(torch.addr(centre[:, None], variance.clamp(min=0).sqrt(), nodes))
    return values @ (weights / weights.sum())
