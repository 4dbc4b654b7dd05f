"""Solve x = T(x; θ) outside autograd, then give the solution its derivatives in θ.

With J = I − ∂T/∂x held at the solution, the step x ← x + J⁻¹ (T(x; θ) − x) leaves the value alone.
If x is right to order k in a change of θ, its error after the step is (I − J⁻¹ J(θ)) times its
error before, and that factor is of first order. So k steps make k derivatives exact.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchassess.inference import is_settled

# One more step follows the last test and squares the residual, but J stays as rough as this.
_TOLERANCE, _GRADIENT_TOLERANCE = 1e-8, 1e-5
_MAX_ITERATIONS = 150
# The unknowns are logarithms. Far from the solution a Newton step can be absurdly long.
_MAX_STEP = 2.0


def solve(
    linearize: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, order: int
) -> tuple[Tensor, Tensor]:
    """Find a fixed point by Newton's method; it is NaN if none is found.

    `linearize(x)` returns T(x) and ∂T/∂x, free of autograd. The result is x and J⁻¹.
    """
    tolerance = _GRADIENT_TOLERANCE if order == 1 else _TOLERANCE
    x, identity = start, torch.eye(len(start), dtype=start.dtype, device=start.device)
    for _ in range(_MAX_ITERATIONS):
        image, slope = linearize(x)
        residual = image - x
        if x.is_meta or is_settled(residual, tolerance):
            break
        step = torch.linalg.solve_ex(identity - slope, residual).result
        x = x + step.clamp(-_MAX_STEP, _MAX_STEP)
    inverse = torch.linalg.inv_ex(identity - slope).inverse
    converged = residual.abs().amax() < 100 * tolerance
    return torch.where(converged, x + inverse @ residual, torch.nan), inverse


def attach(image: Callable[[Tensor], Tensor], x: Tensor, inverse: Tensor, order: int) -> Tensor:
    """Return the solution `x` with derivatives that are exact up to `order`."""
    for _ in range(order):
        x = x + inverse @ (image(x) - x)
    return x
