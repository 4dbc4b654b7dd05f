"""The indices of several categories, joined: their covariance within a year, and their total.

In the model, categories are independent but for the parameters that they share. With g the slopes
of a category's logs in its fixed effects, and K those effects' covariance with the whitened shared
ones, two categories have the covariance B₁B₂′, where B = gK.

In the sea, a large catch of one age is a large catch of the next. Independence then errs on the
safe side for proportions, from which a common error cancels, but not for the total. So in the
total, the rest of two categories' errors have the correlation r of their hauls' residuals: they
add r·L₁L₂′, where L is the symmetric root of a category's own covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from torchassess.index._data import Array
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._series import ESTIMATOR_COLUMNS, IndexValues

_ERROR_COLUMNS = {"epsilon": "log_se"} | {n: f"{n}_log_se" for n in [*ESTIMATOR_COLUMNS][1:]}
_COMMON_NOTES = ("no survey", "no cells in the grid")


@dataclass(frozen=True, eq=False)
class CategoryValues:
    """By estimator, for each row of the total's table.

    Attributes
    ----------
    estimates : each (rows, categories)
    log_covariances : each (rows, categories, categories)
    """

    estimates: Mapping[str, Array]
    log_covariances: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class CategoryPart:
    """One category that was caught: its place among all, its fit and index, and its K."""

    place: int
    fitted: FittedGLMM
    values: IndexValues
    loadings: Array

    def shared_errors(self, estimator: str) -> Array:
        """B. Calibration takes out the level, which is what the shared parameters move."""
        values = self.values
        slopes = values.plugin_log_slopes if estimator == "plugin" else values.log_slopes
        assert slopes is not None
        return slopes @ self.loadings * (estimator != "calibrated")


def join_categories(
    parts: Sequence[CategoryPart], count: int, level: float
) -> tuple[CategoryValues, IndexValues, float]:
    """Return `count` categories, their total, and what correlation multiplies its error by."""
    first, places = parts[0].values.table, [part.place for part in parts]
    correlation = residual_correlation([part.fitted for part in parts])
    table, estimates, within, totals = first.copy(), {}, {}, {}
    for estimator, column in ESTIMATOR_COLUMNS.items():
        own = [part.values.covariance_of(estimator) for part in parts]
        if any(each is None for each in own):
            table[[column, _ERROR_COLUMNS[estimator]]] = np.nan
            continue
        values = _columns(parts, column)
        shared = np.array([part.shared_errors(estimator) for part in parts])
        logs = np.where((values.T[:, :, None] != 0) & (values.T[:, None] != 0), np.array(own), 0.0)
        block = np.einsum("ark,brk->rab", shared, shared)
        block[:, range(len(parts)), range(len(parts))] = logs.diagonal(axis1=1, axis2=2).T
        estimates[estimator] = np.zeros((len(table), count))
        within[estimator] = np.zeros((len(table), count, count))
        estimates[estimator][:, places] = values
        within[estimator][np.ix_(range(len(table)), places, places)] = block
        totals[estimator] = _total_covariance(values, logs, shared, correlation)
        table[column] = values.sum(axis=1)
        table[_ERROR_COLUMNS[estimator]] = np.sqrt(totals[estimator].diagonal())
    _finish_total(table, parts, correlation, level)
    shares = _shares(estimates["epsilon"])
    apart = np.einsum("ra,rab,rb->r", shares, within["epsilon"], shares)
    widening = float((table["log_se"] / np.sqrt(apart)).median())
    total = IndexValues(table, totals["epsilon"], totals["plugin"], totals.get("calibrated"))
    return CategoryValues(estimates, within), total, widening


def residual_correlation(fits: Sequence[FittedGLMM]) -> Array:
    """Return the correlation between fits of their hauls' errors, each over its year's density."""
    columns = []
    for fitted in fits:
        glmm, survey = fitted.glmm, fitted.glmm.survey
        mean = glmm.family.response(survey.observations(glmm.device), fitted.haul_predictors())
        density = pd.Series(survey.catch / survey.effort * survey.measured)
        typical = density.groupby(survey.years).transform("mean")
        error = (density - mean.numpy(force=True) / survey.effort) / typical.where(typical > 0)
        keys = pd.DataFrame(np.column_stack([survey.years, survey.points]))
        hauls = pd.MultiIndex.from_frame(keys.assign(turn=keys.groupby([*keys]).cumcount()))
        columns.append(error.where(survey.measured).set_axis(hauls))
    errors = np.nan_to_num(pd.concat(columns, axis=1).to_numpy(), posinf=0, neginf=0)
    errors /= np.maximum(np.linalg.norm(errors, axis=0), 1e-300)
    correlation = errors.T @ errors
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _columns(parts: Sequence[CategoryPart], name: str) -> Array:
    return np.column_stack([part.values.table[name] for part in parts])


def _shares(values: Array) -> Array:
    total = values.sum(axis=1, keepdims=True)
    return values / np.where(total > 0, total, np.nan)


def _total_covariance(values: Array, logs: Array, shared: Array, correlation: Array) -> Array:
    """That of the total's logs, from `values` (rows, n), `logs` (n, rows, rows) and each B."""
    shares = _shares(values).T
    is_known = np.isfinite(shares * logs.diagonal(axis1=1, axis2=2)).all(axis=0)
    is_known &= np.isfinite(shared).all(axis=(0, 2))
    shares, logs, shared = (np.nan_to_num(x, posinf=0, neginf=0) for x in (shares, logs, shared))
    variances, axes = np.linalg.eigh(logs - shared @ shared.transpose(0, 2, 1))
    roots = (axes * np.sqrt(variances.clip(min=0))[:, None]) @ axes.transpose(0, 2, 1)
    roots *= shares[:, :, None]
    common = (shares[:, :, None] * shared).sum(axis=0)
    total = (roots @ np.tensordot(correlation, roots, 1).transpose(0, 2, 1)).sum(axis=0)
    return np.where(np.outer(is_known, is_known), total + common @ common.T, np.nan)


def _finish_total(
    table: pd.DataFrame, parts: Sequence[CategoryPart], correlation: Array, level: float
) -> None:
    """Fill in the total's intervals, its design-based estimate and its notes."""
    width = np.exp(NormalDist().inv_cdf((1 + level) / 2) * table["log_se"])
    table["lower"], table["upper"] = table["estimate"] / width, table["estimate"] * width
    design = _columns(parts, "design")
    spread = np.where(design == 0, 0, np.sqrt(np.expm1(_columns(parts, "design_log_se") ** 2)))
    errors = _shares(design) * spread
    table["design"] = design.sum(axis=1)
    table["design_log_se"] = np.sqrt(np.log1p(((errors @ correlation) * errors).sum(axis=1)))
    shares, unsampled = _shares(_columns(parts, "estimate")), _columns(parts, "unsampled_share")
    table["unsampled_share"] = np.where(shares == 0, 0, shares * unsampled).sum(axis=1)
    notes = _columns(parts, "note")
    is_common = (notes == notes[:, :1]).all(axis=1) | table["note"].isin(_COMMON_NOTES)
    table["note"] = table["note"].where(is_common, "")
