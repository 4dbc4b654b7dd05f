"""What to tell the user about a fit and its index."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchassess._wording import listed, quoted
from torchassess.index._data import TOTAL
from torchassess.index.checks._tails import check_tail
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.model._slopes import log_sds
from torchassess.index.predict._series import IndexValues
from torchassess.inference import (
    SMALLEST_LOG_SD,
    Check,
    Effect,
    check_bounds,
    check_gradient,
    check_hessian,
    report,
)

_VAGUE_LOG_SD_ERROR = 2.0
_VAGUE_COEFFICIENT_ERROR = 100.0
_SHORTEST_RANGE_IN_EDGES = 1.5
_LARGE_SD = 10.0
"""On the log or logit scale, where 10 is a factor of 22,000."""
_LARGEST_DISAGREEMENT = 1.1


def check_fit(fitted: FittedGLMM) -> Check:
    """Look at the gradient, the Hessian, the bounds, the variances, the mesh and the years."""
    estimate = fitted.estimate
    names = [name for name, free in zip(fitted.names, estimate.free, strict=True) if free]
    hessian = estimate.hessian.numpy(force=True)[np.ix_(estimate.free, estimate.free)]
    gradient = check_gradient(estimate.gradient.numpy(force=True)[estimate.free], names)
    looks = (_bounds, _variances, _coefficients, check_tail, _mesh, _years)
    return sum((look(fitted) for look in looks), gradient + check_hessian(hessian, names))


def check_index(values: IndexValues) -> Check:
    """Look at whether the corrections exist and agree."""
    table = values.table[values.table["plugin"] > 0]
    check = Check()
    sums = values.table[["plugin", "estimate"]]
    if len(undefined := values.table[~np.isfinite(sums).all(axis=1)]):
        return report(
            "index",
            "failure",
            f"The index is not finite in {_years_of(undefined)}.",
            "Mend any other failure or warning first. Look in the grid for areas or covariates "
            "that are far too large.",
        )
    if (values.table["plugin"] == 0).all() and (values.table["note"] == "").any():
        return report(
            "index",
            "failure",
            "The index is zero, though hauls caught the species.",
            "Look in the grid for covariates far beyond those of the hauls.",
        )
    if values.first_order_years:
        check += report(
            "errors",
            "warning",
            f"In {listed(values.first_order_years)} the epsilon estimate's second-order variance "
            "is negative, so its error is the delta method's.",
            "Check it against HMC (torchassess sample).",
        )
    if len(broken := table[~((table["estimate"] > 0) & (table["log_se"] > 0))]):
        check += report(
            "index",
            "failure",
            f"The corrected index has no positive value or no error in {_years_of(broken)}.",
            "Mend any other failure first. If there is none, the fields are too uncertain for a "
            "second-order correction: restrict the grid to where the hauls are.",
        )
    total = table[(table["stratum"] == TOTAL) & (table["estimate"] > 0)]
    if len(untrusted := table[table["quadrature"].isna() & (table["estimate"] > 0)]):
        whole = untrusted[untrusted["stratum"] == TOTAL]
        strata = listed([quoted(name) for name in untrusted["stratum"].unique()])
        where = _years_of(whole) if len(whole) else f"some strata ({strata})"
        check += report(
            "quadrature",
            "warning" if len(whole) else "note",
            f"Quadrature cannot be trusted in {where}, and is left empty. The hauls say so little "
            "of some cells, such as of the size of a catch where none is ever made, that the "
            "mean rests on a far or skewed tail of the model's guess. Epsilon sees less of it.",
            "For a level, use the calibrated index. To mend the model, add a covariate such as "
            "depth, or cut the grid to where the species lives.",
        )
    ratio = total["quadrature"] / total["estimate"]
    if len(apart := total[np.abs(np.log(ratio)) > np.log(_LARGEST_DISAGREEMENT)]):
        check += report(
            "corrections",
            "warning",
            f"Quadrature is up to {ratio.max():.2f} times the epsilon estimate, in "
            f"{_years_of(apart)}. Density is so uncertain in some cells that its mean has a heavy "
            "tail, which epsilon corrects only in part.",
            "Restrict the grid to where the hauls are, or add a covariate such as depth. As an "
            "absolute index, use the calibrated one.",
        )
    return check


def notes_as_check(name: str, notes: Iterable[str]) -> Check:
    """Return findings that only inform."""
    return sum((report(name, "note", note) for note in notes), Check())


def _years_of(rows: pd.DataFrame) -> str:
    return listed(rows["year"].unique().tolist())


def _bounds(fitted: FittedGLMM) -> Check:
    """Report the parameters that are not free, but for those that `_variances` covers."""
    theta, check, collapsed = fitted.estimate.theta, Check(), fitted.collapsed()
    effects = [effect for model in fitted.glmm.models for effect in model.effects]
    needed = {place for e in effects if e.name not in collapsed for place in e.parameters}
    unneeded = {place for effect in effects for place in effect.parameters} - needed
    for place in sorted(set(np.flatnonzero(~fitted.estimate.free).tolist()) - unneeded):
        parameter, value = fitted.glmm.parameters[place], float(theta[place])
        working = theta.new_tensor([value, parameter.lower, parameter.upper])
        estimate, lower, upper = parameter.natural(working).tolist()
        if parameter.lower < value < parameter.upper:
            check += report(
                "held",
                "warning",
                f"The hauls do not determine {parameter.name}, which is held at {estimate:.3g}. "
                "Other errors leave out its uncertainty.",
                "Use more knots, a MaternPrior, or a simpler structure.",
            )
        elif value != SMALLEST_LOG_SD:
            check += check_bounds([estimate], [lower], [upper], [parameter.name])
    return check


def _variances(fitted: FittedGLMM) -> Check:
    estimate, check, collapsed = fitted.estimate, Check(), fitted.collapsed()
    for effect in (effect for model in fitted.glmm.models for effect in model.effects):
        log_sd = float(estimate.theta[effect.log_sd])
        own = fitted.glmm.parameters[effect.log_sd]
        sd = f"{own.name} is {np.exp(log_sd) * own.unit:.3g}"
        is_vague = float(estimate.covariance[effect.log_sd, effect.log_sd]) > _VAGUE_LOG_SD_ERROR**2
        if effect.name in collapsed:
            check += report(
                "variance",
                "warning",
                f"The variance of {effect.name} went to zero. All results are those of the model "
                "without it.",
                "Leave it out of the model. The hauls show no such variation.",
            )
        elif _is_huge(fitted, effect) or (is_vague and log_sd > 0):
            check += report(
                "variance",
                "warning",
                f"{sd}: it is very large, or undetermined.",
                "Look for an area or a group in which every haul, or none, caught the species. "
                + (
                    "Give the field a prior, with --field-prior (MaternPrior): a range shorter "
                    "than the mesh's edges trades off against the SD."
                    if _kind(fitted, effect) in ("spatial", "spatiotemporal")
                    else "If there is one, take the effect out of that part."
                ),
            )
        elif log_sd <= SMALLEST_LOG_SD or is_vague:
            check += report(
                "variance",
                "warning",
                f"The variance of {effect.name} cannot be told from zero: {sd}.",
                "Fit the model without it, and compare the index and the AIC.",
            )
        elif idle := [p for p in log_sds(effect) if estimate.theta[p] <= SMALLEST_LOG_SD]:
            check += report(
                "variance",
                "warning",
                f"{fitted.names[idle[0]]} cannot be told from zero.",
                "Leave that slope out, or make the slopes independent with ||.",
            )
    return check


def _kind(fitted: FittedGLMM, effect: Effect) -> str:
    return next(kind for part in fitted.glmm.parts for kind, each in part.effects if each is effect)


def _is_huge(fitted: FittedGLMM, effect: Effect) -> bool:
    """A slope's or a smooth's SD has its columns' scale, and a long range inflates a field's."""
    theta, kind = fitted.estimate.theta, _kind(fitted, effect)
    limit = _LARGE_SD * (1 if kind in ("intercept", "year") else 3)
    return (
        kind in ("intercept", "year", "spatial", "spatiotemporal")
        and float(theta[effect.log_sd].exp()) > limit
    )


def _coefficients(fitted: FittedGLMM) -> Check:
    errors = fitted.estimate.covariance.diagonal().sqrt().tolist()
    own = [place for model in fitted.glmm.models for place in model.coefficients]
    vague = [fitted.names[place] for place in own if errors[place] > _VAGUE_COEFFICIENT_ERROR]
    if not vague:
        return Check()
    return report(
        "coefficients",
        "warning",
        f"The hauls hardly determine {listed(vague)}.",
        "Look for a level in which every haul, or none, caught the species, and for covariates "
        "that nearly repeat each other. Merge the level, or use scale() or poly().",
    )


def _mesh(fitted: FittedGLMM) -> Check:
    glmm, check = fitted.glmm, Check()
    if glmm.geometry is None:
        return check
    edge, collapsed = glmm.geometry.mesh.edge_length(glmm.survey.points), fitted.collapsed()
    fields = [
        field
        for part in glmm.parts
        for field in part.of_kind("spatial", "spatiotemporal", "varying")
        if field.name not in collapsed
    ]
    for place in dict.fromkeys(field.space.parameters[0] for field in fields):
        distance = float(fitted.estimate.theta[place].exp())
        if distance < _SHORTEST_RANGE_IN_EDGES * edge:
            check += report(
                "mesh",
                "warning",
                f"{fitted.names[place]} is {distance:.3g} km, which is short for a mesh whose "
                f"edges are {edge:.3g} km among the hauls. The index may depend on the mesh.",
                "Fit again with twice the knots, and see whether the index moves.",
            )
    return check


def _years(fitted: FittedGLMM) -> Check:
    settled, check = fitted.glmm.fixed_effects, Check()
    if settled.empty_years:
        years = listed(settled.empty_years, most=99)
        message = f"No haul caught the species in {years}: the index is zero."
        check += report("empty years", "warning", message)
    if settled.empty_cells:
        cells = listed(settled.empty_cells, most=20)
        message = f"No haul caught the species in {cells}: density there is zero."
        check += report("empty cells", "warning", message)
    if settled.certain_cells:
        cells = listed(settled.certain_cells)
        message = f"Every haul caught the species in {cells}: the encounter probability is 1."
        check += report("full cells", "note", message)
    if settled.certain_years:
        years = listed(settled.certain_years, most=99)
        message = f"Every haul caught the species in {years}: the encounter probability is 1."
        check += report("full years", "note", message)
    estimated = [year for year in settled.full_years if year not in settled.certain_years]
    if estimated and fitted.glmm.family.certain_encounter is not None:
        check += report(
            "full years",
            "note",
            f"Every haul caught the species in {listed(estimated, most=99)}. The formula gives no "
            "such year its own coefficient, so its encounter probability is estimated as usual.",
        )
    return check
