"""Inverse prediction: true steepness, given its estimate (Conn et al. 2010, appendix A).

An estimate lies on its upper bound with chance π, and is otherwise normal, truncated to its bounds:

    logit π = β₁ + β₂ x,    logit((μ − lower) / (upper − lower)) = β₃ + β₄ x + β₅ x²,
    logit σ = β₆ + β₇ x,

where x is true steepness, scaled to run from −1 to 1. The calibration gives a posterior for β. The
posterior of the real stock's steepness is its uniform prior times the mean over β of the density
of its own estimate.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid
from torch.special import ndtr

from torchassess.inference import Check, Model, Normal, Parameter
from torchassess.studies.steepness._external import BOUND_MARGIN

_CELLS = 200
# The paper's flat prior has no posterior if, say, no simulated estimate is on the bound.
_COEFFICIENT_SD = 5.0


class Prediction(NamedTuple):
    """The middles of equal cells of steepness, the chance of each, and the sampler's check."""

    steepness: np.ndarray
    probability: np.ndarray
    check: Check


def truncated_normal_log_density(
    values: Tensor, centre: Tensor, sd: Tensor, lower: float, upper: float
) -> Tensor:
    """That of a normal distribution which is cut off at `lower` and `upper`."""
    within = ndtr((upper - centre) / sd) - ndtr((lower - centre) / sd)
    normal = -0.5 * ((values - centre) / sd).square() - 0.5 * math.log(2 * math.pi)
    return normal - (sd * within).log()


class _Mixture(nn.Module):
    true: Tensor
    estimates: Tensor

    def __init__(
        self, true: np.ndarray, estimates: np.ndarray, bounds: tuple[float, float]
    ) -> None:
        super().__init__()
        self.lower, self.upper = bounds
        self.register_buffer("true", torch.tensor(true))
        self.register_buffer("estimates", torch.tensor(estimates))
        self.beta = nn.Parameter(self.true.new_tensor([0, 0, 0, 1, 0, -2, 0]))

    def forward(self) -> Tensor:
        return -self.log_density(self.beta, self.true, self.estimates).sum()

    def log_density(self, beta: Tensor, true: Tensor, estimates: Tensor) -> Tensor:
        """That of `estimates` given `true`, for coefficients (7, …) that broadcast with them."""
        span = self.upper - self.lower
        x = 2 * (true - self.lower) / span - 1
        odds = beta[0] + beta[1] * x
        centre = self.lower + span * torch.sigmoid(beta[2] + beta[3] * x + beta[4] * x.square())
        sd = torch.sigmoid(beta[5] + beta[6] * x)
        normal = truncated_normal_log_density(estimates, centre, sd, self.lower, self.upper)
        inside = logsigmoid(-odds) + normal
        return torch.where(estimates > self.upper - BOUND_MARGIN, logsigmoid(odds), inside)


def predict(
    estimate: float,
    true: np.ndarray,
    estimates: np.ndarray,
    bounds: tuple[float, float],
    seed: int,
) -> Prediction:
    """The posterior given one `estimate`, and a calibration's `true` values and `estimates`."""
    mixture = _Mixture(true, estimates, bounds)
    model = Model(mixture, parameters={"beta": Parameter(prior=Normal(0, _COEFFICIENT_SD))})
    posterior = model.fit().sample(
        chains=16, warmup=100, draws=150, seed=seed, target_acceptance=0.9
    )
    beta = torch.tensor(posterior.draws["beta"]).flatten(0, 1).T[..., None]
    cells = bounds[0] + (bounds[1] - bounds[0]) * (np.arange(_CELLS) + 0.5) / _CELLS
    density = mixture.log_density(beta, torch.tensor(cells), beta.new_tensor(estimate))
    return Prediction(cells, density.logsumexp(0).softmax(0).numpy(), posterior.check())
