"""Hauls' densities, as the gear that the index describes would have found them.

The index leaves out vessels' effects, and holds at one value any covariate that is the same in
every cell. Its level can be set by the hauls only once they are put on that footing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchassess.index._data import Array, Cells
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._cells import chunks, code_cells
from torchassess.inference import Linearised, delta_covariance, derivative


@dataclass(frozen=True, eq=False)
class Densities:
    """Catch at unit effort, for each haul.

    Attributes
    ----------
    observed : (hauls,)
        A formula's offset counts as effort. Nothing that was estimated enters.
    standardised : (hauls,)
        Times the model's ratio of the index's catchability to the haul's own.
    log_variance
        What that ratio's error adds to the log of their weighted sum.
    """

    observed: Array
    standardised: Array
    log_variance: float


@torch.enable_grad()
def haul_densities(fitted: FittedGLMM, cells: Cells, weights: Array) -> Densities:
    """Return the densities, given the area that each haul stands for."""
    glmm, estimate, survey = fitted.glmm, fitted.estimate, fitted.glmm.survey
    held = cells.covariates.loc[:, cells.covariates.nunique() == 1]
    observed = survey.catch / survey.effort
    if held.columns.empty and not any(p.of_kind("intercept", "slope") for p in glmm.parts):
        return Densities(observed, observed, 0.0)

    covariates = survey.covariates[cells.covariates.columns].assign(**held.iloc[0].to_dict())
    nothing = np.zeros(len(observed), dtype=np.int64)
    places = Cells(survey.points, np.ones(len(observed)), nothing, (), covariates, survey.years)
    observed = observed * np.exp(_offset_change(fitted, places))

    theta = estimate.theta.clone().requires_grad_()
    random = [state.mode.clone().requires_grad_() for state in estimate.states]
    own = glmm.family.response(
        survey.observations(glmm.device), fitted.haul_predictors(random, theta)
    )
    caught = torch.as_tensor(survey.catch * weights > 0, device=glmm.device)
    ratio = _index_density(fitted, places, theta, random) / torch.where(caught, own, 1.0)
    standardised = theta.new_tensor(survey.catch) * torch.where(caught, ratio, 0.0)
    log_sum = (standardised @ theta.new_tensor(weights)).log()[None]
    by_random = [derivative(log_sum, each)[:, None] for each in random]
    linear = Linearised(log_sum.detach(), by_random, derivative(log_sum, theta)[:, None])
    variance = float(delta_covariance(estimate, linear))
    return Densities(observed, standardised.numpy(force=True), variance)


def _index_density(
    fitted: FittedGLMM, places: Cells, theta: Tensor, random: list[Tensor]
) -> Tensor:
    pieces = list(chunks(fitted.glmm, places, fitted.glmm.survey_years.tolist()))
    predictors = torch.cat([chunk.predictors(theta, random) for chunk in pieces], dim=1)
    order = np.argsort(np.concatenate([chunk.patches.rows for chunk in pieces]))
    return fitted.glmm.family.mean(predictors)[order]


def _offset_change(fitted: FittedGLMM, places: Cells) -> Array:
    """Return the formula's offset as the index has it, less each haul's own."""
    glmm, part = fitted.glmm, fitted.glmm.family.effort_part
    change = -glmm.parts[part].design.matrices(glmm.survey.covariates, name="the hauls").offset
    for year in glmm.survey_years.tolist():
        rows = places.rows_of(year)
        change[rows] += code_cells(glmm, places, rows, year)[part].offset
    return change
