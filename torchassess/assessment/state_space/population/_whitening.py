"""For each kind of correlation R between n ages, the triangular W with Wᵀ R W = I.

A row of errors e with unit variances becomes e W, whose i-th element is the standardized error of
age i given the younger ones. So its density is that of n standard normals times Π Wᵢᵢ.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchassess.assessment.state_space.parts._correlation import (
    AutoregressiveAges,
    ExchangeableAges,
    IndependentAges,
    SpacedAges,
    UnstructuredAges,
)
from torchassess.assessment.state_space.population._slots import Integers, Slots


class Whitening(nn.Module):
    """Gives W (n, n) and log diag W (n,), from the vector of parameters."""

    slots: Tensor
    identity: Tensor

    def __init__(self, slots: Integers, size: int) -> None:
        super().__init__()
        self.register_buffer("slots", torch.tensor(slots, dtype=torch.int64))
        self.register_buffer("identity", torch.eye(size, dtype=torch.float64))

    def forward(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class _Markov(Whitening):
    """An age depends on the one before it alone, with a correlation φ. W has two diagonals."""

    def links(self, own: Tensor) -> Tensor:
        """φ between each age and the next."""
        raise NotImplementedError

    def forward(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        links = nn.functional.pad(self.links(parameters[self.slots]), (1, 0))
        log_diagonal = -0.5 * (-links * links).log1p()
        above = self.identity.roll(-1, 0)  # Its corner meets the first age's φ of zero.
        return (self.identity - above * links) * log_diagonal.exp(), log_diagonal


class _Autoregressive(_Markov):
    def links(self, own: Tensor) -> Tensor:
        return own.tanh()


class _Spaced(_Markov):
    def links(self, own: Tensor) -> Tensor:
        return (-np.log(2) * own.exp()).exp()


class _Exchangeable(Whitening):
    """Given k younger ages, the mean is b = ρ / (1 + (k − 1) ρ) times their sum."""

    def forward(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        above = torch.ones_like(self.identity).triu(1)
        rho, younger = parameters[self.slots].tanh(), above.sum(0)
        slope = rho / (1 + (younger - 1).clamp(min=0) * rho)
        log_diagonal = -0.5 * (-younger * rho * slope).log1p()
        return (self.identity - above * slope) * log_diagonal.exp(), log_diagonal


class _Unstructured(Whitening):
    """With R = D⁻¹ L Lᵀ D⁻¹, W is D L⁻ᵀ."""

    def forward(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        factor = self.identity + parameters[self.slots]
        lengths = (factor * factor).sum(1).sqrt()
        inverse = torch.linalg.solve_triangular(factor, self.identity * lengths, upper=False)
        return inverse.T, lengths.log()


def whitening(name: str, part: object, ages: Sequence[int], slots: Slots) -> Whitening | None:
    """That of the correlation called `name` between `ages`; None if they are independent."""
    size = len(ages)
    if size == 1 or isinstance(part, IndependentAges):
        return None
    if isinstance(part, AutoregressiveAges):
        return _Autoregressive(np.full(size - 1, slots[f"{name}.atanh_rho"]), size)
    if isinstance(part, ExchangeableAges):
        return _Exchangeable(np.full(1, slots[f"{name}.atanh_rho"]), size)
    if isinstance(part, SpacedAges):
        return _Spaced(slots.of(f"{name}.log_gap", part.log_gap, ages[:-1]), size)
    assert isinstance(part, UnstructuredAges)
    below = np.zeros((size, size), dtype=np.int64)
    below[np.tril_indices(size, -1)] = [
        slots[f"{name}.factor.{k}"] for k in range(len(part.factor))
    ]
    return _Unstructured(below, size)


def correlated(normals: Tensor, correlation: Whitening | None, parameters: Tensor) -> Tensor:
    """Give independent standard normals (…, n) this correlation."""
    if correlation is None:
        return normals
    return torch.linalg.solve_triangular(
        correlation(parameters)[0], normals, upper=True, left=False
    )
