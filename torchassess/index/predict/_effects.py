"""What each covariate does: to each part's predictor, and to the log of the density.

One covariate runs through the hauls' values while the others are held, and the fields are zero.
The curve is centred on its mean over the hauls, so its errors leave out those of the year's level.
"""

from collections.abc import Iterator, Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess.index._data import Array
from torchassess.index.formula._matrices import Matrices
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.inference import Linearised, delta_covariance, derivative

DENSITY = "density"
"""The name, beside the parts' names, of the log of the expected catch."""

_POINTS = 50
_COLUMNS = ["covariate", "by", "part", "value", "level", "hauls", "effect", "se", "lower", "upper"]
_NO_TRIANGLE = np.zeros((1, 3), dtype=np.int64)


def covariates_with_effects(glmm: SpatialGLMM) -> list[str]:
    """Name the variables of the fixed terms and the smooths, but for the year."""
    names = (n for part in glmm.parts for term in part.design.formula.effect_terms for n in term)
    return [name for name in dict.fromkeys(names) if name not in glmm.survey.year_variables]


def is_factor(glmm: SpatialGLMM, name: str) -> bool:
    """Whether a variable's values are levels, with nothing between them."""
    column = glmm.survey.covariates[name]
    is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
    return not is_number or any(name in part.design.levels for part in glmm.parts)


@torch.enable_grad()
def covariate_effects(fitted: FittedGLMM, at: Mapping[str, object], level: float) -> pd.DataFrame:
    """Return every covariate's curves. The others are held `at` these values, or typical ones."""
    glmm, tables = fitted.glmm, []
    settled = glmm.fixed_effects
    usual = np.setdiff1d(glmm.survey_years, [*settled.empty_years, *settled.certain_years])
    year = (usual if len(usual) else np.setdiff1d(glmm.survey_years, settled.empty_years))[-1]
    held = {name: _typical(glmm, name) for name in covariates_with_effects(glmm)}
    held |= dict.fromkeys(glmm.survey.year_variables, year) | dict(at)
    for name in covariates_with_effects(glmm):
        for by, own, hauls in _groups(glmm, name):
            values, counts = _values(hauls[name], is_factor(glmm, name))
            # Whatever else the formula reads, such as an offset, is that of one haul.
            frame = hauls.iloc[[0] * len(values)].assign(**held | own | {name: values})
            curves = _curves(fitted, frame, counts, int(np.searchsorted(glmm.years, year)))
            labels = {
                "covariate": name,
                "by": by,
                "hauls": counts,
                **_labels(values, is_factor(glmm, name)),
            }
            tables += [
                pd.DataFrame(columns).assign(part=part, **labels)
                for part, columns in curves.items()
            ]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)
    width = NormalDist().inv_cdf((1 + level) / 2) * table["se"]
    return table.assign(lower=table["effect"] - width, upper=table["effect"] + width)[_COLUMNS]


def _typical(glmm: SpatialGLMM, name: str) -> object:
    column = glmm.survey.covariates[name]
    if is_factor(glmm, name):
        return column.mode().iloc[0]
    return column.quantile(0.5, interpolation="lower")


def _groups(glmm: SpatialGLMM, name: str) -> Iterator[tuple[str, dict[str, object], pd.DataFrame]]:
    """Split the hauls by the factors that change the shape of this covariate's curve."""
    terms = [term for part in glmm.parts for term in part.design.formula.effect_terms]
    others = dict.fromkeys(n for term in terms if name in term for n in term if n != name)
    factors = [other for other in others if is_factor(glmm, other)]
    if not factors:
        yield "", {}, glmm.survey.covariates
        return
    for levels, hauls in glmm.survey.covariates.groupby(factors, observed=True):
        own = dict(zip(factors, levels, strict=True))
        yield ", ".join(f"{factor} = {level}" for factor, level in own.items()), own, hauls


