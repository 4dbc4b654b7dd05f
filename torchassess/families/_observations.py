"""What was recorded of each haul, as a family reads it."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Kind(IntEnum):
    """What a record says of the catch."""

    WEIGHT = 0
    COUNT = 1
    PRESENCE = 2


@dataclass(frozen=True, eq=False)
class Observations:
    """Tensors of shape (..., hauls). Indexing picks hauls.

    Attributes
    ----------
    trials
        For a binomial, the number out of which `catch` succeeded.
    upper
        For a censored count, its upper bound or infinity. `catch` is then the lower bound.
    kind
        Each record's `Kind`, where they differ.
    """

    catch: Tensor
    trials: Tensor | None = None
    upper: Tensor | None = None
    kind: Tensor | None = None

    def __getitem__(self, rows: Any) -> "Observations":
        return replace(self, **{k: x[..., rows] for k, x in vars(self).items() if x is not None})

    @property
    def every(self) -> NDArray[np.bool_]:
        """A mask of all the hauls."""
        return np.ones(self.catch.shape[-1], dtype=bool)

    @property
    def caught(self) -> NDArray[np.bool_]:
        """A mask of the hauls that met the species."""
        return self.catch.numpy(force=True) > 0

    def is_of(self, kind: Kind) -> Tensor:
        """Whether each record is of this kind."""
        kinds = torch.full_like(self.catch, Kind.WEIGHT) if self.kind is None else self.kind
        return kinds == int(kind)
