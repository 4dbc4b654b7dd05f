"""Fit many state-space assessments at once."""

import time
from collections.abc import Sequence
from dataclasses import replace

from torchassess._errors import FitError
from torchassess.api import (
    StateSpaceAssessment,
    StateSpaceFit,
    state_space_record,
    stock_content,
)
from torchassess.assessment import Context, fit_state_spaces
from torchassess.inference import Check, check_gradient, solution_of


def fit_state_space_stocks(
    stocks: Sequence[StateSpaceAssessment],
    context: Context,
    unchecked: Check | None,
    batch_size: int | None,
) -> list[StateSpaceFit | FitError]:
    """Each stock's fit; without errors if there is a note on what is then `unchecked`."""
    started, errors = time.perf_counter(), unchecked is None
    models = [stock.model for stock in stocks]
    estimates = fit_state_spaces(models, context, errors=errors, batch_size=batch_size)
    seconds, fits = (time.perf_counter() - started) / len(stocks), list[StateSpaceFit | FitError]()
    for stock, estimate in zip(stocks, estimates, strict=True):
        if isinstance(estimate, FitError):
            fits.append(estimate)
            continue
        content = stock_content(stock)
        record = state_space_record(estimate, content, context.device, started, fitted=errors)
        check, solution = record.stored.check, solution_of(estimate.fit)
        if unchecked is not None:
            check = unchecked + check_gradient(solution.gradient, solution.names)
        record = replace(record, stored=replace(record.stored, seconds=seconds, check=check))
        fits.append(StateSpaceFit(record, StateSpaceAssessment))
    return fits
