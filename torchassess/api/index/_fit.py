"""A fitted survey index model, as users question it."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import torch

from torchassess._arguments import as_count, as_level, as_seed
from torchassess._errors import FitWarning, caller_level
from torchassess._progress import shows_progress
from torchassess._results import Result, named_plots
from torchassess.api._notebook import fit_html
from torchassess.api.index._diagnostics import residuals
from torchassess.api.index._grid import Grid, prepare_grid
from torchassess.api.index._interpretation import edge_axes, edge_shares, held_values
from torchassess.api.index._predictions import density_table, distribution_table
from torchassess.api.index._result import Index, index_record, own_index, sum_index
from torchassess.api.index._setup import warn_of
from torchassess.api.index._survey_design import DesignOptions, choose_design
from torchassess.index import (
    aic,
    choice,
    covariate_effects,
    range_edges,
)
from torchassess.inference import Check, Prior
from torchassess.io import (
    FitRecord,
    GridOptions,
    IndexRecord,
    Table,
    TableSource,
    index_units,
    open_grid,
    output_folder,
    read_index_fit,
    write_csv,
    write_index_fit,
)

if TYPE_CHECKING:
    from torchassess.inference import Options, Posterior


class IndexFit(Result):
    """A fit of an `IndexModel`. Get one from `IndexModel.fit` or `torchassess.load`.

    The methods that take a grid share the arguments below.

    Other Parameters
    ----------------
    grid : DataFrame, GeoDataFrame or path, optional
        One row for each cell, with coordinates, area and the formula's covariates; or, with a
        year column, one for each cell and year. By default, the model's or the saved index's.
    area : str or float
        The column of cell areas, or the one area of every cell.
    strata : str, optional
        The column of stratum names, in the grid or in `strata_polygons`.
    strata_polygons : GeoDataFrame or path, optional
    at : mapping, optional
        Values of covariates to use in every cell, such as those of catchability.
    years : number or iterable of numbers, optional
        By default, the surveyed years. Others can be predicted if the formula allows it.
    """

    _plots = named_plots("residuals", "mesh", "index", "density")

    def __init__(
        self, record: FitRecord, *, grid: Table | None = None, saved: IndexRecord | None = None
    ) -> None:
        self._record, self._fitted = record, record.fitted
        self._grid, self._saved = grid, saved

    @property
    def nll(self) -> float:
        """The negative log marginal likelihood, with all constants and any priors."""
        return self._fitted.estimate.value

    @property
    def aic(self) -> float:
        """Akaike's criterion for the marginal likelihood, without any priors."""
        return aic(self._fitted)

    @property
    def converged(self) -> bool:
        """Whether no check failed."""
        return self._record.check.ok

    @property
    def max_gradient(self) -> float:
        """The largest absolute gradient among the free parameters, on their working scales."""
        return self._fitted.max_gradient

    def check(self) -> Check:
        """Return what is wrong or worth knowing, with what to try."""
        return self._record.check

    def summary(self) -> pd.DataFrame:
        """Return each parameter's `name`, `estimate` and `se`, on the natural scale."""
        estimates, covariance = self._fitted.natural()
        errors = np.sqrt(np.diag(covariance))
        return pd.DataFrame(
            {"name": estimates.index, "estimate": estimates.to_numpy(), "se": errors}
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The parameters' covariance on the natural scale."""
        return self._fitted.natural()[1]

    @shows_progress("Summing over the grid")
    def index(
        self,
        grid: "TableSource | None" = None,
        *,
        area: str | float = "area_km2",
        strata: str | None = None,
        strata_polygons: Any = None,
        at: Mapping[str, object] | None = None,
        years: float | Iterable[float] | None = None,
        units: str | None = None,
        level: float = 0.95,
        design: bool | None = None,
        design_strata: str | None = None,
        post_stratify: bool = False,
    ) -> Index:
        """Return the abundance index by year, for the whole grid and each stratum.

        Parameters
        ----------
        units : str, optional
            The unit of the index, such as ``"t"``; by default that of the catch.
        level : float
            The intervals' confidence level.
        design : bool, optional
            False leaves out the design-based and calibrated estimates and their check, as for data
            that are no survey. By default they are made, unless a saved index had none.
        design_strata : str, optional
            The grid's column of the strata by which the hauls were drawn. By default `strata`; or
            else a column named ``stratum`` in both hauls and grid; or else blocks.
        post_stratify : bool
            Use blocks even so.
        """
        level = as_level(level)
        if units is None and grid is None and self._saved is not None:
            units = self._saved.units
        scale, units = index_units(self._record.conventions.units, units)
        ready = self._prepare(grid, GridOptions(area, strata, strata_polygons, at), years)
        options = DesignOptions(design, design_strata, post_stratify)
        chosen = choose_design(self._fitted.glmm, self._record.hauls, ready, options)
        index = sum_index(self._record, ready, chosen, scale, units, level)
        if self.converged and not (check := index_record(index).check).ok:
            warnings.warn(str(check), FitWarning, stacklevel=caller_level())
        return index

    @shows_progress("Predicting")
    def predict(
        self,
        grid: "TableSource | None" = None,
        *,
        at: Mapping[str, object] | None = None,
        years: float | Iterable[float] | None = None,
    ) -> pd.DataFrame:
        """Return density, as catch at unit effort, for each cell and year.

        `cell` counts the grid's rows from 0. `estimate` (epsilon), `plugin` and `quadrature` are
        the three estimators; the other columns are each part's linear predictor and fields.
        """
        ready = self._prepare(grid, GridOptions(area=None, at=at), years)
        return density_table(self._record, ready)

    @shows_progress("Summing over the grid")
    def distribution(
        self,
        grid: "TableSource | None" = None,
        *,
        area: str | float = "area_km2",
        strata: str | None = None,
        strata_polygons: Any = None,
        at: Mapping[str, object] | None = None,
        years: float | Iterable[float] | None = None,
    ) -> pd.DataFrame:
        """Return the centre of gravity, the area occupied and the strata's shares, by year.

        The quantities are `centre_x` and `centre_y` (km on the model's map), `area_occupied` (km²)
        and `share`. Hauls in degrees also give `centre_lon` and `centre_lat`, without errors.
        """
        ready = self._prepare(grid, GridOptions(area, strata, strata_polygons, at), years)
        return distribution_table(self._record, ready)

    @shows_progress("Summing over the grid")
    def range_edges(
        self,
        grid: "TableSource | None" = None,
        *,
        axis: str | Sequence[str] | None = None,
        quantiles: float | Sequence[float] = (0.05, 0.5, 0.95),
        area: str | float = "area_km2",
        at: Mapping[str, object] | None = None,
        years: Iterable[float] | None = None,
        level: float = 0.95,
        draws: int = 500,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Return where along an axis each of these shares of the stock is reached, by year.

        Parameters
        ----------
        axis : str or list of str, optional
            Any numeric column of the grid, such as depth. By default, both coordinates.
        draws : int
            How often the fixed and random effects are drawn from their normal approximation.

        Returns
        -------
        DataFrame
            For each `year`, `axis` and `quantile`: the draws' median (`estimate`), `se`, `lower`
            and `upper`, and the edges of the `plugin` and `epsilon` densities, in the axis's units.
        """
        settings = edge_shares(quantiles), as_level(level), as_count("draws", draws, least=2)
        table = self._grid if grid is None else open_grid(grid)
        ready = self._prepare(table, GridOptions(area, at=at), years)
        axes = edge_axes(axis, ready.cells, self._record.conventions, table)
        rng = np.random.default_rng(as_seed(seed))
        return range_edges(self._fitted, ready.cells, ready.years, axes, *settings, rng)

    def effects(
        self, *, at: Mapping[str, object] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each covariate's effect, as a difference from its mean over the hauls.

        Parameters
        ----------
        at : mapping, optional
            Where to hold the other covariates; by default at their medians or commonest levels.

        Returns
        -------
        DataFrame
            For each `covariate`, its `value` or `level`, and the number of `hauls` nearest to it:
            the `effect`, `se`, `lower` and `upper`. `part` is ``"density"`` for the log of the
            expected catch, or a part's name for its predictor. `by` names the levels of any
            factors that the covariate interacts with.
        """
        return covariate_effects(self._fitted, held_values(self._fitted.glmm, at), as_level(level))

    def simulate(
        self, count: int = 1, *, effects: str = "posterior", seed: int | None = None
    ) -> pd.DataFrame:
        """Return new catches: one row for each haul, and one column for each simulation.

        Parameters
        ----------
        effects : {"posterior", "mode", "new"}
            The random effects are drawn given the hauls, held at their modes, or drawn afresh.
        """
        effects = choice("effects", effects, ("posterior", "mode", "new"))
        rng = np.random.default_rng(as_seed(seed))
        count = as_count("count", count)
        catches = {number: self._fitted.simulate(rng, effects) for number in range(count)}
        return pd.DataFrame(catches, index=self._fitted.glmm.survey.covariates.index)

    def residuals(self, *, seed: int | None = None) -> pd.DataFrame:
        """Return each haul's randomized quantile `residual`, from one draw of the random effects.

        They are standard normal if the model is right. `fitted` is the mean catch at the random
        effects' modes, and `expected` is the mean under the residuals' own draw: plot them against
        that. The other columns are the haul's year, position and `catch`.
        """
        return residuals(self._record, seed=as_seed(seed))

    @shows_progress("Preparing the sampler")
    def sample(
        self,
        grid: "Index | TableSource | None" = None,
        *,
        random_only: bool = False,
        priors: Mapping[str, Prior] | None = None,
        **options: "Unpack[Options]",
    ) -> "Posterior":
        """Draw from the posterior by Hamiltonian Monte Carlo.

        Parameters
        ----------
        grid
            A grid, or an `Index` of this fit, whose cells, strata, years and units are then used.
            By default, the model's grid or the saved index.
        random_only
            Hold the fixed effects at their estimates, as the fast estimators do.
        priors
            By name in `summary`, on the natural scale. They replace the weak defaults.
        **options
            As for `torchassess.inference.Fit.sample`.
        """
        from torchassess.api.index._sampling import sample
        from torchassess.inference import Sampler

        sampler, index = Sampler(**options), self._saved
        if isinstance(grid, Index):
            index = own_index(self._record, grid)
        elif grid is not None or self._grid is not None:
            index = index_record(self.index(grid))
        return sample(self._record, index, sampler, random_only=random_only, priors=priors)

    def save(self, folder: str | os.PathLike[str], *, index: Index | None = None) -> None:
        """Write the fit, and an `index` made from it, to a folder that `torchassess.load` opens."""
        with output_folder(folder, kind="index") as fresh:
            write_survey_fit(fresh, self, index)

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary().to_string(index=False)}\n{self.check()}"

    def _repr_html_(self) -> str:
        return fit_html(self._heading(), self.check(), {}, self.summary())

    def _heading(self) -> str:
        glmm = self._fitted.glmm
        return (
            f"{glmm.specification.family_name} fit of {len(glmm.survey.catch):,} hauls in "
            f"{len(glmm.years)} years: objective {self.nll:.4f}"
        )

    def _prepare(
        self, grid: Any, options: GridOptions, years: float | Iterable[float] | None
    ) -> Grid:
        source = next((each for each in (grid, self._grid, self._saved) if each is not None), None)
        ready = prepare_grid(self._fitted.glmm, self._record.conventions, source, options, years)
        warn_of(ready.check, stacklevel=caller_level())
        return ready


def fit_record(fit: IndexFit) -> FitRecord:
    """What a fit holds, for the package's own use."""
    return fit._record


def saved_index(fit: IndexFit) -> Index | None:
    """The index that was saved with a fit, if there was one."""
    return None if fit._saved is None else Index(fit._saved, fit._record)


def write_survey_fit(folder: Path, fit: IndexFit, index: Index | None = None) -> None:
    """Write a fit, with `index` or the one that it was loaded with, into an empty folder."""
    record, index = fit_record(fit), saved_index(fit) if index is None else index
    write_index_fit(folder, record, None if index is None else own_index(record, index))
    write_csv(fit.summary(), folder / "parameters.csv")


def load_survey_fit(folder: Path, device: torch.device) -> IndexFit:
    """Open what `write_survey_fit` wrote."""
    record, saved = read_index_fit(folder, device)
    return IndexFit(record, saved=saved)
