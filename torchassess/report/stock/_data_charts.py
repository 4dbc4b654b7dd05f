"""Charts of each set of data beside what the fit expects of it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchassess.api import stock_record
from torchassess.assessment import Z_95, StockModel, lognormal_interval, walk
from torchassess.report.charts._chart import (
    BLUE,
    GREY,
    INK,
    RED,
    Band,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    cut_limits,
)
from torchassess.report.stock._samples import mean_bins

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_VALUE_TITLES = {
    "survey": "Indices",
    "catch": "Catches",
    "discard": "Discards",
    "mean_size": "Mean sizes",
}
_LENGTH = "Length (the model's unit)"
_BIN_AXES = {"age_comp": "Age (years)", "market_comp": "Market category"}
LARGEST_BUBBLE = 4.0  # in SD


class DataCharts:
    """Draws from the fit's table of residuals, in which each set of data has its dotted name."""

    def __init__(self, fit: "AssessmentFit") -> None:
        self._model, self._comparisons = fit.model, stock_record(fit).estimate.comparisons
        self._parts = dict(walk(fit.model))
        self.residuals = fit.residuals()
        sets = self.residuals.groupby("data", sort=False)
        self._sets = {name: rows for name, rows in sets if name in self._comparisons}
        self.compositions = [
            name for name in self._sets if self._comparisons[name].sample_size is not None
        ]

    def names(self, component: str) -> list[str]:
        """The sets of data of one kind."""
        return [name for name in self._sets if self._comparisons[name].component == component]

    def values(self, component: str) -> Chart | None:
        """All the indices, catches, discards or mean sizes, one panel each."""
        panels = [self._value_panel(name) for name in self.names(component)]
        if not panels:
            return None
        caption = "Bars are 95% intervals of the observations, with any added error."
        return Chart(
            _VALUE_TITLES[component],
            "By fleet." if component == "catch" else caption,
            panels,
            "Year",
            columns=2 if len(panels) < 7 else 3,
        )

    def _value_panel(self, name: str) -> Panel:
        rows, one = self._sets[name].sort_values(["year", "season"]), self._comparisons[name]
        starts = np.cumsum([0, *self._model.seasons]) / 12
        time, observed = rows["year"] + starts[rows["season"].to_numpy() - 1], rows["observed"]
        lower, upper = (Z_95 * sign * rows["sd"] for sign in (-1, 1))
        if one.scale == "log":
            lower, upper = observed * np.exp(lower), observed * np.exp(upper)
        else:
            lower, upper = (observed + lower).clip(min(observed.min(), 0)), observed + upper
        bars = {} if one.component == "catch" else {"lower": lower, "upper": upper}
        marks: list[Mark] = [
            Points(time, observed, INK, "Observed", radius=2.5, **bars),
            Line(time, rows["expected"], BLUE, "Expected"),
            Points(time, rows["expected"], BLUE, radius=1.6),
        ]
        return Panel(marks, one.fleet, _unit(self._model, one.component, self._parts[name]))

    def sizes_at_age(self) -> Chart | None:
        """Observed mean sizes at age, and the mean of what is expected."""
        panels = []
        for name in self.names("size_at_age"):
            for sex, rows in self._sets[name].groupby("sex"):
                expected = rows.groupby("bin")["expected"].mean()
                marks: list[Mark] = [
                    Points(rows["bin"], rows["observed"], INK, "Observed", radius=2, opacity=0.6),
                    Line(expected.index, expected, BLUE, "Expected, mean of the years"),
                ]
                panels.append(Panel(marks, _with_sex(self._comparisons[name].fleet, sex)))
        if not panels:
            return None
        label = "Mean size (the model's unit)"
        return Chart("Size at age", "All years together.", panels, "Age (years)", label)

    def pooled(self, name: str) -> Chart:
        """A set of compositions, summed over its samples."""
        table = _pool(self._sets[name], ["sex", "bin"])
        panels = [Panel(_shares(rows), title) for title, rows in _by_sex(table)]
        return Chart(
            f"{self._title(name)}, all years",
            "Samples are weighted by their sizes.",
            panels,
            self._axis(name),
            "Proportion",
            columns=3,
            aspect=0.62 * len(panels),
            share_y=True,
            half_width=True,
        )

    def means(self, name: str) -> Chart:
        """The mean age or length of each year's samples."""
        means = mean_bins(self._sets[name], ["year"])
        observed = means["observed"]
        ends = lognormal_interval(observed, means["se"])
        marks: list[Mark] = [
            Points(means.index, observed, INK, "Observed", *ends, 2.2),
            Line(means.index, means["expected"], BLUE, "Expected"),
            Points(means.index, means["expected"], BLUE, radius=1.6),
        ]
        return Chart(
            f"{self._title(name)}, yearly means",
            "Bars are the 95% intervals that the sample sizes in use imply.",
            [Panel(marks)],
            "Year",
            f"Mean {self._axis(name).lower()}",
            aspect=0.62,
            from_zero=False,
            half_width=True,
        )

    def bubbles(self, name: str) -> Chart:
        """The Pearson residuals by year and bin."""
        table = _pool(self._sets[name], ["year", "sex", "bin"])
        years, bins = np.ptp(table["year"].to_numpy()) + 1, table["bin"].nunique()
        panels = [
            Panel(bubble_marks(own["year"], own["bin"], own["residual"], years, bins), title)
            for title, own in _by_sex(table)
        ]
        return Chart(
            f"{self._title(name)}, Pearson residuals",
            f"A circle's area shows the residual, up to {LARGEST_BUBBLE:g} SD; the largest is "
            f"{table['residual'].abs().max():.1f}. A year's samples are pooled.",
            panels,
            "Year",
            self._axis(name),
            columns=1,
            aspect=0.36,
            from_zero=False,
            share_y=True,
        )

    def yearly(self, name: str) -> Chart:
        """A set of compositions, one panel a year; males below the axis."""
        table, panels = _pool(self._sets[name], ["year", "sex", "bin"]), []
        has_males = bool((table["sex"] == "male").any())
        # A year of one or two fish would flatten all the others.
        peaks = table.groupby("year")[["observed", "expected"]].max().max(axis=1)
        cut = cut_limits([peaks.median()], peaks)
        limits = cut and (-cut[1] * has_males, cut[1])
        for year, rows in table.groupby("year"):
            marks = [
                mark
                for sex, own in rows.groupby("sex")
                for mark in _shares(own, -1 if sex == "male" else 1)
            ]
            panels.append(Panel(marks, str(year), y_limits=limits))
        return Chart(
            f"{self._title(name)}, by year",
            "A year's samples are pooled."
            + " Males are below the axis." * has_males
            + " The tallest peaks are cut off." * bool(cut),
            panels,
            self._axis(name),
            "Proportion",
            columns=7,
            aspect=0.8 if has_males else 0.6,
            share_y=True,
        )

    def year_count(self, name: str) -> int:
        """The number of years that a set of data has."""
        return len(set(self._comparisons[name].year))

    def _title(self, name: str) -> str:
        *_, kind, number = name.split(".")
        fleet = self._comparisons[name].fleet
        several = len(getattr(self._model.fleets[fleet], kind)) > 1
        return f"{kind.capitalize()} from {fleet}" + f" (set {int(number) + 1})" * several

    def _axis(self, name: str) -> str:
        *_, kind, number = name.split(".")
        fleet = self._model.fleets[self._comparisons[name].fleet]
        if kind == "lengths" and fleet.lengths[int(number)].by == "weight":
            return "Body weight (the model's unit)"
        return _BIN_AXES.get(self._comparisons[name].component, _LENGTH)


