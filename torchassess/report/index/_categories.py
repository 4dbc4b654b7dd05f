"""The charts, plots and report of abundance by category."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.api import (
    CategoryFit,
    CategoryIndex,
    Index,
    category_fit_parts,
    category_index_parts,
    fit_record,
    index_origin,
    proportions_by_year,
    readable,
)
from torchassess.report._page import Block, Headline, Listing, Page
from torchassess.report._provenance import provenance
from torchassess.report._results import category_result
from torchassess.report.charts._chart import Chart, Line, Panel, Points, Ticks
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.index import _charts as charts
from torchassess.report.index import _maps as maps
from torchassess.report.index._page import index_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_RADIUS, _QUANTILES = 11.0, 60


def plot_proportions(index: CategoryIndex | CategoryFit) -> "Figure":
    """Plot the proportions by year and category, as circles of that area."""
    return draw_figure(_proportions(_index_of(index)))


def plot_categories(index: CategoryIndex | CategoryFit) -> "Figure":
    """Plot each category's abundance, with its intervals."""
    return draw_figure(_abundance(_index_of(index)))


def plot_sample_sizes(index: CategoryIndex | CategoryFit) -> "Figure":
    """Plot each year's effective sample size."""
    return draw_figure(_sample_sizes(_index_of(index)))


def category_page(result: CategoryIndex | CategoryFit, command: str | None) -> Page:
    """The report of a fit by category and, if there is one, of its index."""
    result, _ = category_result(result)
    record, fits, index = category_fit_parts(result)
    label, first = next(iter(fits.items()))
    glmm, inputs = fit_record(first).fitted.glmm, dict(fit_record(first).inputs)
    inputs |= category_index_parts(index)[1].total.inputs if index else {}
    gradient = f"largest gradient {record.max_gradient:.1e}"
    headlines = [Headline("Negative log likelihood", f"{result.nll:,.3f}", gradient)]
    if index is not None:
        sizes = index.table["sample_size"]
        span = f"from {readable(sizes.min())} to {readable(sizes.max())} by year"
        headlines.insert(0, Headline("Effective sample size", readable(sizes.median()), span))
    settings = index_settings(first, index.of(label) if index else None) | {
        "Categories": ", ".join(record.labels),
        "Shared parameters": ", ".join(record.shared) or "none",
        "Time to fit": f"{record.seconds:.1f} s",
    }
    return Page(
        title=f"Survey index by {record.name}: {listed(list(inputs)[:1])}",
        subtitle=(
            f"A {glmm.specification.family_name.replace('_', '-')} model of {len(record.labels)} "
            f"categories in {len(glmm.survey.catch):,} hauls. For one category's maps, report on "
            "its own folder, under categories."
        ),
        check=(index or result).check(),
        headlines=headlines,
        picture="composition.svg" if index else None,
        series={"index": f"Total ({charts.unit_label(index.units)})"} if index else {},
        sections={
            "Composition": _composition_blocks(index) if index else [],
            "Abundance": _abundance_blocks(index) if index else [],
            "Mesh and residuals": [maps.mesh_chart(first), _residuals(result, record.name)],
            "Parameters": [Listing("Parameters", "On the natural scale.", result.summary())],
            "To repeat this run": [Listing("Settings", "", settings), *provenance(inputs, command)],
        },
    )


def _index_of(result: Any) -> CategoryIndex:
    index = category_fit_parts(result)[2] if isinstance(result, CategoryFit) else result
    if not isinstance(index, CategoryIndex):
        raise InputError("This needs an index by category. Pass CategoryFit.index(grid).")
    return index


def _composition_blocks(index: CategoryIndex) -> list[Block]:
    errors = index.table[["year", "category", "estimate", "log_se", "proportion", "proportion_se"]]
    return [
        _proportions(index),
        Listing("Proportions", "Of the epsilon estimates.", proportions_by_year(index)),
        _sample_sizes(index),
        Listing("Estimates and errors", f"In {charts.unit_label(index.units)}.", errors),
    ]


def _abundance_blocks(index: CategoryIndex) -> list[Block]:
    _, record, indices = category_index_parts(index)
    total = Index(record.total, index_origin(next(iter(indices.values()))))
    return [charts.series_chart(total), charts.strata_chart(total), _abundance(index)]


def _proportions(index: CategoryIndex) -> Chart:
    record, table = category_index_parts(index)[1], index.table.query("proportion > 0")
    radius = _LARGEST_RADIUS * np.sqrt(table["proportion"] / table["proportion"].max())
    rows = table["category"].map(record.labels.index)
    return Chart(
        f"Proportions by {record.name}",
        f"Areas are shares of the year; the largest is {table['proportion'].max():.0%}.",
        [
            Panel(
                [Points(table["year"], rows, radius=radius, opacity=0.6)],
                y_limits=(-0.8, len(record.labels) - 0.2),
            )
        ],
        "Year",
        record.name.capitalize(),
        from_zero=False,
        y_ticks=Ticks(np.arange(len(record.labels), dtype=float), list(record.labels)),
        row_height=24,
    )


def _abundance(index: CategoryIndex) -> Chart:
    _, record, indices = category_index_parts(index)
    panels = [
        Panel(charts.series_chart(each).panels[0].marks, f"{record.name} {label}")
        for label, each in indices.items()
    ]
    return Chart(
        f"Abundance by {record.name}",
        "For the whole grid, with intervals. Each has its own scale.",
        panels,
        "Year",
        f"Index ({charts.unit_label(index.units)})",
        columns=3,
    )


def _sample_sizes(index: CategoryIndex) -> Chart:
    rows = index.table.drop_duplicates("year")
    year, size = rows["year"], rows["sample_size"]
    return Chart(
        "Effective sample size",
        "That of a multinomial sample whose proportions would be as precise.",
        [Panel([Line(year, size), Points(year, size)])],
        "Year",
        "Fish",
        aspect=0.4,
    )


def _residuals(fit: CategoryFit, name: str) -> Chart:
    from scipy.special import ndtri

    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    normal, panels = ndtri(levels), []
    for label, rows in fit.residuals(seed=0).groupby("category", sort=False):
        found = rows["residual"].quantile(levels)
        line, points = Line(normal, normal, dashed=True), Points(normal, found, radius=2.0)
        panels.append(Panel([line, points], f"{name} {label}"))
    return Chart(
        "Residuals against the normal distribution",
        "Quantiles of the hauls' randomized residuals. They follow the line if the model is right.",
        panels,
        "Normal quantile",
        charts.RESIDUAL_LABEL,
        columns=4,
        from_zero=False,
        share_y=True,
    )
