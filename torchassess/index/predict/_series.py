"""The abundance index under every estimator, as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess.index._data import TOTAL, Array, Cells, Integers
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._calibration import Level, calibrated_covariance, compare_levels
from torchassess.index.predict._catchability import haul_densities
from torchassess.index.predict._cells import empty_sums
from torchassess.index.predict._coverage import Mask
from torchassess.index.predict._quadrature import is_trusted
from torchassess.index.predict._scatter import scatter_covariance
from torchassess.index.predict._survey_design import SurveyDesign
from torchassess.index.predict._swept_area import SweptArea
from torchassess.index.predict._totals import Summand, Totals
from torchassess.inference import Linearised, delta_covariance

ESTIMATOR_COLUMNS = {"epsilon": "estimate"} | {n: n for n in ("calibrated", "quadrature", "plugin")}
DESIGN_COLUMNS = ("design", "design_log_se", "calibrated", "calibrated_log_se", "unsampled_share")


@dataclass(frozen=True, eq=False)
class IndexValues:
    """The index by year and stratum, and the covariances of the logs of its rows.

    Attributes
    ----------
    calibrated_log_covariance, levels
        None where the index was not compared with the design. A saved index lacks `levels`.
    first_order_years
        Those in which some row's error is the delta method's, for want of a second-order one.
    log_slopes, plugin_log_slopes : (rows, len(theta))
        The derivatives of the rows' logs in the fixed effects. A saved index lacks them.
    """

    table: pd.DataFrame
    log_covariance: Array
    plugin_log_covariance: Array
    calibrated_log_covariance: Array | None = None
    levels: Level | None = None
    first_order_years: tuple[float, ...] = ()
    log_slopes: Array | None = None
    plugin_log_slopes: Array | None = None

    def covariance_of(self, estimator: str) -> Array | None:
        """Return the covariance of an estimator's logs. Quadrature takes epsilon's correlations."""
        if estimator == "calibrated":
            return self.calibrated_log_covariance
        if estimator == "quadrature" and "quadrature_log_se" in self.table:
            ratio = (self.table["quadrature_log_se"] / self.table["log_se"]).to_numpy()
            return self.log_covariance * np.outer(ratio, ratio)
        return self.plugin_log_covariance if estimator == "plugin" else self.log_covariance


@torch.enable_grad()
def abundance_index(
    fitted: FittedGLMM,
    cells: Cells,
    years: Sequence[float],
    scale: float,
    level: float,
    design: SurveyDesign | None = None,
) -> IndexValues:
    """Sum density × area × `scale`. Rows run by year within stratum, the total first."""
    swept = None if design is None else SweptArea(fitted.glmm.survey, design, cells)
    sums = _GridSums(fitted.covering(years), cells, years, scale, swept.unsampled if swept else {})
    (plugin, plugin_covariance), (quadrature, quadrature_covariance), (_, first_order) = (
        sums.by_delta_method(each)
        for each in (sums.totals.plugin, sums.totals.quadrature, sums.totals.epsilon)
    )
    estimate, second_order, log_slopes = sums.by_epsilon()
    covariance, is_first_order = _usable(second_order, first_order, len(years))
    rows, covered = slice(len(sums.empty)), slice(len(sums.empty), None)
    with np.errstate(invalid="ignore", divide="ignore"):
        log_se = np.sqrt(covariance.diagonal())
        # What the delta method misses, it misses alike in both corrections.
        quadrature_se = log_se * np.sqrt(quadrature_covariance.diagonal() / first_order.diagonal())
    width = np.exp(NormalDist().inv_cdf((1 + level) / 2) * log_se)
    doubts = map(sums.added, sums.totals.doubts.T)
    judged = np.array([quadrature, estimate, *doubts])[:, rows].reshape(5, -1, len(years))
    surveyed = np.isin(years, fitted.glmm.survey_years)
    trusted = is_trusted(judged, surveyed=surveyed).ravel()
    columns = {
        "estimate": estimate,
        "log_se": log_se,
        "lower": estimate / width,
        "upper": estimate * width,
        "plugin": plugin,
        "plugin_log_se": np.sqrt(plugin_covariance.diagonal()),
        "quadrature": np.where(trusted, quadrature[rows], np.nan),
    }
    table = pd.DataFrame(
        {
            "year": np.tile(years, 1 + len(cells.strata)),
            "stratum": np.repeat([TOTAL, *cells.strata], len(years)),
            **{name: column[rows] for name, column in columns.items()},
        }
    )
    certain = table["year"].isin(fitted.glmm.fixed_effects.certain_years)
    unsurveyed = ~table["year"].isin(fitted.glmm.survey_years)
    in_grid = [np.isin(range(len(cells.strata)), cells.stratum[cells.rows_of(y)]) for y in years]
    notes = {
        "no haul caught the species": sums.empty,
        "no cells in the grid": np.r_[[False] * len(years), ~np.array(in_grid).T.ravel()],
        "every haul caught the species": certain,
        "no survey": unsurveyed,
    }
    table["note"] = np.select(list(notes.values()), list(notes), default="")
    table["quadrature_log_se"] = np.where(trusted, quadrature_se[rows], np.nan)
    table[list(DESIGN_COLUMNS)] = np.nan
    values = IndexValues(
        table,
        covariance[rows, rows],
        plugin_covariance[rows, rows],
        first_order_years=tuple(table["year"][is_first_order[rows]].unique().tolist()),
        log_slopes=log_slopes[rows],
        plugin_log_slopes=sums.log_slopes(sums.totals.plugin)[rows],
    )
    if swept is None:
        return values

    densities = haul_densities(fitted, cells, swept.weights)
    scatter, block = sums.by_scatter(), (covered, covered)
    levels = compare_levels(
        swept, densities, scale, estimate[covered], covariance[block], scatter[block]
    )
    calibrated = calibrated_covariance(
        covariance + scatter, estimate[covered], sums.same_year, levels
    )
    by_year = np.array([swept.by_stratum(densities.observed * scale, year) for year in years])
    table["design"], variance = by_year.transpose(1, 2, 0).reshape(2, -1)
    table["design_log_se"] = np.sqrt(np.log1p(variance / table["design"] ** 2))
    table["calibrated"] = table["estimate"].where(sums.empty, table["estimate"] * levels.factor)
    table["calibrated_log_se"] = pd.Series(calibrated.diagonal()) ** 0.5
    table["unsampled_share"] = sums.unsampled_share()
    return replace(values, calibrated_log_covariance=calibrated, levels=levels)


def _usable(second_order: Array, first_order: Array, totals: int) -> tuple[Array, Mask]:
    """Return epsilon's covariance, and the rows whose variance is only of first order.

    One haul with a large third derivative can make the second-order terms outweigh the first, and
    a variance negative. The correlations are then the first order's, so that it stays a covariance.
    """
    variance, rough = second_order.diagonal(), first_order.diagonal()
    is_first_order, known = (variance <= 0) & (rough > 0), np.flatnonzero(variance[:totals] > 0)
    among_totals = np.nan_to_num(second_order[np.ix_(known, known)])
    least = np.linalg.eigvalsh(among_totals).min(initial=0.0)
    if not is_first_order.any() and least >= -1e-6 * among_totals.trace():
        return second_order, is_first_order
    ratio = np.sqrt(np.where(variance > 0, variance, rough) / rough)
    return first_order * np.outer(ratio, ratio), is_first_order


class _GridSums:
    """The table's rows and then, for each surveyed year, the sum over the cells it covers.

    A stratum that hauls ever fail to cover is summed in two pieces, which the rows add up again.

    Attributes
    ----------
    empty : (rows,) bool
        The marked zeros.
    same_year : (sums, sums)
        One where two sums are of one year.
    """

    def __init__(
        self,
        fitted: FittedGLMM,
        cells: Cells,
        years: Sequence[float],
        scale: float,
        unsampled: Mapping[float, Mask],
    ) -> None:
        self._estimate, strata = fitted.estimate, max(len(cells.strata), 1)
        split, regrouped = _split_strata(cells, unsampled)
        owners = np.concatenate([np.arange(strata), split])
        every = sorted({*years, *unsampled})
        pieces = replace(cells, strata=tuple(map(str, owners)))
        self.totals = Totals(
            fitted.glmm,
            fitted.estimate,
            pieces,
            every,
            Summand(cells.area * scale),
            regrouped=regrouped,
            for_covariance=True,
        )
        self.empty = empty_sums(fitted.glmm, cells, years).ravel()
        members = [np.ones(len(owners)), *(owners == j for j in range(len(cells.strata)))]
        rows = np.vstack([np.kron(np.equal.outer(years, every), each) for each in members])
        self._is_covered = np.kron(np.isin(every, [*unsampled]), np.arange(len(owners)) < strata)
        covered = np.kron(np.equal.outer([*unsampled], every), np.ones(len(owners)))
        covered *= self._is_covered * ~fitted.is_empty([*unsampled])[:, None]
        self._rows = np.vstack([rows * ~self.empty[:, None], covered])
        of_sums = [*years] * len(members) + [*unsampled]
        self.same_year = np.equal.outer(of_sums, of_sums)

    def by_epsilon(self) -> tuple[Array, Array, Array]:
        """Return the epsilon estimates, and their logs' covariance and slopes in θ."""
        (covariance, slopes), linear = self.totals.epsilon_covariance(), self.totals.epsilon
        return *self._in_logs(linear.value, covariance), self.log_slopes(linear, slopes)

    def log_slopes(self, linear: Linearised, slopes: Tensor | None = None) -> Array:
        """Return the slopes in θ of the sums' logs, by default those of first order."""
        slopes = linear.total_slopes(self._estimate) if slopes is None else slopes
        values = self.added(linear.value)
        finite = slopes.nan_to_num(posinf=0, neginf=0).numpy(force=True)
        return self._rows @ finite.T / np.where(values > 0, values, np.inf)[:, None]

    def by_delta_method(self, linear: Linearised) -> tuple[Array, Array]:
        """Return one estimator's values, and the first-order covariance of their logs."""
        return self._in_logs(linear.value, delta_covariance(self._estimate, linear))

    def by_scatter(self) -> Array:
        """Return what hauls that vary more than the family allows add to epsilon's covariance."""
        linear = self.totals.epsilon
        return self._in_logs(linear.value, scatter_covariance(self._estimate, linear))[1]

    def unsampled_share(self) -> Array:
        """Return the share of each row's epsilon estimate that lies where no haul went."""
        parts = self._rows[: len(self.empty)] * self.totals.epsilon.value.numpy(force=True)
        with np.errstate(invalid="ignore"):
            return (parts * ~self._is_covered).sum(axis=1) / parts.sum(axis=1)

    def added(self, pieces: Tensor) -> Array:
        """Return the sums of a value for each piece."""
        return np.where(self._rows > 0, pieces.numpy(force=True), 0).sum(axis=1)

    def _in_logs(self, pieces: Tensor, covariance: Tensor) -> tuple[Array, Array]:
        values = self.added(pieces)
        slopes = self._rows / np.where(values > 0, values, np.nan)[:, None]
        # A piece that overflows must spoil only the rows that it is in.
        finite = covariance.nan_to_num(posinf=0, neginf=0).numpy(force=True)
        slopes[self._rows @ ~covariance.diagonal().isfinite().numpy(force=True) > 0] = np.nan
        return values, slopes @ finite @ slopes.T


def _split_strata(
    cells: Cells, unsampled: Mapping[float, Mask]
) -> tuple[Integers, dict[float, Integers]]:
    """Return the strata that need a second piece, and by year the cells' pieces."""
    own = {year: cells.stratum[cells.rows_of(year)] for year in unsampled if unsampled[year].any()}
    split = np.unique([j for year in own for j in np.unique(own[year][unsampled[year]])])
    first = max(len(cells.strata), 1)
    return split.astype(np.int64), {
        year: np.where(unsampled[year], first + np.searchsorted(split, stratum), stratum)
        for year, stratum in own.items()
    }
