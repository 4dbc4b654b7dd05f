"""The priors of a fully Bayesian index: weak defaults, and the user's in their place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.index.model._slopes import log_sds
from torchassess.inference import (
    Beta,
    Check,
    Exponential,
    Log,
    Logit,
    LogNormal,
    Normal,
    Prior,
    check_propriety,
    report,
)

# A standard deviation is above the first, and a range below the second share of the hauls'
# extent, each with this probability.
_LARGE_SD, _SHORT_RANGE, _TAIL = 5.0, 0.02, 0.05


@dataclass(frozen=True)
class ReciprocalExponential(Prior):
    """The penalised-complexity prior of a Matérn range in two dimensions."""

    rate: float

    def negative_log_density(self, value: Tensor) -> Tensor:
        return self.rate / value + 2 * value.log() - math.log(self.rate)


def choose_priors(fitted: FittedGLMM, given: Mapping[str, Prior]) -> tuple[dict[int, Prior], Check]:
    """Return the priors to add, by place in theta, and findings that say what they are."""
    glmm, names, free = fitted.glmm, fitted.names, fitted.estimate.free
    in_model = {penalty.place for penalty in glmm.penalties}
    defaults = {p: prior for p, prior in _defaults(glmm).items() if free[p] and p not in in_model}
    own = {_place(fitted, name, prior, in_model): prior for name, prior in given.items()}
    priors, findings = defaults | own, Check()
    if by_default := [names[place] for place in defaults if place not in own]:
        message = f"Weak default priors are used for {listed(by_default, most=20)}."
        findings += report("priors", "note", message)
    if held := [names[place] for place in np.flatnonzero(~free)]:
        findings += report(
            "held",
            "warning",
            f"The fit left {listed(held)} at zero or on a bound, and sampling holds that fixed.",
            "Fit again with a prior on the field, if the posterior should cover other values.",
        )
    flat = [names[p] for p in np.flatnonzero(free) if p not in priors and p not in in_model]
    return priors, findings + check_propriety(flat, [])


def _defaults(glmm: SpatialGLMM) -> dict[int, Prior]:
    """Every parameter but the formula's coefficients gets a proper prior."""
    extent = float(np.hypot(*np.ptp(glmm.survey.points, axis=0))) or 1.0
    priors: dict[int, Prior] = {}
    for place in glmm.dispersion_places:
        parameter = glmm.parameters[place]
        if parameter.transform is None:
            priors[place] = Normal(0.0, 2.0)
        elif parameter.transform == Log():
            priors[place] = LogNormal(math.exp(parameter.start) * parameter.unit, 3.0)
        else:
            priors[place] = Beta(1.0, 1.0, *parameter.transform.limits)
    by_scale: dict[object, Prior] = {  # Of correlations, ranges and anisotropy.
        Logit(-1.0, 1.0): Beta(1.0, 1.0, -1.0, 1.0),
        Log(): ReciprocalExponential(-math.log(_TAIL) * _SHORT_RANGE * extent),
        None: Normal(0.0, 1.0),
    }
    for effect in (effect for model in glmm.models for effect in model.effects):
        for place in effect.parameters:
            parameter = glmm.parameters[place]
            if place in log_sds(effect):
                priors[place] = Exponential(-math.log(_TAIL) / (_LARGE_SD * parameter.unit))
            else:
                priors[place] = by_scale[parameter.transform]
    return priors


def _place(fitted: FittedGLMM, name: str, prior: Prior, in_model: set[int]) -> int:
    if name not in fitted.names:
        raise InputError(
            f"The fit has no parameter {quoted(name)}.{suggest(str(name), fitted.names)} "
            "Use the names in its summary."
        )
    if not isinstance(prior, Prior):
        raise InputError(f"The prior of {name} must be one from torchassess.inference.")
    place = fitted.names.index(name)
    if place in in_model or not fitted.estimate.free[place]:
        raise InputError(f"{name} has a prior in the model, or is held fixed. Leave it out.")
    if fitted.glmm.to_ordinary(fitted.estimate.theta)[place]:
        raise InputError(f"In a mixture, give the prior of {name} to IndexModel, and fit again.")
    transform = fitted.glmm.parameters[place].transform
    lower, upper = transform.limits if transform else (-math.inf, math.inf)
    if prior.support[0] > lower or prior.support[1] < upper:
        raise InputError(f"The prior of {name} must allow every value from {lower} to {upper}.")
    return place
