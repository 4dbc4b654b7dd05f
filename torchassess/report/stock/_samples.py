"""Charts of the samples themselves: which there are, their weights, and ages at length."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchassess.assessment import AgeCompositions, lognormal_interval, walk
from torchassess.report.charts._chart import (
    BLUE,
    GREY,
    INK,
    Band,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    Ticks,
    series_colour,
)

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_KINDS = {"survey": "index", "age_comp": "ages", "length_comp": "lengths", "size_comp": "sizes"}
_MOST_CONDITIONAL_PANELS = 24


def coverage_chart(residuals: pd.DataFrame) -> Chart | None:
    """Which data exist in which years, from a fit's table of residuals."""
    # An unfished start is often written as a tiny initial catch.
    is_unfished = (residuals["component"] == "initial_catch") & (residuals["observed"] < 1e-9)
    if (residuals := residuals[~is_unfished]).empty:
        return None
    marks: list[Mark] = []
    labels, kinds = [], residuals["component"].unique().tolist()
    sets = sorted(
        residuals.groupby(["component", "fleet"], sort=False),
        key=lambda each: kinds.index(each[0][0]),
    )
    for place, ((kind, fleet), rows) in enumerate(reversed(sets)):
        if "sample_size" in rows and rows["sample_size"].notna().all():
            rows = rows.drop_duplicates(["data", "row"])
            amount = rows["sample_size"]
        else:
            amount = rows["observed"].abs() if kind == "catch" else 1 / rows["sd"]
        yearly = amount.groupby(rows["year"]).sum()
        radius = 1.2 + 4.8 * np.sqrt((yearly / yearly.max()).fillna(1.0).to_numpy())
        colour, row = series_colour(kinds.index(kind)), np.full(len(yearly), place)
        marks.append(Points(yearly.index, row, colour, radius=radius, opacity=0.6))
        labels.append(f"{fleet}: {_KINDS.get(kind, kind).replace('_', ' ')}")
    return Chart(
        "The data by year",
        "Within a row, a circle grows with the catch, the sample size or the precision.",
        [Panel(marks, y_limits=(-0.7, len(labels) - 0.3))],
        "Year",
        "Data",
        y_ticks=Ticks(np.arange(len(labels), dtype=float), labels),
        row_height=18,
    )


def sample_size_chart(residuals: pd.DataFrame) -> Chart | None:
    """Each sample's size in use, against the size that its residuals imply."""
    rows, panels = residuals[residuals["sample_size"].notna()], []
    rows = rows.assign(
        variance=rows["expected"] * (1 - rows["expected"]),
        square=(rows["observed"] - rows["expected"]) ** 2,
    )
    for _, own in rows.groupby("data", sort=False):
        samples = own.groupby("row").agg(
            size=("sample_size", "first"), variance=("variance", "sum"), square=("square", "sum")
        )
        effective = samples["variance"] / samples["square"]
        harmonic, ends = 1 / (1 / effective).mean(), [0, samples["size"].max()]
        marks: list[Mark] = [
            Line(ends, ends, GREY, "Equal", dashed=True, width=1),
            Points(samples["size"], effective, BLUE, radius=2, opacity=0.6),
            Points(samples["size"].mean(), harmonic, INK, "Mean, and harmonic mean", radius=4),
        ]
        kind, top = own["component"].iloc[0], max(effective.quantile(0.95), ends[1]) * 1.1
        title = f"{own['fleet'].iloc[0]}: {_KINDS.get(kind, kind)}"
        panels.append(Panel(marks, title, y_limits=(0, top) if 0 < top < np.inf else None))
    if not panels:
        return None
    return Chart(
        "Sample sizes",
        "The effective size is Σ p(1 − p) / Σ (observed − p)². A set whose large point lies under "
        "the dashes has more weight than its fit bears out. The top 5% may be cut off.",
        panels,
        "Sample size in use",
        "Effective sample size",
        columns=3,
        share_x=False,
        half_width=len(panels) == 1,
    )


def conditional_charts(fit: "AssessmentFit", residuals: pd.DataFrame) -> list[Chart]:
    """For each set of ages that are conditional on length, mean age against length by year."""
    parts, charts = dict(walk(fit.model)), []
    for name, rows in residuals[residuals["component"] == "age_comp"].groupby("data", sort=False):
        part = parts[name]
        assert isinstance(part, AgeCompositions)
        data = part.data
        if len(set(data.min_length or ())) < 2:
            continue
        length = np.array(data.min_length)[rows["row"]]
        means = mean_bins(rows.assign(length=length), ["year", "length"])
        years = means.index.unique("year")[-_MOST_CONDITIONAL_PANELS:]
        # The mean of one or two fish has an interval that would flatten the curves.
        panels, top = [], 1.15 * means.loc[years, ["observed", "expected"]].max(axis=None)
        for year in years:
            own = means.loc[year]
            marks: list[Mark] = [
                Band(own.index, *lognormal_interval(own["expected"], own["se"])),
                Line(own.index, own["expected"], BLUE, "Expected, with 95% of sample means"),
                Points(own.index, own["observed"], INK, "Observed", radius=2),
            ]
            panels.append(Panel(marks, str(year), y_limits=(0, top) if top > 0 else None))
        some = f" The last {len(years)} years are shown." * (len(years) < rows["year"].nunique())
        charts.append(
            Chart(
                f"Ages at length from {rows['fleet'].iloc[0]}",
                f"The sexes are pooled. Where few fish were aged, a band may be cut off.{some}",
                panels,
                "Length (the model's unit)",
                "Mean age (years)",
                columns=4 if len(panels) <= 16 else 6,
                aspect=0.6 if len(panels) <= 16 else 0.8,
                share_y=True,
            )
        )
    return charts


def mean_bins(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The ``observed`` and ``expected`` mean age or length, with its ``se``.

    The samples that share the keys are weighted by their sizes.
    """
    names = ["row", "sample_size", *keys]
    sums = rows[names].assign(
        observed=rows["observed"] * rows["bin"],
        expected=rows["expected"] * rows["bin"],
        square=rows["expected"] * rows["bin"] ** 2,
    )
    samples = sums.groupby(names).sum().reset_index().set_index(keys)
    samples["variance"] = samples["square"] - samples["expected"] ** 2
    size = samples.groupby(keys)["sample_size"].sum()
    weighted = samples[["observed", "expected", "variance"]].mul(samples["sample_size"], axis=0)
    means = weighted.groupby(keys).sum().div(size, axis=0)
    return means.assign(se=np.sqrt(means["variance"].clip(0) / size))
