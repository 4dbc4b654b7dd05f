"""Each configuration's estimates of the recruitment multipliers, in three ways.

`run` finds F from the catch, and makes the two passes as Stock Synthesis's users do, with the
deviations as parameters. `run_integrated` does as the authors' code: both passes integrate out the
deviations and each year's log F, whose prior is flat.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchassess.assessment import (
    Estimate,
    EstimatedF,
    Laplace,
    Penalized,
    Population,
    Run,
    StockModel,
    YearlyBias,
    edit,
    inference_model,
    suggested_shares,
)
from torchassess.inference import GRADIENT_TOLERANCE, Batch, Fit, Model, stacks
from torchassess.studies._design import history
from torchassess.studies._fitting import fit_stocks, row
from torchassess.studies._replicates import Row, stream
from torchassess.studies.thorson_kristensen._stock import (
    COHORTS,
    CONFIGURATIONS,
    SIGMA_R,
    as_assessed,
    draw_stock,
    with_f_estimated,
)

METHODS = ("no correction", "two-pass", "epsilon")
BY_COHORT = [f"error[{cohort}]" for cohort in COHORTS]
#: Ends the name of each scenario of `run_integrated`.
INTEGRATED = ", integrated"

_HALF_VARIANCE = SIGMA_R**2 / 2
_LOG_F = "fleets.fishery.fishing.values"
# The flat prior on log F ends near this F, as the authors' does. Their wall has a corner, where
# Laplace's determinant jumps; ours is (F / most) to a power.
_MOST_F, _WALL_POWER = 3.0, 8


class _Values(NamedTuple):
    multipliers: np.ndarray  # by cohort
    depletion: np.ndarray  # by year
    shares: np.ndarray | None = None  # of the bias adjustment


class _Multipliers(Population):
    def components(self, run: Run | None = None) -> dict[str, Tensor]:
        run = run or self.run()
        found, fishing = super().components(run), self.named_model.fleets["fishery"].fishing
        if isinstance(fishing, EstimatedF):
            found["most_f"] = (run.values.stored(fishing).exp() / _MOST_F).pow(_WALL_POWER).sum()
        return found

    def derived(self, run: Run | None = None) -> dict[str, Tensor]:
        run = run or self.run()
        return {
            "multipliers": (run.deviations - _HALF_VARIANCE).exp(),
            "depletion": super().derived(run)["depletion"],
            "recruitment_deviation": run.deviations,
        }


class _LaplaceFit(NamedTuple):
    estimate: Estimate
    derived: pd.DataFrame


@lru_cache(maxsize=512)
def _stock(seed: int, number: int) -> StockModel:
    """All configurations, in both experiments, see the same stocks."""
    return draw_stock(stream(seed, "thorson-kristensen", number))


@lru_cache(maxsize=512)
def _truth(seed: int, number: int) -> dict[str, np.ndarray]:
    return history(_stock(seed, number))


def run(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """F is found from the catch, and the two passes are penalized fits."""
    for configuration in CONFIGURATIONS:
        models = [as_assessed(_stock(seed, number), configuration) for number in replicates]
        two_pass = fit_stocks(models, Penalized(bias="yearly"))
        starts = [fit.model if fit else model for fit, model in zip(two_pass, models, strict=True)]
        fits = _fit_laplace([Laplace().prepare(start)[0] for start in starts], errors=False)
        for number, fit, adjusted in zip(replicates, fits, two_pass, strict=True):
            yield from _rows(seed, number, configuration, fit, adjusted)


def run_integrated(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """The first pass, with the whole adjustment, is also the fit that epsilon corrects."""
    for configuration in CONFIGURATIONS:
        models = [with_f_estimated(_stock(seed, number), configuration) for number in replicates]
        first = _fit_laplace(models, errors=True)
        again = {n: _with_shares(fit) for n, fit in zip(replicates, first, strict=True) if fit}
        second = dict(zip(again, _fit_laplace(list(again.values()), errors=False), strict=True))
        for number, fit in zip(replicates, first, strict=True):
            adjusted = found.estimate if (found := second.get(number)) else None
            yield from _rows(seed, number, configuration + INTEGRATED, fit, adjusted)


def _with_shares(fit: _LaplaceFit) -> StockModel:
    errors = fit.derived.loc["recruitment_deviation", "plugin_se"].to_numpy()
    shares = YearlyBias(year=tuple(COHORTS), share=suggested_shares(errors, SIGMA_R).tolist())
    return edit(fit.estimate.model, {"recruitment.bias_adjustment": shares})


def _fit_laplace(stocks: Sequence[StockModel], *, errors: bool) -> list[_LaplaceFit | None]:
    """The multipliers are not among a fit's usual results, so this asks the batch for them."""
    models, found = [_integrated(stock) for stock in stocks], {}
    for members, stack in stacks(models, None):
        own = [models[member] for member in members]
        batch = Batch(own, stack, errors=errors, tolerance=GRADIENT_TOLERANCE)
        for at, table in batch.derived().items():
            known = not errors or table["plugin_se"].notna().all()
            if isinstance(fit := batch.fits[at], Fit) and fit.converged and known:
                found[members[at]] = _LaplaceFit(Estimate(fit), table)
    return [found.get(member) for member in range(len(models))]


def _integrated(stock: StockModel) -> Model:
    """The deviations are random effects, and so is log F where it is estimated by year."""
    model = inference_model(stock, integrate=True, module=_Multipliers)
    log_f = [_LOG_F] if _LOG_F in model.parameters else []
    return Model(model.module, random=[*model.random, *log_f], parameters=model.parameters)


def _rows(
    seed: int, number: int, scenario: str, fit: _LaplaceFit | None, two_pass: Estimate | None
) -> Iterator[Row]:
    table, measure = fit.derived if fit else None, partial(_errors, _truth(seed, number))
    found = (_uncorrected(table), _adjusted(two_pass), _corrected(table))
    for method, values in zip(METHODS, found, strict=True):
        yield row(number, scenario, method, values, measure)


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
