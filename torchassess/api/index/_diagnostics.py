"""The hauls' residuals."""

import numpy as np
import pandas as pd

from torchassess.index import quantile_residuals
from torchassess.io import FitRecord


def residuals(record: FitRecord, *, seed: int | None = None) -> pd.DataFrame:
    """The table that `IndexFit.residuals` describes."""
    fitted, survey = record.fitted, record.fitted.glmm.survey
    seen = survey.observations(fitted.glmm.device)
    means = fitted.glmm.family.response(seen, fitted.haul_predictors()).numpy(force=True)
    residual, expected = quantile_residuals(fitted, np.random.default_rng(seed))
    columns = {
        "year": survey.years,
        **record.conventions.coordinates.columns(survey.points),
        "catch": survey.catch,
        "fitted": np.where(fitted.glmm.fixed_effects.fitted, means, 0.0),
        "residual": residual,
        "expected": expected,
    }
    return pd.DataFrame(columns, index=survey.covariates.index)
