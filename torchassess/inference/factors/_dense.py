"""The dense Cholesky factor, for matrices that are small or have few zeros."""

import torch
from torch import Tensor

from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._pattern import Indices, Pattern
from torchassess.inference.factors._triangular import (
    inverse_cholesky,
    inverse_of,
    lower_product,
    upper_product,
)


class Dense:
    """The plan for a pattern of one copy, whose zeros are stored like any other number."""

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        self.pattern, self.size = pattern, pattern.layout.size
        self.stored_entries = self.size**2
        self.places = torch.as_tensor(pattern.rows * self.size + pattern.columns, device=device)

    def factorise(self, values: Tensor) -> Factor:
        return _DenseFactor(self, values)


class _DenseFactor(Factor):
    def __init__(self, plan: Dense, values: Tensor) -> None:
        self._plan, entries = plan, torch.atleast_2d(values)
        upper = entries.new_zeros(len(entries), plan.size**2).index_copy_(1, plan.places, entries)
        self._root = inverse_cholesky(upper.view(len(entries), plan.size, plan.size))  # R⁻′
        pivots = self._root.diagonal(0, 1, 2)
        self.log_determinant = -2 * pivots.log().sum(dim=1).view(values.shape[:-1])

    def _forward(self, work: Tensor) -> Tensor:
        return lower_product(self._root, work)

    def _backward(self, work: Tensor) -> Tensor:
        return upper_product(self._root, work)

    def _inverse(self) -> Tensor:
        return inverse_of(self._root).flatten(1).index_select(1, self._plan.places)

    def keep(self, members: Indices | slice) -> None:
        self._root = self._root[members]
