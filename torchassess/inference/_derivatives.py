"""Gradients, Jacobians and products with Hessians, by batched backward passes.

Only backward passes go through `torch.vmap`. The forward pass is run once, as plain Python, so a
model may branch and iterate on its values, and its cost is shared by all rows of a Hessian.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchassess._device import falling_back
from torchassess.inference._torch import backward

Function = Callable[[Tensor], Tensor]

#: Directions in one batched pass. More would save little time and cost memory in proportion.
CHUNK = 64


class Curvature(NamedTuple):
    """A function's value and gradient at a point, and the product of its Hessian with a vector.

    The value and the gradient can be differentiated in whatever requires it. So can a product, if
    autograd is on.
    """

    value: Tensor
    slope: Tensor
    times: Function


@torch.enable_grad()
def curvature_by_func(function: Function, point: Tensor) -> Curvature:
    """Differentiate ``function(point).sum()`` twice, with `torch.func`."""

    def slope_and_value(point: Tensor) -> tuple[Tensor, Tensor]:
        value, pull = torch.func.vjp(function, point)[:2]
        return pull(torch.ones_like(value))[0], value

    slope, pull, value = torch.func.vjp(slope_and_value, point, has_aux=True)  # type: ignore[misc]
    return Curvature(value, slope, lambda vector: pull(vector)[0])


@torch.enable_grad()
def curvature_by_autograd(function: Function, point: Tensor) -> Curvature:
    """The same as `curvature_by_func`, whose first call imports torch's compiler: over a second."""
    source = point if point.requires_grad else point.detach().requires_grad_()
    value = function(source)
    slope = gradient(value, source, graph=True)

    def times(vector: Tensor) -> Tensor:
        return pull_back(slope, source, vector, graph=torch.is_grad_enabled())

    return Curvature(value, slope, times)


def pull_back(output: Tensor, source: Tensor, weights: Tensor, *, graph: bool = False) -> Tensor:
    """The gradient of ``(weights * output).sum()`` in `source`; differentiable if `graph`."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    result = backward(output, source, weights, graph=graph)
    return torch.zeros_like(source) if result is None else result


def gradient(output: Tensor, source: Tensor, *, graph: bool = False) -> Tensor:
    """The gradient of ``output.sum()`` in `source`."""
    return pull_back(output, source, torch.ones_like(output), graph=graph)


def pull_back_rows(
    output: Tensor, source: Tensor, rows: Tensor, *, graph: bool = False, most: int = CHUNK
) -> Tensor:
    """``rows @ J``, where J is the Jacobian of `output` in `source`."""
    if len(rows) == 0:
        return source.new_zeros(0, *source.shape)
    return each_row(lambda weights: pull_back(output, source, weights, graph=graph), rows, most)


def push_forward_rows(output: Tensor, source: Tensor, rows: Tensor, *, most: int = CHUNK) -> Tensor:
    """``rows @ J.T``: J′w is linear in w, so pulling a row back through it gives J times that."""
    weights = torch.zeros_like(output, requires_grad=True)
    return pull_back_rows(pull_back(output, source, weights, graph=True), weights, rows, most=most)


def each_row(function: Function, rows: Tensor, most: int = CHUNK) -> Tensor:
    """A backward pass for each row, in batches of at most this many. No rows give no rows."""

    def batch(chunk: Tensor) -> Tensor:
        with falling_back(RuntimeError):  # Products with sparse tensors cannot be batched.
            return torch.vmap(function)(chunk)
        return torch.stack([function(row) for row in chunk])

    pieces = [batch(chunk) for chunk in chunks(rows, most)]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces or [rows])


def chunks(rows: Tensor, most: int) -> tuple[Tensor, ...]:
    """Split rows evenly into batches of at most this many."""
    return rows.tensor_split(-(-len(rows) // most)) if len(rows) else ()


def identity(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)
