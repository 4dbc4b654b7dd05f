"""The Laplace approximation to the marginal likelihood.

With joint negative log density f(θ, u), mode û(θ), H = ∂²f/∂u² and Σ = H⁻¹, the objective is

    L(θ) = f(θ, û) + D(θ, û) − (n / 2) log 2π,        D = ½ log|H|.

The partial derivatives of D are those of ½ tr(ΣH) with Σ held, which needs Σ only on the pattern
of H. The mode moves by dû/dθ = −Σ ∂²f/∂u∂θ. So, with δ = −Σ ∂D/∂u,

    dL/dθ = ∂/∂θ [f + ½ tr(ΣH) + δ′ ∂f/∂u],           û, Σ and δ held,

and nothing is differentiated through a factorisation or through the search for the mode. The
Newton step ν = −Σ ∂f/∂u that is left joins δ, so an error in the mode counts to second order in
the value, and in f's share of the gradient.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from torchassess._progress import counted
from torchassess.inference.factors._factor import Factor, Plan
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._mode import ModeSearch
from torchassess.inference.problems._problem import Density, Problem

#: The error allowed in a mode at which results are reported.
TIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class Approximation:
    """The approximation for some members of a problem. Every tensor has a row for each.

    Attributes
    ----------
    theta, mode : (k,), (n,)
    value, gradient : (), (k,)
        L, which is infinite for a member that has no approximation, and dL/dθ.
    unexplained : (k,)
        The share of the gradient of which `information` is not the exact derivative.
    shift, newton : (n,)
        δ, the leading term of the random effects' mean less their mode; and ν.
    hessian, covariance : (entries,)
        H and Σ on the pattern of `plan`.
    sensitivity, information : (n, p), (p, p)
        dû/dθ and a cheap stand-in for the Hessian of L; empty unless asked for.
    """

    problem: Problem
    members: Indices
    plan: Plan
    factor: Factor
    theta: Tensor
    mode: Tensor
    value: Tensor
    gradient: Tensor
    unexplained: Tensor
    shift: Tensor
    newton: Tensor
    hessian: Tensor
    covariance: Tensor
    sensitivity: Tensor
    information: Tensor

    def select(self, rows: Indices | slice) -> "Approximation":
        """Return the approximation for some of the members."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {k: v[rows] for k, v in own.items() if isinstance(v, Tensor | np.ndarray)}
        return replace(self, factor=self.factor.select(rows), **arrays)  # type: ignore[arg-type]


def approximate(
    problem: Problem,
    theta: Tensor,
    members: Indices,
    mode: Tensor,
    *,
    curvature: bool = True,
    density: Density | None = None,
) -> Approximation:
    """Expand at `mode`. Without `curvature`, leave out the sensitivity and the information."""
    expansion = (density or problem.given(theta, members)).expand(mode)
    factor, slope = expansion.plan.factorise(expansion.hessian), expansion.slope
    covariance = factor.selected_inverse()
    skew = expansion.skew(covariance)
    mixed = expansion.mixed() if curvature else slope.new_empty(*slope.shape, 0)
    moves = -factor.solve(torch.cat([skew[:, :, None], slope[:, :, None], mixed], dim=2))
    shift, newton, sensitivity = (moves[:, :, at].contiguous() for at in (0, 1, slice(2, None)))
    explained, unexplained = expansion.gradients(covariance, shift, newton)
    gradient = explained + unexplained
    value = expansion.value + factor.log_determinant / 2 + vecdot(shift + newton / 2, slope)
    return Approximation(
        problem=problem,
        members=members,
        plan=expansion.plan,
        factor=factor,
        theta=theta,
        mode=mode,
        value=value.where(value.isfinite() & gradient.isfinite().all(1), torch.inf),
        gradient=gradient,
        unexplained=unexplained,
        shift=shift,
        newton=newton,
        hessian=expansion.hessian,
        covariance=covariance,
        sensitivity=sensitivity,
        information=expansion.information(mixed, sensitivity) if curvature else mixed[:, :0],
    )


def approximate_at_mode(
    problem: Problem,
    theta: Tensor,
    members: Indices,
    start: Tensor,
    *,
    tolerance: float | Tensor = TIGHT,
    curvature: bool = True,
    search: ModeSearch | None = None,
) -> Approximation:
    """Find the modes from `start`, or by a `search` that is ready to run, and expand there."""
    search = search or ModeSearch(problem, theta, members, start)
    search.run(tolerance + start.new_zeros(len(start)))
    found = approximate(
        problem, theta, members, search.random, curvature=curvature, density=search.density
    )
    return replace(found, value=found.value.where(search.found, torch.inf))


def neighbours(centre: Approximation, moves: Tensor) -> Iterator[Approximation]:
    """The approximation after each short move (count, members, k), for differences.

    The sensitivity gives the modes with no search: its error is of the order of a one-sided
    difference's own. Several moves share an evaluation if they fit.
    """
    problem, count = centre.problem, len(centre.members)
    most = max(1, problem.capacity // count) if len(moves) > 1 else 1
    for first in counted("Standard errors", range(0, len(moves), most)):
        some = moves[first : first + most]
        own = some[..., problem.parameters]
        mode = centre.mode + torch.einsum("mnp,cmp->cmn", centre.sensitivity, own)
        theta, members = (centre.theta + some).flatten(0, 1), np.tile(centre.members, len(some))
        near = approximate(problem, theta, members, mode.flatten(0, 1), curvature=False)
        for at in range(0, len(members), count):
            yield near.select(slice(at, at + count))
        del near
