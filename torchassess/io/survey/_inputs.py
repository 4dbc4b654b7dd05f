"""Tables of hauls and of grid cells, validated into the index model's values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import spatial
from torchassess._errors import InputError
from torchassess._units import convert
from torchassess._wording import quoted, suggest
from torchassess.index import (
    TOTAL,
    Array,
    Cells,
    Formula,
    Integers,
    Survey,
    Years,
    align_years,
    as_years,
)
from torchassess.io.survey._coordinates import Coordinates
from torchassess.io.survey._records import NO_RECORD_COLUMNS, RecordColumns, with_records
from torchassess.io.survey._units import Units
from torchassess.io.survey._yearly import at_hauls
from torchassess.io.tables._table import Table, read_polygons, read_table

_DROP = "Correct those rows, or leave them out with --drop-invalid (drop_invalid=True in Python)."
_OUTSIDE = "outside"


@dataclass(frozen=True)
class Conventions:
    """How the hauls were read, which is how a grid must be read."""

    response: str
    time: str
    effort: str | None
    coordinates: Coordinates
    units: Units
    records: RecordColumns = NO_RECORD_COLUMNS


@dataclass(frozen=True, eq=False)
class GridOptions:
    """Which of a grid's columns hold what; see `IndexFit.index`."""

    area: str | None = "area_km2"
    strata: str | None = None
    strata_polygons: Any = None
    at: Mapping[str, object] | None = None


@contextmanager
def geometry_errors(prefix: str = "") -> Iterator[None]:
    """Report what `spatial` refuses as bad input."""
    try:
        yield
    except spatial.GeometryError as error:
        raise InputError(f"{prefix}{error}") from error


def usable_hauls(
    table: Table, response: str, effort: str | None, others: Sequence[str], *, drop: bool
) -> Table:
    """Refuse, or drop, hauls with a missing value, a negative catch or no effort."""
    needed = [response, *others, *([effort] if effort else [])]
    for name in needed:
        table.require(name)
    if drop:
        table = table.drop_missing(needed)
        table = table.drop(table.numbers(response) < 0, f"with a negative {quoted(response)}")
        if effort:
            table = table.drop(
                table.numbers(effort) <= 0, f"with {quoted(effort)} zero or negative"
            )
    table.require_complete(needed, hint=_DROP)
    table.refuse(table.numbers(response) < 0, response, "is negative", hint=_DROP)
    if effort:
        hint = f"Give effort itself, not its log. {_DROP}"
        table.refuse(table.numbers(effort) <= 0, effort, "is zero or negative", hint=hint)
    return table


def read_survey(
    table: Table,
    conventions: Conventions,
    formulas: Sequence[Formula],
    *,
    counts: bool,
    yearly: pd.DataFrame | None = None,
) -> Survey:
    """Read hauls that `usable_hauls` has passed. `yearly` holds covariates by year."""
    catch, years = table.numbers(conventions.response), read_years(table, conventions.time)
    if counts:
        hint = "This family is for counts. For weights, use tweedie or a delta family."
        table.refuse(catch % 1 != 0, conventions.response, "is not a whole number", hint=hint)
    names = dict.fromkeys(name for each in formulas for name in each.variables)
    covariates = table.frame(name for name in names if yearly is None or name not in yearly)
    if yearly is not None:
        covariates = covariates.assign(**at_hauls(yearly, table, years))
    survey = Survey(
        catch=catch,
        effort=table.numbers(conventions.effort) if conventions.effort else np.ones(len(table)),
        years=years,
        points=conventions.coordinates.points(table, []),
        covariates=covariates,
        year_variables=tuple(name for name in covariates if _holds(covariates[name], years)),
        yearly=yearly,
    )
    return with_records(survey, table, conventions.response, conventions.records)


def read_years(table: Table, name: str) -> Years:
    """Read times, in years and perhaps fractions of a year."""
    hint = "Time is a number, such as 2003, or 2003.25 for a second quarter. Add such a column."
    values = table.numbers(name, minimum=-1e9, maximum=1e9, hint=hint)
    return as_years(values)


