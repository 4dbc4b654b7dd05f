"""Cross-validation of an index model."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchassess._arguments import as_count, as_number, as_seed
from torchassess._errors import FitError, FitWarning, InputError, caller_level
from torchassess._wording import listed
from torchassess.api.index._setup import Setup
from torchassess.index import FittedGLMM, Integers, NewHauls, SpatialGLMM, check_fit

_BLOCKS_ACROSS = 10


def spatial_blocks(setup: Setup, *, block_km: float | None = None) -> Integers:
    """Number the square block that each haul is in."""
    points = setup.glmm.survey.points
    if block_km is None:
        block_km = float(np.hypot(*np.ptp(points, axis=0))) / _BLOCKS_ACROSS or 1.0
    if not 0 < as_number("block_km", block_km) < np.inf:
        raise InputError(f"block_km must be a positive number, not {block_km}.")
    squares = np.floor((points - points.min(axis=0)) / block_km)
    return np.unique(squares, axis=0, return_inverse=True)[1].ravel()


def cross_validate(
    setup: Setup, cv: Any = 5, *, groups: ArrayLike | None = None, seed: int = 0
) -> pd.DataFrame:
    """The table that `IndexModel.cross_validate` describes."""
    tables = []
    for fold, (training, held_out) in enumerate(_splits(setup, cv, groups, seed)):
        try:
            table = _score(setup.glmm, training, held_out)
        except (InputError, FitError) as error:
            message = f"With fold {fold} held out: {error} Other folds or smaller blocks may do."
            raise type(error)(message) from error
        table.insert(0, "fold", fold)
        tables.append(table)
    scores = pd.concat(tables)
    if failed := scores.loc[~scores["converged"], "fold"].unique().tolist():
        message = f"The fit failed its checks with fold {listed(failed)} held out."
        warnings.warn(
            f"{message} Try more folds, or a simpler model.", FitWarning, stacklevel=caller_level()
        )
    return scores


def _splits(setup: Setup, cv: Any, groups: ArrayLike | None, seed: int) -> list[Any]:
    from sklearn.model_selection import GroupKFold, check_cv

    survey = setup.glmm.survey
    if isinstance(groups, str):
        groups = setup.hauls.labels(groups)
    if isinstance(cv, Real | str):
        cv = GroupKFold(as_count("cv", cv, least=2), shuffle=True, random_state=as_seed(seed))
    try:
        splitter = check_cv(cv)
        routing = getattr(splitter, "get_metadata_routing", None)
        if groups is None and routing and routing().consumes("split", ["groups"]):
            groups = spatial_blocks(setup)
        # Years stand as the classes, so that a stratified splitter keeps every year in every fold.
        splits = list(splitter.split(survey.points, survey.calendar.steps(survey.years), groups))
    except (TypeError, ValueError) as error:
        raise InputError(f"The hauls cannot be split into these folds. {error}") from error
    if not splits or not all(len(rows) for split in splits for rows in split):
        raise InputError("Every fold needs some hauls to fit, and some to hold out.")
    return splits


def _score(glmm: SpatialGLMM, training: Integers, held_out: Integers) -> pd.DataFrame:
    ingredients = replace(glmm.ingredients, survey=glmm.survey.select(training))
    fitted = FittedGLMM.fit(SpatialGLMM(ingredients, glmm.device), lambda _: None)
    survey = glmm.survey.select(held_out)
    hauls = NewHauls(fitted, survey)
    columns = {
        "year": survey.years,
        "catch": survey.catch,
        "effort": survey.effort,
        "expected": hauls.expected_catch(),
        "log_density": hauls.log_density(),
        "converged": check_fit(fitted).ok,
    }
    return pd.DataFrame(columns, index=survey.covariates.index)
