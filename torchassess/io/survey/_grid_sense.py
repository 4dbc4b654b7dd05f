"""Whether a grid's cells and areas make sense, and whether the hauls speak for them."""

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.index import Array, Cells, Integers, Survey
from torchassess.inference import Check, report
from torchassess.io.survey._oddities import ENOUGH, span, spellings, warn
from torchassess.io.tables._table import Table

_SAMPLE = 4000
_NEIGHBOURS = 8


def check_cells(
    table: Table, cells: Cells, survey: Survey, *, time: str, area: str, strata: str | None
) -> Check:
    """Look at a grid that is to be summed. `time`, `area` and `strata` name its columns."""
    if not cells.area.any():
        raise InputError(
            f"{table.name}: every cell's area ({area}) is zero, so the index would be too. Give "
            "the cells' true areas."
        )
    check = _repeats(table, cells, time)
    rows = cells.rows_of(0 if cells.years is None else cells.years[cells.area.argmax()])
    if not check.findings:
        check += _areas(table, cells, rows, area) + _totals(table, cells, area)
    if strata is not None:
        check += spellings(table, strata, cells.strata)
    return check + _coverage(table, cells, rows, survey)


def spread_over(rows: Integers) -> Integers:
    """Enough of these rows to judge them all by."""
    return rows if len(rows) <= _SAMPLE else np.random.default_rng(0).choice(rows, _SAMPLE, False)


def _repeats(table: Table, cells: Cells, time: str) -> Check:
    """The pieces of a cell that is split between strata share a position, but are no repeats."""
    keys = pd.DataFrame({"x": cells.points[:, 0], "y": cells.points[:, 1], "area": cells.area})
    if cells.years is not None:
        keys["year"] = cells.years
    repeated = keys.duplicated().to_numpy() & (cells.area > 0)
    if repeated.any():
        is_piece = cells.area < 0.6 * np.quantile(cells.area, 0.9)
        repeated &= ~is_piece | keys.assign(stratum=cells.stratum).duplicated().to_numpy()
    if not repeated.any():
        return Check()
    excess = cells.area.sum() / cells.area[~repeated].sum()
    message = (
        f"{table.name}: cells repeat. {repeated.sum():,} of {len(table):,} rows have the position "
        f"and area of an earlier one ({table.places(repeated)}), so the grid's area is "
        f"{excess:.3g} times that of its distinct cells."
    )
    remedy = "Remove the duplicates."
    if cells.years is None:
        remedy += f" If the copies are for different years, add the year column, {quoted(time)}."
    if excess > 1.05 and len(np.unique(cells.points[repeated], axis=0)) >= ENOUGH / 4:
        raise InputError(f"{message} {remedy}")
    return warn("repeated cells", message, remedy)


def _areas(table: Table, cells: Cells, rows: Integers, name: str) -> Check:
    """Set each cell's area beside the room that its neighbours leave it.

    The room is estimated both from the nearest cell, which is right for a row of cells, and from
    the eighth nearest, which is right for scattered ones. An area must be at odds with both.
    """
    from scipy.spatial import cKDTree

    rows = rows[cells.area[rows] > 0]
    places, which = np.unique(cells.points[rows] @ [1, 1j], return_inverse=True)
    if len(places) < ENOUGH:
        return Check()
    tree = cKDTree(np.column_stack([places.real, places.imag]), balanced_tree=False)

    def rooms(which: Integers) -> Array:
        near, far = tree.query(cells.points[which], [2, _NEIGHBOURS + 1])[0].T
        return np.array([near**2, np.pi * far**2 / _NEIGHBOURS])

    sample, usual = spread_over(rows), np.quantile(cells.area[rows], 0.25)
    near, far = rooms(sample)
    filled = np.median(cells.area[sample] / np.array([near, far]), axis=1)
    large = rows[cells.area[rows] > 5 * usual]
    large = large[cells.area[large] > 8 * rooms(large).max(axis=0)]
    odd = np.isin(np.arange(len(table)), large)
    if 0 < len(large) < 0.8 * len(rows):
        message = (
            f"{table.name}: the area ({name}) is {span(cells.area[odd])} km² in {table.places(odd)}"
            f", far more than there is room for. The other cells have "
            f"{span(cells.area[np.setdiff1d(rows, large)])} km²."
        )
        remedy = "Give all the areas in one unit."
        if cells.area[odd].max() > 10 * np.ptp(cells.points, axis=0).max() ** 2:
            raise InputError(f"{message} {remedy}")
        return warn("areas", message, remedy)
    piled = np.bincount(which, cells.area[rows])[which[np.searchsorted(rows, sample)]]
    is_piled = (piled > 1.4 * cells.area[sample]) & (piled > 1.8 * np.maximum(near, far))
    # Unlike areas in another unit, which crowd every neighbour, copies crowd only the nearest.
    is_crowded = (cells.area[sample] > 400 * near) & (far > 100 * near)
    overlap = _overlap(table, is_piled | is_crowded)
    if overlap.findings or (filled.min() < 2.2 and filled.max() > 0.4):
        return overlap
    message = (
        f"{table.name}: a usual cell's area ({name}) is {np.median(cells.area[rows]):.4g} km², but "
        f"the cells are about {np.median(near) ** 0.5:.3g} km apart."
    )
    if (cells.area == 1).all():
        return report("areas", "note", f"{message} The index is then only relative.")
    return warn(
        "areas",
        message,
        "Check the areas, and declare their unit with --area-units (Units(area=...)). If cells "
        "were thinned out, scale the areas up. If the coordinates are degrees, use --lonlat.",
    )


