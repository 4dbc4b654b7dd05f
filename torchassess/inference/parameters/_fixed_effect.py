"""Fixed effects: their names, their working scales, and where the search for them starts."""

import math
from dataclasses import dataclass
from enum import Enum

import torch
from torch import Tensor


class Scale(Enum):
    """How a working value, free on the real line, maps to a natural one."""

    LINEAR = "linear"
    LOG = "log"
    CORRELATION = "correlation"
    ZERO_TO_ONE = "zero to one"
    ONE_TO_TWO = "one to two"


@dataclass(frozen=True)
class FixedEffect:
    """One fixed effect. `start`, `lower` and `upper` are working values.

    The natural value is multiplied by `unit`, which lets a coefficient's column be of order one
    whatever the covariate's units.
    """

    name: str
    scale: Scale
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0

    def natural(self, working: Tensor) -> Tensor:
        match self.scale:
            case Scale.LOG:
                working = working.exp()
            case Scale.CORRELATION:
                working = torch.tanh(working / 2)
            case Scale.ZERO_TO_ONE:
                working = working.sigmoid()
            case Scale.ONE_TO_TWO:
                working = 1 + working.sigmoid()
        return working * self.unit

    def working(self, natural: Tensor) -> Tensor:
        """Invert `natural`; the result is not finite for a value out of range."""
        natural = natural / self.unit
        match self.scale:
            case Scale.LOG:
                return natural.log()
            case Scale.CORRELATION:
                return 2 * natural.atanh()
            case Scale.ZERO_TO_ONE:
                return natural.logit()
            case Scale.ONE_TO_TWO:
                return (natural - 1).logit()
        return natural
