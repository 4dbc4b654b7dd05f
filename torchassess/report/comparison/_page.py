"""What the page of a comparison holds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchassess._wording import listed, quoted
from torchassess.api import readable
from torchassess.assessment import lognormal_interval
from torchassess.inference import Check, Finding
from torchassess.io import FitSummary
from torchassess.report._page import Block, Listing, Page
from torchassess.report._provenance import provenance
from torchassess.report.charts._chart import (
    COLOURS,
    Band,
    Chart,
    Line,
    Mark,
    Panel,
    cut_limits,
    series_colour,
)

_TITLES = {
    "index": ("Index", "index"),
    "calibrated": ("Calibrated index", "index"),
    "design": ("Design-based estimate", "index"),
    "spawning_biomass": ("Spawning biomass or output", "biomass"),
    "depletion": ("Depletion", ""),
    "recruitment": ("Recruits", "numbers"),
    "fishing_mortality": ("Fishing mortality", ""),
    "total_biomass": ("Total biomass", "biomass"),
}
_STATUS = (
    "In each run's last year, with errors. A ratio sets spawning biomass (b) or F against its "
    "value at MSY, at the SPR target or at the biomass target."
)
_ADVICE_YEARS = 3
_LONGEST_SETTING = 80


def comparison_page(runs: Mapping[str, FitSummary], table: pd.DataFrame) -> Page:
    """The page of a table that `comparison_table` made of these runs."""
    names = list(runs)

    def listing(title: str, caption: str, rows: pd.DataFrame) -> Block:
        return Listing(title, caption, side_by_side(rows, names)) if len(rows) else None

    section = {name: table[table["section"] == name] for name in table["section"].unique()}
    rows = {name: section.get(name, table[:0]) for name in ("status", "advice", "reference_point")}
    early = rows["advice"].groupby(["run", "name"]).head(_ADVICE_YEARS)
    parameters = section.get("parameter", table[:0])
    key = parameters[~parameters["name"].str.contains(r"\]$|factor\(", regex=True)]
    objective = section["objective"]
    objective = objective.sort_values("name", key=lambda name: name == "total", kind="stable")
    differences = section.get("difference", table[:0])
    return Page(
        title=f"Comparison of {len(runs)} runs",
        subtitle=f"{listed(names, most=12)}.",
        check=comparison_check(runs),
        headlines=[],
        picture=None,
        series={},
        sections={
            "Series": [series_chart(runs, table, name) for name in series_names(table)],
            "Status and advice": [
                listing("Status", _STATUS, rows["status"]),
                listing("Advice", "The first years of each run's forecast.", early),
                listing("Reference points", "With errors.", rows["reference_point"]),
            ],
            "The fits": [
                listing(
                    "The objective",
                    "Negative log likelihoods. They rank only runs with the same data, weights and "
                    "method.",
                    pd.concat([section["check"], objective]),
                ),
                listing("Parameters", "Yearly effects are left out; comparison.csv has them.", key),
            ],
            "What differs": [
                listing(
                    "Settings and inputs",
                    "A table is shown by the start of its hash. A dash is the default, or absent.",
                    differences,
                )
                or Listing("Settings and inputs", "", {"Differences": "None"})
            ],
            "To repeat this run": [*provenance({}, None)],
        },
    )


def series_names(table: pd.DataFrame) -> list[str]:
    """The series that any run has."""
    return table.loc[table["section"] == "series", "name"].unique().tolist()


def series_chart(runs: Mapping[str, FitSummary], table: pd.DataFrame, name: str) -> Chart:
    """One series of every run that has it, each with its interval."""
    rows = table[(table["section"] == "series") & (table["name"] == name)]
    stem, _, category = name.partition(" ")
    title, measure = _TITLES[stem]
    units = {run: runs[run].units.get(measure, "") for run in rows["run"].unique()}
    shared = set(units.values()).pop() if len(set(units.values())) == 1 else None
    bands: list[Band] = []
    lines: list[Mark] = []
    for run, own in rows.groupby("run", sort=False):
        place, year = list(runs).index(run), own["year"].astype(float)
        given = own[["lower", "upper"]].T
        lower, upper = np.where(given.notna(), given, lognormal_interval(own["value"], own["se"]))
        colour, opacity = series_colour(place), 0.3 / len(units) ** 0.7
        bands.append(Band(year, lower, upper, colour, None, opacity))
        label = run if shared is not None else f"{run} ({units[run] or 'no unit'})"
        lines.append(Line(year, own["value"], colour, label, dashed=place // COLOURS % 2 == 1))
    limits = cut_limits(rows["value"], np.concatenate([band.upper for band in bands]))
    title = f"{title} {category}".rstrip()
    # Spawning output is in the unit of fecundity, which a model does not state.
    measured, _, other = title.partition(" or ")
    axis = measured + f" ({shared})" * bool(shared) + f" or {other}" * bool(other)
    return Chart(
        title,
        "With 95% intervals" + ", cut off at the top" * bool(limits) + ".",
        [Panel([*bands, *lines], y_limits=limits)],
        "Year",
        axis,
    )


def side_by_side(rows: pd.DataFrame, runs: list[str]) -> pd.DataFrame:
    """Rows of the long table as text, with a column for each run that has any."""
    labels = [
        row.name if pd.isna(row.year) else f"{row.name}, {row.year:g}" for row in rows.itertuples()
    ]
    wide = {label: dict[str, str]() for label in labels}
    for label, row in zip(labels, rows.itertuples(), strict=True):
        text = row.text if len(row.text) <= _LONGEST_SETTING else f"{row.text[:_LONGEST_SETTING]}…"
        if row.section == "objective":
            text = f"{row.value:,.3f}"
        elif pd.notna(row.value):
            has_error = row.se > 1e-4 * abs(row.value)  # A target has none but that of rounding.
            text = readable(row.value) + (f" ± {readable(row.se)}" if has_error else "")
        wide[label][row.run] = text or "–"
    present = [run for run in runs if run in set(rows["run"])]
    cells = [[label, *(texts.get(run, "–") for run in present)] for label, texts in wide.items()]
    return pd.DataFrame(cells, columns=[" ", *present])


def comparison_check(runs: Mapping[str, FitSummary]) -> Check:
    """Each failure or warning under its runs' names, and what stands against comparing them."""
    holders: dict[Finding, list[str]] = {}
    for name, run in runs.items():
        for found in run.check.findings:
            holders.setdefault(found, []).append(name)
    findings = [
        replace(found, message=f"{listed(names, most=len(names))}: {found.message}")
        for found, names in holders.items()
        if found.severity != "note"
    ]
    for name, run in runs.items():
        if run.edited:
            message = f"{name}: {listed(run.edited)} changed after the fit, and is shown as it is."
            findings.append(Finding("edited", "warning", message, "Write it again from the fit."))
    for measure in ("index", "biomass", "numbers"):
        units = {run.units[measure] for run in runs.values() if measure in run.units}
        if len(units) > 1:
            named = " and ".join(quoted(unit or "none") for unit in sorted(units))
            message = f"The runs' units of {measure} differ: {named}. None is converted."
            findings.append(Finding("units", "warning", message, "Run them with the same units."))
    return Check(tuple(findings))
