"""The inner problems of latent models that differ only in their observations, solved together.

The method is that of `latent._mode`: Newton steps by conjugate gradients, with a factor from nearby
parameters as the preconditioner. Random effects have shape (members, size). Functions of the
predictors see all members' rows as one long axis, with the member changing fastest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchassess.inference.batched._minimise import largest_size
from torchassess.inference.factors._cholesky import Cholesky
from torchassess.inference.latent._mode import _LONGEST_STEP, _MAX_HALVINGS, _SAFE_STEP
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._pointwise import curvature_times, expand, made_convex

# The whole batch waits for its slowest member, so one that needs more is given up.
_MAX_NEWTON_STEPS, _PATIENCE = 25, 12


@dataclass(frozen=True)
class LatentStack:
    """One structure, with each member's own likelihood.

    Attributes
    ----------
    model
        It has every row that any member observes.
    kernel : (predictors (members, predictors, rows), theta, members) -> (members, rows)
        It is zero in the rows that a member does not observe.
    constant : (theta, members) -> (members,)
    """

    model: LatentModel
    kernel: Callable[[Tensor, Tensor, Tensor], Tensor]
    constant: Callable[[Tensor, Tensor], Tensor]


class InnerProblems:
    """Some members' joint densities as functions of their random effects, up to constants."""

    def __init__(self, stack: LatentStack, theta: Tensor, members: Tensor) -> None:
        self.stack, self.model, self.theta, self.members = stack, stack.model, theta, members
        self.fixed = self.fixed_predictors(theta)
        self.prior_values = self.model.prior_values(theta)
        self._prior = self.model.assemble_prior.block_diagonal(self.prior_values)

    def fixed_predictors(self, theta: Tensor) -> Tensor:
        """Xβ + offset: (predictors, rows × members)."""
        return self.model.fixed_predictors(theta).movedim(0, -1).flatten(1)

    def kernel(self, predictors: Tensor, theta: Tensor) -> Tensor:
        """Each row's negative log density: (rows × members,)."""
        own = self.by_member(predictors, 1).movedim(-1, 0)
        return self.stack.kernel(own, theta, self.members).T.flatten()

    def by_member(self, values: Tensor, axis: int) -> Tensor:
        """Split the long axis into rows and members."""
        return values.unflatten(axis, (self.model.shape[1], len(self.members)))

    def load(self, random: Tensor) -> Tensor:
        """Au."""
        return self.model.load(random.T.contiguous()).flatten(1)

    def load_transposed(self, values: Tensor) -> Tensor:
        """A′ times values (predictors, rows × members, ...), as (members, size, ...)."""
        split = self.by_member(values, 1)
        product = self.model.load_transposed(split.flatten(2))
        return product.view(len(product), *split.shape[2:]).transpose(0, 1).contiguous()

    def prior_times(self, random: Tensor) -> Tensor:
        """Qu."""
        return (self._prior @ random.flatten()).view(random.shape)

    def factor(self, curvature: Tensor) -> Cholesky:
        """The factors of Q + A′WA."""
        values = self.model.hessian_values(self.prior_values.T, self.by_member(curvature, 1))
        return Cholesky(self.model.plan, values.T)

    def value(self, random: Tensor) -> Tensor:
        """The densities; infinite where they cannot be computed."""
        rows = self.by_member(self.kernel(self.fixed + self.load(random), self.theta), 0)
        total = rows.sum(0) + vecdot(random, self.prior_times(random)) / 2
        return total.where(total.isfinite(), torch.inf)

    def modes(
        self, random: Tensor, factor: Cholesky | None, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The modes, to about `tolerance` in their worst elements, and which were found."""
        value = self.value(random)
        active, found = value.isfinite(), torch.zeros_like(value, dtype=torch.bool)
        for _ in range(_MAX_NEWTON_STEPS):
            predictors = (self.fixed + self.load(random)).requires_grad_()
            _, slope, curvature = expand(self.kernel(predictors, self.theta), predictors)
            gradient = self.prior_times(random) + self.load_transposed(slope)
            if factor is None:
                factor = self._descent_factor(curvature, active)
            step, error, solved = self._newton_step(curvature, -gradient, factor, tolerance, active)
            done = active & solved & (error.maximum(largest_size(step) ** 2) <= tolerance)
            random, found = torch.where(done[:, None], random + step, random), found | done
            active = active & ~done
            if active.any():
                random, value, active = self._line_search(random, value, step, gradient, active)
            if not active.any():
                break
            factor = factor if solved[active].all() else None
        return random, found

    def _descent_factor(self, curvature: Tensor, active: Tensor) -> Cholesky:
        """Factorise the Hessians or, for those that are indefinite, convex stand-ins."""
        factor = self.factor(curvature)
        definite = factor.log_determinant.isfinite()
        if definite[active].all():
            return factor
        convex = made_convex(curvature, self.model.shape[0])
        return self.factor(curvature.where(definite.repeat(self.model.shape[1]), convex))

    def _newton_step(
        self, curvature: Tensor, right: Tensor, factor: Cholesky, tolerance: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The steps, estimates of their worst errors, and whether those are small enough."""
        residual, direction = right, factor.solve(right)
        inner, error = vecdot(residual, direction), largest_size(direction)
        solved = error < tolerance / 10
        solution, running = direction, active & ~solved
        for iteration in range(_PATIENCE):
            if not running.any():
                break
            bent = curvature_times(curvature, self.load(direction))
            image = self.prior_times(direction) + self.load_transposed(bent)
            share = (inner / vecdot(direction, image))[:, None]
            running = running & (share[:, 0] > 0)
            moved = share * direction + (solution if iteration else 0.0)
            solution = torch.where(running[:, None], moved, solution)
            residual = residual - share * image
            correction, length = factor.solve(residual), largest_size(solution)
            error = torch.where(running, largest_size(correction), error)
            enough = running & (error <= tolerance.maximum(length * (length / 2).clamp(max=0.1)))
            solved, running = solved | enough, running & ~enough
            previous, inner = inner, vecdot(residual, correction)
            direction = correction + (inner / previous)[:, None] * direction
        return solution, error, solved

    def _line_search(
        self, random: Tensor, value: Tensor, step: Tensor, gradient: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new points and values, and which of the active members found one."""
        length, slope = largest_size(step), vecdot(gradient, step)
        share, active = (_LONGEST_STEP / length).clamp(max=1.0), active & length.isfinite()
        pending = active
        for _ in range(_MAX_HALVINGS):
            trial = random + share[:, None] * step
            reached = self.value(trial)
            lower = reached <= value + 0.1 * share * slope + 1e-11 * value.abs()
            good = pending & (lower | (length < _SAFE_STEP))
            random, value = trial.where(good[:, None], random), reached.where(good, value)
            pending, share = pending & ~good, share / 2
            if not pending.any():
                break
        return random, value, active & ~pending
