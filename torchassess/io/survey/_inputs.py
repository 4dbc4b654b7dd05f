"""Tables of hauls, validated into the index model's values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

import spatial
from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index import (
    Formula,
    Survey,
    Years,
    as_years,
)
from torchassess.io.survey._coordinates import Coordinates
from torchassess.io.survey._records import NO_RECORD_COLUMNS, RecordColumns, with_records
from torchassess.io.survey._units import Units
from torchassess.io.survey._yearly import at_hauls
from torchassess.io.tables._table import Table

_DROP = "Correct those rows, or leave them out with --drop-invalid (drop_invalid=True in Python)."


@dataclass(frozen=True)
class Conventions:
    """How the hauls were read, which is how a grid must be read."""

    response: str
    time: str
    effort: str | None
    coordinates: Coordinates
    units: Units
    records: RecordColumns = NO_RECORD_COLUMNS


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


def _holds(column: pd.Series, years: Years) -> bool:
    return bool((pd.to_numeric(column.astype(object), errors="coerce").to_numpy() == years).all())
