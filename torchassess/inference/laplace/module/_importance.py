"""The marginal likelihood by importance sampling (Maunder & Deriso 2003).

The random effects are drawn from the Laplace approximation at the current estimate, the sampled
likelihood is maximised, and the two steps alternate until the estimate stays put. Unlike the
paper's, every round uses the same standard normal numbers, so the rounds converge; and within a
round the draws move with the mode as the fixed effects change, a shift of unit Jacobian that
keeps their weights even.

The draws are centred on the random effects' approximate mean, and not on their mode. Where the data
fix a sum of exponentials, as of unaged year classes, draws around the mode nearly all overshoot it.
"""

import math
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess.inference._batching import Batched
from torchassess.inference._checks import Check, Severity, report
from torchassess.inference._derivatives import gradient
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._approximation import Approximation
from torchassess.inference.laplace.module._epsilon import Derived
from torchassess.inference.laplace.module._fitting import marginal_at
from torchassess.inference.laplace.module._marginal import Marginal
from torchassess.inference.optimize._search import OnStep, minimise
from torchassess.inference.optimize._steps import Array, blocked
from torchassess.inference.parameters._priors import HALF_LOG_TWO_PI
from torchassess.inference.problems.module._problem import ModuleProblem

_LEAST_CHUNK = 128
_MAX_ROUNDS, _STEPS_PER_ROUND, _RADIUS = 30, 9, 0.5


