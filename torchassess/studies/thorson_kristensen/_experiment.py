"""Each configuration's estimates of the recruitment multipliers, in three ways."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchassess.assessment import (
    Estimate,
    Laplace,
    Penalized,
    Population,
    Run,
    StockModel,
    inference_model,
)
from torchassess.inference import GRADIENT_TOLERANCE, Batch, Fit, stacks
from torchassess.studies._design import history
from torchassess.studies._fitting import fit_stocks, row
from torchassess.studies._replicates import Row, stream
from torchassess.studies.thorson_kristensen._stock import (
    COHORTS,
    CONFIGURATIONS,
    SIGMA_R,
    as_assessed,
    draw_stock,
)

METHODS = ("no correction", "two-pass", "epsilon")
BY_COHORT = [f"error[{cohort}]" for cohort in COHORTS]

_HALF_VARIANCE = SIGMA_R**2 / 2


class _Values(NamedTuple):
    multipliers: np.ndarray  # by cohort
    depletion: np.ndarray  # by year
    shares: np.ndarray | None = None  # of the bias adjustment


class _Multipliers(Population):
    def derived(self, run: Run | None = None) -> dict[str, Tensor]:
        run = run or self.run()
        multipliers = (run.deviations - _HALF_VARIANCE).exp()
        return {"multipliers": multipliers, "depletion": super().derived(run)["depletion"]}


def run(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """All four configurations see the same stocks."""
    stocks = [draw_stock(stream(seed, "thorson-kristensen", number)) for number in replicates]
    truths = [history(stock) for stock in stocks]
    for configuration in CONFIGURATIONS:
        models = [as_assessed(stock, configuration) for stock in stocks]
        two_pass = fit_stocks(models, Penalized(bias="yearly"))
        starts = [fit.model if fit else model for fit, model in zip(two_pass, models, strict=True)]
        for number, truth, fit, table in zip(
            replicates, truths, two_pass, _laplace_tables(starts), strict=True
        ):
            found = (_uncorrected(table), _adjusted(fit), _corrected(table))
            for method, values in zip(METHODS, found, strict=True):
                yield row(number, configuration, method, values, partial(_errors, truth))


def _laplace_tables(stocks: Sequence[StockModel]) -> list[pd.DataFrame | None]:
    """The multipliers are not among a fit's usual results, so this asks the batch for them."""
    prepared = [Laplace().prepare(stock)[0] for stock in stocks]
    models = [inference_model(each, integrate=True, module=_Multipliers) for each in prepared]
    found = {}
    for members, stack in stacks(models, None):
        own = [models[member] for member in members]
        batch = Batch(own, stack, errors=False, tolerance=GRADIENT_TOLERANCE)
        for at, table in batch.derived().items():
            if isinstance(fit := batch.fits[at], Fit) and fit.converged:
                found[members[at]] = table
    return [found.get(member) for member in range(len(models))]


def _column(table: pd.DataFrame, name: str) -> _Values:
    return _Values(*(table.loc[each, name].to_numpy() for each in ("multipliers", "depletion")))


def _corrected(table: pd.DataFrame | None) -> _Values | None:
    return None if table is None else _column(table, "estimate")


def _uncorrected(table: pd.DataFrame | None) -> _Values | None:
    """The paper's exp(r̂), at the mode of the Laplace fit."""
    if table is None:
        return None
    plugin = _column(table, "plugin")
    return plugin._replace(multipliers=plugin.multipliers * np.exp(_HALF_VARIANCE))


def _adjusted(fit: Estimate | None) -> _Values | None:
    if fit is None:
        return None
    shares = np.array([fit.model.recruitment.bias_adjustment.at(year) for year in COHORTS])
    logs = fit.plugin["recruitment_deviation"] - shares * _HALF_VARIANCE
    return _Values(np.exp(logs), fit.plugin["depletion"], shares)


def _errors(truth: dict[str, np.ndarray], values: _Values) -> Row:
    errors = values.multipliers - np.exp(truth["recruitment_deviation"] - _HALF_VARIANCE)
    return {
        "multiplier_error": errors.mean(),
        "depletion_error": (values.depletion - truth["depletion"]).mean(),
        "least_share": np.nan if values.shares is None else values.shares.min(),
        **dict(zip(BY_COHORT, errors, strict=True)),
    }
