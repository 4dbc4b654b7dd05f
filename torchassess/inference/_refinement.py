"""Means over random effects that are too uncertain, or too far from normal, for the epsilon method.

Epsilon is the first term of a series around the mode. This takes three steps in its place.

1. Find the normal q = N(m, A′A) nearest to the posterior p = exp(−f). With u = m + zA, the misfit
   r = f − |z|² / 2 − log|A| and its slope d in z, minimise −log E[exp(−αr)] / α. For α near zero
   that is variational inference, and at its minimum E[d] = 0 and E[z′d] = 0: Laplace's conditions,
   met on average over q and not at one point. A small α keeps impossible draws from ruling it.
2. Average each value φ over q. Where φ > 0, the lognormal exp(z·b) that fits it best has a known
   mean, and serves as a control variate; a lognormal φ comes out exactly, however long its tail.
3. Weight the draws by exp(−βr), with β ≤ 1 as large as leaves half of them in effect. The move of
   a mean, over β, is about what q gets wrong. If that is small, the weighted means stand; if not,
   the draws start the chains of `hmc/_means.py`, whose only error is that of Monte Carlo.

The z are quasi-random, with a mean and covariance of exactly 0 and I, and are always the same.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassess.inference.hmc._means import Means, Measure, Potential, Whitened, sampled_means
from torchassess.inference.hmc._target import Target

_SEARCH_DRAWS, _MEAN_DRAWS, _DRAWS_PER_EFFECT = 256, 1024, 4
# Draws in one batch. They need no third derivatives, so several fit in a lane.
_CHUNK, _DRAWS_PER_LANE = 128, 4
_ALPHA = 0.1
_MOST_STEPS, _RATE, _LEAST_RATE = 12, 0.6, 0.03
# Of the gain that is left: to stop, and to do without the chains.
_TOLERANCE, _LOOSE_TOLERANCE = 0.005, 0.5
# A step widens q by at most one over the root of this.
_LEAST_CURVATURE = 0.25
# What the weights may leave undone: this share of a value's SD, within these shares of its mean.
_OF_SD, _OF_MEAN = 0.05, (0.02, 0.05)


class _Normal(NamedTuple):
    """q, the objective there, and the weighted means of d (n,) and of z′d (n, n)."""

    centre: Tensor
    axes: Tensor
    objective: float
    slope: Tensor
    bend: Tensor

    @property
    def gain(self) -> float:
        """The divergence still to remove. Means rest on the centre far more than on the spread."""
        return float(self.slope.square().sum() / 2 + self.bend.square().sum() / 40)

    def moved(self, rate: float) -> tuple[Tensor, Tensor]:
        """The centre and axes after this share of a Newton step."""
        values, vectors = torch.linalg.eigh(self.bend)
        curvature, turned = (1 + values).clamp(min=_LEAST_CURVATURE), vectors.T @ self.axes
        centre = self.centre - rate * (self.slope @ vectors / curvature) @ turned
        return centre, (vectors * curvature ** (-rate / 2)) @ turned


@torch.no_grad()
def refine(target: Target, measure: Measure, lanes: int) -> Means:
    """The posterior means of the values that `measure` gives. `lanes` are the module's."""
    chunk = min(_CHUNK, _DRAWS_PER_LANE * lanes)
    potential, measure = _in_chunks(target.potential, chunk), _in_chunks(measure, chunk)
    normal = _nearest_normal(potential, _normals(target, _SEARCH_DRAWS, seed=0))
    z = _normals(target, _MEAN_DRAWS, seed=1)
    height, excess, values = measure(normal.centre + z @ normal.axes)
    power, weights = _tempered((z.square().sum(1) / 2 - height - excess).nan_to_num(-torch.inf))
    # An impossible draw may have no value; it takes that of the best one.
    lacking = (weights == 0)[:, None] & ~values.isfinite()
    values = torch.where(lacking, values[weights.argmax()], values)
    positive, plain = (values > 0).all(0), values.mean(0)
    slopes = z.T @ torch.where(positive, values, 1.0).log() / len(z)
    control = (slopes.square().sum(0) / 2).exp() / (z @ slopes).exp().mean(0)
    terms = (weights - 1 / len(z))[:, None] * (values - plain)
    raw, noise = terms.sum(0), terms.norm(dim=0)
    # Shrunk by its own Monte Carlo error, the move adds little noise.
    move = torch.where(raw.abs() > 2 * noise, raw - 4 * noise.square() / raw, 0.0)
    undone = (raw.abs().maximum(noise) / power - move.abs()) / plain
    is_near = (undone <= (_OF_SD * slopes.norm(dim=0)).clamp(*_OF_MEAN))[positive].all()
    if not values.isfinite().all() or (is_near and normal.gain < _LOOSE_TOLERANCE):
        return Means((plain + move) * control, bool(values.isfinite().all()))
    return sampled_means(
        Whitened(potential, measure, normal.centre, normal.axes), z, weights, slopes
    )


def _normals(target: Target, least: int, seed: int) -> Tensor:
    sobol = torch.quasirandom.SobolEngine(target.dimension, scramble=True, seed=seed)
    count = max(least, _DRAWS_PER_EFFECT * target.dimension) // 2
    half = torch.special.ndtri(sobol.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9))
    factor = torch.linalg.cholesky(half.T @ half / count)
    half = torch.linalg.solve_triangular(factor, half.T, upper=False).T
    return torch.cat([half, -half]).to(target.device)


def _in_chunks(
    function: Callable[[Tensor], Sequence[Tensor]], size: int
) -> Callable[[Tensor], Any]:
    return lambda rows: [*map(torch.cat, zip(*map(function, rows.split(size)), strict=True))]


def _nearest_normal(potential: Potential, z: Tensor) -> _Normal:
    """Damped natural-gradient steps from the Laplace approximation, which is N(0, I) here."""

    def at(centre: Tensor, axes: Tensor) -> _Normal:
        value, slope = potential(centre + z @ axes)
        misfit = value - z.square().sum(1) / 2 - torch.linalg.slogdet(axes).logabsdet
        usable = misfit.isfinite() & slope.isfinite().all(1)
        logs = torch.where(usable, -_ALPHA * misfit, -torch.inf)
        weighted = torch.where(usable[:, None], logs.softmax(0)[:, None] * (slope @ axes.T - z), 0)
        bend, objective = z.T @ weighted, -float(logs.logsumexp(0)) / _ALPHA
        return _Normal(centre, axes, objective, weighted.sum(0), (bend + bend.T) / 2)

    best, rate = at(torch.zeros_like(z[0]), torch.ones_like(z[0]).diag()), _RATE
    for _ in range(_MOST_STEPS):
        if best.gain < _TOLERANCE:
            centre, axes = best.moved(1.0)  # So short a step needs no check.
            return best._replace(centre=centre, axes=axes)
        if rate < _LEAST_RATE:
            break
        trial = at(*best.moved(rate))
        if trial.objective < best.objective + 1e-3:
            best, rate = trial, min(1.5 * rate, _RATE)
        else:
            rate /= 2
    return best


def _tempered(log_weights: Tensor) -> tuple[float, Tensor]:
    """The largest power, of those tried, that leaves half the possible draws, and its weights."""
    powers = 0.8 ** torch.arange(40).to(log_weights)
    weights = (powers[:, None] * log_weights).softmax(1)
    enough = 1 / weights.square().sum(1) >= log_weights.isfinite().sum() / 2
    best = int(enough.to(torch.int8).argmax()) if enough.any() else -1
    return float(powers[best]), weights[best]
