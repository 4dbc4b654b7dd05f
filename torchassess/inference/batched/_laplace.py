"""The Laplace approximation of every member. `inference._laplace` derives the formulas."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchassess.inference._laplace import _STEPS_PER_HESSIAN, Expansion
from torchassess.inference.batched._minimise import (
    largest_size,
    minimise,
    rank_one_update,
    times,
    where,
)
from torchassess.inference.batched._stack import Stack, StackSection
from torchassess.inference.parameters._priors import HALF_LOG_TWO_PI

# The mode is found to this share of the gradient of L, within these limits: far from the
# estimate a rough mode will do.
_MODE_SHARE, _MODE_TOLERANCES = 1e-4, (1e-7, 1e-2)


class Expansions(NamedTuple):
    """The fields of `Expansion` for each member, whose value is infinite if it has none.

    Attributes
    ----------
    profile : (members, p, p)
        The Hessian of f(θ, û(θ)).
    """

    point: Tensor
    value: Tensor
    gradient: Tensor
    determinant_gradient: Tensor
    curvature: Tensor
    axes: Tensor
    tangents: Tensor
    shift: Tensor
    profile: Tensor

    def select(self, rows: Tensor) -> "Expansions":
        """A copy of some members' expansions."""
        return Expansions._make(field[rows] for field in self)

    def put(self, rows: Tensor, others: "Expansions") -> None:
        """Overwrite some members' expansions."""
        for field, other in zip(self, others, strict=True):
            field[rows] = other

    def single(self, row: int) -> Expansion:
        """One member's expansion."""
        fields = {name: field[row].clone() for name, field in self._asdict().items()}
        del fields["profile"]
        return Expansion(value=float(fields.pop("value")), **fields)


def expand(stack: Stack, points: Tensor, members: Tensor, *, profile: bool = True) -> Expansions:
    """The approximations at these modes. Without `profile`, that field is NaN."""
    fixed, random, basis = stack.fixed, stack.random, stack.basis(members)
    needed = slice(None) if profile else random
    hessian = torch.full_like(basis, torch.nan)
    order = 2 if basis[:, needed].numel() else 1
    value, slope, source = stack.slope(points, members, order)
    hessian[:, needed] = stack.pull_back_rows(slope, source, basis[:, needed])
    curvature, slope = hessian[:, random], slope.detach()
    factor, failed = torch.linalg.cholesky_ex(curvature[..., random])
    axes = torch.linalg.solve_triangular(factor, basis[:, random], upper=False)
    tangents = basis[:, fixed] - (axes[..., random] @ curvature[..., fixed]).mT @ axes
    determinant_slope = torch.zeros_like(slope)
    if stack.layout.random_count:
        _, graph, source = stack.slope(points, members, 3)
        determinant_slope = stack.trace_gradient(graph, source, axes, source)
    shift = -times(axes.mT, times(axes, determinant_slope))
    remainder = vecdot(shift, slope) - times(axes, slope).square().sum(1) / 2
    determinant = (factor.diagonal(dim1=1, dim2=2).log() - HALF_LOG_TWO_PI).sum(1)
    value = value + determinant + remainder
    return Expansions(
        point=points.clone(),
        value=value.where((failed == 0) & value.isfinite(), torch.inf),
        gradient=times(tangents, slope + determinant_slope),
        determinant_gradient=times(tangents, determinant_slope),
        curvature=curvature,
        axes=axes,
        tangents=tangents,
        shift=shift,
        profile=tangents @ hessian @ tangents.mT,
    )


def expand_at_modes(
    stack: Stack, points: Tensor, members: Tensor, tolerance: Tensor, near: Tensor | None = None
) -> Expansions:
    """Move the random effects to their modes, given any Hessians `near` them, and expand there."""
    random = stack.random
    section = StackSection(stack, stack.start.index_copy(0, members, points), random)
    modes = minimise(
        section,
        members,
        points[:, random],
        (stack.lower[members, random], stack.upper[members, random]),
        tolerance=tolerance,
        max_hessians=50,
        steps_per_hessian=_STEPS_PER_HESSIAN,
        hessian=near,
    )
    found = expand(stack, section.points(modes.x, members), members)
    # Rounding can keep a stiff model's gradient above the tolerance at its true mode.
    distance = times(found.axes[..., random], modes.gradient).norm(dim=1)
    reached = (largest_size(modes.gradient) < tolerance) | (distance < 1e-4)
    return found._replace(value=found.value.where(reached & modes.value.isfinite(), torch.inf))


class LaplaceObjectives:
    """L(θ) of each member. Each search for a mode starts from the member's best point so far."""

    def __init__(self, stack: Stack, points: Tensor) -> None:
        self._stack = stack
        tolerance = torch.full_like(points[:, 0], _MODE_TOLERANCES[0])
        self.best = expand_at_modes(stack, points, stack.members, tolerance)
        self._latest = self.best.select(stack.members)
        self._determinant_hessian = torch.zeros_like(self.best.profile)

    def __call__(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        found = self.best.select(members)
        pending = (x != found.point[:, self._stack.fixed]).any(1)
        for extrapolate in (True, False):
            if len(rows := where(pending)):
                found.put(rows, self._expand(x[rows], members[rows], extrapolate))
                pending &= ~found.value.isfinite()
        self._latest.put(members, found)
        return found.value, found.gradient

    def accept(self, members: Tensor) -> None:
        """Keep the last expansions, and learn the curvature of D from its gradients."""
        new, old = self._latest.select(members), self.best.select(members)
        self._determinant_hessian[members] = rank_one_update(
            self._determinant_hessian[members],
            (new.point - old.point)[:, self._stack.fixed],
            new.determinant_gradient - old.determinant_gradient,
        )
        self.best.put(members, new)

    def hessian(self, x: Tensor, members: Tensor) -> Tensor:
        """The exact Hessians of f(θ, û(θ)), plus those of D as learnt so far."""
        return self.best.profile[members] + self._determinant_hessian[members]

    def _expand(self, x: Tensor, members: Tensor, extrapolate: bool) -> Expansions:
        stack, best = self._stack, self.best.select(members)
        points = best.point
        if extrapolate:
            points = points + times(best.tangents.mT, x - points[:, stack.fixed])
        points[:, stack.fixed] = x
        inside = (x > stack.lower[members, stack.fixed]) & (x < stack.upper[members, stack.fixed])
        tolerance = (_MODE_SHARE * largest_size(best.gradient * inside)).clamp(*_MODE_TOLERANCES)
        return expand_at_modes(stack, points, members, tolerance, best.curvature[..., stack.random])


def objective_hessians(stack: Stack, found: Expansions, members: Tensor) -> Tensor:
    """The Hessians of L. That of D is a difference of exact gradients, along the tangents."""
    hessian = found.profile.clone()
    if stack.layout.random_count:
        fixed = found.point[:, stack.fixed]
        error = hessian.diagonal(dim1=1, dim2=2).abs().rsqrt()
        steps = 1e-5 * torch.fmin(error, fixed.abs().clamp(min=1.0))
        steps = torch.where(fixed + steps > stack.upper[members, stack.fixed], -steps, steps)
        for index, step in enumerate(steps.T[..., None]):
            points = found.point + step * found.tangents[:, index]
            near = expand(stack, points, members, profile=False)
            change = (near.determinant_gradient - found.determinant_gradient) / step
            hessian[:, index] += change.where(near.value.isfinite()[:, None], torch.nan)
    return (hessian + hessian.mT) / 2
