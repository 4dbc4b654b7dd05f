"""Means of the time series where the epsilon correction, which is first order, may not do."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchassess._errors import FitError
from torchassess.assessment._sampling import AssessmentTarget
from torchassess.assessment.checks._findings import in_years
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.fitting._tables import SERIES
from torchassess.inference import Check, refine, report, solution_of

# Epsilon's error grows with the fourth power of the deviations' SD, and is 3% at this one.
_MILD_SIGMA = 0.75
# By series: the epsilon correction above which it is checked, and the error that earns a warning.
_LIMITS = {"spawning_biomass": (0.05, 0.03), "recruitment": (0.3, 0.07)}
# A model whose run saves more bytes would take many times longer to refine than to fit.
_LARGEST_RUN = 1.6e6
_SAMPLE = "sample the posterior: fit.sample(), or torchassess sample"


class Refined(NamedTuple):
    """The best fast mean of each time series, and what there is to say of epsilon's."""

    series: dict[str, np.ndarray]
    check: Check = Check()


def refined_series(estimate: Estimate, derived: pd.DataFrame, *, always: bool = False) -> Refined:
    """Refine the table of `derived_quantities`; unless `always`, only if epsilon is in doubt.

    There are no series for a fit that has no epsilon correction.
    """
    if not estimate.fit.model.random or estimate.fit.effective_sample_size is not None:
        return Refined({})
    epsilon = {name: derived.loc[name, "estimate"].to_numpy() for name in SERIES}
    large = any(
        _differ(epsilon[name], derived.loc[name, "plugin"].to_numpy(), limit).any()
        for name, (limit, _) in _LIMITS.items()
    )
    if not (always or large or estimate.model.recruitment.sigma.value > _MILD_SIGMA):
        return Refined(epsilon)
    empty = {name: np.full_like(values, np.nan) for name, values in epsilon.items()}
    stack = solution_of(estimate.fit).marginal.stack
    if not always and sum(stack.footprint) > _LARGEST_RUN:
        message = (
            "Some year classes may be too uncertain for the epsilon correction, which is first "
            "order. To check it takes thousands of runs of this large model, so the _refined "
            "columns are empty."
        )
        remedy = f"Ask for fit.timeseries(refine=True), or {_SAMPLE}."
        return Refined(empty, report("epsilon", "warning", message, remedy))
    try:
        target = AssessmentTarget(estimate, random_only=True, states=True)
        means, trusted = refine(target, target.measure, stack.lanes)
    except FitError:
        trusted = False
    if not trusted:
        message = (
            "The deviations are too far from normal for any fast correction, so the epsilon "
            "estimates may be far from the means, and the _refined columns are empty."
        )
        return Refined(empty, report("epsilon", "warning", message, f"{_SAMPLE.capitalize()}."))
    series = dict(zip(SERIES, means.numpy(force=True).reshape(len(SERIES), -1), strict=True))
    return Refined(series, _check(np.array(estimate.model.years), epsilon, series))


def _differ(values: np.ndarray, others: np.ndarray, share: float) -> np.ndarray:
    return np.abs(values - others) > share * np.abs(others)


def _check(
    years: np.ndarray, epsilon: dict[str, np.ndarray], refined: dict[str, np.ndarray]
) -> Check:
    places = []
    for name, (_, limit) in _LIMITS.items():
        if (off := _differ(epsilon[name], refined[name], limit)).any():
            errors = epsilon[name][off] / refined[name][off] - 1
            worst = errors[np.abs(errors).argmax()]
            way = f"up to {abs(worst):.0%} too {'high' if worst > 0 else 'low'}"
            way = "too low, and even negative" if errors.min() < -1 else way
            places.append(f"{name.replace('_', ' ')} {in_years(years[off])} is {way}")
    if not places:
        return Check()
    return report(
        "epsilon",
        "warning",
        "Some year classes are too uncertain for the epsilon correction, which is first order: "
        f"{'; '.join(places)}.",
        f"Use the _refined columns of the time series and the status, or {_SAMPLE}.",
    )
