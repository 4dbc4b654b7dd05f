"""A grid made ready for a model, so that its faults show before any work is done."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatial import OutsideMeshError
from torchassess._arguments import as_numbers
from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.index import (
    Cells,
    SpatialGLMM,
    Years,
    align_years,
    code_cells,
    groups_left_out,
    notes_as_check,
)
from torchassess.inference import Check
from torchassess.io import (
    Conventions,
    GridOptions,
    IndexRecord,
    Table,
    check_cells,
    check_covariates,
    open_grid,
    read_cells,
)

_GRID_FINDINGS = {
    "areas",
    "covariates",
    "coverage",
    "labels",
    "missing values",
    "offset",
    "random groups",
    "repeated cells",
}
"""The names of the findings on a grid itself, which stay true when it is saved and used again."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that the model can predict in `years`.

    Attributes
    ----------
    table, saved
        Where the cells came from: one of the two.
    strata
        The column that named the cells' strata.
    """

    cells: Cells
    years: list[float]
    check: Check
    inputs: Mapping[str, str]
    table: Table | None
    saved: IndexRecord | None
    strata: str | None


def prepare_grid(
    glmm: SpatialGLMM,
    conventions: Conventions,
    source: Any,
    options: GridOptions,
    years: float | Iterable[float] | None,
) -> Grid:
    """Read `source`, a table or a saved index, and choose the years."""
    if source is None:
        raise InputError("A grid is needed. Pass one here, or as grid= to IndexModel.")
    notes: list[str] = []
    check, table, saved = Check(), None, None
    if isinstance(source, IndexRecord):
        if options.strata or options.at or options.area not in (None, GridOptions.area):
            raise InputError("A saved grid keeps its strata and covariates. Pass the grid again.")
        cells, inputs, saved = source.cells, source.inputs, source
        check = Check(tuple(f for f in source.check.findings if f.name in _GRID_FINDINGS))
        years = source.values.table["year"] if years is None else years
    else:
        table = open_grid(source)
        notes += table.notes
        formulas = [design.formula for design in glmm.ingredients.designs]
        cells = read_cells(table, options, conventions, glmm.survey, formulas, notes)
        inputs = {table.name: table.sha256}
        _require_inside(glmm, cells, table.name)
        check = _sense(glmm, conventions, table, cells, options)
    chosen = (
        _default_years(glmm, cells, notes) if years is None else _asked_years(glmm, cells, years)
    )
    _require_codable(glmm, cells, chosen)
    check = notes_as_check("grid", notes) + check
    return Grid(cells, chosen, check, inputs, table, saved, options.strata)


def _sense(
    glmm: SpatialGLMM, conventions: Conventions, table: Table, cells: Cells, options: GridOptions
) -> Check:
    survey, designs, check = glmm.survey, glmm.ingredients.designs, Check()
    if options.area is not None:
        area, strata = str(options.area), options.strata
        check = check_cells(table, cells, survey, time=conventions.time, area=area, strata=strata)
    return check + check_covariates(
        table, cells, survey, designs, options.at or {}, groups_left_out(glmm)
    )


def predictable_years(glmm: SpatialGLMM, cells: Cells, known: Iterable[float]) -> Years:
    """The surveyed years in which the cells can be predicted, as those `known` can."""

    def is_predictable(year: float) -> bool:
        if cells.years is not None and year not in cells.years:
            return False
        try:
            _require_codable(glmm, cells, [year])
        except InputError:
            return False
        return True

    years = glmm.survey_years
    return years[[year in known or is_predictable(year) for year in years.tolist()]]


def _require_inside(glmm: SpatialGLMM, cells: Cells, name: str) -> None:
    try:
        glmm.locate(cells.points)
    except OutsideMeshError as error:
        low, high = glmm.survey.points.min(axis=0), glmm.survey.points.max(axis=0)
        raise InputError(
            f"{error.count:,} of the {error.total:,} cells in {name} fall outside the mesh. The "
            f"cells span {error.points_extent}; the hauls span X {low[0]:.7g} to {high[0]:.7g}, "
            f"Y {low[1]:.7g} to {high[1]:.7g}. Check that both are in the same units and "
            "projection. If they are, let the mesh be made with this grid (grid= in IndexModel)."
        ) from error


def _asked_years(glmm: SpatialGLMM, cells: Cells, years: Any) -> list[float]:
    asked, calendar = (
        np.unique(align_years(as_numbers("years", years), glmm.survey_years)),
        glmm.survey.calendar,
    )
    if len(off := np.setdiff1d(asked[~calendar.holds(asked)], glmm.survey_years)):
        kind = "whole years" if calendar.per_year == 1 else f"steps of 1/{calendar.per_year} year"
        raise InputError(
            f"The hauls' times are {kind} from {calendar.first}, so the years to predict cannot "
            f"include {listed(off.tolist())}."
        )
    if cells.years is not None and len(missing := np.setdiff1d(asked, cells.years)):
        raise InputError(f"The grid has a year column, but no rows for {listed(missing.tolist())}.")
    return asked.tolist()


def _default_years(glmm: SpatialGLMM, cells: Cells, notes: list[str]) -> list[float]:
    """The surveyed years, or the grid's own where the model can reach them."""
    surveyed = glmm.survey_years.tolist()
    if cells.years is None:
        return surveyed
    own = np.unique(cells.years).tolist()
    chosen = [year for year in own if year in surveyed or _can_bridge(glmm, year)]
    if not chosen:
        raise InputError(
            f"The grid's years, {listed(own)}, are not the hauls', {listed(surveyed)}. Remove the "
            "grid's year column if its rows stand for every year."
        )
    if left_out := [year for year in own if year not in chosen]:
        notes.append(f"The grid's rows for {listed(left_out)} are not used: there was no survey.")
    if absent := [year for year in surveyed if year not in own]:
        notes.append(f"The grid has no rows for {listed(absent)}, which therefore have no index.")
    return chosen


