"""Maps of an index model: density, its uncertainty, the mesh, and large residuals."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchassess._arguments import as_numbers
from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.api import Index, IndexFit, fit_record, index_origin, index_record
from torchassess.index import align_years, chunks, predict_cells
from torchassess.report.charts._chart import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    RED,
    Chart,
    ColourScale,
    Floats,
    Limits,
    Line,
    Mark,
    Panel,
    Points,
    Raster,
)
from torchassess.report.index._atlas import on_the_map
from torchassess.report.index._charts import unit_label

_AXES = ("Easting (km)", "Northing (km)")
_MOST_YEARS, _MOST_ERROR_YEARS = 12, 3
_PIXELS = 400
_DECADES = 3


def density_chart(index: Index, years: Iterable[float] | None = None) -> Chart | None:
    """Density by cell in some years; None if it is zero in all of them."""
    shown, some = _years_to_show(index, years, _MOST_YEARS)
    unit = f"{unit_label(index.units)} per km²" if index.units else "catch per effort"
    caption = (
        "The expected density at the random effects' modes, on a logarithmic scale. Values "
        f"beyond the scale take the colour of its end.{some}"
    )
    return _rasters(index, _densities(index, shown), "Density", caption, f"Density ({unit})")


def uncertainty_chart(index: Index, years: Iterable[float] | None = None) -> Chart | None:
    """The standard error of log density by cell in some years; None if there is none."""
    shown, some = _years_to_show(index, years, _MOST_ERROR_YEARS)
    cells = index_record(index).cells
    table = predict_cells(index_origin(index).fitted, cells, shown)
    errors = {year: np.full(len(cells.area), np.nan) for year in shown}
    for year, rows in table.groupby("year"):
        errors[year][rows["cell"]] = rows["plugin_log_se"]
    caption = (
        "The standard error of each cell's log density, which is about its CV where it is small. "
        f"It grows away from the hauls.{some}"
    )
    return _rasters(index, errors, "Uncertainty of density", caption, "SE of log density")


def _years_to_show(
    index: Index, years: Iterable[float] | None, most: int
) -> tuple[list[float], str]:
    """The years asked for, or some evenly spread; and a sentence if any are left out."""
    every = index.table["year"].unique()
    spread = np.unique(np.linspace(0, len(every) - 1, most).round().astype(int))
    shown = (
        every[spread].tolist()
        if years is None
        else np.unique(align_years(as_numbers("years", years), every)).tolist()
    )
    if not shown or not set(shown) <= set(every):
        raise InputError(f"The years to map must be among the index's: {listed(every.tolist())}.")
    return shown, f" {len(shown)} of the {len(every)} years are shown." * (len(shown) < len(every))


def _rasters(
    index: Index, by_year: dict[float, Floats], title: str, caption: str, label: str
) -> Chart | None:
    """One panel a year of a positive value in each row of the grid, which is NaN in other rows."""
    cells = index_record(index).cells
    pooled = np.concatenate([values[values > 0] for values in by_year.values()])
    if not len(pooled := pooled[np.isfinite(pooled)]):
        return None
    low, high = np.quantile(pooled[:: 1 + len(pooled) // 50_000], [0.01, 0.998])
    low = min(max(low, high / 10**_DECADES), high / 3)

    panels, layout = [], None
    for year, values in by_year.items():
        if layout is None or cells.years is not None:
            rows = slice(None) if cells.years is None else np.flatnonzero(cells.years == year)
            layout = _pixel_cells(cells.points[rows], cells.area[rows])
        nearest, x, y = layout
        shares = np.log(values[rows].clip(low, high) / low) / np.log(high / low)
        panels.append(Panel([Raster(np.append(shares, np.nan)[nearest], x, y)], str(year)))
    width, height = np.ptp(cells.points, axis=0)
    is_wide = width > 2.2 * height
    chart = Chart(
        title,
        caption,
        panels,
        *_AXES,
        columns=2 if is_wide else 3 if len(panels) in (3, 5, 6, 9) else 4,
        aspect=None,
        from_zero=False,
        share_y=True,
        scale=ColourScale(label, low, high),
    )
    return on_the_map(chart, index_origin(index).conventions.coordinates.projection)


def mesh_chart(fit: IndexFit) -> Chart:
    """The hauls, and the mesh if the model has one."""
    glmm = fit_record(fit).fitted.glmm
    caught, points = glmm.survey.catch > 0, glmm.survey.points
    marks: list[Mark] = [
        Points(points[~caught, 0], points[~caught, 1], ORANGE, "No catch", radius=1.1),
        Points(points[caught, 0], points[caught, 1], BLUE, "Catch", radius=1.1),
    ]
    caption = "The model has no spatial field, and so no mesh."
    if glmm.geometry is not None:
        mesh, on_land = glmm.geometry.mesh, glmm.geometry.range_share < 1
        marks.append(Line(*_edges(mesh.vertices, mesh.triangles), GREY, width=0.4))
        if on_land.any():
            land = _edges(mesh.vertices, mesh.triangles[on_land])
            marks.append(Line(*land, RED, "Barrier", width=0.8))
        caption = f"The fields are linear between the mesh's {len(mesh.vertices):,} vertices."
    return _map(fit, "The hauls and the mesh", caption, marks)


def residual_map(fit: IndexFit, residuals: pd.DataFrame) -> Chart:
    """Where the largest residuals lie."""
    low, high = residuals[residuals["residual"] < -2], residuals[residuals["residual"] > 2]
    marks: list[Mark] = [
        Points(residuals["x"], residuals["y"], PALE, radius=1.5),
        Points(low["x"], low["y"], BLUE, "Below −2", radius=2.2, hollow=True),
        Points(high["x"], high["y"], RED, "Above 2", radius=2.2),
    ]
    caption = (
        f"{len(low) / len(residuals):.1%} are below −2 and {len(high) / len(residuals):.1%} above "
        "2, where 2.3% of each are expected. Clusters suggest a finer mesh or another covariate."
    )
    return _map(fit, "Large residuals", caption, marks)


def _map(fit: IndexFit, title: str, caption: str, marks: list[Mark]) -> Chart:
    panels = [Panel(marks)]
    chart = Chart(title, caption, panels, *_AXES, aspect=None, from_zero=False, half_width=True)
    return on_the_map(chart, fit_record(fit).conventions.coordinates.projection)


def _edges(vertices: Floats, triangles: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """One line along every edge, broken by NaN between them."""
    pairs = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    path = np.pad(vertices[pairs], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return path[..., 0].ravel(), path[..., 1].ravel()


def _densities(index: Index, years: Sequence[float]) -> dict[float, Floats]:
    """For each year, the plug-in density in each row of the grid; NaN in other years' rows."""
    fitted, cells = index_origin(index).fitted.covering(years), index_record(index).cells
    modes = [state.mode for state in fitted.estimate.states]
    densities = {year: np.full(len(cells.area), np.nan) for year in years}
    for chunk in chunks(fitted.glmm, cells, years):
        mean = fitted.glmm.family.mean(chunk.predictors(fitted.estimate.theta, modes))
        scale = index_record(index).scale * ~chunk.empty
        densities[chunk.year][chunk.patches.rows] = mean.numpy(force=True) * scale
    return densities


