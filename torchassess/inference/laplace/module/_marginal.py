"""Modules' marginal likelihoods around their estimates: curvature, and moments of quantities."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchassess._progress import counted
from torchassess.inference._checks import Check
from torchassess.inference.laplace._approximation import Approximation, approximate, neighbours
from torchassess.inference.laplace.module._epsilon import Derived, Moments
from torchassess.inference.laplace.module._low_rank import from_products
from torchassess.inference.laplace.module._variance import DensityChanges, epsilon_variance
from torchassess.inference.optimize._steps import Array
from torchassess.inference.problems.module._problem import ModuleProblem

# A difference in every fixed effect takes minutes beyond these, and more than a few products would.
_MANY_PASSES, _FEW_EFFECTS = 300, 20
_FLAT = 1e-4


class Marginal:
    """The Laplace approximation of some members. Each costly part is computed on first use.

    Attributes
    ----------
    value, gradient, point : (members,), (members, p), (members, p + n)
    """

    def __init__(self, problem: ModuleProblem, laplace: Approximation) -> None:
        self.problem, self.stack, self.laplace = problem, problem.stack, laplace
        self.value, self.gradient = laplace.value, laplace.gradient
        self.moments = Moments.of(laplace)
        self.point = self.moments.point

    def member(self, row: int) -> "Marginal":
        """Return one member's, with its Hessian if that has been computed."""
        own = Marginal(self.problem, self.laplace.select(slice(row, row + 1)))
        if "hessian" in vars(self):
            own.hessian = self.hessian[row : row + 1]
        return own

    @cached_property
    def hessian(self) -> Tensor:
        """The Hessian of the objective in the fixed effects: (members, p, p).

        That of f(θ, û(θ)) is exact. That of ½ log|H| is a difference of exact gradients, and NaN
        where the approximation fails on the least step. Where those gradients are dear, they are
        taken only in the directions that matter.
        """
        hessian, problem = self._curved.information, self.problem
        passes = len(problem.parameters) * problem.structure.count / self.stack.lanes
        if len(hessian) == 1 and len(problem.parameters) > _FEW_EFFECTS and passes > _MANY_PASSES:
            hessian = hessian + self._of_low_rank()
        elif problem.size and problem.parameters:
            changes = [change for _, change in self._neighbours]
            hessian = hessian + torch.stack(changes, dim=1) / self.steps[:, :, None]
        return (hessian + hessian.mT) / 2

    @cached_property
    def tangents(self) -> Tensor:
        """How the point moves with each fixed effect: (members, p, p + n)."""
        own = torch.ones_like(self.gradient).diag_embed()
        return torch.cat([own, self._curved.sensitivity.mT], dim=2) if self.problem.size else own

    @cached_property
    def steps(self) -> Tensor:
        """A step in each fixed effect, small beside its error, that stays within its bounds."""
        theta, error = self.laplace.theta, self._curved.information.diagonal(0, 1, 2).abs().rsqrt()
        steps = 1e-5 * torch.fmin(error, theta.abs().clamp(min=1.0))
        upper = theta.new_tensor(self.stack.upper[self.laplace.members, self.stack.fixed])
        return torch.where(theta + steps > upper, -steps, steps)

    def mean(self, derived: Derived) -> Tensor:
        """The mean of each derived value over the random effects: (members, m)."""
        return derived.mean(self.moments)

    def variance(self, derived: Derived) -> Tensor | None:
        """One member's variances over the random effects, (1, m); None if they cost too much."""
        return epsilon_variance(derived, self._density_changes)

    def mean_jacobian(self, derived: Derived, mean: Tensor) -> Tensor:
        """The derivative of that `mean` in the fixed effects: (members, m, p)."""
        changes = [
            derived.mean(near) - mean
            for near, _ in counted("Errors of the correction", self._neighbours)
        ]
        return torch.stack(changes, dim=2) / self.steps[:, None]

    def check(self) -> Check:
        """Findings that belong to this way of integrating."""
        return Check()

    @cached_property
    def _curved(self) -> Approximation:
        """The same approximation with its curvature, which may have been left for later."""
        own = self.laplace
        if own.information.shape[1] == len(self.problem.parameters):
            return own
        return approximate(self.problem, own.theta, own.members, own.mode)

    @cached_property
    def _neighbours(self) -> list[tuple[Moments, Tensor]]:
        """One step along each fixed effect: the moments, and the change in ½ log|H|'s gradient."""
        moves = self.steps.diag_embed().transpose(0, 1)
        return [(Moments.of(near), self._change(near)) for near in neighbours(self._curved, moves)]

    def _change(self, near: Approximation) -> Tensor:
        change = near.unexplained - self.laplace.unexplained
        return change.where(near.value.isfinite()[:, None], np.nan)

    def _of_low_rank(self) -> Tensor:
        """One member's Hessian of ½ log|H|. Flat effects, and those at a bound, move singly."""
        theta, member = self.laplace.theta, self.laplace.members[0]
        steps, information, x = (
            each[0].numpy(force=True) for each in (self.steps, self._curved.information, theta)
        )

        def times(vector: Array) -> Array:
            ratios = vector / steps
            length = ratios[np.abs(ratios).argmax()]
            (near,) = neighbours(self._curved, theta.new_tensor(vector / length)[None, None])
            return length * self._change(near)[0].numpy(force=True)

        lower, upper = (e[member, self.stack.fixed] for e in (self.stack.lower, self.stack.upper))
        is_inside = np.minimum(x - lower, upper - x) > np.abs(steps)
        together = is_inside & (np.abs(information.diagonal()) > _FLAT)
        return theta.new_tensor(from_products(times, information, together))

    @cached_property
    def _density_changes(self) -> DensityChanges:
        return DensityChanges(self.problem, self.moments, int(self.laplace.members[0]))
