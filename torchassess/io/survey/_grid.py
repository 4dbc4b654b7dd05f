"""Tables of grid cells, validated into the index model's values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import spatial
from torchassess._arguments import as_column, as_number, refuse_argument
from torchassess._errors import InputError
from torchassess._units import convert
from torchassess.index import TOTAL, Array, Cells, Formula, Integers, Survey, align_years
from torchassess.io.survey._coordinates import Coordinates
from torchassess.io.survey._covariates import read_covariates
from torchassess.io.survey._inputs import Conventions, geometry_errors, read_years
from torchassess.io.tables._cells import PLAIN_NUMBER
from torchassess.io.tables._table import Table, read_polygons, read_table

_OUTSIDE = "outside"


@dataclass(frozen=True, eq=False)
class GridOptions:
    """Which of a grid's columns hold what; see `IndexFit.index`."""

    area: str | float | None = "area_km2"
    strata: str | None = None
    strata_polygons: Any = None
    at: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.area, str | None):
            as_number("area", self.area, "the name of a column, or the one area of every cell")
        if self.strata is not None:
            as_column("strata", self.strata)
        if not isinstance(self.at, Mapping | None):
            refuse_argument("at", "a mapping, such as {'depth': 100}", self.at)
        for name in self.at or ():
            as_column("Each key of at", name)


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
    area = _areas(table, options.area, conventions.units.area)
    stratum, strata = _strata(table, options, points, conventions.coordinates, notes)
    years = None
    if table.find(conventions.time):
        years = align_years(read_years(table, conventions.time), survey.years)
    covariates = read_covariates(table, options.at or {}, conventions, survey, formulas, notes)
    return Cells(points, area, stratum, strata, covariates, years)


def _areas(table: Table, given: str | float | None, unit: str) -> Array:
    if given is None:
        return np.ones(len(table))
    if isinstance(given, str) and (table.find(given) or not re.fullmatch(PLAIN_NUMBER, given)):
        table.require(given, hint="Name the cells' areas with --area (area= in Python).")
        return convert(table.numbers(given, minimum=0), unit, "km2")
    if not 0 < float(given) < np.inf:
        raise InputError(f"The cells' area must be above zero, not {given}.")
    return convert(np.full(len(table), float(given)), unit, "km2")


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
