"""Validated hauls, grid cells and geometry. Distances are in km and areas in km²."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial import Mesh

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
    years: Integers
    points: Array
    covariates: pd.DataFrame
    year_variables: tuple[str, ...]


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
        The variables that prediction needs, but for the year.
    years : (cells,) or None
        Each row's year; None if every row stands for all years.
    """

    points: Array
    area: Array
    stratum: Integers
    strata: tuple[str, ...]
    covariates: pd.DataFrame
    years: Integers | None


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mesh, and the share of the range that is left in each triangle: 1 but in a barrier."""

    mesh: Mesh
    range_share: Array
