"""After a fit: the data and priors that it misses by far more than their stated error.

Stated errors are nearly always somewhat too small, which is what reweighting is for. The limits
here lie beyond that, where a slip in the data or the model is the likelier cause.
"""

import numpy as np

from torchassess.assessment.checks._findings import Findings, figure, in_years
from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.fitting._residuals import effective_sizes, standardized_residuals
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._fishing import FromCatch
from torchassess.assessment.parts._observations import Compositions, Index, SizeAtAge
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._priors import LognormalPrior, NormalPrior
from torchassess.assessment.parts._tree import walk
from torchassess.inference import Check, Finding

# In stated errors, as a root mean square over a series.
_SERIES_LIMIT = 3.0
# A row stands out if it misses by so many stated errors, and by so many times its series' median.
# A sample's miss is a mean over its bins, so chance moves it less.
_ROW_LIMITS, _SAMPLE_LIMITS = (5.0, 4.0), (3.5, 3.0)
_PRIOR_LIMIT = 4.0
_LEAST_F = 1e-3


def check_misfit(estimate: Estimate) -> Check:
    """Name each set of data, with the years, and each prior."""
    parts, findings = dict(walk(estimate.model)), list[Finding]()
    for name, one in estimate.comparisons.items():
        source = estimate.model.fleets[one.fleet].f_source
        if one.emphasis and not (one.component == "catch" and isinstance(source, FromCatch)):
            misses = _misses(estimate, name, parts[name]) * min(one.emphasis, 1.0) ** 0.5
            findings += _judge(name, parts[name], np.array(one.year), misses)
    return Check((*findings, *_priors(estimate, parts), *_unfished(estimate)))


def _misses(estimate: Estimate, name: str, part: Part) -> np.ndarray:
    """How many times its stated error each row misses by: (rows,)."""
    one = estimate.comparisons[name]
    if isinstance(part, Compositions):
        # The deviance, unlike Pearson's statistic, is not ruled by one fish in a rare bin.
        observed, expected = (each.numpy(force=True) for each in (one.observed, one.expected))
        seen = observed > 0
        logs = np.log(np.where(seen, observed, 1) / np.where(seen, expected.clip(1e-9), 1))
        deviance = 2 * effective_sizes(estimate, name, part) * (observed * logs).sum(1)
        filled = (np.maximum(observed, expected) > 0.005).sum(1)
        return np.sqrt(deviance.clip(0) / np.maximum(filled - 1, 1))
    residuals = standardized_residuals(one, part)
    if isinstance(part, SizeAtAge):
        assert one.used is not None
        used = one.used.numpy(force=True) > 0
        squares = np.where(used, residuals, 0.0) ** 2
        return np.sqrt(squares.sum(1) / used.sum(1).clip(1))
    if isinstance(part, Index) and part.data.correlation is not None and part.extra_sd is None:
        # Each year given the others, so that an error which all years share hides nothing.
        precision = np.linalg.inv(part.data.correlation)
        return np.abs(precision @ residuals[:, 0]) / np.sqrt(precision.diagonal())
    return np.abs(residuals[:, 0])


def _judge(name: str, part: Part, years: np.ndarray, misses: np.ndarray) -> Findings:
    least, ratio = _SAMPLE_LIMITS if isinstance(part, Compositions) else _ROW_LIMITS
    limit = max(least, ratio * float(np.median(misses)))
    heavy_tailed = getattr(getattr(part, "error", None), "degrees_of_freedom", None)
    far = misses > limit * (2 if heavy_tailed else 1)
    whole = float(np.sqrt(np.square(misses[~far]).mean())) if not far.all() else 0.0
    error = (
        "error that its sample sizes imply" if isinstance(part, Compositions) else "stated error"
    )
    if far.any():
        yield Finding(
            "misfit",
            "warning",
            f"The fit misses {name} {in_years(years[far])} by up to {figure(misses.max())} times "
            f"the {error}.",
            "Look in those rows for a slip, such as a wrong unit or a shifted column, and correct "
            "or remove them.",
        )
    if whole > _SERIES_LIMIT:
        remedy = "widen its errors"
        if isinstance(part, Compositions | Index):
            flag = "--reweight-indices" if isinstance(part, Index) else "--reweight francis"
            remedy = f"give them less weight, with reweight() or {flag}"
        yield Finding(
            "misfit",
            "warning",
            f"The fit misses {name} by {figure(whole)} times the {error}, over all its years.",
            f"Check its units, years and errors, and the fleet's selectivity. If all is right, "
            f"{remedy}.",
        )


def _priors(estimate: Estimate, parts: dict[str, Part]) -> Findings:
    for name, part in parts.items() if estimate.model.prior_emphasis else ():
        if not isinstance(part, Parameter) or part.fixed:
            continue
        if isinstance(prior := part.prior, NormalPrior):
            miss = abs(part.value - prior.mean) / prior.sd
        elif isinstance(prior, LognormalPrior) and part.value > 0:
            miss = abs(np.log(part.value / prior.median)) / prior.log_sd
        else:
            continue
        if miss > _PRIOR_LIMIT:
            yield Finding(
                "misfit",
                "warning",
                f"{name} is estimated at {figure(part.value)}, {figure(miss)} SDs from its prior.",
                "The data and the prior disagree. Check the units and the scale of both.",
            )


def _unfished(estimate: Estimate) -> Findings:
    """Catches in too large a unit leave a stock that fishing has never touched."""
    caught = any(one.component == "catch" for one in estimate.comparisons.values())
    largest = float(estimate.plugin["fishing_mortality"].max())
    if caught and largest < _LEAST_F:
        yield Finding(
            "misfit",
            "warning",
            f"Fishing mortality is never above {figure(largest)}, so the catches say nothing of "
            "the stock's size.",
            f"Check the units: the catch and any absolute index are in "
            f"{estimate.model.biomass_unit}. If they are, give q a prior, or R0 an upper bound.",
        )
