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
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchassess.inference._batching import Batched
from torchassess.inference._checks import Check, Severity, report
from torchassess.inference._derivatives import gradient
from torchassess.inference._epsilon import Function
from torchassess.inference._laplace import Expansion, expand_at_mode
from torchassess.inference._marginal import LaplaceMarginal
from torchassess.inference._optimize import Array, Step, projected_gradient, quasi_newton
from torchassess.inference.parameters._priors import HALF_LOG_TWO_PI
from torchassess.inference.problems.module._joint import Joint, to_numpy
from torchassess.inference.problems.module._lanes import lanes

_LEAST_CHUNK = 128
_MAX_ROUNDS = 30


class ImportanceMarginal(LaplaceMarginal):
    """The importance-sampled likelihood, with draws ``mode + shift + normals @ axes``."""

    def __init__(self, joint: Joint, expansion: Expansion, normals: Tensor) -> None:
        super().__init__(joint, expansion)
        self._density, self._chunk = Batched(joint), max(lanes(joint), _LEAST_CHUNK)
        self._draws = expansion.point + expansion.shift + normals @ expansion.axes
        log_volume = expansion.axes[:, joint.random].diagonal().log().sum()
        constant = normals.shape[1] * HALF_LOG_TWO_PI + log_volume
        self._log_proposal = -normals.square().sum(1) / 2 - constant
        self.value, self.gradient, self._weights, self._scores = self._evaluate(self._draws)

    @property
    def effective_sample_size(self) -> float:
        """Kish's measure: the number of equally weighted draws that would do as well."""
        return float(1 / self._weights.square().sum())

    def objective(self, x: Array) -> tuple[float, Array]:
        """Minus the log of the sampled likelihood at fixed effects `x`, and its gradient."""
        move = self._draws.new_tensor(x) - self.expansion.point[self.joint.fixed]
        if not move.any():
            return self.value, to_numpy(self.gradient)
        value, slope, _, _ = self._evaluate(self._draws + move @ self.expansion.tangents)
        return value, to_numpy(slope)

    def hessian(self) -> Tensor:
        if not len(self.gradient):
            return self._profile_hessian
        changes = [self._evaluate(self._draws + move)[1] - self.gradient for move in self._moves()]
        hessian = torch.stack(changes) / self._steps[:, None]
        return (hessian + hessian.T) / 2

    def mean(self, function: Function) -> Tensor:
        return self._weights @ self._values(function, self._draws)

    def variance(self, function: Function) -> Tensor:
        values = self._values(function, self._draws)
        return self._weights @ (values - self._weights @ values).square()

    def mean_jacobian(self, function: Function, mean: Tensor) -> Tensor:
        """The values move with the draws, and each log weight falls by its draw's score."""
        moved = [self._weights @ self._values(function, self._draws + m) for m in self._moves()]
        centred = self._values(function, self._draws) - mean
        reweighting = centred.T @ (self._weights[:, None] * self._scores)
        return (torch.stack(moved, dim=1) - mean[:, None]) / self._steps - reweighting

    def check(self) -> Check:
        size, draws = self.effective_sample_size, len(self._weights)
        message = f"The {draws} importance draws have an effective sample size of {size:.0f}."
        if size >= 100:
            return report("importance", "note", message)
        severity: Severity = "warning" if size >= 10 else "failure"
        remedy = "Take more draws. If a few still carry all the weight, sample by HMC."
        return report("importance", severity, message, remedy)

    def _moves(self) -> Tensor:
        return self._steps[:, None] * self.expansion.tangents

    @torch.no_grad()
    def _values(self, function: Function, draws: Tensor) -> Tensor:
        batched = Batched(function)
        values = torch.cat([batched(chunk) for chunk in draws.split(self._chunk)])
        return torch.where(self._weights[:, None] > 0, values, 0.0)

    @torch.enable_grad()
    def _evaluate(self, draws: Tensor) -> tuple[float, Tensor, Tensor, Tensor]:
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
        scores = torch.where(weights[:, None] > 0, torch.cat(slopes), 0.0)
        scores = scores @ self.expansion.tangents.T
        value = math.log(len(draws)) - float(log_weights.logsumexp(0))
        return value, weights @ scores, weights, scores


def antithetic_normals(draws: int, size: int, seed: int) -> Array:
    """Standard normal rows in opposite pairs, which cancels the weights' odd terms."""
    half = np.random.default_rng(seed).standard_normal(((draws + 1) // 2, size))
    return np.concatenate([half, -half])[:draws]


def maximise(
    marginal: ImportanceMarginal,
    normals: Tensor,
    hessian: Array,
    tolerance: float,
    progress: Callable[[Step], None] | None,
) -> tuple[ImportanceMarginal, int]:
    """Alternate between maximising and redrawing. Gives the count of iterations too."""
    joint, iterations = marginal.joint, 0
    lower, upper = joint.lower[joint.fixed], joint.upper[joint.fixed]
    for _ in range(_MAX_ROUNDS):
        near = marginal.expansion
        start = to_numpy(near.point[joint.fixed])
        slope = projected_gradient(start, to_numpy(marginal.gradient), lower, upper)
        minimum = quasi_newton(
            marginal.objective,
            start,
            hessian=hessian,
            lower=lower,
            upper=upper,
            # The next draws will move the minimum, so there is no use in finding it closely.
            tolerance=max(tolerance, 0.05 * float(np.abs(slope).max(initial=0.0))),
            max_step=0.5,
            max_evaluations=10,
            progress=progress,
        )
        if minimum.iterations == 0:
            break
        iterations, hessian = iterations + minimum.iterations, minimum.hessian
        fixed = near.point.new_tensor(minimum.x)
        expansion = expand_at_mode(joint, torch.cat([fixed, near.point[joint.random]]), near)
        if expansion is None:
            break
        marginal = ImportanceMarginal(joint, expansion, normals)
    return marginal, iterations
