"""What every map shares: its extent and, if the hauls came in degrees, land and a graticule."""

from dataclasses import replace

import numpy as np

from spatial import Projection, degree_bounds, land_outlines
from torchassess.report.charts._chart import (
    PALE,
    Area,
    Chart,
    Floats,
    Limits,
    Line,
    Mark,
    Raster,
    Ticks,
    number_label,
    ticks,
)

_LAND, _SHORE = "#e9e4d8", "#9a9382"
_STEPS = 60


def on_the_map(chart: Chart, projection: Projection | None) -> Chart:
    """The chart of positions in km, with land and with degrees on its axes where they are known."""
    if projection is None:
        return chart
    x, y = chart.limits(chart.panels[0])
    west, south, east, north = degree_bounds(projection, x, y)
    longitudes, latitudes = ticks((west, east), 5)[0], ticks((south, north), 5)[0]
    along, across = np.linspace(south, north, _STEPS), np.linspace(west, east, _STEPS)
    meridians = [projection.forward(np.full(_STEPS, each), along) for each in longitudes]
    parallels = [projection.forward(across, np.full(_STEPS, each)) for each in latitudes]
    graticule = Line(*_joined(meridians + parallels), PALE, width=0.7)
    land = Area(*_joined(land_outlines(projection, x, y)), _LAND, _SHORE)

    def layered(marks: list[Mark]) -> list[Mark]:
        images: list[Mark] = [mark for mark in marks if isinstance(mark, Raster)]
        return [graticule, *images, land, *(m for m in marks if not isinstance(m, Raster))]

    return replace(
        chart,
        panels=[replace(each, marks=layered(each.marks), y_limits=y) for each in chart.panels],
        x_limits=x,
        x_label="Longitude",
        y_label="Latitude",
        x_ticks=_crossings(meridians, [_degrees(v, "EW") for v in longitudes], 0, y[0], x),
        y_ticks=_crossings(parallels, [_degrees(v, "NS") for v in latitudes], 1, x[0], y),
    )


def _joined(paths: list[Floats]) -> tuple[Floats, Floats]:
    """Paths (n, 2) as one x and one y, broken by NaN between them."""
    gap = np.full((1, 2), np.nan)
    x, y = np.concatenate([gap, *(piece for path in paths for piece in (path, gap))]).T
    return x, y


def _crossings(
    paths: list[Floats], labels: list[str], axis: int, edge: float, limits: Limits
) -> Ticks:
    """Where each path comes nearest to the edge along which `axis` runs."""
    found = []
    for path, label in zip(paths, labels, strict=True):
        order = np.argsort(path[:, 1 - axis])
        place = float(np.interp(edge, path[order, 1 - axis], path[order, axis]))
        reaches = path[:, 1 - axis].min() < edge + 0.05 * np.ptp(path[:, 1 - axis])
        if reaches and limits[0] <= place <= limits[1]:
            found.append((place, label))
    found.sort()
    return Ticks(np.array([place for place, _ in found]), [label for _, label in found])


def _degrees(value: float, sides: str) -> str:
    value = (value + 180) % 360 - 180
    side = "" if abs(value) in (0, 180) else sides[int(value < 0)]
    return f"{number_label(round(abs(value), 6))}°{side}"
