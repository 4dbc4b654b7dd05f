"""How well a fit describes its own hauls."""

import numpy as np
import torch

from torchassess.families import special
from torchassess.index._data import Array
from torchassess.index.model._fitted import FittedGLMM

_SMALLEST_TAIL = 2.0**-53


def quantile_residuals(fitted: FittedGLMM, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return randomized quantile residuals, and the mean catches, given one draw of the effects.

    If the model is right, a draw given the hauls is as good as the true effects, so the residuals
    are independent and standard normal. At the modes they are not: those are too smooth, and
    too close to the hauls. They are independent of the mean under the same draw, but
    not of the mean at the modes, which lies toward the haul's own catch. A haul that is not in the
    likelihood gets NaN.
    """
    glmm = fitted.glmm
    predictors = fitted.haul_predictors(fitted.draw_effects(rng, "posterior"))
    lower, upper = glmm.family.cdf(
        glmm.survey.observations(glmm.device), predictors, fitted.dispersion()
    )
    levels = lower + rng.random(len(lower)) * (upper - lower)
    residuals = special(torch.special.ndtri, np.clip(levels, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
    means = glmm.family.response(glmm.survey.observations(glmm.device), predictors).numpy(
        force=True
    )
    counted = glmm.fixed_effects.fitted
    return np.where(counted, residuals, np.nan), np.where(counted, means, 0.0)


def parameter_count(fitted: FittedGLMM) -> int:
    """Count the fixed effects, with those that went to a bound or to an infinite limit."""
    parts = fitted.glmm.parts
    at_limit = sum(
        len(part.design.column_names) - part.limits.unseen.shape[1] - len(part.columns)
        for part in parts
    )
    return len(fitted.glmm.parameters) + at_limit - fitted.glmm.fixed_effects.unneeded


def aic(fitted: FittedGLMM) -> float:
    """Return Akaike's criterion for the marginal likelihood, which leaves out any priors."""
    theta = fitted.estimate.theta
    priors = sum(float(each.density(theta)) for each in fitted.glmm.penalties)
    return 2 * (fitted.estimate.value - priors + parameter_count(fitted))
