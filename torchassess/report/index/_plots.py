"""The plots of a survey index, as matplotlib figures.

Each takes an `Index`, or an `IndexFit` that was saved with one.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from torchassess._arguments import refuse_argument
from torchassess._wording import listed, quoted
from torchassess.index import choice
from torchassess.report._results import survey_index, survey_result
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.index import _charts as charts
from torchassess.report.index import _maps as maps
from torchassess.report.index._effects import edges_chart, effect_charts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from torchassess.api import Index, IndexFit


def plot_index(index: "Index | IndexFit") -> "Figure":
    """Plot the whole grid's index, with its intervals."""
    return draw_figure(charts.series_chart(survey_index(index)))


def plot_strata(index: "Index | IndexFit") -> "Figure":
    """Plot each stratum's index."""
    chart = charts.strata_chart(survey_index(index))
    return draw_figure(chart, lacking="The index has no strata. Pass strata= to fit.index().")


def plot_estimators(index: "Index | IndexFit") -> "Figure":
    """Plot the epsilon, quadrature and plug-in estimates, and their ratios."""
    return draw_figure(charts.estimators_chart(survey_index(index)))


def plot_density(index: "Index | IndexFit", *, years: Iterable[float] | None = None) -> "Figure":
    """Map density in `years`; by default in up to 12, evenly spread."""
    chart = maps.density_chart(survey_index(index), years)
    return draw_figure(chart, lacking="Density is zero in those years, so there is no map.")


def plot_uncertainty(
    index: "Index | IndexFit", *, years: Iterable[float] | None = None
) -> "Figure":
    """Map the standard error of log density in `years`; by default the first, middle and last."""
    chart = maps.uncertainty_chart(survey_index(index), years)
    return draw_figure(chart, lacking="Density has no errors in those years, so there is no map.")


def plot_mesh(fit: "Index | IndexFit") -> "Figure":
    """Map the hauls and the mesh. The fit needs no index."""
    return draw_figure(maps.mesh_chart(survey_result(fit)[0]))


def plot_effect(
    fit: "Index | IndexFit", covariate: str, *, at: Mapping[str, object] | None = None
) -> "Figure":
    """Plot a covariate's rows of `IndexFit.effects`. The fit needs no index."""
    made = effect_charts(survey_result(fit)[0].effects(at=at))
    lacking = f"The fit has no effect of {quoted(covariate)}. It has {listed([*made]) or 'none'}."
    return draw_figure(made.get(str(covariate)), lacking=lacking)


def plot_range_edges(edges: "pd.DataFrame") -> "Figure":
    """Plot the table that `IndexFit.range_edges` returns."""
    if not {"year", "axis", "quantile", "estimate"} <= set(getattr(edges, "columns", ())):
        refuse_argument("edges", "the table that fit.range_edges() returns", edges)
    return draw_figure(edges_chart(edges))


def plot_residuals(fit: "Index | IndexFit", *, by: str = "quantile", seed: int = 0) -> "Figure":
    """Plot the hauls' randomized quantile residuals. The fit needs no index.

    Parameters
    ----------
    by : {"quantile", "fitted", "year", "space"}
        What they are plotted against.
    """
    survey = survey_result(fit)[0]
    makers: dict[str, Callable[[Any], Any]] = {
        "quantile": charts.quantile_chart,
        "fitted": charts.fitted_chart,
        "year": charts.yearly_chart,
        "space": partial(maps.residual_map, survey),
    }
    make = makers[choice("by", by, list(makers))]
    return draw_figure(make(charts.haul_residuals(survey, seed)))
