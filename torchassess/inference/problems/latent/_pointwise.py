"""Derivatives of a function that acts on each row's few linear predictors alone.

Predictors have shape (predictors, rows). Since rows do not interact, the gradient of a sum over
rows holds every row's own derivative. Symmetric second derivatives are stored by `pairs`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassess.inference._derivatives import gradient


def pairs(predictors: int) -> list[tuple[int, int]]:
    """List the entries of a symmetric matrix's upper triangle."""
    return [(i, j) for i in range(predictors) for j in range(i, predictors)]


def derivative(output: Tensor, variable: Tensor, *, further: bool = False) -> Tensor:
    """Differentiate the sum of `output`; with `further`, the result can be differentiated too."""
    assert torch.is_grad_enabled(), "without autograd, every derivative would pass for zero"
    return gradient(output, variable, graph=further)


class RowTerms(NamedTuple):
    """A function's values (rows,), slopes (predictors, rows) and curvatures (pairs, rows)."""

    value: Tensor
    slope: Tensor
    curvature: Tensor

    def corrected(self, shift: Tensor, spread: Tensor) -> Tensor:
        """Return the second-order expectation, g + d′∇g + ½ tr(V∇²g).

        `shift` is d; `spread` is V by pairs, with the off-diagonal entries doubled.
        """
        return self.value + (shift * self.slope).sum(0) + (spread * self.curvature).sum(0) / 2


def expand(value: Tensor, predictors: Tensor, *, further: bool = False) -> RowTerms:
    """Differentiate `value`, computed from `predictors`, twice."""
    slope = derivative(value, predictors, further=True)
    rows = [derivative(slope[i], predictors, further=further)[i:] for i in range(len(slope))]
    if further:
        return RowTerms(value, slope, torch.cat(rows))
    return RowTerms(value.detach(), slope.detach(), torch.cat(rows))


def curvature_times(curvature: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each row's symmetric matrix by its vectors, of shape (predictors, rows, ...)."""
    weights = curvature.reshape(*curvature.shape, *[1] * (vectors.dim() - curvature.dim()))
    if len(vectors) == 1:
        return weights * vectors
    result = vectors.new_zeros(len(vectors), *map(max, weights.shape[1:], vectors.shape[1:]))
    for weight, (i, j) in zip(weights, pairs(len(vectors)), strict=True):
        result[i].addcmul_(weight, vectors[j])
        if i != j:
            result[j].addcmul_(weight, vectors[i])
    return result


def made_convex(curvature: Tensor, predictors: int, rows: Tensor) -> Tensor:
    """Raise the diagonal of each chosen row's matrix, if need be, until it has no negative root.

    A row has one or two predictors, so the least eigenvalue has a closed form.
    """
    assert predictors <= 2
    first, last = curvature[0], curvature[-1]
    between = curvature[1] if predictors == 2 else torch.zeros_like(first)
    least = (first + last) / 2 - torch.hypot((first - last) / 2, between)
    lift = least.clamp(max=0.0) * rows
    entries = zip(curvature, pairs(predictors), strict=True)
    return torch.stack([entry - lift if i == j else entry for entry, (i, j) in entries])