def open_grid(source: Any) -> Table:
    """Read a grid; one made of polygons gets its cells' centres and true areas."""
    table = read_table(source, role="grid")
    shapes = table.geometry
    if shapes is None or not shapes.geom_type.str.endswith("Polygon").all():
        return table
    with geometry_errors(f"{table.name}: "):
        return read_table(spatial.grid_from_cells(read_polygons(table)), role="grid")


def read_cells(
    table: Table,
    options: GridOptions,
    conventions: Conventions,
    survey: Survey,
    formulas: Sequence[Formula],
    notes: list[str],
) -> Cells:
    """Read a grid. With `options.area` None, every cell has area 1."""
    with geometry_errors(f"{table.name}: "):
        points = conventions.coordinates.points(table, notes)
    area = np.ones(len(table))
    if options.area is not None:
        table.require(options.area, hint="Name the cells' areas with --area (area= in Python).")
        area = convert(table.numbers(options.area, minimum=0), conventions.units.area, "km2")
    stratum, strata = _strata(table, options, points, conventions.coordinates, notes)
    years = None
    if table.find(conventions.time):
        years = align_years(read_years(table, conventions.time), survey.years)
    variables = dict.fromkeys(name for each in formulas for name in each.prediction_variables)
    needed = [name for name in variables if name not in survey.year_variables]
    covariates = _covariates(table, needed, dict(options.at or {}), survey)
    return Cells(points, area, stratum, strata, covariates, years)


def _holds(column: pd.Series, years: Years) -> bool:
    return bool((pd.to_numeric(column.astype(object), errors="coerce").to_numpy() == years).all())


def _covariates(
    table: Table, needed: list[str], at: dict[str, object], survey: Survey
) -> pd.DataFrame:
    for name in at.keys() - needed:
        raise InputError(
            f"A reference value was given for {quoted(name)}, which is not a covariate that "
            f"prediction needs.{suggest(name, needed)}"
        )
    from_grid = [name for name in needed if name not in at]
    for name in from_grid:
        typical = survey.covariates[name].mode().iloc[0]
        table.require(
            name,
            hint=f"The formula needs it. If it affects only catchability, give the value at which "
            f"to predict: --at {quoted(f'{name}={typical}')} (in Python, at={{{name!r}: ...}}).",
        )
    table.require_complete(from_grid)
    frame = table.frame(from_grid)
    for name, value in at.items():
        is_number = pd.api.types.is_numeric_dtype(survey.covariates[name])
        try:
            frame[name] = float(value) if is_number else str(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            message = (
                f"The reference value of {quoted(name)} must be a number, not {quoted(value)}."
            )
            raise InputError(message) from None
    return frame


def _strata(
    table: Table, options: GridOptions, points: Array, coordinates: Coordinates, notes: list[str]
) -> tuple[Integers, tuple[str, ...]]:
    if options.strata is None:
        if options.strata_polygons is not None:
            raise InputError("Name the polygons' column of stratum names, with --strata (strata=).")
        return np.zeros(len(table), dtype=np.int64), ()
    if options.strata_polygons is None:
        labels = table.labels(options.strata)
    else:
        polygons = read_polygons(options.strata_polygons, role="strata")
        with geometry_errors():
            labels = spatial.assign_strata(
                points, polygons, options.strata, projection=coordinates.projection
            )
        if (outside := pd.isna(labels)).any():
            notes.append(
                f"{outside.sum():,} cells lie in no polygon: their stratum is {_OUTSIDE!r}."
            )
            labels[outside] = _OUTSIDE
    hint = "That name is kept for the whole grid. Rename the stratum."
    table.refuse(labels == TOTAL, options.strata, f"is {TOTAL!r}", hint=hint)
    codes, names = pd.factorize(labels, sort=True)
    return codes.astype(np.int64), tuple(names)
