"""Covariates that are given by year, in a small table of their own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.index import Years, align_years, as_years
from torchassess.io.tables._table import Table


def yearly_variables(table: Table | None, time: str, variables: Sequence[str]) -> list[str]:
    """Name the formulas' variables that this table holds."""
    if table is None:
        return []
    clock = table.require(time, hint="The table of covariates has one row for each year.")
    found = [name for name in dict.fromkeys(variables) if table.find(name) not in (None, clock)]
    if not found:
        raise InputError(
            f"The model uses none of the columns of {table.name}, which are "
            f"{listed([quoted(name) for name in table.columns], most=12)}. Name one in the formula "
            "or in --spatial-varying, or leave the table out."
        )
    return found


def read_yearly(table: Table, time: str, names: Sequence[str], surveyed: Years) -> pd.DataFrame:
    """Return these columns, indexed by year. Only a year without hauls may lack a value."""
    years = align_years(as_years(table.numbers(time, minimum=-1e9, maximum=1e9)), surveyed)
    hint = "Give one row for each year."
    table.refuse(pd.Index(years).duplicated(), time, "is repeated", hint=hint)
    if len(absent := np.setdiff1d(surveyed, years)):
        raise InputError(
            f"{table.name} has no row for {listed(absent.tolist())}, when there are hauls. Add "
            "those years, or remove their hauls."
        )
    table.select(np.isin(years, surveyed)).require_complete(names)
    complete = ~table.missing(names)
    table = table.select(complete)
    frame = table.frame(names)
    for name in names:
        # In so short a table, one mistyped number would otherwise make the column a factor.
        if pd.to_numeric(frame[name].astype(object), errors="coerce").notna().mean() >= 0.5:
            table.numbers(name)
    return frame.set_axis(years[complete]).sort_index()


def at_hauls(yearly: pd.DataFrame, hauls: Table, years: Years) -> dict[str, pd.Series]:
    """Return each haul's values. The hauls may have such a column too, if it agrees."""
    if (unknown := ~np.isin(years, yearly.index)).any():
        raise InputError(f"In {hauls.name}, {hauls.places(unknown)}: no covariates for that year.")
    joined = yearly.loc[years].set_axis(hauls.frame([]).index)
    for name in (str(name) for name in joined if hauls.find(str(name))):
        own, given = hauls.frame([name])[name], joined[name]
        differs = own.astype(object) != given.astype(object)
        hint = "Remove the column from one of the two tables."
        hauls.refuse(differs, name, "is not the value in the table of covariates", hint=hint)
    return {str(name): column for name, column in joined.items()}
