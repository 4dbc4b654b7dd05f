"""Increasing maps from the scale on which a search works to the scale a module holds."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassess._errors import InputError


class Transform(ABC):
    """An increasing map of the real line onto the interval `limits`, element by element."""

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """The open interval of natural values."""

    @abstractmethod
    def to_natural(self, working: Tensor) -> Tensor:
        """The values that the module sees."""

    @abstractmethod
    def to_working(self, natural: Tensor) -> Tensor:
        """The inverse of `to_natural`; infinite at the limits."""


@dataclass(frozen=True)
class Log(Transform):
    """Search on the log scale, which keeps a parameter positive."""

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf

    def to_natural(self, working: Tensor) -> Tensor:
        return working.exp()

    def to_working(self, natural: Tensor) -> Tensor:
        return natural.log()


@dataclass(frozen=True)
class Logit(Transform):
    """Search on the logit scale, which keeps a parameter between `lower` and `upper`."""

    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        if not -math.inf < self.lower < self.upper < math.inf:
            raise InputError(f"Logit needs finite lower < upper; got {self.lower}, {self.upper}.")

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    def to_natural(self, working: Tensor) -> Tensor:
        return self.lower + (self.upper - self.lower) * torch.sigmoid(working)

    def to_working(self, natural: Tensor) -> Tensor:
        return (natural - self.lower).log() - (self.upper - natural).log()
