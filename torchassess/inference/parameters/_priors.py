"""Prior distributions, as normalised negative log densities that act element by element."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassess._errors import InputError

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Prior(ABC):
    """A proper distribution for one number. Subclass it for one of your own."""

    @abstractmethod
    def negative_log_density(self, value: Tensor) -> Tensor:
        """Minus the log density at each element of `value`, which lies within `support`."""

    @property
    def support(self) -> tuple[float, float]:
        """The interval outside which the density is zero."""
        return -math.inf, math.inf

    def _require(self, *, positive: tuple[str, ...], finite: tuple[str, ...] = ()) -> None:
        for name in positive + finite:
            value = getattr(self, name)
            if not math.isfinite(value) or (name in positive and value <= 0):
                kind = "positive" if name in positive else "finite"
                raise InputError(
                    f"The {name} of a {type(self).__name__} prior must be {kind}; got {value}."
                )


class _PositivePrior(Prior):
    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class Normal(Prior):
    """The normal distribution."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._require(positive=("sd",), finite=("mean",))

    def negative_log_density(self, value: Tensor) -> Tensor:
        return 0.5 * ((value - self.mean) / self.sd) ** 2 + (math.log(self.sd) + HALF_LOG_TWO_PI)


@dataclass(frozen=True)
class LogNormal(_PositivePrior):
    """The distribution whose log is normal, with mean ``log(median)`` and SD `log_sd`."""

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        self._require(positive=("median", "log_sd"))

    def negative_log_density(self, value: Tensor) -> Tensor:
        log_value = value.log()
        on_log_scale = Normal(math.log(self.median), self.log_sd)
        return on_log_scale.negative_log_density(log_value) + log_value


@dataclass(frozen=True)
class HalfNormal(_PositivePrior):
    """The size of a normal variable with mean zero and the given SD."""

    sd: float

    def __post_init__(self) -> None:
        self._require(positive=("sd",))

    def negative_log_density(self, value: Tensor) -> Tensor:
        return Normal(0.0, self.sd).negative_log_density(value) - math.log(2)


@dataclass(frozen=True)
class Exponential(_PositivePrior):
    """The exponential distribution, with mean ``1 / rate``."""

    rate: float

    def __post_init__(self) -> None:
        self._require(positive=("rate",))

    def negative_log_density(self, value: Tensor) -> Tensor:
        return self.rate * value - math.log(self.rate)


@dataclass(frozen=True)
class Gamma(_PositivePrior):
    """The gamma distribution, with mean ``shape / rate``."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        self._require(positive=("shape", "rate"))

    def negative_log_density(self, value: Tensor) -> Tensor:
        constant = math.lgamma(self.shape) - self.shape * math.log(self.rate)
        return self.rate * value - _log_power(value, self.shape - 1) + constant


@dataclass(frozen=True)
class Beta(Prior):
    """The beta distribution with shapes `a` and `b`, stretched over (`lower`, `upper`)."""

    a: float
    b: float
    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        self._require(positive=("a", "b"), finite=("lower", "upper"))
        if self.lower >= self.upper:
            raise InputError(f"A Beta prior needs lower < upper; got {self.lower}, {self.upper}.")

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def negative_log_density(self, value: Tensor) -> Tensor:
        width = self.upper - self.lower
        share = (value - self.lower) / width
        log_beta = math.lgamma(self.a) + math.lgamma(self.b) - math.lgamma(self.a + self.b)
        kernel = _log_power(share, self.a - 1) + _log_power(1 - share, self.b - 1)
        return log_beta + math.log(width) - kernel


@dataclass(frozen=True)
class StudentT(Prior):
    """Student's t distribution with `df` degrees of freedom."""

    df: float
    location: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._require(positive=("df", "scale"), finite=("location",))

    def negative_log_density(self, value: Tensor) -> Tensor:
        power = (self.df + 1) / 2
        width = self.scale * math.sqrt(self.df)
        constant = (
            math.lgamma(self.df / 2) - math.lgamma(power) + math.log(width * math.sqrt(math.pi))
        )
        return power * torch.log1p(((value - self.location) / width) ** 2) + constant


def _log_power(value: Tensor, power: float) -> Tensor:
    """log(value ** power), with finite derivatives at zero when the power is zero."""
    return power * value.log() if power else torch.zeros_like(value)
