"""What one stock's data can say of its steepness."""

import os
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from torchassess._arguments import as_numbers, as_progress, refuse_argument
from torchassess._errors import FitError, InputError
from torchassess._progress import shows_progress
from torchassess.api import AssessmentFit, stock_record
from torchassess.assessment import Context, Estimate, FullLikelihood, StockModel, check_estimate
from torchassess.inference import Check, Severity, report
from torchassess.studies._replicates import (
    Experiment,
    Progress,
    require_whole,
    run_replicates,
    stream,
)
from torchassess.studies.steepness import _external
from torchassess.studies.steepness._calibration import Calibration, with_free_steepness
from torchassess.studies.steepness._inverse import Prediction, predict
from torchassess.studies.steepness._msy import f_msy
from torchassess.studies.steepness._result import SteepnessResult

_FEWEST_PAIRS, _FEWEST_SIMULATIONS, _ENOUGH_SIMULATIONS, _BLOCK = 5, 20, 100, 50
# Of the simulations. Those that fail are mostly of one kind, so they tilt the calibration.
_MOST_FAILED: dict[Severity, float] = {"failure": 0.5, "warning": 0.1}


@shows_progress("Analysing steepness")
def analyse_steepness(
    fit: AssessmentFit,
    *,
    simulations: int = 200,
    resamples: int = 1000,
    estimator: Literal["internal", "external"] = "internal",
    years: tuple[int, int] | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
) -> SteepnessResult:
    """Estimate steepness and F_MSY in the four ways of Conn, Williams & Shertzer (2010).

    The assessment is fitted again by its own method, with steepness free and under no prior.

    Parameters
    ----------
    simulations
        Stocks to simulate and fit for inverse prediction, which zero leaves out.
    resamples
        For the bootstrap of the external fit's residuals.
    estimator
        The estimate from which inverse prediction starts.
    years
        The first and last years of recruits in the external fit; by default the main deviations'.
    checkpoint
        A folder that keeps finished simulations. A later run with it does only those it lacks.
    """
    _validate(fit, simulations, resamples, estimator, seed)
    progress = as_progress(progress)
    free, span = with_free_steepness(fit.model), _years(fit.model, years)
    estimate = fit.method.fit(free, Context(stock_record(fit).device, progress), warm=True)
    calibration = Calibration(estimate.model, fit.method, span)
    estimates, pairs = calibration.estimates(estimate), calibration.pairs(estimate)
    resampled = _external.bootstrap(pairs, resamples, stream(seed, "bootstrap", 0))
    check = check_estimate(estimate) + _check_bound(estimates, calibration.bounds[1])
    rows = prediction = None
    if simulations:
        folder = None
        if checkpoint is not None:
            folder = Path(checkpoint).expanduser() / f"{calibration.fingerprint}-seed{seed}"
        experiment = Experiment("calibration", calibration.run, _BLOCK)
        rows = run_replicates(experiment, simulations, seed, folder, progress)
        rows = rows[["replicate", "ok", "steepness", "internal", "external"]]
        prediction = _predict(estimates[estimator], rows, estimator, calibration.bounds, seed)
        check = check + _check_simulations(rows) + prediction.check
    distributions = {name: (np.array([value]), np.ones(1)) for name, value in estimates.items()}
    distributions["bootstrap"] = (
        resampled.clip(*calibration.bounds),
        np.full(resamples, 1 / resamples),
    )
    if prediction is not None:
        distributions["inverse prediction"] = (prediction.steepness, prediction.probability)
    tables = [
        pd.DataFrame({"method": name, "steepness": values, "probability": weights})
        for name, (values, weights) in distributions.items()
    ]
    table = _with_f_msy(pd.concat(tables, ignore_index=True), estimate, fit)
    settings = {"estimator": estimator, "bounds": calibration.bounds, "seed": seed}
    return SteepnessResult(table, rows, pairs, check, settings)


