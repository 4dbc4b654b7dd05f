"""The Laplace approximation to the marginal likelihood, with dense Hessians.

With joint negative log density f(θ, u), mode û(θ), H = ∂²f/∂u² and Σ = H⁻¹, the objective is

    L(θ) = f(θ, û) + D(θ, û) − (n / 2) log 2π,        D = ½ log|H|.

The partial derivatives of D are those of ½ tr(ΣH) with Σ held constant, and dû/dθ = −Σ ∂²f/∂u∂θ.
Because ∂f/∂u = 0 at the mode,

    dL/dθ = ∂f/∂θ + ∂D/∂θ + (dû/dθ)′ ∂D/∂u,

so nothing is differentiated through a factorisation or through the search for the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference._derivatives import gradient, identity, pull_back_rows, trace_gradient
from torchassess.inference._optimize import (
    Array,
    Minimum,
    Step,
    quasi_newton,
    rank_one_update,
    trust_region_newton,
)
from torchassess.inference.parameters._priors import HALF_LOG_TWO_PI
from torchassess.inference.problems.module._joint import Joint, Section, to_numpy

_MODE_TOLERANCE = 1e-7
# A Hessian costs about as much as this many gradients with their steps.
_STEPS_PER_HESSIAN = 6


@dataclass(frozen=True, eq=False)
class Expansion:
    """The Laplace approximation at one point, for p fixed and n random effects.

    Attributes
    ----------
    point : (p + n,)
        The fixed effects, and the mode of the random effects.
    value, gradient : float, (p,)
        L and dL/dθ.
    determinant_gradient : (p,)
        The share of the gradient that comes from D.
    curvature : (n, p + n)
        The random effects' rows of the joint Hessian.
    axes : (n, p + n)
        Directions in the random effects that whiten them: ``axes.T @ axes`` is Σ, padded.
    tangents : (p, p + n)
        How the point moves with each fixed effect.
    shift : (p + n,)
        δ = −Σ ∂D/∂u, padded: the mean of the random effects less their mode, to first order.
    """

    point: Tensor
    value: float
    gradient: Tensor
    determinant_gradient: Tensor
    curvature: Tensor
    axes: Tensor
    tangents: Tensor
    shift: Tensor


@torch.enable_grad()
def expand(joint: Joint, point: Tensor) -> Expansion | None:
    """The approximation at a mode, or None where H is not positive definite.

    What is left of ∂f/∂u is allowed for to first order, so the mode need not be exact.
    """
    source = point.detach().requires_grad_()
    value = joint(source)
    slope = gradient(value, source, graph=True)
    basis = identity(len(point), point)
    curvature = pull_back_rows(slope, source, basis[joint.random])
    factor, failed = torch.linalg.cholesky_ex(curvature[:, joint.random])
    if failed or not factor.isfinite().all() or not value.isfinite():
        return None
    axes = torch.linalg.solve_triangular(factor, basis[joint.random], upper=False)
    tangents = basis[joint.fixed] - (axes[:, joint.random] @ curvature[:, joint.fixed]).T @ axes
    determinant_slope = trace_gradient(slope, source, axes, source)
    shift = -axes.T @ (axes @ determinant_slope)
    slope = slope.detach()
    remainder = shift @ slope - (axes @ slope).square().sum() / 2
    determinant = factor.diagonal().log().sum() - len(axes) * HALF_LOG_TWO_PI
    return Expansion(
        point=source.detach(),
        value=float(value.detach() + determinant + remainder),
        gradient=tangents @ (slope + determinant_slope),
        determinant_gradient=tangents @ determinant_slope,
        curvature=curvature,
        axes=axes,
        tangents=tangents,
        shift=shift,
    )


@torch.enable_grad()
def profile_hessian(joint: Joint, expansion: Expansion) -> Tensor:
    """The Hessian of f(θ, û(θ)): the Schur complement of H in the joint Hessian."""
    source = expansion.point.clone().requires_grad_()
    slope = gradient(joint(source), source, graph=True)
    return pull_back_rows(slope, source, expansion.tangents) @ expansion.tangents.T


def expand_at_mode(joint: Joint, point: Tensor, near: Expansion | None = None) -> Expansion | None:
    """Move the random effects of `point` to their mode, and expand there.

    The Hessian of a `near` expansion lets the search make do with gradients.
    """
    if joint.layout.random_count == 0:
        return expand(joint, point)
    section = Section(joint, point, joint.random)
    try:
        mode = None
        if near is not None:
            hessian = to_numpy(near.curvature[:, joint.random])
            mode = quasi_newton(
                section,
                section.start,
                hessian=hessian,
                tolerance=_MODE_TOLERANCE,
                max_step=2.0,
                max_evaluations=25,
            )
        if mode is None or not mode.converged:
            mode = minimise_section(
                section, section.start if mode is None else mode.x, _MODE_TOLERANCE, 50
            )
    except FitError:
        return None
    expansion = expand(joint, section.point(mode.x))
    if expansion is None:
        return None
    # Rounding can keep a stiff model's gradient above the tolerance at its true mode.
    distance = expansion.axes[:, joint.random] @ point.new_tensor(mode.gradient)
    return expansion if distance.norm() < 1e-4 else None


def minimise_section(
    section: Section,
    start: Array,
    tolerance: float,
    max_iterations: int,
    progress: Callable[[Step], None] | None = None,
) -> Minimum:
    """Minimise the joint density over a section, with exact Hessians."""
    return trust_region_newton(
        section,
        section.hessian,
        start,
        lower=section.lower,
        upper=section.upper,
        tolerance=tolerance,
        max_iterations=max_iterations,
        steps_per_hessian=_STEPS_PER_HESSIAN,
        progress=progress,
    )


def require_expansion(joint: Joint, point: Tensor) -> Expansion:
    """`expand_at_mode`, where failure is an error."""
    expansion = expand_at_mode(joint, point)
    if expansion is None:
        raise FitError(
            "The random effects have no mode with a positive definite Hessian at these values. "
            "Check that the module adds a density for every random effect, or try other values."
        )
    return expansion


class LaplaceObjective:
    """L(θ) for the minimisers. Each search for the mode starts from the best point so far."""

    def __init__(self, joint: Joint, point: Tensor) -> None:
        self._joint = joint
        self.latest = self._best = self._modelled = require_expansion(joint, point)
        self._determinant_hessian = np.zeros((joint.layout.fixed_count,) * 2)

    def __call__(self, x: Array) -> tuple[float, Array]:
        expansion = self._expand(self._best.point.new_tensor(x))
        if expansion is None:
            return np.inf, np.zeros_like(x)
        self.latest = expansion
        if expansion.value <= self._best.value + 1e-6:
            self._best = expansion
        return expansion.value, to_numpy(expansion.gradient)

    def hessian(self, x: Array) -> Array:
        """The exact Hessian of f(θ, û(θ)), plus that of D as learnt from its gradients.

        The first holds nearly all the curvature and costs less than one evaluation of L. The
        second would cost one evaluation for each fixed effect.
        """
        new, old = self.latest, self._modelled
        self._determinant_hessian = rank_one_update(
            self._determinant_hessian,
            to_numpy((new.point - old.point)[self._joint.fixed]),
            to_numpy(new.determinant_gradient - old.determinant_gradient),
        )
        self._modelled = new
        return to_numpy(profile_hessian(self._joint, new)) + self._determinant_hessian

    def _expand(self, fixed: Tensor) -> Expansion | None:
        joint, best = self._joint, self._best
        move = fixed - best.point[joint.fixed]
        if not move.any():
            return best
        for modes in (best.point + move @ best.tangents, best.point):
            expansion = expand_at_mode(joint, torch.cat([fixed, modes[joint.random]]), best)
            if expansion is not None:
                return expansion
        return None
