"""Fits of many simulated stocks at once. A fit that fails its checks is None."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torchassess._errors import FitError
from torchassess.api import Assessment, stock_record
from torchassess.assessment import Estimate, Method, StockModel
from torchassess.batch import fit_assessments
from torchassess.studies._replicates import Row

_Result = TypeVar("_Result")


def fit_stocks(
    models: Sequence[StockModel], method: Method, *, errors: bool = False, warm: bool = False
) -> list[Estimate | None]:
    """Fit the models in batches; `errors` and `warm` are as for `fit_assessments`."""
    fits = fit_assessments(map(Assessment, models), method, errors=errors, warm=warm)
    return [
        None if isinstance(f, FitError) or not f.converged else stock_record(f).estimate
        for f in fits
    ]


def row(
    replicate: int,
    scenario: str,
    method: str,
    result: _Result | None,
    measure: Callable[[_Result], Row],
) -> Row:
    """A replicate's row, with the measures of its result if it has one."""
    keys = {"replicate": replicate, "scenario": scenario, "method": method}
    return keys | {"ok": result is not None} | ({} if result is None else measure(result))
