"""The design-based estimate, from the same hauls and grid as a model's index."""

from typing import Any

import numpy as np
import pandas as pd

from torchassess._arguments import as_level
from torchassess._errors import InputError, caller_level
from torchassess._wording import listed, quoted
from torchassess.api.index._setup import Setup, warn_of
from torchassess.index import Cells, Integers, stratified_estimate
from torchassess.io import GridOptions, check_cells, index_units, open_grid, read_cells


def stratified_index(
    setup: Setup,
    grid: Any = None,
    *,
    area: str | float = "area_km2",
    strata: str | None = None,
    strata_polygons: Any = None,
    units: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The table that `IndexModel.stratified_index` describes."""
    source, survey = setup.grid if grid is None else grid, setup.glmm.survey
    if source is None:
        raise InputError("A grid is needed. Pass one here, or as grid= to IndexModel.")
    level = as_level(level)
    scale, units = index_units(setup.conventions.units, units)
    options = GridOptions(area, strata, strata_polygons)
    source, time = open_grid(source), setup.conventions.time
    cells = read_cells(source, options, setup.conventions, survey, [], [])
    warn_of(
        check_cells(source, cells, survey, time=time, area=str(area), strata=strata),
        stacklevel=caller_level(),
    )
    table = stratified_estimate(survey, _haul_strata(setup, cells, strata), cells, scale, level)
    if table.empty:
        raise InputError("The grid has a year column, but none of the hauls' years.")
    return table.assign(units=units or "")


def _haul_strata(setup: Setup, cells: Cells, column: str | None) -> Integers:
    from scipy.spatial import cKDTree

    hauls, points = setup.hauls, setup.glmm.survey.points
    distances, nearest = cKDTree(cells.points).query(points)
    if np.median(distances) > max(np.hypot(*np.ptp(points, axis=0)), cells.area.max() ** 0.5):
        raise InputError(
            f"Most hauls are over {np.median(distances):,.0f} km from the nearest cell. Check that "
            "hauls and grid are in the same units and projection."
        )
    if column is None or not hauls.find(column):
        return cells.stratum[nearest]
    codes = pd.Index(cells.strata).get_indexer(hauls.labels(column))
    hint = (
        f"The grid has {listed(map(quoted, cells.strata))}. Spell the strata alike, give that "
        "stratum some cells, or leave those hauls out."
    )
    hauls.refuse(codes < 0, column, "is not one of the grid's strata", hint=hint)
    return codes
