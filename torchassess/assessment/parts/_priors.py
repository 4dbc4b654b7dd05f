"""Priors. Each gives a negative log density without its constant, as Stock Synthesis does."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import NonNegative, Part, Positive

# Keeps the beta priors finite on their bounds.
_MARGIN = 1e-4


class NormalPrior(Part):
    """A normal prior."""

    kind: Literal["normal"] = "normal"
    mean: float
    sd: Positive

    def penalty(self, value: Tensor) -> Tensor:
        return 0.5 * ((value - self.mean) / self.sd).square()


class LognormalPrior(Part):
    """A normal prior on the logarithm. Its mode in a fit is `median`."""

    kind: Literal["lognormal"] = "lognormal"
    median: Positive
    log_sd: Positive

    def penalty(self, value: Tensor) -> Tensor:
        return 0.5 * ((value.log() - math.log(self.median)) / self.log_sd).square()


class BetaPrior(Part):
    """A beta prior between `lower` and `upper`, given by its mean and SD. Zero at the mean."""

    kind: Literal["beta"] = "beta"
    mean: float
    sd: Positive
    lower: float = 0.0
    upper: float = 1.0

    @model_validator(mode="after")
    def _check_moments(self) -> Self:
        if (self.mean - self.lower) * (self.upper - self.mean) <= self.sd**2:
            raise ValueError("no beta distribution has this mean and SD between these limits")
        return self

    def penalty(self, value: Tensor) -> Tensor:
        below, above = self.mean - self.lower, self.upper - self.mean
        precision = (below * above / self.sd**2 - 1) / (self.upper - self.lower)
        left = ((value - self.lower + _MARGIN) / (below + _MARGIN)).log()
        right = ((self.upper - value + _MARGIN) / (above + _MARGIN)).log()
        return (1 - precision * below) * left + (1 - precision * above) * right


class SymmetricBetaPrior(Part):
    """Repels a value from both limits: nearly flat for a small `strength`, zero at the middle."""

    kind: Literal["symmetric_beta"] = "symmetric_beta"
    strength: NonNegative
    lower: float
    upper: float

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.upper <= self.lower:
            raise ValueError("upper must be above lower")
        return self

    def penalty(self, value: Tensor) -> Tensor:
        return self.strength * edge_penalty(value, self.lower, self.upper)


class GammaPrior(Part):
    """A gamma prior, given by its mean and SD. This one keeps its constant."""

    kind: Literal["gamma"] = "gamma"
    mean: Positive
    sd: Positive

    def penalty(self, value: Tensor) -> Tensor:
        scale = self.sd**2 / self.mean
        shape = self.mean / scale
        constant = shape * math.log(scale) + math.lgamma(shape)
        return constant - (shape - 1) * value.log() + value / scale


def edge_penalty(value: Tensor, lower: Tensor | float, upper: Tensor | float) -> Tensor:
    """Return −log 4p(1 − p), where p is the position of `value` between the limits."""
    return -(4 * (value - lower + _MARGIN) * (upper - value + _MARGIN) / (upper - lower) ** 2).log()


Prior = Annotated[
    NormalPrior | LognormalPrior | BetaPrior | SymmetricBetaPrior | GammaPrior,
    Field(discriminator="kind"),
]


class DerivedPrior(Part):
    """A prior on a result, such as the final depletion of a stock reduction analysis.

    `year` defaults to the model's last.
    """

    quantity: Literal[
        "depletion", "spawning_biomass", "total_biomass", "recruitment", "fishing_mortality"
    ]
    year: int | None = None
    prior: Prior


class Ballpark(Part):
    """A lognormal penalty that draws one year's fishing mortality towards `f`.

    That is the mortality, beyond the natural, of the fish aged from the first to the last of
    `ages`: of all together, or with `average` "ages" the mean of each age's. With no `ages` it is
    the sum of the fleets' fully selected F.
    """

    f: NonNegative
    year: int
    ages: tuple[int, int] | None = None
    average: Literal["numbers", "ages"] = "numbers"
    log_sd: Positive = 1.0
    emphasis: NonNegative = 1.0

    def penalty(self, f: Tensor) -> Tensor:
        """Return the negative log density at the model's `f`, without its constant."""
        return 0.5 * self.emphasis * (((f + 1e-6) / (self.f + 1e-6)).log() / self.log_sd).square()