def _values(column: pd.Series, as_levels: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return values that hauls had, evenly spread, and how many hauls are nearest to each."""
    distinct, counts = np.unique(column.to_numpy(), return_counts=True)
    if as_levels or len(distinct) <= _POINTS:
        return distinct, counts
    wanted = np.linspace(distinct[0], distinct[-1], _POINTS)
    chosen = np.unique(distinct[np.searchsorted(distinct, wanted)])
    nearest = np.searchsorted((chosen[1:] + chosen[:-1]) / 2, distinct)
    return chosen, np.bincount(nearest, counts).astype(np.int64)


def _labels(values: np.ndarray, as_levels: bool) -> dict[str, object]:
    """A number has a `value`, and a factor a `level`."""
    if not as_levels:
        return {"value": values.astype(float), "level": ""}
    return {"value": np.nan, "level": [str(value).removesuffix(".0") for value in values]}


def _curves(
    fitted: FittedGLMM, frame: pd.DataFrame, counts: np.ndarray, step: int
) -> dict[str, dict[str, Array]]:
    """Return the effect and its error at the rows of `frame`, for each part that it moves."""
    glmm, estimate = fitted.glmm, fitted.estimate
    coded = [p.design.matrices(frame, random_intercepts=False, name="at") for p in glmm.parts]
    linear = [_predictor(fitted, number, each, step) for number, each in enumerate(coded)]
    predictors = torch.stack([each.value for each in linear]).requires_grad_()
    outputs = {
        part.name: predictors[number]
        for number, part in enumerate(glmm.parts)
        if len(glmm.parts) > 1 and predictors[number].diff().any()
    }
    outputs[DENSITY] = glmm.family.mean(predictors).log()

    # A level in which nothing was caught has an infinite effect, and one with no haul has none.
    is_known = ~np.any(
        [
            p.limits.is_unseen(m.fixed) | (p.limits.offset(m.fixed) != 0)
            for p, m in zip(glmm.parts, coded, strict=True)
        ],
        axis=0,
    )
    shares = counts * is_known / max(counts @ is_known, 1)
    centring = estimate.theta.new_tensor(np.eye(len(frame)) - shares[:, None])
    curves = {}
    for name, output in outputs.items():
        maps = derivative(output, predictors)[:, :, None] * centring
        curve = _combined(output.detach() @ centring, linear, maps)
        errors = delta_covariance(estimate, curve).diagonal().clamp(min=0).sqrt()
        columns = {"effect": curve.value, "se": errors}
        curves[name] = {
            k: np.where(is_known, v.numpy(force=True), np.nan) for k, v in columns.items()
        }
    return curves


def _predictor(fitted: FittedGLMM, number: int, matrices: Matrices, step: int) -> Linearised:
    """Return a part's predictor at some rows, with the fields at zero."""
    estimate, part, rows = fitted.estimate, fitted.glmm.parts[number], len(matrices.offset)
    new, linear = estimate.theta.new_tensor, Linearised.zeros(estimate, rows)
    design, offset = part.fixed(matrices)
    linear.by_fixed[list(part.coefficients)] = new(design.T)
    weights = part.basis(matrices, np.zeros((rows, 3))) @ part.fold
    by_random = linear.by_random[part.model]
    by_random[part.slots(step, _NO_TRIANGLE)[0]] = new(weights.T)
    linear.value[:] = estimate.theta @ linear.by_fixed + new(offset)
    linear.value[:] += estimate.states[part.model].mode @ by_random
    return linear


def _combined(value: Tensor, parts: list[Linearised], maps: Tensor) -> Linearised:
    """Linearise `value`, whose slopes in each part's predictors are `maps` (parts, rows, rows)."""

    def total(slopes: list[Tensor]) -> Tensor:
        return (torch.stack(slopes) @ maps).sum(dim=0)

    by_random = [total(list(each)) for each in zip(*(p.by_random for p in parts), strict=True)]
    return Linearised(value, by_random, total([part.by_fixed for part in parts]))
