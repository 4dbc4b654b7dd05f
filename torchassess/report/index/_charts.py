"""Charts of an index's series, and of its fit's residuals."""

import numpy as np
import pandas as pd
import torch

from torchassess._units import parse_unit
from torchassess.api import Index, IndexFit, fit_record, index_record
from torchassess.index import TOTAL
from torchassess.report.charts._chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    Rule,
    cut_limits,
)

RESIDUAL_LABEL = "Quantile residual (SD)"
_LITTLE_UNSAMPLED = 0.01


def unit_label(units: str | None) -> str:
    """The index's unit, for an axis."""
    return parse_unit(units).label if units else "catch per effort × km²"


def series_chart(index: Index) -> Chart:
    """The whole grid's index."""
    table, level = index.table, index_record(index).level
    hollow = " A hollow point is a year with no survey, or no catch." * bool(
        _is_marked(table).any()
    )
    design = (
        " The design-based estimate uses no model, and is hollow where the hauls cover only part "
        "of the grid. The calibrated index has epsilon's trend at its level."
    ) * _has_design(table)
    panel = _series_panel(table[table["stratum"] == TOTAL])
    cut = ", cut off at the top" * bool(panel.y_limits)
    return Chart(
        "The abundance index",
        f"Epsilon estimates for the whole grid, with {level:.0%} intervals{cut}.{hollow}{design}",
        [panel],
        "Year",
        f"Index ({unit_label(index.units)})",
    )


def strata_chart(index: Index) -> Chart | None:
    """Each stratum's index, if there are strata."""
    strata = index.table.groupby("stratum", sort=False)
    panels = [_series_panel(rows, str(name)) for name, rows in strata if name != TOTAL]
    if not panels:
        return None
    return Chart(
        "The index by stratum",
        "The strata come from the one fit, and add up to the total. Each has its own scale."
        + " The longest intervals are cut off." * any(panel.y_limits for panel in panels),
        panels,
        "Year",
        f"Index ({unit_label(index.units)})",
        columns=2 if len(panels) in (2, 4) else 3,
    )


def estimators_chart(index: Index) -> Chart:
    """The three estimators, and their ratios to the plug-in."""
    rows = index.table[index.table["stratum"] == TOTAL]
    styles = {
        "estimate": (BLUE, "Epsilon", False),
        "quadrature": (GREEN, "Quadrature", True),
        "plugin": (ORANGE, "Plug-in", False),
    }

    def marks(divisor: pd.Series | float) -> list[Mark]:
        return [
            mark
            for name, (colour, label, dashed) in styles.items()
            if rows[name].notna().any()
            for mark in (
                Line(rows["year"], rows[name] / divisor, colour, label, dashed),
                Points(rows["year"], rows[name] / divisor, colour, radius=2.2),
            )
        ]

    top = 1.05 * max(rows[list(styles)].max().max(), 1e-300)
    levels = Panel(marks(1.0), y_label=f"Index ({unit_label(index.units)})", y_limits=(0, top))
    return Chart(
        "The estimators compared",
        "The plug-in sums density at the random effects' modes, and so ignores their uncertainty. "
        "Epsilon and quadrature are two ways to average over it. A ratio that changes from year "
        "to year alters the trend, and not only the scale.",
        [levels, Panel(marks(rows["plugin"]), y_label="Ratio to the plug-in")],
        "Year",
        aspect=0.68,
        from_zero=False,
    )


def _is_marked(rows: pd.DataFrame) -> pd.Series:
    return (rows["estimate"] == 0) | (rows["note"] == "no survey")


def _has_design(rows: pd.DataFrame) -> bool:
    return "design" in rows and bool(rows["design"].notna().any())


