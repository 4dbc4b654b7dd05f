"""The epsilon estimator of a derived quantity φ, and its variance, in closed form.

Thorson & Kristensen (2016) add εφ to the joint density f. The first derivative in ε of the
Laplace objective then estimates the mean of φ given the data, and minus the second its variance.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchassess.inference._derivatives import (
    gradient,
    identity,
    pull_back,
    pull_back_rows,
    push_forward_rows,
    trace_gradient,
)
from torchassess.inference._laplace import Expansion

Function = Callable[[Tensor], Tensor]

# In standard deviations of the random effects. Differences of exact derivatives over this step
# are good to about six digits, of terms that are themselves corrections.
_STEP = 3e-3


@torch.enable_grad()
def epsilon_mean(function: Function, expansion: Expansion) -> Tensor:
    """φ + ∇φ′δ + ½ tr(Σ ∇²φ), for every element of φ in one pass.

    The expression is linear in φ, so it is the gradient in ε of the same expression for ε′φ.
    """
    source = expansion.point.clone().requires_grad_()
    values = function(source)
    epsilon = torch.zeros_like(values, requires_grad=True)
    slope = pull_back(values, source, epsilon, graph=True)
    skew = pull_back(slope, epsilon, expansion.shift)
    return values.detach() + skew + trace_gradient(slope, source, expansion.axes, epsilon)


@torch.enable_grad()
def directional_derivatives(function: Function, point: Tensor, directions: Tensor) -> Tensor:
    """The derivative of each element of φ along each row of `directions`: (elements, rows)."""
    source = point.clone().requires_grad_()
    return push_forward_rows(function(source), source, directions).T


def hessian_changes(density: Function, expansion: Expansion) -> Iterator[tuple[Tensor, Tensor]]:
    """Along each axis, the first and second derivatives of the whitened Hessian of f."""
    axes = expansion.axes

    @torch.enable_grad()
    def whitened_hessian(point: Tensor) -> Tensor:
        source = point.clone().requires_grad_()
        return pull_back_rows(gradient(density(source), source, graph=True), source, axes) @ axes.T

    return _differences(whitened_hessian, expansion, identity(len(axes), axes))


def epsilon_variance(
    function: Function, expansion: Expansion, changes: Iterable[tuple[Tensor, Tensor]]
) -> Tensor:
    """The variance of each element of φ given the fixed effects: the first term of eq 2f.

    Work in whitened random effects, where H = I. Write a = ∇φ, subscripts for the order of
    further derivatives, and dots for derivatives in ε. The mode of f + εφ and its Hessian move by

        u̇ = −a,                     Ḣ = φ₂ − f₃[a],
        ü = 2 φ₂ a − f₃[a, a],      Ḧ = f₄[a, a] − 2 φ₃[a] + f₃[ü],

    and minus the second derivative of f + εφ + ½ log|H| is |a|² + ½ |Ḣ|² − ½ tr Ḧ. Each term is
    a sum over the axes, and `changes`, from `hessian_changes`, is the same for every φ. So the
    cost is two Hessians and two Jacobians an axis, however many elements φ has.
    """

    def jacobian(point: Tensor) -> Tensor:
        return directional_derivatives(function, point, expansion.axes)

    slope = jacobian(expansion.point)
    variance = slope.square().sum(1)
    for (f3, f4), (phi2, phi3) in zip(
        changes, _differences(jacobian, expansion, slope), strict=True
    ):
        bend = slope @ f3
        acceleration = ((2 * phi2 - bend) * slope).sum(1)
        trace = ((slope @ f4 - 2 * phi3) * slope).sum(1) + f3.trace() * acceleration
        variance = variance + ((phi2 - bend).square().sum(1) - trace) / 2
    return variance


def _differences(
    function: Function, expansion: Expansion, centre: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    for axis in expansion.axes:
        ahead, behind = (function(expansion.point + step * axis) for step in (_STEP, -_STEP))
        yield (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * centre) / _STEP**2
