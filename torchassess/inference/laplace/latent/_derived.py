"""Covariances of quantities derived from a fit: the delta method, and the epsilon estimator's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassess.inference.laplace.latent._estimate import LatentEstimate
from torchassess.inference.laplace.latent._second_order import second_order


@dataclass(frozen=True)
class Linearised:
    """Some quantities, and their partial derivatives at the estimates.

    Attributes
    ----------
    value : (count,)
    by_random : one (size, count) for each model
    by_fixed : (len(theta), count)
    """

    value: Tensor
    by_random: list[Tensor]
    by_fixed: Tensor

    @classmethod
    def zeros(cls, estimate: LatentEstimate, count: int) -> "Linearised":
        new = estimate.theta.new_zeros
        by_random = [new(state.model.size, count) for state in estimate.states]
        return cls(new(count), by_random, new(len(estimate.theta), count))

    def total_slopes(self, estimate: LatentEstimate) -> Tensor:
        """Return the derivatives (len(theta), count) when the modes follow the fixed effects."""
        slopes = self.by_fixed.clone()
        for state, by_random in zip(estimate.states, self.by_random, strict=True):
            slopes[state.model.parameters] += state.sensitivity.T @ by_random
        return slopes


def delta_covariance(estimate: LatentEstimate, plugin: Linearised) -> Tensor:
    """Return the generalized delta method's ∇φ′Σ∇φ, plus the fixed effects' share."""
    slopes = plugin.total_slopes(estimate)
    covariance = slopes.T @ estimate.covariance @ slopes
    for state, by_random in zip(estimate.states, plugin.by_random, strict=True):
        white = state.factor.colour_transposed(by_random)
        covariance += white.T @ white
    return covariance


def epsilon_covariance(
    estimate: LatentEstimate,
    plugin: Linearised,
    corrected: Linearised,
    sketch: Tensor,
    spread_slopes: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the covariance of epsilon estimates (Thorson & Kristensen 2016, eq 2f), and ∂²L/∂θ∂ε.

    With L the Laplace objective after adding ε′φ to the joint density, that is
    −∂²L/∂ε² + (∂²L/∂ε∂θ) Var(θ) (∂²L/∂θ∂ε). `_second_order` derives the observations' share of
    these derivatives; φ adds the slopes of its own corrected value, and ∇²φ to each Ḣ.

    Parameters
    ----------
    corrected
        φ + δ′∇φ + ½ tr(Σ∇²φ), differentiated with δ and Σ held.
    sketch : (count, pairs)
        x′∇²φ y for each pair of `estimate.probes`.
    spread_slopes : (len(theta), count)
        ½ tr(∇²φ dΣ/dθ) for the parameters in `estimate.drifts`.
    """
    count = len(plugin.value)
    slopes = corrected.total_slopes(estimate) + spread_slopes
    second = slopes.new_zeros(count, count)
    coefficient_sketches = []
    for number, state in enumerate(estimate.states):
        model, own = state.model, len(state.model.coefficients)
        moved = -state.factor.solve(plugin.by_random[number])
        directions = torch.cat([state.sensitivity[:, :own], moved], dim=1)
        (direct,), (rows,) = second_order(state.laplace, estimate.probes[number], directions[None])
        crossed = corrected.by_random[number].T @ moved
        second += direct[own:, own:] + crossed + crossed.T
        slopes[model.coefficients] += direct[:own, own:]
        sketch = sketch + rows[own:]
        coefficient_sketches.append(rows[:own])
        for place, drift in estimate.drifts[number].items():
            slopes[place] += drift.shift @ plugin.by_random[number]
    for state, rows in zip(estimate.states, coefficient_sketches, strict=True):
        slopes[state.model.coefficients] -= rows @ sketch.T / 2
    return sketch @ sketch.T / 2 - second + slopes.T @ estimate.covariance @ slopes, slopes
