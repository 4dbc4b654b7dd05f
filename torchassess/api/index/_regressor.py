"""The index model as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from spatial import OutsideMeshError
from torchassess._errors import InputError
from torchassess.api.index._fit import fit_record
from torchassess.api.index._model import IndexModel
from torchassess.index import Array, NewHauls, parse_formula
from torchassess.io import geometry_errors, read_survey, read_table, usable_hauls


class IndexRegressor(RegressorMixin, BaseEstimator):
    """An `IndexModel`, with the same arguments, for `cross_val_score` and `GridSearchCV`.

    `X` is a DataFrame of hauls, and `y` their catches, which stand in for the formula's response.
    Where whole regions are held out, pass all the hauls as `grid`, so that each fold's mesh covers
    them. `score` is R², as for any regressor; catches are so skewed that
    ``scoring=IndexRegressor.log_score`` is the better guide.

    Attributes
    ----------
    fit_ : IndexFit
    """

    def __init__(
        self,
        formula: str,
        *,
        time: str = "year",
        xy: Sequence[str] | None = None,
        lonlat: Sequence[str] | None = None,
        effort: str | None = None,
        family: str = "delta_gamma",
        spatial: str | bool = "on",
        spatiotemporal: str | bool = "iid",
        anisotropy: str | bool = False,
        parts: Any = None,
        spatial_varying: Any = None,
        covariates: Any = None,
        priors: Any = None,
        weights: str | None = None,
        trials: str | None = None,
        upper: str | None = None,
        record_type: str | None = None,
        knots: int | None = None,
        knots_on: str = "grid",
        mesh: Any = None,
        grid: Any = None,
        barrier: Any = None,
        units: Any = None,
        device: Any = None,
    ) -> None:
        self.formula = formula
        self.time = time
        self.xy = xy
        self.lonlat = lonlat
        self.effort = effort
        self.family = family
        self.spatial = spatial
        self.spatiotemporal = spatiotemporal
        self.anisotropy = anisotropy
        self.parts = parts
        self.spatial_varying = spatial_varying
        self.covariates = covariates
        self.priors = priors
        self.weights = weights
        self.trials = trials
        self.upper = upper
        self.record_type = record_type
        self.knots = knots
        self.knots_on = knots_on
        self.mesh = mesh
        self.grid = grid
        self.barrier = barrier
        self.units = units
        self.device = device

    def fit(self, X: pd.DataFrame, y: ArrayLike | None = None) -> Self:
        """Fit the hauls `X`; with no `y`, the catches are its column that the formula names."""
        self.fit_ = IndexModel(hauls=self._with_catch(X, y), **self.get_params(deep=False)).fit()
        return self

    def predict(self, X: pd.DataFrame) -> Array:
        """Return each haul's expected catch at its own effort, over the fields' uncertainty."""
        return self._new_hauls(X, np.zeros(np.shape(X)[:1]), is_scored=False).expected_catch()

    def log_score(self, X: pd.DataFrame, y: ArrayLike | None = None) -> float:
        """Return the mean log predictive density of the catches. Larger is better."""
        return float(self._new_hauls(X, y, is_scored=True).log_density().mean())

    def _with_catch(self, hauls: pd.DataFrame, catch: ArrayLike | None) -> pd.DataFrame:
        if not isinstance(hauls, pd.DataFrame):
            raise InputError("X must be a pandas DataFrame, as the formula names its columns.")
        response = parse_formula(self.formula).response
        if catch is None or response is None:
            return hauls
        if np.size(catch) != len(hauls):
            raise InputError(f"X has {len(hauls):,} hauls, but y has {np.size(catch):,} catches.")
        return hauls.assign(**{response: np.ravel(catch)})

    def _new_hauls(
        self, hauls: pd.DataFrame, catch: ArrayLike | None, *, is_scored: bool
    ) -> NewHauls:
        check_is_fitted(self)
        record = fit_record(self.fit_)
        fitted, conventions = record.fitted, record.conventions
        table = read_table(self._with_catch(hauls, catch), role="hauls")
        formulas = [design.formula for design in fitted.glmm.ingredients.designs]
        yearly = fitted.glmm.survey.yearly
        variables = [name for formula in formulas for name in formula.variables]
        variables = [name for name in variables if yearly is None or name not in yearly]
        # A haul's weight plays no part in its prediction, nor its bound in its expected catch.
        upper = conventions.records.upper if is_scored else None
        records = replace(conventions.records, weights=None, upper=upper)
        conventions = replace(conventions, records=records)
        table = usable_hauls(table, conventions.response, conventions.effort, variables, drop=False)
        counts = fitted.glmm.family.counts
        with geometry_errors():
            survey = read_survey(table, conventions, formulas, counts=counts, yearly=yearly)
        try:
            return NewHauls(fitted, survey)
        except OutsideMeshError as error:
            raise InputError(
                f"{error} To make the mesh cover held-out hauls, pass all the hauls as grid=."
            ) from error
