"""Checks that know about fish, beside those of the inference layer."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchassess._wording import listed, quoted
from torchassess.assessment.checks._finite import check_finite
from torchassess.assessment.checks._misfit import check_misfit
from torchassess.assessment.checks._sense import check_sense
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.parts._fishing import FromCatch
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import estimables
from torchassess.assessment.population._samples import DataFit
from torchassess.inference import Check, Finding, report, solution_of

LEAST_SHARE_TAKEN = 0.99
# As a share of the range between the bounds.
_NEAR_BOUND = 0.005
# As a multiple of σR. Data seldom leave a deviation much less certain than it was without them.
_WIDEST = 2
_REMEDIES = {
    "recruitment.curve.steepness": "The data rarely settle steepness. Give it a prior, or fix it "
    "and profile over it; MSY rests on it.",
    "recruitment.sigma": "Fix σR, give it a prior, or add age data. A penalized fit drives it "
    "towards zero: use the Laplace method, or tune it with sigma='spread_and_errors'.",
}


def shortfalls(model: StockModel, comparisons: Mapping[str, DataFit]) -> dict[str, list[int]]:
    """By fleet, the years whose catch should set F but is more than the stock can give."""
    found = {}
    for one in comparisons.values():
        if one.component == "catch" and isinstance(model.fleets[one.fleet].f_source, FromCatch):
            taken = (one.expected >= LEAST_SHARE_TAKEN * one.observed).numpy(force=True)
            if not taken.all():
                found[one.fleet] = np.unique(np.array(one.year)[~taken]).tolist()
    return found


def check_catches(estimate: Estimate) -> Check:
    """Fail a fit whose stock cannot give the catches."""
    return Check(
        tuple(
            Finding(
                "catch",
                "failure",
                f"The stock cannot give the catch of fleet {quoted(fleet)} in {listed(years)}.",
                "Check those catches and their units. Free R0 or raise its upper bound, and check "
                "that the fleet selects the ages that are present.",
            )
            for fleet, years in shortfalls(estimate.model, estimate.comparisons).items()
        )
    )


def check_estimate(estimate: Estimate, epsilon: Check | None = None) -> Check:
    """All checks of a fit. `epsilon` is the verdict on that correction, if it was measured."""
    findings = [_with_sigma_remedy(one) for one in estimate.fit.check().findings]
    parts = estimables(estimate.model)
    for name, remedy in _REMEDIES.items():
        part = parts.get(name)
        if isinstance(part, Parameter) and (side := _side_reached(part)):
            message = f"{name} is {part.value:.4g}, on its {side} bound."
            findings.append(Finding("recruitment", "warning", message, remedy))
    epsilon = _check_epsilon(estimate) if epsilon is None else epsilon
    rest = _check_single_mode(estimate) + check_result(estimate, fitted=True) + epsilon
    return Check(tuple(findings)) + rest


def check_result(estimate: Estimate, *, fitted: bool) -> Check:
    """The checks that need no errors. Only a model that was `fitted` should match its data."""
    finite, catches = check_finite(estimate), check_catches(estimate)
    check = finite + catches + check_sense(estimate.model)
    return check + check_misfit(estimate) if fitted and finite.ok else check


def _check_single_mode(estimate: Estimate) -> Check:
    """Fail where the data cancel nearly all the curvature that σR gives some deviations.

    Their mode is then about to split in two. There log|H| falls without end, and draws the search.
    """
    solution, part = solution_of(estimate.fit), estimate.model.recruitment
    if not estimate.fit.model.random or any(run.direct for run in part.runs):
        return Check()
    years = _deviation_years(pd.Series(solution.joint.layout.labels[solution.joint.random]))
    variances = solution.conditional_variances().numpy(force=True)
    wide = years[variances > (_WIDEST * part.sigma.value) ** 2].dropna()
    if wide.empty:
        return Check()
    return report(
        "laplace",
        "failure",
        f"Laplace's approximation has broken down: it gives the recruitment deviations of "
        f"{listed(sorted(wide.astype(int)), most=5)} errors of over {_WIDEST} times σR. The data "
        "ask for a strong year class there, but cannot tell in which year.",
        "Hold σR at a lower value, with --sigma hold or Laplace(estimate_sigma=False), or start "
        "the deviations after those years. Or fit by the penalized method and sample.",
    )


def _deviation_years(labels: pd.Series) -> pd.Series:
    """The year of each label that is a recruitment deviation's; NaN for the others."""
    return labels.str.extract(r"^recruitment\.\w*deviations\[(-?\d+)\]$")[0].astype(float)


def _check_epsilon(estimate: Estimate) -> Check:
    """The epsilon method has 1 + s² / 2 where exp(s² / 2) belongs: 9% less at s = 1."""
    if not estimate.fit.model.random or estimate.fit.effective_sample_size is not None:
        return Check()
    effects = estimate.fit.random_effects()
    vague = _deviation_years(effects["name"])[effects["se"] > 1].dropna()
    if vague.empty:
        return Check()
    message = (
        f"The recruitment deviations of {listed(sorted(vague.astype(int)), most=5)} have errors "
        "above 1. The epsilon correction is first order, so it may be far off for them."
    )
    remedy = "Use the _refined columns of this fit's time series, or sample the posterior."
    return Check((Finding("epsilon", "warning", message, remedy),))


def _with_sigma_remedy(finding: Finding) -> Finding:
    about_sigma = finding.name != "bounds" and "recruitment.sigma" in finding.message
    if about_sigma and finding.severity == "failure":
        return replace(finding, remedy=f"{finding.remedy} {_REMEDIES['recruitment.sigma']}")
    return finding


def _side_reached(part: Parameter) -> str | None:
    if part.fixed:
        return None
    width = 1.0 if part.lower is None or part.upper is None else part.upper - part.lower
    for side, bound in (("lower", part.lower), ("upper", part.upper)):
        if bound is not None and abs(part.value - bound) <= _NEAR_BOUND * width:
            return side
    return None
