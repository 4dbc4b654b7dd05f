"""The marginal likelihood around an estimate: its curvature, and moments of derived quantities."""

from functools import cached_property

import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference._checks import Check
from torchassess.inference._epsilon import Function, epsilon_mean, epsilon_variance, hessian_changes
from torchassess.inference._laplace import Expansion, expand, profile_hessian
from torchassess.inference.problems.module._joint import Joint

# Up to here the third and fourth derivatives are kept for later calls: 128 MB at most.
_MOST_EFFECTS_KEPT = 200


class LaplaceMarginal:
    """The Laplace approximation around an estimate. Each costly part is computed on first use."""

    def __init__(self, joint: Joint, expansion: Expansion) -> None:
        self.joint, self.expansion = joint, expansion
        self.value, self.gradient = expansion.value, expansion.gradient

    def hessian(self) -> Tensor:
        """The Hessian of the objective in the fixed effects: (p, p).

        That of f(θ, û(θ)) is exact. That of ½ log|H| is a difference of exact gradients.
        """
        hessian = self._profile_hessian
        if self.joint.layout.random_count and len(hessian):
            centre = self.expansion.determinant_gradient
            changes = [near.determinant_gradient - centre for near in self._neighbours]
            hessian = hessian + torch.stack(changes) / self._steps[:, None]
        return (hessian + hessian.T) / 2

    def mean(self, function: Function) -> Tensor:
        """The mean of each derived value over the random effects: (m,)."""
        return epsilon_mean(function, self.expansion)

    def variance(self, function: Function) -> Tensor:
        """The variance of each derived value over the random effects: (m,)."""
        if self.joint.layout.random_count <= _MOST_EFFECTS_KEPT:
            return epsilon_variance(function, self.expansion, self._hessian_changes)
        changes = hessian_changes(self.joint, self.expansion)
        return epsilon_variance(function, self.expansion, changes)

    def mean_jacobian(self, function: Function, mean: Tensor) -> Tensor:
        """The derivative of that `mean` in the fixed effects: (m, p)."""
        changes = [epsilon_mean(function, near) - mean for near in self._neighbours]
        return torch.stack(changes, dim=1) / self._steps

    def check(self) -> Check:
        """Findings that belong to this way of integrating."""
        return Check()

    @cached_property
    def _profile_hessian(self) -> Tensor:
        return profile_hessian(self.joint, self.expansion)

    @cached_property
    def _hessian_changes(self) -> list[tuple[Tensor, Tensor]]:
        return list(hessian_changes(self.joint, self.expansion))

    @cached_property
    def _steps(self) -> Tensor:
        """A step in each fixed effect, small beside its error, that stays within its bounds."""
        fixed = self.expansion.point[self.joint.fixed]
        error = self._profile_hessian.diagonal().abs().rsqrt()
        steps = 1e-5 * torch.fmin(error, fixed.abs().clamp(min=1.0))
        upper = fixed.new_tensor(self.joint.upper[self.joint.fixed])
        return torch.where(fixed + steps > upper, -steps, steps)

    @cached_property
    def _neighbours(self) -> list[Expansion]:
        """Expansions one step away. The tangents give their modes with no search."""
        neighbours = []
        for index, move in enumerate(self._steps[:, None] * self.expansion.tangents):
            near = expand(self.joint, self.expansion.point + move)
            if near is None:
                raise FitError(
                    "The Laplace approximation fails on the least change in "
                    f"{self.joint.layout.labels[index]}, so there are no standard errors. Bound "
                    "or fix that parameter."
                )
            neighbours.append(near)
        return neighbours
