"""Find the survey's design in the hauls and the grid, for the design-based estimate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from torchassess._arguments import as_column, as_switch
from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.api.index._grid import Grid, predictable_years
from torchassess.index import Cells, Integers, SpatialGLMM, Survey, SurveyDesign, post_strata
from torchassess.io import STRATUM_COLUMNS, Table

_MOST_STRAYS = 0.05
"""Up to this share of hauls, those beside the grid are put down to its coarse outline."""


@dataclass(frozen=True)
class DesignOptions:
    """How to make the design-based estimate; see `IndexFit.index`."""

    design: bool | None = None
    design_strata: str | None = None
    post_stratify: bool = False

    def __post_init__(self) -> None:
        as_switch("design", self.design)
        if self.design_strata is not None:
            as_column("design_strata", self.design_strata)
        chosen = [self.is_off, self.design_strata is not None]
        if sum([*chosen, as_switch("post_stratify", self.post_stratify)]) > 1:
            raise InputError(
                "Give only one of --no-design, --design-strata and --post-stratify (design=False, "
                "design_strata= and post_stratify=True)."
            )

    @property
    def is_off(self) -> bool:
        return self.design is not None and not self.design


def choose_design(
    glmm: SpatialGLMM, hauls: Table | None, grid: Grid, options: DesignOptions
) -> SurveyDesign | None:
    """Take the strata that were named, else a column that both tables call so, else blocks."""
    saved = grid.saved
    if saved and "design" in saved.values.table and options == DesignOptions():
        return saved.design
    if options.is_off:
        return None
    survey, cells = glmm.survey, grid.cells
    years = predictable_years(glmm, cells, grid.years)
    nearest, used = _nearest_cells(survey, cells)
    wanted = np.isin(survey.years, years) & survey.measured
    used &= wanted
    if not used.any():
        return None
    haul_stratum, how = _haul_codes(hauls, grid.strata, cells.strata, cells.stratum[nearest])
    column = options.design_strata or (None if grid.strata else _usual_column(hauls, grid.table))
    is_post_stratified = options.post_stratify or not (column or cells.strata)
    if is_post_stratified:
        haul_unit, cell_unit, description = _blocks(survey, cells, used)
    else:
        haul_unit, cell_unit, names = haul_stratum, cells.stratum, cells.strata
        if column:
            cell_unit, names = _cell_codes(grid.table, column)
            haul_unit, how = _haul_codes(hauls, column, names, cell_unit[nearest])
        named = f" of {quoted(name)}" if (name := column or grid.strata) else ""
        description = (
            f"The design-based estimate takes the {len(names)} strata{named} as the survey's, and "
            f"each haul's from {how}. If they are not, use --design-strata or --post-stratify."
        )
    haul_unit = np.where(used, haul_unit, -1)
    if left_out := int(np.sum((haul_unit < 0) & wanted)):
        description += f" It leaves out {left_out:,} hauls that are not in the grid."
    if not survey.measured.all():
        description += " It uses only the records of weight."
    if survey.upper is not None:
        description += " Censored counts enter as they are, so it is a lower bound."
    if (haul_unit < 0).all():
        return None
    return SurveyDesign(
        haul_unit,
        cell_unit,
        np.where(haul_stratum < 0, cells.stratum[nearest], haul_stratum),
        years,
        is_post_stratified,
        description,
        tuple(filter(None, [grid.strata, column])),
    )


def _nearest_cells(survey: Survey, cells: Cells) -> tuple[Integers, np.ndarray]:
    """Each haul's nearest cell, in its year if cells have years, and whether it is in the grid."""
    nearest, inside = np.zeros(len(survey.years), np.int64), np.zeros(len(survey.years), bool)
    for year in [0.0] if cells.years is None else np.intersect1d(cells.years, survey.years):
        own = slice(None) if cells.years is None else survey.years == year
        rows = cells.rows_of(year)
        tree = cKDTree(cells.points[rows])
        distance, found = tree.query(survey.points[own])
        neighbours = tree.query(tree.data[found], k=[min(4, len(rows))])[0][:, 0]
        nearest[own] = rows[found]
        inside[own] = distance <= 1.01 * np.maximum(neighbours, cells.area[rows[found]] ** 0.5)
    inside &= cells.area[nearest] > 0
    return nearest, inside | (np.mean(~inside) <= _MOST_STRAYS)


def _usual_column(hauls: Table | None, grid: Table | None) -> str | None:
    if hauls is None or grid is None:
        return None
    for name in STRATUM_COLUMNS:
        if all(name in map(str.lower, table.columns) for table in (hauls, grid)):
            is_complete = not (grid.missing([name]).any() or hauls.missing([name]).any())
            if is_complete and np.isin(hauls.labels(name), grid.labels(name)).any():
                return name
    return None


def _cell_codes(grid: Table | None, column: str) -> tuple[Integers, tuple[str, ...]]:
    if grid is None:
        raise InputError("A saved grid keeps its strata and covariates. Pass the grid again.")
    grid.require(column, hint="The design's strata must be a column of the grid.")
    codes, names = pd.factorize(grid.labels(column), sort=True)
    return codes.astype(np.int64), tuple(names)


def _haul_codes(
    hauls: Table | None, column: str | None, names: tuple[str, ...], of_nearest: Integers
) -> tuple[Integers, str]:
    """Each haul's place in `names`, or −1 if its own label is not there; and whence it came."""
    if hauls is not None and column is not None and hauls.find(column):
        given, codes = ~hauls.missing([column]), of_nearest.copy()
        if given.any():
            codes[given] = pd.Index(names).get_indexer(hauls.select(given).labels(column))
        if (codes[given] >= 0).any():
            blanks = " or, where that is blank, the nearest cell" * (not given.all())
            return codes, f"its own column{blanks}"
    return of_nearest, "the nearest cell"


def _blocks(survey: Survey, cells: Cells, used: np.ndarray) -> tuple[Integers, Integers, str]:
    haul_unit, years = np.full(len(used), -1), len(np.unique(survey.years[used]))
    haul_unit[used], cell_unit = post_strata(survey.points[used], cells.points, years)
    count = haul_unit.max() + 1
    description = (
        f"The design-based estimate post-stratifies the hauls into {count} compact "
        f"block{'s' * int(count > 1)} of about {used.sum() / years / count:.0f} a year. If effort "
        "was allotted by narrow strata, such as depth bands, name them (--design-strata)."
    )
    return haul_unit, cell_unit, description