def _can_bridge(glmm: SpatialGLMM, year: float) -> bool:
    carries = any(effect.time.coupled for model in glmm.models for effect in model.effects)
    carries = carries and bool(glmm.survey.calendar.holds(year))
    return carries and year > glmm.survey_years[0] and not _has_year_factor(glmm)


def _has_year_factor(glmm: SpatialGLMM) -> bool:
    factors = {name for design in glmm.ingredients.designs for name in design.levels}
    return any(
        glmm.survey.names_years(glmm.survey.covariates[name]) for name in factors
    ) or not factors.isdisjoint(glmm.survey.year_variables)


def _require_codable(glmm: SpatialGLMM, cells: Cells, years: list[float]) -> None:
    unsurveyed = np.setdiff1d(years, glmm.survey_years).tolist()
    if unsurveyed and _has_year_factor(glmm):
        raise InputError(
            f"There was no survey in {listed(unsurveyed)}, and the formula has a coefficient for "
            "each year. To predict such years, replace factor(year) with a year effect, 'rw' or "
            "'ar1' (--year-effect; in Python, parts=Part(year_effect=...))."
        )
    needed = {name for part in glmm.parts for name in part.design.formula.prediction_variables}
    if (yearly := glmm.survey.yearly) is not None:
        joined = sorted(needed.intersection(yearly).difference(cells.covariates))
        if joined and len(absent := np.setdiff1d(years, yearly.index)):
            raise InputError(
                f"The table of covariates has no value of {listed(joined)} for "
                f"{listed(absent.tolist())}. Add it and fit again, or give the value with --at."
            )
        needed -= set(yearly)
    if unsurveyed and (lacking := needed - {*cells.covariates, *glmm.survey.year_variables}):
        raise InputError(
            f"There was no survey in {listed(unsurveyed)}, so the hauls give no value of "
            f"{listed(sorted(lacking))} there. Give the grid a row for each cell and year, with "
            "the year and that value."
        )
    remedy = (
        "Leave those cells out of that year, in a grid with a year column; or add the factors "
        "with + in place of crossing them."
    )
    varies = cells.years is not None or any(part.limits.unseen.size for part in glmm.parts)
    for year in years if varies else years[:1]:
        coded = code_cells(glmm, cells, cells.rows_of(year), year)
        for part, matrices in zip(glmm.parts, coded, strict=True):
            part.require_seen(matrices, "the grid", remedy)