def bubble_marks(
    year: pd.Series, row: pd.Series, residual: pd.Series, years: int, rows: int
) -> list[Mark]:
    """Circles whose areas show residuals, on a grid of this many `years` and `rows`."""
    largest = float(np.clip(min(820 / years, 300 / rows) * 0.65, 3, 9))
    radius = largest * np.sqrt(residual.abs().clip(upper=LARGEST_BUBBLE) / LARGEST_BUBBLE)
    marks: list[Mark] = []
    for hollow, colour, word in ((False, RED, "More"), (True, BLUE, "Fewer")):
        own = (residual < 0) == hollow
        style = {"radius": radius[own].to_numpy(), "hollow": hollow, "opacity": 0.6}
        marks.append(Points(year[own], row[own], colour, f"{word} fish than expected", **style))
    return marks


def _pool(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Proportions and Pearson residuals of samples added together within the keys."""
    size, expected = rows["sample_size"], rows["expected"]
    counts = rows[keys].assign(
        observed=size * rows["observed"],
        expected=size * expected,
        variance=size * expected * (1 - expected),
    )
    table = counts.groupby(keys, as_index=False).sum()
    table["residual"] = (table["observed"] - table["expected"]) / np.sqrt(table["variance"])
    whole = table["observed"].sum()
    if "year" in keys:
        whole = table.groupby("year")["observed"].transform("sum")
    return table.assign(observed=table["observed"] / whole, expected=table["expected"] / whole)


def _shares(rows: pd.DataFrame, sign: int = 1) -> list[Mark]:
    bins, observed = rows["bin"].to_numpy(), sign * rows["observed"].to_numpy()
    return [
        Band(bins, 0 * observed, observed, GREY, "Observed", opacity=0.45),
        Line(bins, sign * rows["expected"].to_numpy(), BLUE, "Expected", width=1.4),
    ]


def _by_sex(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each sex's rows under its panel's title."""
    unsexed = "unsexed" if table["sex"].nunique() > 1 else ""
    return [(_with_sex("", sex) or unsexed, rows) for sex, rows in table.groupby("sex")]


def _with_sex(title: str, sex: object) -> str:
    return ", ".join(word for word in (title, "" if sex == "both" else str(sex)) if word)


def _unit(model: StockModel, component: str, part: Any) -> str:
    if component == "mean_size":
        return f"Mean {part.measure} (the model's unit)"
    if component == "survey":
        return f"Index ({part.unit or f'its own scale of {part.measure}'})".replace("_", " ")
    unit = model.biomass_unit if part.measure == "biomass" else model.numbers_unit
    return f"{component.capitalize()} ({'share' if getattr(part, 'as_share', False) else unit})"
