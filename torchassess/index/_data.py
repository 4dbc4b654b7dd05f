"""Validated hauls, grid cells and geometry. Distances are in km and areas in km²."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray

from spatial import Mesh
from torchassess.families import Kind, Observations
from torchassess.index._calendar import Calendar, Years

Array = NDArray[np.float64]
Integers = NDArray[np.int64]

TOTAL = "total"
"""The name of the stratum that is the whole grid."""
_HAUL_ARRAYS = ("catch", "effort", "years", "points", "weights", "upper", "kind")


@dataclass(frozen=True, eq=False)
class Survey:
    """Hauls, one a row.

    Attributes
    ----------
    catch, effort, years : (hauls,)
        For a binomial, the effort is the number of trials.
    points : (hauls, 2)
    covariates
        The formulas' variables, indexed by each haul's place in its source.
    year_variables
        Those variables that hold the year, which a grid need not have.
    weights : (hauls,) or None
        What each haul's log likelihood is multiplied by.
    upper, kind : (hauls,) or None
        As in `Observations`.
    yearly
        Covariates that were given by year, in years without hauls too; indexed by the year.
    """

    catch: Array
    effort: Array
    years: Years
    points: Array
    covariates: pd.DataFrame
    year_variables: tuple[str, ...]
    weights: Array | None = None
    upper: Array | None = None
    kind: Integers | None = None
    yearly: pd.DataFrame | None = None

    def select(self, rows: Integers | NDArray[np.bool_]) -> "Survey":
        """Return some of the hauls."""
        arrays = {name: values[rows] for name, values in self.arrays().items()}
        return replace(self, covariates=self.covariates.iloc[rows], **arrays)

    def arrays(self) -> dict[str, Any]:
        """Return the members that are arrays over the hauls, by name."""
        return {name: x for name in _HAUL_ARRAYS if (x := getattr(self, name)) is not None}

    def observations(self, device: torch.device | str = "cpu") -> Observations:
        """Return what a family reads of the hauls."""
        catch, trials = (torch.tensor(x, device=device) for x in (self.catch, self.effort))
        others = (
            x if x is None else torch.tensor(x, device=device) for x in (self.upper, self.kind)
        )
        return Observations(catch, trials, *others)

    @property
    def measured(self) -> NDArray[np.bool_]:
        """Which catches, over their effort, are densities of what the index sums."""
        return np.ones(len(self.catch), bool) if self.kind is None else self.kind == Kind.WEIGHT

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.years)

    @cached_property
    def by_year(self) -> pd.DataFrame:
        """Each year's value of the other variables that are alike in a year's hauls, yet vary."""
        others = self.covariates.drop(columns=list(self.year_variables))
        years = others.groupby(self.years, observed=True)
        follows = (years.nunique() == 1).all() & (others.nunique() > 1)
        found = years.first().loc[:, follows]
        if self.yearly is None:
            return found
        return pd.concat(
            [found.drop(columns=self.yearly.columns, errors="ignore"), self.yearly], axis=1
        )

    def names_years(self, codes: ArrayLike | None) -> bool:
        """Whether a value for each haul tells the years apart, and nothing else."""
        pairs = pd.DataFrame({"year": self.years, "code": np.asarray(codes)}).drop_duplicates()
        return len(pairs) > 1 and pairs["year"].is_unique and pairs["code"].is_unique


@dataclass(frozen=True, eq=False)
class Cells:
    """Where density is predicted and summed.

    Attributes
    ----------
    points : (cells, 2)
    area : (cells,)
    stratum : (cells,)
        Each cell's place in `strata`, or zero throughout if `strata` is empty.
    covariates
        The variables that prediction needs, but for those that are taken from the year.
    years : (cells,) or None
        Each row's year; None if every row stands for all years.
    """

    points: Array
    area: Array
    stratum: Integers
    strata: tuple[str, ...]
    covariates: pd.DataFrame
    years: Years | None

    def rows_of(self, year: float) -> Integers:
        """Return the rows that stand for a year."""
        every = np.arange(len(self.area))
        return every if self.years is None else every[self.years == year]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mesh, and the share of the range that is left in each triangle: 1 but in a barrier."""

    mesh: Mesh
    range_share: Array