class ImportanceMarginal(Marginal):
    """One member's importance-sampled likelihood, with draws ``mode + shift + R⁻¹ normals``."""

    def __init__(self, problem: ModuleProblem, laplace: Approximation, normals: Tensor) -> None:
        super().__init__(problem, laplace)
        joint = self._joint = self.stack.joints[laplace.members[0]]
        self._density, self._chunk = Batched(joint), max(self.stack.lanes, _LEAST_CHUNK)
        noise = laplace.factor.colour(normals.T[None])[0].T
        self._draws = self.point + pad(laplace.shift + noise, (joint.fixed.stop, 0))
        constant = problem.size * HALF_LOG_TWO_PI - laplace.factor.log_determinant / 2
        self._log_proposal = -normals.square().sum(1) / 2 - constant
        self.value, self.gradient, self._weights, self._scores = self._evaluate(self._draws)

    @property
    def effective_sample_size(self) -> float:
        """Kish's measure: the number of equally weighted draws that would do as well."""
        return float(1 / self._weights.square().sum())

    def objective(self, x: Array) -> tuple[Array, Array]:
        """Minus the log of the sampled likelihood at fixed effects `x` (1, p), and its gradient."""
        move, value, slope = (
            self.point.new_tensor(x) - self.laplace.theta,
            self.value,
            self.gradient,
        )
        if move.any():
            value, slope, _, _ = self._evaluate(self._draws + move @ self.tangents[0])
        return value.numpy(force=True), slope.numpy(force=True)

    @cached_property
    def hessian(self) -> Tensor:
        if not self.problem.parameters:
            return self.laplace.information
        changes = [self._evaluate(self._draws + move)[1] - self.gradient for move in self._moves()]
        hessian = torch.stack(changes, dim=1) / self.steps[:, :, None]
        return (hessian + hessian.mT) / 2

    def mean(self, derived: Derived) -> Tensor:
        return self._weights[None] @ self._values(derived, self._draws)

    def variance(self, derived: Derived) -> Tensor:
        values = self._values(derived, self._draws)
        return self._weights[None] @ (values - self._weights @ values).square()

    def mean_jacobian(self, derived: Derived, mean: Tensor) -> Tensor:
        """The values move with the draws, and each log weight falls by its draw's score."""
        moved = [self._weights @ self._values(derived, self._draws + m) for m in self._moves()]
        centred = self._values(derived, self._draws) - mean
        reweighting = centred.T @ (self._weights[:, None] * self._scores)
        return (torch.stack(moved, dim=1) - mean[:, :, None]) / self.steps - reweighting

    def check(self) -> Check:
        size, draws = self.effective_sample_size, len(self._weights)
        message = f"The {draws} importance draws have an effective sample size of {size:.0f}."
        if size >= 100:
            return report("importance", "note", message)
        severity: Severity = "warning" if size >= 10 else "failure"
        remedy = "Take more draws. If a few still carry all the weight, sample by HMC."
        return report("importance", severity, message, remedy)

    def _moves(self) -> Tensor:
        return self.steps.T * self.tangents[0]

    @torch.no_grad()
    def _values(self, derived: Derived, draws: Tensor) -> Tensor:
        batched = Batched(partial(self._joint.apply, derived.function))
        chunks = self._joint.layout.to_natural(draws).split(self._chunk)
        return torch.cat([batched(chunk) for chunk in chunks]).where(
            self._weights[:, None] > 0, 0.0
        )

    @torch.enable_grad()
    def _evaluate(self, draws: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The value, gradient, normalised weights and scores. An impossible draw has no weight."""
        densities, slopes = [], []
        for chunk in draws.split(self._chunk):
            source = chunk.clone().requires_grad_()
            density = self._density(source)
            densities.append(density.detach())
            slopes.append(gradient(density, source))
        log_weights = (-torch.cat(densities) - self._log_proposal).nan_to_num(
            -np.inf, None, -np.inf
        )
        weights = log_weights.softmax(0)
        scores = torch.where(weights[:, None] > 0, torch.cat(slopes), 0.0) @ self.tangents[0].T
        value = math.log(len(draws)) - log_weights.logsumexp(0, keepdim=True)
        return value, weights[None] @ scores, weights, scores


class _Round:
    """The sampled likelihood of one set of draws, whose curvature is the last round's."""

    def __init__(self, marginal: ImportanceMarginal, curvature: Array) -> None:
        self._marginal, self._curvature = marginal, curvature

    def __call__(self, x: Array, members: Indices) -> tuple[Array, Array]:
        return self._marginal.objective(x)

    def accept(self, members: Indices) -> None:
        """Do nothing: the draws keep no state."""

    def hessian(self, x: Array, members: Indices) -> Array:
        return self._curvature


def antithetic_normals(draws: int, size: int, seed: int) -> Array:
    """Standard normal rows in opposite pairs, which cancels the weights' odd terms."""
    half = np.random.default_rng(seed).standard_normal(((draws + 1) // 2, size))
    return np.concatenate([half, -half])[:draws]


def maximise(
    start: Marginal, normals: Tensor, tolerance: float, progress: OnStep
) -> tuple[ImportanceMarginal, int]:
    """Alternate between maximising and redrawing. Gives the count of iterations too."""
    problem, stack, iterations = start.problem, start.stack, 0
    lower, upper = stack.lower[:, stack.fixed], stack.upper[:, stack.fixed]
    hessian = start.hessian.numpy(force=True)
    marginal = ImportanceMarginal(problem, start.laplace, normals)
    for _ in range(_MAX_ROUNDS):
        theta, slope = (e.numpy(force=True) for e in (marginal.laplace.theta, marginal.gradient))
        steepest = np.abs(slope[~blocked(theta, slope, lower, upper)]).max(initial=0.0)
        minima = minimise(
            _Round(marginal, hessian),
            theta,
            lower,
            upper,
            # The next draws will move the minimum, so there is no use in finding it closely.
            tolerance=max(tolerance, 0.05 * steepest),
            max_hessians=1,
            steps_per_hessian=_STEPS_PER_ROUND,
            radius=_RADIUS,
            progress=progress,
        )
        if not minima.iterations[0]:
            break
        iterations, hessian = iterations + int(minima.iterations[0]), minima.hessian
        point = torch.cat([marginal.point.new_tensor(minima.x), marginal.laplace.mode], dim=1)
        moved = marginal_at(problem, point, stack.members)
        if not moved.value.isfinite():
            break
        marginal = ImportanceMarginal(problem, moved.laplace, normals)
    return marginal, iterations