def _design_marks(rows: pd.DataFrame) -> list[Mark]:
    """The design's points stand a little to the right, with bars of one standard error."""
    marks: list[Mark] = [Line(rows["year"], rows["calibrated"], GREEN, "Calibrated", width=1.8)]
    step = rows["year"].diff().min() if len(rows) > 1 else 0
    label: str | None = "Design-based ± 1 SE"
    for hollow, part in rows.groupby(rows["unsampled_share"] > _LITTLE_UNSAMPLED):
        design, width = part["design"], np.exp(part["design_log_se"])
        bars = {"lower": design / width, "upper": design * width}
        marks.append(Points(part["year"] + step / 6, design, GREY, label, hollow=hollow, **bars))
        label = None
    return marks


def _series_panel(rows: pd.DataFrame, title: str = "") -> Panel:
    shown = rows.reindex(columns=["estimate", "design", "calibrated"]).max(axis=1)
    return Panel(_series(rows), title, y_limits=cut_limits(shown, rows["upper"]))


def _series(rows: pd.DataFrame) -> list[Mark]:
    marks = _design_marks(rows) if _has_design(rows) else []
    marks.append(
        Line(rows["year"], rows["estimate"], BLUE, "Epsilon" if marks else None, width=1.2)
    )
    for hollow, part in rows.groupby(_is_marked(rows)):
        bars = {"lower": part["lower"], "upper": part["upper"]}
        marks.append(Points(part["year"], part["estimate"], radius=3.5, hollow=hollow, **bars))
    return marks


def haul_residuals(fit: IndexFit, seed: int = 0) -> pd.DataFrame:
    """The fitted hauls' residuals, with their positions `x` and `y` in km."""
    x, y = fit_record(fit).fitted.glmm.survey.points.T
    return fit.residuals(seed=seed).assign(x=x, y=y).dropna(subset="residual")


def quantile_chart(residuals: pd.DataFrame) -> Chart:
    """The residuals against the normal distribution."""
    ordered = np.sort(residuals["residual"])
    expected = _normal_quantiles((np.arange(len(ordered)) + 0.5) / len(ordered))
    return Chart(
        "Residuals against the normal",
        "Randomized quantile residuals, from one draw of the random effects. If the model is "
        "right they are standard normal, and lie along the line.",
        [Panel([Line([-4, 4], [-4, 4], GREY, width=1), Points(expected, ordered, radius=1.8)])],
        "Normal quantile (SD)",
        RESIDUAL_LABEL,
        aspect=0.8,
        from_zero=False,
        half_width=True,
    )


def fitted_chart(residuals: pd.DataFrame) -> Chart:
    """The residuals against the expected catch."""
    rank = 100 * residuals["expected"].rank(pct=True, method="first")
    means = residuals["residual"].groupby(np.ceil(rank / 10) * 10 - 5).mean()
    marks: list[Mark] = [
        Points(rank, residuals["residual"], radius=1.2, opacity=0.35),
        Rule("y", 0),
        Line(means.index, means, INK),
    ]
    return Chart(
        "Residuals by expected catch",
        "Both come from one draw of the random effects. The line joins the means of ten equal "
        "groups. A slope or a funnel suggests another family.",
        [Panel(marks)],
        "Rank of the expected catch (%)",
        RESIDUAL_LABEL,
        aspect=0.8,
        from_zero=False,
        half_width=True,
    )


def yearly_chart(residuals: pd.DataFrame) -> Chart:
    """The spread of each year's residuals."""
    by_year = residuals.groupby("year")["residual"]
    low, middle, high = (by_year.quantile(share) for share in (0.1, 0.5, 0.9))
    rules: list[Mark] = [Rule("y", value) for value in _normal_quantiles(np.array([0.1, 0.5, 0.9]))]
    return Chart(
        "Residuals by year",
        "Each year's median, and its 10th to 90th percentiles. Dashes mark those of the normal.",
        [Panel([*rules, Points(middle.index, middle, lower=low, upper=high)])],
        "Year",
        RESIDUAL_LABEL,
        aspect=0.8,
        from_zero=False,
        half_width=True,
    )


def _normal_quantiles(shares: np.ndarray) -> np.ndarray:
    return torch.special.ndtri(torch.as_tensor(shares)).numpy()
