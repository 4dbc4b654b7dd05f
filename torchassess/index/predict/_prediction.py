"""Density and its ingredients, cell by cell."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from torchassess.families import Hurdle
from torchassess.index._data import Cells
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import Chunk, chunks
from torchassess.inference import expand, pairs


@torch.enable_grad()
def predict_cells(fitted: FittedGLMM, cells: Cells, years: Sequence[float]) -> pd.DataFrame:
    """Return one row for each cell and year, sorted by year and then by `cell`, the grid's row."""
    fitted = fitted.covering(years)
    tables = []
    for chunk in chunks(fitted.glmm, cells, years):
        columns = {k: v.numpy(force=True) for k, v in _columns(fitted, chunk).items()}
        table = pd.DataFrame({"year": chunk.year, "cell": chunk.patches.rows} | columns)
        table.loc[chunk.empty, ["estimate", "plugin", "quadrature"]] = 0.0
        table.loc[chunk.empty, "plugin_log_se"] = float("nan")
        tables.append(table)
    return pd.concat(tables).sort_values(["year", "cell"], ignore_index=True)


def _columns(fitted: FittedGLMM, chunk: Chunk) -> dict[str, Tensor]:
    glmm, states = fitted.glmm, fitted.estimate.states
    modes = [state.mode for state in states]
    predictors = chunk.predictors(fitted.estimate.theta, modes).requires_grad_()
    shift, spread = chunk.load([state.shift for state in states]), chunk.spread(states)
    rows = expand(glmm.family.mean(predictors), predictors)
    predictors = predictors.detach()
    columns = {
        "estimate": rows.corrected(shift, spread),
        "plugin": rows.value,
        "plugin_log_se": _log_variance(fitted, chunk, rows.slope / rows.value, spread).sqrt(),
        "quadrature": glmm.family.expected_mean(predictors + shift, spread),
    }
    if isinstance(glmm.family, Hurdle) and len(glmm.parts) > 1:
        columns["encounter_probability"] = glmm.family.hurdle(predictors)[0]
    for number, part in enumerate(glmm.parts):
        columns[f"{part.name}.predictor"] = predictors[number]
        for kind, field in part.effects[: len(part.fields)]:
            alone = [torch.zeros_like(mode) for mode in modes]
            alone[part.model][field.index] = modes[part.model][field.index]
            columns[f"{part.name}.{kind}"] = chunk.load(alone)[number]
        for field in part.of_kind("varying"):
            patches, unit = chunk.patches, glmm.parameters[field.log_sd].unit
            at_corners = modes[part.model][field.index[0][patches.corners[patches.patch]]]
            name = f"{part.name}.{field.name.removeprefix(part.name + '.')}"
            columns[name] = unit * (at_corners * chunk.tensor(patches.barycentric)).sum(dim=1)
    return columns


def _log_variance(fitted: FittedGLMM, chunk: Chunk, slopes: Tensor, spread: Tensor) -> Tensor:
    """The delta method for each cell's log density, whose `slopes` in the predictors are given."""
    estimate = fitted.estimate
    moved = chunk.load(
        [
            _over_theta(state.sensitivity, state.model.parameters, estimate.theta)
            for state in estimate.states
        ]
    )
    for row, part, design in zip(moved, fitted.glmm.parts, chunk.design, strict=True):
        row[:, list(part.coefficients)] += design
    by_fixed = (slopes[:, :, None] * moved).sum(dim=0)
    variance = ((by_fixed @ estimate.covariance) * by_fixed).sum(dim=1)
    for entry, (i, j) in zip(spread, pairs(len(slopes)), strict=True):
        variance += entry * slopes[i] * slopes[j]
    return variance


def _over_theta(columns: Tensor, places: list[int], theta: Tensor) -> Tensor:
    whole = theta.new_zeros(len(columns), len(theta))
    whole[:, places] = columns
    return whole
