"""Draws a chart as a matplotlib figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchassess._errors import InputError
from torchassess.report.charts._chart import (
    PALE,
    Area,
    Band,
    Chart,
    Line,
    Mark,
    Note,
    Points,
    Raster,
    Rule,
    floats,
    ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_A_PIXEL = 0.75


def draw_figure(chart: Chart | None, *, lacking: str = "There is nothing to plot.") -> "Figure":
    """A new pyplot figure, with one set of axes for each panel. `lacking` explains a None."""
    if chart is None:
        raise InputError(lacking)
    from matplotlib import pyplot

    rows, columns = chart.shape
    (west, east), (south, north) = chart.limits(chart.panels[0])
    aspect = chart.aspect or (north - south) / (east - west)
    width = 6.0 if chart.half_width else 9.0
    height = 1.2 + rows * (min((width - 1) / columns * aspect, 4.5) + 0.3)
    height = 1.2 + chart.rows_height / 90 if chart.rows_height else height
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    handles = {}
    for position, panel in enumerate(chart.panels):
        axes = figure.add_subplot(rows, columns, position + 1)
        for mark in panel.marks:
            handles[id(mark)] = _draw(mark, axes)
        x_limits, y_limits = chart.limits(panel)
        axes.set(xlim=x_limits, ylim=y_limits, axisbelow=True)
        axes.set_aspect("equal" if chart.aspect is None else "auto")
        if chart.x_label.startswith(("Year", "Age")):
            axes.set_xticks(*ticks(x_limits, 10 / columns, years=True))
        for axis, given in ((axes.xaxis, chart.x_ticks), (axes.yaxis, chart.y_ticks)):
            if given is not None:
                stride = 1 + (axis is axes.xaxis and columns > 2)
                axis.set_ticks(given.values[::stride], [*map(_plain, given.labels[::stride])])
        axes.set_title(_plain(panel.title), loc="left", fontsize="medium")
        axes.set_ylabel(_plain(panel.y_label))
        axes.spines[["top", "right"]].set_visible(False)
        if chart.aspect is not None:
            axes.grid(axis="y", color=PALE)
        is_lowest = position + columns >= len(chart.panels) or not chart.share_x
        is_first = position % columns == 0
        axes.tick_params(labelbottom=is_lowest, labelleft=is_first or not chart.share_y)
    _label(figure, chart, handles)
    _add_fonts(figure)
    return figure


def _label(figure: "Figure", chart: Chart, handles: dict[int, Any]) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

    x_label, y_label = _plain(chart.x_label), _plain(chart.y_label or chart.panels[0].y_label)
    if len(chart.panels) == 1:
        figure.axes[0].set(xlabel=x_label, ylabel=y_label)
    else:
        figure.supxlabel(x_label, fontsize="medium")
        figure.supylabel(_plain(chart.y_label), fontsize="medium")
    if marks := chart.legend():
        labels = [_plain(str(mark.label)) for mark in marks]
        keys = [handles[id(mark)] for mark in marks]
        figure.legend(keys, labels, loc="outside upper center", ncols=3, frameon=False)
    if chart.scale is not None:
        colours = ScalarMappable(LogNorm(chart.scale.low, chart.scale.high), "viridis")
        label = _plain(chart.scale.label)
        figure.colorbar(colours, ax=figure.axes, label=label, shrink=0.6, extend="both")


def _draw(mark: Mark, axes: "Axes") -> Any:
    match mark:
        case Line():
            style, width = "--" if mark.dashed else "-", mark.width * _POINTS_A_PIXEL
            return axes.plot(floats(mark.x), floats(mark.y), style, color=mark.colour, lw=width)[0]
        case Band():
            x, lower, upper = floats(mark.x), floats(mark.lower), floats(mark.upper)
            return axes.fill_between(x, lower, upper, color=mark.colour, alpha=mark.opacity, lw=0)
        case Points():
            if mark.lower is not None:
                bars = floats(mark.x), floats(mark.lower), floats(mark.upper)
                axes.vlines(*bars, color=mark.colour, linewidth=1)
            return axes.scatter(
                floats(mark.x),
                floats(mark.y),
                s=(2 * _POINTS_A_PIXEL * floats(mark.radius)) ** 2,
                facecolors="white" if mark.hollow else mark.colour,
                edgecolors=mark.colour,
                linewidths=0.8,
                alpha=mark.opacity,
                zorder=3,
            )
        case Area():
            return axes.add_patch(_patch(mark))
        case Rule():
            across = axes.axvline if mark.axis == "x" else axes.axhline
            return across(mark.value, color=mark.colour, linestyle="--", linewidth=1)
        case Note():
            place = (mark.x, mark.y)
            return axes.annotate(_plain(mark.text), place, (5, 5), textcoords="offset points")
        case Raster():
            shares = np.ma.masked_invalid(mark.shares)
            return axes.imshow(shares, "viridis", vmin=0, vmax=1, extent=(*mark.x, *mark.y))


def _patch(area: Area) -> Any:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    points = np.column_stack([floats(area.x), floats(area.y)])
    known = ~np.isnan(points.sum(axis=1))
    codes = np.where(np.r_[False, known[:-1]], Path.LINETO, Path.MOVETO)
    path = Path(points[known], codes[known])
    return PathPatch(path, facecolor=area.colour, edgecolor=area.edge, lw=0.4, zorder=2)


def _add_fonts(figure: "Figure") -> None:
    """Give each text further installed fonts, for the letters that its own font lacks."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    def lacking(letters: set[str], file: str) -> set[str]:
        font = font_manager.get_font(file)
        return {letter for letter in letters if not font.get_char_index(ord(letter))}

    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        letters = lacking(set(text.get_text()), font_manager.findfont(text.get_fontproperties()))
        for entry in font_manager.fontManager.ttflist if letters else ():
            # Matplotlib's font of last resort has a box for every letter.
            if (
                "Last Resort" not in entry.name
                and (left := lacking(letters, entry.fname)) != letters
            ):
                text.set_fontfamily([*text.get_fontfamily(), entry.name])
                if not (letters := left):
                    break


def _plain(text: str) -> str:
    """Keeps matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
