"""Solve x = T(x; θ) outside autograd, then give the solution its derivatives in θ.

With J = I − ∂T/∂x held at the solution, the step x ← x + J⁻¹ (T(x; θ) − x) leaves the value alone.
If x is right to order k in a change of θ, its error after the step is (I − J⁻¹ J(θ)) times its
error before, and that factor is of first order. So k steps make k derivatives exact.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchassess.inference import is_settled, lone_value

# One more step follows the last test and squares the residual, but J stays as rough as this.
# Gradients for sampling bear that best, and differences of third derivatives worst.
_TOLERANCES = {0: 1e-8, 1: 1e-5, 2: 1e-8, 3: 1e-10}
_MAX_ITERATIONS, _MAX_WARM_ITERATIONS = 150, 6
# The unknowns are logarithms. Far from the solution a Newton step can be absurdly long.
_MAX_STEP = 2.0


class Memory:
    """How far the last solution lay from its start, which tells where the next will lie.

    A batch reads it, but leaves it alone: so a sampler's gradients depend on its position only.
    """

    offset: Tensor | None = None


def solve(
    linearize: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    order: int,
    memory: Memory | None = None,
) -> tuple[Tensor, Tensor]:
    """Find a fixed point by Newton's method; it is NaN if none is found.

    `linearize(x)` returns T(x) and ∂T/∂x, free of autograd. The result is x and J⁻¹.
    """
    tolerance, offset = _TOLERANCES[min(order, 3)], memory.offset if memory else None
    x = start if offset is None else start + offset.to(start)
    identity = torch.eye(len(start), dtype=start.dtype, device=start.device)
    for iteration in range(_MAX_ITERATIONS):
        image, slope = linearize(x)
        residual = image - x
        if x.is_meta or is_settled(residual, tolerance):
            break
        if offset is not None and iteration == _MAX_WARM_ITERATIONS:
            x = torch.where(residual.abs().amax() < 1e-2, x, start)
            continue
        step = torch.linalg.solve_ex(identity - slope, residual).result
        x = x + step.clamp(-_MAX_STEP, _MAX_STEP)
    inverse = torch.linalg.inv_ex(identity - slope).inverse
    converged = residual.abs().amax() < 100 * max(tolerance, _TOLERANCES[0])
    x = torch.where(converged, x + inverse @ residual, torch.nan)
    if memory and not x.is_meta and (found := lone_value(x - start)) is not None:
        memory.offset = found.nan_to_num(0.0, 0.0, 0.0)
    return x, inverse


def attach(image: Callable[[Tensor], Tensor], x: Tensor, inverse: Tensor, order: int) -> Tensor:
    """Return the solution `x` with derivatives that are exact up to `order`."""
    for _ in range(order):
        x = x + inverse @ (image(x) - x)
    return x
