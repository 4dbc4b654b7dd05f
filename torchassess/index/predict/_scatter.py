"""The error that an index gains where hauls scatter more than the family allows.

A haul whose negative log density has slope g in its predictor moves an estimate by about −h g, with
h the covariance of the two. If the family is right, g has the variance c, that density's curvature,
and the hauls' share of the estimate's variance is Σ h² c. A tail that is heavier than the family's
makes it φ times that. So the sandwich estimator adds (φ − 1) Σ h² c, with one φ for each predictor:

    φ = Σ g² / (1 − v c) / Σ c.

The divisor undoes what the fields absorb of each haul, v being the predictor's variance.
"""

import torch
from torch import Tensor

from torchassess.inference import (
    LatentEstimate,
    LatentState,
    Linearised,
    curvature_times,
    expand,
    made_convex,
    pairs,
)

_MOST_ABSORBED = 0.95


@torch.enable_grad()
def scatter_covariance(estimate: LatentEstimate, linear: Linearised) -> Tensor:
    """Return what to add to the (count, count) covariance of these quantities."""
    with_fixed = estimate.covariance @ linear.total_slopes(estimate)
    added = with_fixed.new_zeros(len(linear.value), len(linear.value))
    for state, by_random in zip(estimate.states, linear.by_random, strict=True):
        model, (excess, curvature) = state.model, _excess(state)
        if not (excess > 0).any():
            continue
        moved = state.factor.solve(by_random) + state.sensitivity @ with_fixed[model.parameters]
        influence = model.load(moved) + model.design @ with_fixed[model.coefficients]
        influence *= excess.sqrt()[:, None, None]
        added += influence.flatten(0, 1).T @ curvature_times(curvature, influence).flatten(0, 1)
    return added


def _excess(state: LatentState) -> tuple[Tensor, Tensor]:
    """Return each predictor's φ − 1, if that is positive, and the rows' curvatures by pairs."""
    model, count = state.model, state.model.shape[0]
    predictors = (model.fixed_predictors(state.theta) + model.load(state.mode)).requires_grad_()
    _, slope, curvature = expand(model.likelihood.kernel(predictors, state.theta), predictors)
    own = [pairs(count).index((i, i)) for i in range(count)]
    absorbed = (model.spread(state.covariance) * curvature)[own].clamp(max=_MOST_ABSORBED)
    ratio = (slope.square() / (1 - absorbed)).sum(1) / curvature[own].sum(1)
    convex = made_convex(curvature, count, torch.ones_like(slope[0]))
    return (ratio - 1).nan_to_num(0.0, 0.0).clamp(min=0.0), convex
