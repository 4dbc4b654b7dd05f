"""Measures of where the stock is: its centre, the area it occupies, and the strata's shares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess.index._data import TOTAL, Cells
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import empty_sums
from torchassess.index.predict._quadrature import is_trusted
from torchassess.index.predict._totals import Summand, Totals
from torchassess.inference import Linearised, delta_covariance, derivative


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
def distribution(fitted: FittedGLMM, cells: Cells, years: Sequence[float]) -> pd.DataFrame:
    """Return the centre of gravity, the area occupied and the strata's shares.

    `plugin_se` is by the delta method. `epsilon` and `quadrature` are the same ratios of the
    corrected sums; the latter is NaN where the index's own cannot be trusted.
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
        "quadrature": distribution_measures(
            stacked([p.quadrature.value for p in passes]), cells.strata
        ),
    }
    first = (passes[0].quadrature.value, passes[0].epsilon.value, *passes[0].doubts.T)
    yearly = np.array([stacked([each]).sum(dim=2).numpy(force=True) for each in first])
    surveyed = np.isin(years, fitted.glmm.survey_years) & ~fitted.is_empty(years)
    trusted = is_trusted(yearly, surveyed=surveyed)[0]
    tables, empty = [], empty_sums(fitted.glmm, cells, years)[0]
    for key, values in distribution_measures(sums, cells.strata).items():
        linear = _chained([each.plugin for each in passes], values, derivative(values, sums))
        errors = delta_covariance(fitted.estimate, linear).diagonal().sqrt()
        columns = {"plugin": values, "plugin_se": errors} | {
            k: v[key] for k, v in corrected.items()
        }
        table = pd.DataFrame({name: column.numpy(force=True) for name, column in columns.items()})
        table.loc[empty] = np.nan
        table.loc[~trusted, "quadrature"] = np.nan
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
