"""The general simulation study: one data set at each random point of the design."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchassess._errors import FitError
from torchassess.assessment import Estimate, StockModel, inference_model
from torchassess.inference import GRADIENT_TOLERANCE
from torchassess.studies._replicates import Row, stream
from torchassess.studies.conn._stock import (
    STEEPNESS_BOUNDS,
    InitialDeviation,
    draw_assessment,
    draw_design,
)
from torchassess.studies.steepness._external import fit_curve, stock_and_recruits

_MOST_HESSIANS = 30


def run(replicates: Sequence[int], seed: int) -> Iterator[Row]:
    """No two stocks have the same years and ages, so they are fitted one by one."""
    for replicate in replicates:
        random = stream(seed, "conn", replicate)
        design = draw_design(random)
        estimates = _estimates(draw_assessment(design, random))
        for method, estimate in zip(("internal", "external"), estimates, strict=True):
            keys = {"replicate": replicate, "scenario": "all", "method": method}
            yield {
                **keys,
                "ok": bool(np.isfinite(estimate)),
                **design._asdict(),
                "estimate": estimate,
            }


def _estimates(model: StockModel) -> tuple[float, float]:
    try:
        fit = inference_model(model, integrate=False, module=InitialDeviation).fit(
            tolerance=GRADIENT_TOLERANCE, max_iterations=_MOST_HESSIANS
        )
    except FitError:
        return np.nan, np.nan
    if not fit.converged:
        return np.nan, np.nan
    pairs = Estimate(fit).apply(lambda module: stock_and_recruits(module, model.years))
    external = fit_curve(pairs.parents, pairs.recruits).steepness.clip(*STEEPNESS_BOUNDS)
    return float(fit.values["recruitment.curve.steepness.value"]), float(external)
