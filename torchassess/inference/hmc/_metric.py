"""The metric, and its refinement from draws and their gradients.

For a normal target with covariance M, draws have covariance C = M and their gradients G = M⁻¹.
The solution of M G M = C recovers M exactly from any sample that spans the space, because the
sampling errors in C and G cancel. So a Laplace fit that was right is not spoilt by noise, as it
would be by C alone. For other targets, M lies between their width and their sharpest curvature.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# The metric in use counts as this many draws, for the directions that a window has not spanned.
_PRIOR_DRAWS = 10.0


@dataclass(frozen=True, eq=False)
class Metric:
    """The symmetric square root of M: a dense leading `block`, then a `diagonal`."""

    block: Tensor
    diagonal: Tensor

    @classmethod
    def unit(cls, position: Tensor, dense: int) -> "Metric":
        ones = torch.ones_like(position[0])
        return cls(ones[:dense].diag(), ones[dense:])

    def times(self, rows: Tensor) -> Tensor:
        dense = len(self.block)
        return torch.cat([rows[:, :dense] @ self.block, rows[:, dense:] * self.diagonal], dim=1)


@dataclass(frozen=True, eq=False)
class WindowSums:
    """Running sums over the draws of a window. The first dimension is (position, gradient)."""

    count: Tensor
    total: Tensor
    products: Tensor
    squares: Tensor

    @classmethod
    def empty(cls, position: Tensor, dense: int) -> "WindowSums":
        size, zeros = position.shape[1], position.new_zeros
        return cls(zeros(()), zeros(2, size), zeros(2, dense, dense), zeros(2, size - dense))

    def including(self, position: Tensor, gradient: Tensor) -> "WindowSums":
        both, dense = torch.stack([position, gradient]), self.products.shape[1]
        leading = both[..., :dense]
        return WindowSums(
            self.count + len(position),
            self.total + both.sum(1),
            self.products + leading.mT @ leading,
            self.squares + both[..., dense:].square().sum(1),
        )


def refine(metric: Metric, moments: WindowSums) -> tuple[Metric, float]:
    """A better metric, and the standard deviation under it of the widest dense coordinate."""
    dense, weight = len(metric.block), moments.count + _PRIOR_DRAWS
    leading, rest = moments.total[:, :dense], moments.total[:, dense:]
    scatter = moments.products - leading[:, :, None] * leading[:, None, :] / moments.count
    prior = torch.stack([_power(metric.block, 2), _power(metric.block, -2)])
    draws, gradients = (scatter + _PRIOR_DRAWS * prior) / weight
    root = _power(draws, 0.5)
    covariance = root @ _power(root @ gradients @ root, -0.5) @ root

    squares = moments.squares - rest.square() / moments.count
    variances = squares + _PRIOR_DRAWS * torch.stack([metric.diagonal**2, metric.diagonal**-2])
    refined = Metric(_power(covariance, 0.5), (variances[0] / variances[1]) ** 0.25)
    widths = (draws.diagonal() / covariance.diagonal()).sqrt()
    return refined, max([1.0, *widths.tolist()])


def _power(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=1e-12) ** power) @ vectors.T