def _validate(fit: object, simulations: int, resamples: int, estimator: str, seed: int) -> None:
    if not isinstance(fit, AssessmentFit):
        raise InputError(f"Steepness needs a fitted assessment, not a {type(fit).__name__}.")
    if isinstance(fit.method, FullLikelihood):
        raise InputError(
            "A full-likelihood fit has no recruitment curve. Use the Laplace or penalized method."
        )
    if not fit.model.fisheries:
        raise InputError("F_MSY needs a fishery, and the model has none.")
    if estimator not in ("internal", "external"):
        raise InputError(f"estimator is 'internal' or 'external', not {estimator!r}.")
    if simulations != 0:
        require_whole("simulations, unless zero,", simulations, _FEWEST_SIMULATIONS)
    require_whole("resamples", resamples, 1)
    require_whole("seed", seed, 0)


def _years(model: StockModel, given: tuple[int, int] | None) -> range:
    main = model.recruitment.deviations
    if main is None or main.fixed:
        raise InputError("This analysis needs recruitment.deviations to be estimated.")
    earliest = model.first_year + model.first_age
    if given is not None:
        ends = as_numbers("years", given)
        if len(ends) < 2 or (len(ends) > 2 and (np.diff(ends) != 1).any()):
            refuse_argument("years", "a first and a last year, such as (1990, 2020)", given)
        given = (int(ends[0]), int(ends[-1]))
    first, last = given or (max(earliest, main.first_year), min(model.last_year, main.last_year))
    if first < earliest or last > model.last_year or last - first + 1 < _FEWEST_PAIRS:
        raise InputError(
            f"The external fit needs {_FEWEST_PAIRS} or more years of recruits within "
            f"{earliest}–{model.last_year}, and has {first}–{last}. Choose other years."
        )
    return range(first, last + 1)


def _predict(
    estimate: float, rows: pd.DataFrame, estimator: str, bounds: tuple[float, float], seed: int
) -> Prediction:
    good = rows[rows["ok"]]
    if len(good) < _FEWEST_SIMULATIONS // 2:
        raise FitError(
            f"Only {len(good)} of {len(rows)} simulated stocks could be fitted, too few for "
            "inverse prediction. Run more, or none, or raise the lower bound of steepness."
        )
    return predict(estimate, good["steepness"].to_numpy(), good[estimator].to_numpy(), bounds, seed)


def _with_f_msy(table: pd.DataFrame, estimate: Estimate, fit: AssessmentFit) -> pd.DataFrame:
    basis = stock_record(fit).settings.reference_points
    values, positions = np.unique(table["steepness"], return_inverse=True)
    chunks = np.array_split(values, -(-len(values) // 500))
    found = estimate.apply(lambda module: [f_msy(module, basis, chunk) for chunk in chunks])
    table.insert(2, "f_msy", np.concatenate(found)[positions])
    return table


def _check_bound(estimates: dict[str, float], upper: float) -> Check:
    names = [name for name, value in estimates.items() if value > upper - _external.BOUND_MARGIN]
    if not names:
        return Check()
    return report(
        "steepness",
        "warning",
        f"The {' and '.join(names)} steepness is on its upper bound, {upper:g}. That is common "
        "even in unproductive stocks.",
        "Use the inverse prediction, a prior, or a proxy such as F at a spawning potential ratio.",
    )


def _check_simulations(rows: pd.DataFrame) -> Check:
    failed, check = rows[~rows["ok"]], Check()
    if len(rows) - len(failed) < _ENOUGH_SIMULATIONS:
        message = f"The inverse prediction rests on only {len(rows) - len(failed)} simulations."
        check = report("simulations", "warning", message, "Run some hundreds.")
    if failed.empty:
        return check
    share = len(failed) / len(rows)
    lowest, highest = failed["steepness"].min(), failed["steepness"].max()
    severity: Severity = next((k for k, most in _MOST_FAILED.items() if share > most), "note")
    return check + report(
        "simulations",
        severity,
        f"{len(failed)} of {len(rows)} simulated stocks could not be fitted, and are left out. "
        f"Their steepness ran from {lowest:.2f} to {highest:.2f}.",
        "If they are the least productive, the posterior there is an extrapolation.",
    )
