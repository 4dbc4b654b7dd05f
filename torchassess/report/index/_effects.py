"""Charts of the covariates' effects, and of the range's edges."""

import numpy as np
import pandas as pd

from torchassess.report.charts._chart import (
    Band,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    Rule,
    Ticks,
    ramp_colour,
    series_colour,
)

_MOST_COLOURS = 7


def effect_charts(effects: pd.DataFrame) -> dict[str, Chart]:
    """One chart for each covariate in the table of `IndexFit.effects`, with a panel a part."""
    known = effects.dropna(subset="effect")
    return {
        str(name): _effect(str(name), own) for name, own in known.groupby("covariate", sort=False)
    }


def _effect(name: str, rows: pd.DataFrame) -> Chart:
    levels, groups = rows["level"].unique().tolist(), rows["by"].unique().tolist()
    is_factor, is_few = any(levels), len(groups) <= _MOST_COLOURS
    panels = []
    for part, own in rows.groupby("part", sort=False):
        marks: list[Mark] = [Rule("y", 0)]
        for by, curve in own.groupby("by", sort=False):
            number, label = groups.index(by), str(by) or None
            colour = series_colour(number) if is_few else ramp_colour(number / len(groups))
            effect, lower, upper = (curve[column] for column in ("effect", "lower", "upper"))
            if is_factor:
                x = 1 + curve["level"].map(levels.index) + 0.4 * number / len(groups)
                marks.append(Points(x, effect, colour, label, lower, upper))
            else:
                marks += [Band(curve["value"], lower, upper, colour)] * is_few
                marks.append(Line(curve["value"], effect, colour, label))
        panels.append(Panel(marks, str(part)))
    return Chart(
        f"The effect of {name}",
        "The difference from the mean over the hauls, with its interval: in log density, and on "
        "each part's link scale. Other covariates are held, and the fields are zero.",
        panels,
        name,
        "Effect (link scale)",
        columns=2 if is_factor else 3,
        from_zero=False,
        half_width=len(panels) == 1,
        x_limits=(0.5, len(levels) + 0.9) if is_factor else None,
        x_ticks=Ticks(np.arange(1, len(levels) + 1, dtype=np.float64), levels)
        if is_factor
        else None,
    )


def edges_chart(edges: pd.DataFrame) -> Chart:
    """The table of `IndexFit.range_edges`, with a panel an axis."""
    panels = []
    for axis, own in edges.groupby("axis", sort=False):
        marks: list[Mark] = []
        for number, (_, rows) in enumerate(own.groupby("quantile")):
            colour, years = series_colour(number), rows["year"]
            marks += [
                Band(years, rows["lower"], rows["upper"], colour),
                Line(years, rows["estimate"], colour, f"{100 * rows['quantile'].iloc[0]:g}%"),
                Points(years, rows["estimate"], colour, radius=2.2),
            ]
        panels.append(Panel(marks, y_label=str(axis)))
    return Chart(
        "The edges of the range",
        "Each line has that share of the stock below it on the axis. Bands are intervals.",
        panels,
        "Year",
        from_zero=False,
    )
