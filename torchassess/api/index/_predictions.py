"""Predictions over a grid, in the coordinates and units of the hauls."""

import numpy as np
import pandas as pd

from torchassess._units import parse_unit
from torchassess.api.index._grid import Grid
from torchassess.index import (
    distribution,
    predict_cells,
)
from torchassess.io import (
    FitRecord,
)


def density_table(record: FitRecord, grid: Grid) -> pd.DataFrame:
    """The table that `IndexFit.predict` describes."""
    table = predict_cells(record.fitted, grid.cells, grid.years)
    conventions = record.conventions
    for name, values in reversed(conventions.coordinates.columns(grid.cells.points).items()):
        table.insert(2, name, values[table["cell"]])
    if conventions.units.catch is not None:
        catch, effort = parse_unit(conventions.units.catch), conventions.units.effort or "km2"
        table["units"] = catch.symbol if catch.kind == "density" else f"{catch}/{effort}"
    return table


def distribution_table(record: FitRecord, grid: Grid) -> pd.DataFrame:
    """The table that `IndexFit.distribution` describes."""
    table = distribution(record.fitted, grid.cells, grid.years)
    if (projection := record.conventions.coordinates.projection) is None:
        return table
    east, north = (table[table["quantity"] == f"centre_{axis}"].dropna() for axis in "xy")
    lon, lat = (east.assign(quantity=f"centre_{n}", plugin_se=np.nan) for n in ("lon", "lat"))
    for name in ("plugin", "epsilon", "quadrature"):
        lon[name], lat[name] = projection.inverse(np.column_stack([east[name], north[name]]))
    return pd.concat([table, lon, lat], ignore_index=True)