def _overlap(table: Table, is_covered: np.ndarray) -> Check:
    """Copies of a grid may differ a little in their areas, or in how positions were rounded."""
    if is_covered.mean() < 0.1:
        return Check()
    return warn(
        "repeated cells",
        f"{table.name}: cells repeat or overlap. About {is_covered.mean():.0%} of them lie on top "
        "of another, and their area counts more than once.",
        "Remove the duplicates. If the copies are for different years, add the year column.",
    )


def _totals(table: Table, cells: Cells, name: str) -> Check:
    check = Check()
    by_stratum = np.bincount(cells.stratum, cells.area)
    if bare := [label for label, area in zip(cells.strata, by_stratum, strict=False) if area == 0]:
        message = f"{table.name}: the area ({name}) is zero throughout {listed(bare)}."
        check += warn("areas", message, "Give those cells their areas, or remove them.")
    if cells.years is None:
        return check
    by_year = pd.Series(cells.area).groupby(cells.years).sum()
    usual = by_year.quantile(0.5, interpolation="higher")
    if len(odd := by_year[(by_year - usual).abs() > 0.02 * usual]):
        check += warn(
            "areas",
            f"{table.name} covers {span(odd)} km² in {listed(odd.index)}, but {span(usual)} km² in "
            "other years. The index changes with the area, as well as with the stock.",
            "For a series that can be compared between years, give every year the same cells.",
        )
    return check


def _coverage(table: Table, cells: Cells, rows: Integers, survey: Survey) -> Check:
    from scipy.spatial import cKDTree

    stations, sample = np.unique(survey.points, axis=0), spread_over(rows[cells.area[rows] > 0])
    if len(stations) < ENOUGH:
        return Check()
    tree, extent = cKDTree(stations), np.hypot(*np.ptp(stations, axis=0))
    reach = max(0.1 * extent, 3 * np.median(tree.query(stations, [2])[0]))
    distance = tree.query(cells.points[sample])[0]
    if (share := np.average(distance > reach, weights=cells.area[sample])) > 0.1:
        return warn(
            "coverage",
            f"{share:.0%} of the area of {table.name} is over {reach:.3g} km from any haul, and "
            f"some of it {distance.max():.3g} km. The index there is extrapolated.",
            "Cut the grid to the area that was surveyed, or add the hauls that are missing.",
        )
    reach = max(reach, 2 * cells.area[sample].max() ** 0.5)
    beyond = cKDTree(cells.points[sample]).query(survey.points)[0] > reach
    if beyond.mean() > 0.2:
        message = (
            f"{beyond.mean():.0%} of the hauls are over {reach:.3g} km from any cell of "
            f"{table.name}, so the index is for only a part of the surveyed area."
        )
        return report("coverage", "note", message)
    return Check()
