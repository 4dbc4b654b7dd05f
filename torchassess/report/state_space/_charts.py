"""Charts that only a state-space assessment has."""

import numpy as np
import pandas as pd
from scipy.special import exprel

from torchassess.api import StateSpaceFit
from torchassess.assessment import group_name
from torchassess.report.charts._chart import (
    BLUE,
    INK,
    Band,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    ramp_colour,
    series_colour,
)
from torchassess.report.stock._charts import series_labels
from torchassess.report.stock._data_charts import LARGEST_BUBBLE, bubble_marks

_COMPARED = ("spawning_biomass", "fishing_mortality", "recruitment")


def fishing_chart(fit: StateSpaceFit) -> Chart:
    """F by year, for each group of ages that has one."""
    table = fit.states().pivot(index="year", columns="age", values="f")
    groups = fit.model.fishing_groups
    marks: list[Mark] = [
        Line(table.index, table[ages[0]], ramp_colour(k / len(groups)), f"Age {group_name(ages)}")
        for k, ages in enumerate(groups)
    ]
    label = "Fishing mortality (per year)"
    return Chart("Fishing mortality at age", "At the mode.", [Panel(marks)], "Year", label)


def catch_chart(fit: StateSpaceFit) -> Chart:
    """The catch in weight as it was reported, and as the states give it."""
    model, fleet = fit.model, fit.model.catches
    assert model.states is not None
    given = model.by_year(fleet.weight)
    weight = np.where(given > 0, given, model.by_year(model.biology.weight))
    rows, f = np.array(fleet.data.year) - model.first_year, np.array(model.states.f)
    z = f + model.by_year(model.biology.natural_mortality)
    taken = (model.states.numbers * f * exprel(-z) * weight).sum(1)[rows]
    columns = np.array(model.ages_of(fleet)) - model.first_age
    reported = (fleet.data.values * weight[np.ix_(rows, columns)]).sum(1)
    marks: list[Mark] = [
        Points(
            fleet.data.year, np.where(reported > 0, reported, np.nan), INK, "Reported", radius=2
        ),
        Line(fleet.data.year, taken, BLUE, "Estimated"),
    ]
    caption = "Numbers times weights at age." + " The estimate includes its scaling." * bool(
        fleet.log_scale
    )
    label = f"Catch ({model.biomass_unit})"
    return Chart("Catch", caption, [Panel(marks)], "Year", label, aspect=0.75, half_width=True)


def spawners_chart(fit: StateSpaceFit) -> Chart:
    """Each year's recruits against the stock that spawned them."""
    table, labels = fit.timeseries(), series_labels(fit.model)
    parents = table["spawning_biomass_plugin"].shift(fit.model.first_age)
    marks: list[Mark] = []
    for number, rows in enumerate(np.array_split(table.index, 3)):
        span = group_name(table["year"][rows]).replace("-", "–")
        colour = ramp_colour(0.8 - 0.4 * number)
        marks.append(Points(parents[rows], table["recruitment_plugin"][rows], colour, span))
    axes = labels["spawning_biomass"], labels["recruitment"]
    return Chart("Stock and recruitment", "The plug-in estimates.", [Panel(marks)], *axes)


def data_chart(fleet: str, rows: pd.DataFrame) -> Chart:
    """A fleet's observations beside their expected values, a panel for each age."""
    panels = []
    for age, own in rows.groupby("age", dropna=False):
        marks: list[Mark] = [
            Points(own["year"], np.log(own["observed"]), INK, "Observed", radius=1.8),
            Line(own["year"], np.log(own["expected"]), BLUE, "Expected"),
        ]
        panels.append(Panel(marks, "" if pd.isna(age) else f"Age {age}"))
    return Chart(
        f"The fit to {fleet}",
        "The expected values follow from the states at their mode.",
        panels,
        "Year",
        "Natural logarithm",
        columns=3,
        from_zero=False,
        half_width=len(panels) == 1,
    )


def residual_chart(residuals: pd.DataFrame, *, one_step: bool) -> Chart:
    """Residuals by year and age, a panel for each fleet."""
    table = residuals.dropna(subset="residual").astype({"age": float}).fillna({"age": 0})
    years, ages = np.ptp(table["year"].to_numpy()) + 1, table["age"].nunique()
    panels = [
        Panel(bubble_marks(rows["year"], rows["age"], rows["residual"], years, ages), str(fleet))
        for fleet, rows in table.groupby("fleet", sort=False)
    ]
    caption = (
        "Each is the error of a prediction from the observations before it, so they should be "
        "independent and standard normal."
        if one_step
        else "The states have followed the data, so these look smaller than the errors of "
        "prediction. Judge the fit by its one-step-ahead residuals (--one-step)."
    )
    caption += f" A circle's area shows the residual, up to {LARGEST_BUBBLE:g} SD."
    caption += " An index of a total is drawn at age 0." * bool(residuals["age"].isna().any())
    return Chart(
        "One-step-ahead residuals" if one_step else "Pearson residuals",
        caption,
        panels,
        "Year",
        "Age (years)",
        columns=1,
        aspect=0.3,
        from_zero=False,
        share_y=True,
    )


def leave_out_chart(fit: StateSpaceFit, table: pd.DataFrame) -> Chart:
    """The fits without each survey, over the whole fit and its intervals."""
    whole, labels, panels = fit.timeseries(), series_labels(fit.model), []
    for name in _COMPARED:
        marks: list[Mark] = [
            Band(whole["year"], whole[f"{name}_lower"], whole[f"{name}_upper"], INK, opacity=0.12),
            Line(whole["year"], whole[f"{name}_plugin"], INK, "All surveys"),
        ]
        for k, (fleet, rows) in enumerate(table[table["converged"]].groupby("without", sort=False)):
            colour = series_colour(k)
            marks.append(Line(rows["year"], rows[name], colour, f"Without {fleet}", width=1.2))
        panels.append(Panel(marks, y_label=labels[name]))
    failed = table.loc[~table["converged"], "without"].nunique()
    caption = "Plug-in estimates."
    caption += f" {failed} of these fits did not converge, and are left out." * bool(failed)
    return Chart("Each survey left out", caption, panels, "Year", columns=1, aspect=0.33)