def _pixel_cells(points: Floats, area: Floats) -> tuple[NDArray[np.intp], Limits, Limits]:
    """The cell that each pixel shows (-1 for none), and the image's extent.

    Every cell is painted as a square of about its area, from the rim inward, so that where
    squares overlap a pixel ends with a cell whose centre is near.
    """
    # A little over half a side closes the gaps of a grid that is turned or uneven.
    reach = 0.6 * np.sqrt(np.minimum(area, np.quantile(area, 0.98)))
    reach = np.maximum(reach, 0.6 * np.sqrt(np.median(area)))
    low, high = points.min(axis=0) - reach.max(), points.max(axis=0) + reach.max()
    pixel = max((high - low).max() / _PIXELS, reach.max() / 8, 1e-9)
    width, height = np.ceil((high - low) / pixel).astype(int) + 1
    column, row = ((points - low) / pixel).astype(int).T
    steps = np.round(reach / pixel).astype(int)
    nearest = np.full((height, width), -1)
    span = range(-steps.max(), steps.max() + 1)
    for across, up in sorted(itertools.product(span, span), key=lambda step: -np.hypot(*step)):
        cells = np.flatnonzero(steps >= max(abs(across), abs(up)))
        rows, columns = row[cells] + up, column[cells] + across
        nearest[rows.clip(0, height - 1), columns.clip(0, width - 1)] = cells
    return nearest[::-1], (low[0], low[0] + width * pixel), (low[1], low[1] + height * pixel)
