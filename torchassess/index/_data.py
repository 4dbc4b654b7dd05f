"""Validated hauls, grid cells and geometry. Distances are in km and areas in km²."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from spatial import Mesh
from torchassess.index._calendar import Calendar, Years

Array = NDArray[np.float64]
Integers = NDArray[np.int64]

TOTAL = "total"
"""The name of the stratum that is the whole grid."""


@dataclass(frozen=True, eq=False)
class Survey:
    """Hauls, one a row.

    Attributes
    ----------
    catch, effort, years : (hauls,)
    points : (hauls, 2)
    covariates
        The formulas' variables, indexed by each haul's place in its source.
    year_variables
        Those variables that hold the year, which a grid need not have.
    """

    catch: Array
    effort: Array
    years: Years
    points: Array
    covariates: pd.DataFrame
    year_variables: tuple[str, ...]

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.years)

    @cached_property
    def by_year(self) -> pd.DataFrame:
        """Each year's value of the other variables that are alike in a year's hauls, yet vary."""
        others = self.covariates.drop(columns=list(self.year_variables))
        years = others.groupby(self.years, observed=True)
        follows = (years.nunique() == 1).all() & (others.nunique() > 1)
        return years.first().loc[:, follows]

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
