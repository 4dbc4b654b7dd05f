"""A latent model's fixed effects: their names, their scales, and where the search starts."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchassess.inference.parameters._transforms import Transform


@dataclass(frozen=True)
class FixedEffect:
    """One fixed effect. `start`, `lower` and `upper` are working values.

    The natural value is multiplied by `unit`, which lets a coefficient's column be of order one
    whatever the covariate's units.
    """

    name: str
    transform: Transform | None
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0

    def natural(self, working: Tensor) -> Tensor:
        return (self.transform.to_natural(working) if self.transform else working) * self.unit

    def working(self, natural: Tensor) -> Tensor:
        """Invert `natural`; the result is not finite for a value out of range."""
        natural = natural / self.unit
        return self.transform.to_working(natural) if self.transform else natural
