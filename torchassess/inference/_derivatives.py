"""Gradients, Jacobians and traces of Hessians, by batched backward passes.

Only backward passes go through `torch.vmap`. The forward pass is run once, as plain Python, so a
model may branch and iterate on its values, and its cost is shared by all rows of a Hessian.
"""

import torch
from torch import Tensor

from torchassess.inference._torch import backward

# Directions in one batched pass. More would save little time and cost memory in proportion.
_CHUNK = 64


def pull_back(output: Tensor, source: Tensor, weights: Tensor, *, graph: bool = False) -> Tensor:
    """The gradient of ``(weights * output).sum()`` in `source`; differentiable if `graph`."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    result = backward(output, source, weights, graph=graph)
    return torch.zeros_like(source) if result is None else result


def gradient(output: Tensor, source: Tensor, *, graph: bool = False) -> Tensor:
    """The gradient of ``output.sum()`` in `source`."""
    return pull_back(output, source, torch.ones_like(output), graph=graph)


def pull_back_rows(output: Tensor, source: Tensor, rows: Tensor, *, graph: bool = False) -> Tensor:
    """``rows @ J``, where J is the Jacobian of the vector `output` in the vector `source`."""
    if len(rows) == 0:
        return source.new_zeros(0, len(source))
    batched = torch.vmap(lambda weights: pull_back(output, source, weights, graph=graph))
    return torch.cat([batched(chunk) for chunk in _chunks(rows)])


def push_forward_rows(output: Tensor, source: Tensor, rows: Tensor) -> Tensor:
    """``rows @ J.T``: the derivative of `output` along each row, by the cheaper of two routes.

    J'w is linear in w, so pulling a direction back through it gives J times that direction.
    """
    if len(output) <= len(rows):
        return rows @ pull_back_rows(output, source, identity(len(output), source)).T
    weights = torch.zeros_like(output, requires_grad=True)
    return pull_back_rows(pull_back(output, source, weights, graph=True), weights, rows)


def trace_gradient(slope: Tensor, source: Tensor, rows: Tensor, target: Tensor) -> Tensor:
    """The gradient in `target` of ½ Σₖ rₖ′ H rₖ, where H is the Jacobian of `slope` in `source`.

    With the rows rₖ of a matrix R such that R′R = Σ, the sum is ½ tr(ΣH) with Σ held constant.
    """
    total = torch.zeros_like(target)
    for chunk in _chunks(rows):
        products = pull_back_rows(slope, source, chunk, graph=True)
        total = total + pull_back(products, target, chunk / 2)
    return total


def identity(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _chunks(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split(-(-len(rows) // _CHUNK)) if len(rows) else ()
