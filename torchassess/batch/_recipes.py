"""Each method of fitting an assessment, as the series of minimisations that it needs.

A recipe is a generator. It yields a `Request` and is sent the result, so that the requests of many
stocks can be gathered and met together. The series are those of the methods' own `_search`.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from torchassess._errors import FitError
from torchassess.assessment.fitting._estimate import Context, Estimate
from torchassess.assessment.fitting._free_recruitment import FreeRecruitment
from torchassess.assessment.fitting._methods import (
    _MOST_TUNINGS,
    _SIGMA,
    _SIGMA_RANGE,
    _SIGMA_TOLERANCE,
    FullLikelihood,
    Laplace,
    Method,
    Penalized,
)
from torchassess.assessment.parts._observations import Observations
from torchassess.assessment.parts._parameters import Deviations
from torchassess.assessment.parts._recruitment import ConstantBias
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, estimables, walk
from torchassess.assessment.population._population import Population


@dataclass(frozen=True)
class Request:
    """One minimisation.

    Attributes
    ----------
    integrate
        Integrate the deviations out, by Laplace's method.
    warm
        The model's values are near the estimates, so its phases are skipped.
    held
        Standard deviations to hold until the rest is near: with all deviations at their start of
        zero, they would go straight to their bounds.
    errors
        The recipe needs the standard errors, whether or not the user does.
    """

    model: StockModel
    integrate: bool = False
    warm: bool = False
    held: tuple[str, ...] = ()
    errors: bool = False
    module: type[Population] = Population


Recipe = Generator[Request, Estimate, Estimate]


def recipe(method: Method, model: StockModel, context: Context, *, warm: bool = False) -> Recipe:
    """Fit the model as ``method._fit`` does."""
    model, notes = method._prepare(model)
    if isinstance(method, Penalized):
        estimate = yield from _penalized(method, model, warm)
    elif isinstance(method, FullLikelihood):
        estimate = yield from _full(model, warm)
    else:
        sigma, parts = model.recruitment.sigma, estimables(model).items()
        if not (
            sigma.fixed or sigma.prior or any(isinstance(p, Observations) for _, p in walk(model))
        ):
            method._search(model, context, warm)  # It refuses to estimate σR from catches alone.
        held = (_SIGMA, *(f"{name}.sd" for name, part in parts if isinstance(part, Deviations)))
        estimate = yield Request(model, integrate=True, warm=warm, held=held)
        if not isinstance(method, Laplace):  # One stock's draws are a batch already.
            estimate = method._search(estimate.model, context, True)
    return replace(estimate, notes=notes + estimate.notes)


def _penalized(method: Penalized, model: StockModel, warm: bool) -> Recipe:
    if method.bias not in ("yearly", "ramp"):
        return (yield from _settle_sigma(method, model, warm, errors=False))
    fixed = model.recruitment.sigma.fixed
    first = {"recruitment.bias_adjustment": ConstantBias(), f"{_SIGMA}.fixed": True}
    estimate = yield Request(edit(model, first), warm=warm, errors=True)
    for last in (True,) if fixed and method.sigma == "given" else (False, True):
        changes, note = method._adjustment(estimate)
        adjusted = edit(estimate.model, changes | {f"{_SIGMA}.fixed": fixed})
        estimate = yield from _settle_sigma(method, adjusted, True, errors=not last)
    return replace(estimate, notes=(note, *estimate.notes))


def _settle_sigma(method: Penalized, model: StockModel, warm: bool, *, errors: bool) -> Recipe:
    errors = errors or method.sigma == "spread_and_errors"
    estimate = yield Request(model, warm=warm, held=(_SIGMA,), errors=errors)
    if method.sigma in ("given", "estimate"):
        return estimate
    before = None
    for _ in range(_MOST_TUNINGS):
        sigma = estimate.model.recruitment.sigma.value
        gap = method._implied(estimate) - sigma
        if abs(gap) < _SIGMA_TOLERANCE * sigma:
            return replace(estimate, notes=(f"σR was tuned to {sigma:.3f}.",))
        slope = -1.0 if before is None else (gap - before[1]) / (sigma - before[0])
        step = np.clip(-gap / min(slope, -0.1), -sigma / 2, sigma)
        before, moved = (sigma, gap), float(np.clip(sigma + step, *_SIGMA_RANGE))
        if moved == sigma:
            break
        model = edit(estimate.model, {f"{_SIGMA}.value": moved})
        estimate = yield Request(model, warm=True, errors=errors)
    raise FitError(
        f"No σR equals the {method.sigma.replace('_', ' ')} of its own deviations; the search "
        f"ended at {sigma:.3g}. Narrow tuning_years, use the Laplace method, or fix σR."
    )


def _full(model: StockModel, warm: bool) -> Recipe:
    if not warm:
        guided = yield Request(edit(model, {"recruitment.penalty": "normal"}))
        model = edit(guided.model, {"recruitment.penalty": "none"})
    found = (yield Request(model, warm=True, module=FreeRecruitment)).model
    assert found.recruitment.deviations is not None
    sigma = max(float(np.std(found.recruitment.deviations.values, ddof=1)), 1e-6)
    estimate = yield Request(edit(found, {_SIGMA: sigma}), warm=True, module=FreeRecruitment)
    return replace(estimate, notes=(f"σR, the SD of log recruitment, is {sigma:.3f}.",))
