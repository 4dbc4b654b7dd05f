"""Fit many assessments at once."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchassess._arguments import as_count, as_progress, as_switch, refuse_argument
from torchassess._device import resolve_device
from torchassess._errors import FitError, InputError
from torchassess._progress import shows_progress
from torchassess.api import (
    Assessment,
    AssessmentFit,
    MethodLike,
    StateSpaceAssessment,
    StockRecord,
    as_fit,
    require_laplace,
    stock_content,
)
from torchassess.assessment import (
    Context,
    Estimate,
    Recipe,
    Request,
    check_estimate,
    check_levels,
    check_result,
    explained,
    hold_flat,
    require_finite_objective,
)
from torchassess.batch._results import Fits
from torchassess.batch._state_space import fit_state_space_stocks
from torchassess.batch._stocks import MemberEstimate, meet
from torchassess.inference import Check, check_gradient, report, solution_of
from torchassess.io import ModelFile, StoredFit

_NO_ERRORS = report(
    "errors", "note", "Errors were not asked for, so the Hessian and the bounds were not checked."
)


class AssessmentFits(Fits[AssessmentFit]):
    """The result of `fit_assessments`."""

    def timeseries(self) -> pd.DataFrame:
        """Every fit's time series, in one table, without the costly ``_refined`` columns."""

        def series(fit: Any) -> pd.DataFrame:
            plain = {"refine": False} if isinstance(fit, AssessmentFit) else {}
            return pd.DataFrame(fit.timeseries(**plain))

        return self.collect(series)


@shows_progress("Fitting")
def fit_assessments(
    assessments: Iterable[Assessment] | Iterable[StateSpaceAssessment],
    method: MethodLike | None = None,
    *,
    errors: bool = True,
    warm: bool = False,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> AssessmentFits:
    """Fit each assessment as `Assessment.fit` does, those of one structure as one tensor program.

    Members of a batch may differ in their data's values, in starting and fixed values and in bias
    adjustment. Any other difference puts them in separate batches. No member's failure raises an
    error or a warning: look at ``table``.

    Parameters
    ----------
    method
        As for `Assessment.fit`.
    errors
        False leaves out the Hessian and the standard errors. Estimates are still corrected.
    warm
        The models' values are near the estimates, so their phases are skipped.
    batch_size
        The most members in a batch. By default it follows the memory at hand on `device`.
    progress
        Called with a line of text after each batch.
    """
    started, context = time.perf_counter(), Context(resolve_device(device))
    if isinstance(assessments, Assessment):
        assessments = [assessments]
    elif isinstance(assessments, str | Mapping) or not isinstance(assessments, Iterable):
        refuse_argument("assessments", "a list of Assessment objects", assessments)
    errors, warm = as_switch("errors", errors), as_switch("warm", warm)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    progress = as_progress(progress)
    members: list[Any] = list(assessments)
    if members and all(isinstance(each, StateSpaceAssessment) for each in members):
        require_laplace(method)
        unchecked = None if errors else _NO_ERRORS
        fits: list[Any] = fit_state_space_stocks(members, context, unchecked, batch_size)
        return AssessmentFits(fits)
    contents = [_content(each, method) for each in members]
    recipes = [c.settings.method.recipe(c.model, context, warm=warm) for c in contents]
    with explained("The model, as this method needs it,"):
        estimates = _follow(recipes, context, errors, batch_size, progress)
    seconds = (time.perf_counter() - started) / max(1, len(contents))
    return AssessmentFits(
        [
            each if isinstance(each, FitError) else _fit(each, content, context, seconds, errors)
            for each, content in zip(estimates, contents, strict=True)
        ]
    )


def _content(assessment: Assessment, method: MethodLike | None) -> ModelFile:
    if not isinstance(assessment, Assessment):
        raise InputError(
            f"Each member must be an Assessment, not a {type(assessment).__name__}; or all must "
            "be state-space assessments."
        )
    return stock_content(assessment, method)


def _follow(
    recipes: list[Recipe],
    context: Context,
    errors: bool,
    batch_size: int | None,
    progress: Callable[[str], None] | None,
) -> list[Estimate | FitError]:
    """Meet the recipes' requests in rounds, until each has ended or failed."""
    ended: dict[int, Estimate | FitError] = {}
    requests: dict[int, Request] = {member: next(each) for member, each in enumerate(recipes)}
    while requests:
        members, waiting, requests = list(requests), list(requests.values()), {}
        for results in meet(waiting, context, errors=errors, batch_size=batch_size):
            for position, result in results.items():
                member = members[position]
                try:
                    if isinstance(result, FitError):
                        raise result
                    requests[member] = recipes[member].send(result)
                except StopIteration as end:
                    ended[member] = _if_finite(end.value)
                except FitError as error:
                    ended[member] = error
            if progress is not None:
                progress(f"Fitted {len(ended)} of {len(recipes)} assessments")
    return [ended[member] for member in range(len(recipes))]


def _if_finite(estimate: Estimate) -> Estimate | FitError:
    try:
        require_finite_objective(estimate)
    except FitError as error:
        return error
    return estimate


def _fit(
    estimate: Estimate, given: ModelFile, context: Context, seconds: float, errors: bool
) -> AssessmentFit:
    flat = Check()
    if errors:
        estimate, flat = hold_flat(estimate, given.settings.method, context)
    notes = tuple(dict.fromkeys(given.notes + estimate.notes))
    content, fit = replace(given, model=estimate.model, notes=notes), estimate.fit
    if errors:
        check, covariance = check_estimate(estimate), fit.covariance
    else:
        solution = solution_of(fit)
        check = (
            _NO_ERRORS
            + check_gradient(solution.gradient, solution.names)
            + check_result(estimate, fitted=True)
        )
        covariance = None
    check = check_levels(estimate.model, given.doubts) + flat + check
    stored = StoredFit(content, fit.nll, errors, seconds, check, covariance)
    known = estimate.derived if isinstance(estimate, MemberEstimate) else None
    return as_fit(StockRecord(estimate, stored, context.device, known))
