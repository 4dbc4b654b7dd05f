"""The plots of an assessment, as matplotlib figures."""

from typing import TYPE_CHECKING

import pandas as pd

from torchassess._arguments import as_instance, refuse_argument
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.api import AnyFit, AssessmentFit, StateSpaceFit
from torchassess.assessment import Retrospective
from torchassess.index import choice
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.stock import _analyses as analyses
from torchassess.report.stock import _charts as charts
from torchassess.report.stock._biology import biology_chart, numbers_at_age, numbers_chart
from torchassess.report.stock._data_charts import DataCharts
from torchassess.report.stock._samples import coverage_chart
from torchassess.report.stock._selectivity import selectivity_chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_DEVIATIONS = "The model has no recruitment deviations."


def _require_fit(fit: object, *, any_kind: bool = False) -> None:
    if isinstance(fit, StateSpaceFit) and not any_kind:
        raise InputError("A state-space fit has no such plot. Its report shows its own charts.")
    if not isinstance(fit, AnyFit):
        hint = (
            "Call its fit() first."
            if hasattr(type(fit), "with_index")
            else "For a survey's fit or index, use plot_index."
        )
        raise InputError(f"fit must be a fitted assessment, not a {type(fit).__name__}. {hint}")


def _require_table(name: str, table: object, column: str) -> None:
    if not isinstance(table, pd.DataFrame) or column not in table:
        refuse_argument(name, f"the table that fit.{name}() gives", table)


def plot_timeseries(fit: AnyFit, quantity: str = "spawning_biomass") -> "Figure":
    """Plot a time series, with its intervals and reference points.

    Parameters
    ----------
    quantity
        "spawning_biomass", "depletion", "total_biomass", "recruitment" or "fishing_mortality".
    """
    _require_fit(fit, any_kind=True)
    name = choice("quantity", quantity, list(charts.series_labels(fit.model)))
    return draw_figure(charts.series_chart(fit, name))


def plot_kobe(fit: AssessmentFit) -> "Figure":
    """Plot fishing against biomass, each relative to its value at MSY."""
    _require_fit(fit)
    return draw_figure(charts.kobe_chart(fit), lacking="The model has no reference points.")


def plot_yield(fit: AssessmentFit) -> "Figure":
    """Plot equilibrium yield against depletion."""
    _require_fit(fit)
    return draw_figure(charts.yield_chart(fit), lacking="The model has no fishery.")


def plot_spr(fit: AssessmentFit) -> "Figure":
    """Plot the spawning potential ratio by year."""
    _require_fit(fit)
    chart = charts.spr_chart(fit) if fit.model.fisheries else None
    return draw_figure(chart, lacking="The model has no fishery.")


def plot_biology(fit: AssessmentFit) -> "Figure":
    """Plot length, weight, maturity and natural mortality at age."""
    _require_fit(fit)
    return draw_figure(biology_chart(fit))


def plot_numbers(fit: AssessmentFit) -> "Figure":
    """Plot the numbers at age by year."""
    _require_fit(fit)
    return draw_figure(numbers_chart(numbers_at_age(fit), fit.model.numbers_unit))


def plot_coverage(fit: AssessmentFit) -> "Figure":
    """Plot which data exist in which years."""
    _require_fit(fit)
    return draw_figure(coverage_chart(fit.residuals()), lacking="The model has no data.")


def plot_stock_recruitment(fit: AssessmentFit) -> "Figure":
    """Plot recruits against the stock that spawned them, and the curve."""
    _require_fit(fit)
    return draw_figure(charts.stock_recruitment_chart(fit))


def plot_deviations(fit: AssessmentFit) -> "Figure":
    """Plot the recruitment deviations."""
    _require_fit(fit)
    return draw_figure(charts.deviations_chart(fit), lacking=_NO_DEVIATIONS)


def plot_ramp(fit: AssessmentFit) -> "Figure":
    """Plot the bias adjustment that was used, and the one that the deviations' errors suggest."""
    _require_fit(fit)
    return draw_figure(charts.ramp_chart(fit), lacking=_NO_DEVIATIONS)


def plot_selectivity(fit: AssessmentFit, *, by: str = "age") -> "Figure":
    """Plot each fleet's selectivity `by` ``"age"`` or ``"length"``."""
    _require_fit(fit)
    is_age = choice("by", by, ("age", "length")) == "age"
    chart = selectivity_chart(fit, "age" if is_age else "length")
    return draw_figure(chart, lacking=f"No fleet selects by {by}.")


def plot_data(fit: AssessmentFit, component: str = "survey") -> "Figure":
    """Plot one kind of data, by fleet, beside its expected values.

    Parameters
    ----------
    component : {"survey", "catch", "discard", "mean_size", "size_at_age"}
    """
    _require_fit(fit)
    kind = choice(
        "component", component, ("survey", "catch", "discard", "mean_size", "size_at_age")
    )
    data = DataCharts(fit)
    chart = data.sizes_at_age() if kind == "size_at_age" else data.values(kind)
    return draw_figure(chart, lacking=f"The model has no {kind} data.")


def plot_compositions(fit: AssessmentFit, data: str, *, view: str = "yearly") -> "Figure":
    """Plot a set of age, length or market compositions beside its expected values.

    Parameters
    ----------
    data
        Its name in ``fit.residuals()``, such as ``"fleets.survey.ages.0"``. The fleet's name will
        do if it has only one set.
    view : {"yearly", "pooled", "means", "residuals"}
    """
    _require_fit(fit)
    sets, data = DataCharts(fit), str(data)
    views = {
        "yearly": sets.yearly,
        "pooled": sets.pooled,
        "means": sets.means,
        "residuals": sets.bubbles,
    }
    names = [name for name in sets.compositions if data in (name, name.split(".")[1])]
    if len(names) != 1:
        raise InputError(
            f"{quoted(data)} does not name one set of compositions."
            f"{suggest(data, sets.compositions)} There are {listed(sets.compositions) or 'none'}."
        )
    return draw_figure(views[choice("view", view, list(views))](names[0]))


def plot_retrospective(fit: AnyFit, retrospective: Retrospective) -> "Figure":
    """Plot the result of ``fit.retrospective()``."""
    _require_fit(fit, any_kind=True)
    as_instance("retrospective", retrospective, Retrospective, "what fit.retrospective() gives")
    return draw_figure(analyses.retrospective_chart(fit, retrospective))


def plot_profile(fit: AnyFit, profile: pd.DataFrame, *, label: str | None = None) -> "Figure":
    """Plot the result of ``fit.profile()``, with the parameter's `label` on the x axis."""
    _require_fit(fit, any_kind=True)
    _require_table("profile", profile, "nll")
    return draw_figure(analyses.profile_chart(fit, profile, label))


def plot_forecast(fit: AnyFit, forecast: pd.DataFrame) -> "Figure":
    """Plot the result of ``fit.forecast()``."""
    _require_fit(fit, any_kind=True)
    _require_table("forecast", forecast, "catch")
    return draw_figure(analyses.forecast_chart(fit, forecast))
