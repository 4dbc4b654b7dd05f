"""The abundance index, and measures of where the stock is, as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess.index._data import TOTAL, Array, Cells
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import empty_sums
from torchassess.index.predict._totals import Summand, Totals
from torchassess.inference import Linearised, delta_covariance, derivative


@dataclass(frozen=True, eq=False)
class IndexValues:
    """The index by year and stratum, and the covariances of the logs of its rows."""

    table: pd.DataFrame
    log_covariance: Array
    plugin_log_covariance: Array


@torch.enable_grad()
def abundance_index(
    fitted: FittedGLMM, cells: Cells, years: Sequence[int], scale: float, level: float
) -> IndexValues:
    """Sum density × area × `scale`. Rows run by year within stratum, the total first."""
    fitted = fitted.covering(years)
    summand = Summand(cells.area * scale)
    totals = Totals(fitted.glmm, fitted.estimate, cells, years, summand, for_covariance=True)
    empty = empty_sums(fitted.glmm, cells, years).ravel()
    rows = _row_weights(len(years), len(cells.strata)) * ~empty[:, None]
    plugin, estimate, quadrature = (
        np.where(rows > 0, values.numpy(force=True), 0).sum(axis=1)
        for values in (totals.plugin.value, totals.epsilon.value, totals.quadrature)
    )

    def of_logs(covariance: Tensor, values: Array) -> Array:
        slopes = rows / np.where(values > 0, values, np.nan)[:, None]
        return slopes @ covariance.numpy(force=True) @ slopes.T

    covariance = of_logs(totals.epsilon_covariance(), estimate)
    plugin_covariance = of_logs(delta_covariance(fitted.estimate, totals.plugin), plugin)
    with np.errstate(invalid="ignore"):
        log_se = np.sqrt(covariance.diagonal())
    width = np.exp(NormalDist().inv_cdf((1 + level) / 2) * log_se)
    table = pd.DataFrame(
        {
            "year": np.tile(years, 1 + len(cells.strata)),
            "stratum": np.repeat([TOTAL, *cells.strata], len(years)),
            "estimate": estimate,
            "log_se": log_se,
            "lower": estimate / width,
            "upper": estimate * width,
            "plugin": plugin,
            "plugin_log_se": np.sqrt(plugin_covariance.diagonal()),
            "quadrature": quadrature,
        }
    )
    certain = table["year"].isin(fitted.glmm.fixed_effects.certain_years)
    unsurveyed = ~table["year"].isin(fitted.glmm.survey_years)
    notes = ["no haul caught the species", "every haul caught the species", "no survey"]
    table["note"] = np.select([empty, certain, unsurveyed], notes, default="")
    return IndexValues(table, covariance, plugin_covariance)


def _row_weights(years: int, strata: int) -> Array:
    """Map sums, by stratum within year, to the table's rows."""
    by_stratum = np.vstack([np.ones(max(strata, 1)), np.eye(strata, max(strata, 1))])
    return np.vstack([np.kron(np.eye(years), weights) for weights in by_stratum])


def distribution_summands(cells: Cells) -> list[Summand]:
    """The sums from which `distribution_measures` are made."""
    east, north = (cells.area * coordinate for coordinate in cells.points.T)
    return [Summand(cells.area), Summand(east), Summand(north), Summand(cells.area, power=2)]


def distribution_measures(sums: Tensor, strata: Sequence[str]) -> dict[tuple[str, str], Tensor]:
    """Return (..., years) measures by name and stratum, from sums (4, ..., years, strata).

    The area occupied is (Σ area × density)² / Σ area × density².
    """
    total, east, north, squares = sums.sum(dim=-1)
    measures = {
        ("centre_x", TOTAL): east / total,
        ("centre_y", TOTAL): north / total,
        ("area_occupied", TOTAL): total**2 / squares,
    }
    return measures | {("share", name): sums[0, ..., j] / total for j, name in enumerate(strata)}


@torch.enable_grad()
def distribution(fitted: FittedGLMM, cells: Cells, years: Sequence[int]) -> pd.DataFrame:
    """Return the centre of gravity, the area occupied and the strata's shares.

    `plugin_se` is by the delta method. `epsilon` and `quadrature` are the same ratios of the
    corrected sums.
    """
    fitted = fitted.covering(years)
    passes = [
        Totals(fitted.glmm, fitted.estimate, cells, years, summand)
        for summand in distribution_summands(cells)
    ]

    def stacked(values: list[Tensor]) -> Tensor:
        return torch.stack(values).unflatten(1, (len(years), -1))

    sums = stacked([each.plugin.value for each in passes]).requires_grad_()
    corrected = {
        "epsilon": distribution_measures(stacked([p.epsilon.value for p in passes]), cells.strata),
        "quadrature": distribution_measures(stacked([p.quadrature for p in passes]), cells.strata),
    }
    tables, empty = [], empty_sums(fitted.glmm, cells, years)[0]
    for key, values in distribution_measures(sums, cells.strata).items():
        linear = _chained([each.plugin for each in passes], values, derivative(values, sums))
        errors = delta_covariance(fitted.estimate, linear).diagonal().sqrt()
        columns = {"plugin": values, "plugin_se": errors} | {
            k: v[key] for k, v in corrected.items()
        }
        table = pd.DataFrame({name: column.numpy(force=True) for name, column in columns.items()})
        table.loc[empty] = np.nan
        labels = pd.DataFrame({"year": years, "quantity": key[0], "stratum": key[1]})
        tables.append(labels.join(table))
    return pd.concat(tables, ignore_index=True)


def _chained(sums: list[Linearised], values: Tensor, slopes: Tensor) -> Linearised:
    """Linearise a yearly function of that year's sums, given its (sums, years, strata) slopes."""

    def combined(arrays: Sequence[Tensor]) -> Tensor:
        terms = [a.unflatten(1, s.shape) * s for a, s in zip(arrays, slopes, strict=True)]
        return torch.stack(terms).sum(dim=(0, 3))

    by_random = [combined(arrays) for arrays in zip(*(s.by_random for s in sums), strict=True)]
    return Linearised(values.detach(), by_random, combined([each.by_fixed for each in sums]))
