"""The inner problem: the random effects' mode, by Newton's method.

A factor from nearby parameters preconditions conjugate gradients, so most searches factorise
nothing.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference.factors._cholesky import REMEDY, Cholesky, NotPositiveDefinite
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._pointwise import (
    Expansion,
    curvature_times,
    expand,
    made_convex,
)

_MAX_NEWTON_STEPS = 100
_MAX_HALVINGS = 30
_LONGEST_STEP = 6.0
_SAFE_STEP = 1e-3
"""A Newton step this short needs no line search, whose test rounding could swamp."""
_FAR_STEP = 1.0
"""After a longer step the Hessian may well be indefinite, so a convex stand-in takes its place."""


class NoMode(FitError):
    """The search for the mode failed at these parameters."""

    def __str__(self) -> str:
        return f"The random effects' mode could not be found. {REMEDY}"


class InnerProblem:
    """The joint density as a function of the random effects, up to a constant."""

    def __init__(self, model: LatentModel, theta: Tensor) -> None:
        self.model, self.theta = model, theta
        self.fixed = model.fixed_predictors(theta)
        self.prior_values = model.prior_values(theta)
        self.prior = model.assemble_prior(self.prior_values)

    def value(self, random: Tensor) -> float:
        rows = self.model.likelihood.kernel(self.fixed + self.model.load(random), self.theta)
        return float((rows.sum() + random @ (self.prior @ random) / 2).nan_to_num(nan=torch.inf))

    def mode(self, start: Tensor, factor: Cholesky | None, tolerance: float) -> Tensor:
        """Return the mode, with an error of about `tolerance` in its worst element."""
        model, random = self.model, start
        if model.size == 0:
            return random
        # Conjugate gradients give way to a new factor when they have cost about as much.
        patience = max(10, max((front.width for front in model.plan.fronts), default=0) // 80)
        value, length, is_far = self.value(random), torch.inf, factor is None
        for _ in range(_MAX_NEWTON_STEPS):
            _, slope, curvature = self._expand(random)
            gradient = self.prior @ random + model.load_transposed(slope)
            if is_far:
                curvature = made_convex(curvature, model.shape[0])
            if factor is None:
                factor = self._descent_factor(curvature)
            step, error, solved = _conjugate_gradients(
                self._product(curvature), -gradient, factor, tolerance, patience
            )
            previous, length = length, float(step.abs().max())
            remaining = max(error, length if is_far else length**2)
            # With a very long range, rounding can stop the steps shrinking above the tolerance.
            stalled = previous / 2 < length < _SAFE_STEP**2
            if stalled or (solved and remaining <= tolerance):
                return random + step
            factor, is_far = factor if solved else None, length > _FAR_STEP
            random, value = self._line_search(random, value, step, float(gradient @ step))
        raise NoMode

    def _expand(self, random: Tensor) -> Expansion:
        predictors = (self.fixed + self.model.load(random)).requires_grad_()
        return expand(self.model.likelihood.kernel(predictors, self.theta), predictors)

    def _product(self, curvature: Tensor) -> Callable[[Tensor], Tensor]:
        model = self.model
        return lambda vector: (
            self.prior @ vector
            + model.load_transposed(curvature_times(curvature, model.load(vector)))
        )

    def _descent_factor(self, curvature: Tensor) -> Cholesky:
        """Factorise the Hessian or, where that is indefinite, a convex stand-in."""
        model = self.model
        try:
            return Cholesky(model.plan, model.hessian_values(self.prior_values, curvature))
        except NotPositiveDefinite:
            convex = made_convex(curvature, model.shape[0])
            return Cholesky(model.plan, model.hessian_values(self.prior_values, convex))

    def _line_search(
        self, random: Tensor, value: float, step: Tensor, slope: float
    ) -> tuple[Tensor, float]:
        length = float(step.abs().max())
        if length < _SAFE_STEP:
            return random + step, self.value(random + step)
        share = min(1.0, _LONGEST_STEP / length)
        for _ in range(_MAX_HALVINGS):
            trial = random + share * step
            reached = self.value(trial)
            if reached <= value + 0.1 * share * slope + 1e-11 * abs(value):
                return trial, reached
            share /= 2
        raise NoMode


def _conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    right: Tensor,
    factor: Cholesky,
    tolerance: float,
    patience: int,
) -> tuple[Tensor, float, bool]:
    """Solve for a Newton step, no more closely than the step itself is worth.

    Returns the step, an estimate of its worst error, and whether that is small enough.
    """
    solution, residual = torch.zeros_like(right), right.clone()
    direction = factor.solve(residual)
    inner, error = float(residual @ direction), float(direction.abs().max())
    if error < tolerance / 10:
        return direction, error, True
    for iteration in range(patience):
        image = product(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            return (solution if iteration else direction), error, False
        solution.add_(direction, alpha=inner / curvature)
        residual.sub_(image, alpha=inner / curvature)
        correction = factor.solve(residual)
        error, length = float(correction.abs().max()), float(solution.abs().max())
        # A Newton step of length s leaves an error near s² however well it is solved.
        if error <= max(tolerance, length * min(0.1, length / 2)):
            return solution, error, True
        previous, inner = inner, float(residual @ correction)
        direction = correction.add_(direction, alpha=inner / previous)
    return solution, error, False
