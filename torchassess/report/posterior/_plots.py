"""The plots of a posterior, as matplotlib figures."""

from typing import TYPE_CHECKING

from torchassess._wording import quoted
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.posterior import _charts as charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchassess.inference import Posterior


def plot_posterior(posterior: "Posterior", quantity: str, *, label: str | None = None) -> "Figure":
    """Plot a yearly `quantity`, such as ``"index"`` or ``"spawning_biomass"``, with the fit's.

    A posterior does not know its units: give them in the axis `label`.
    """
    chart = charts.series_chart(posterior, quantity, label or quantity.replace("_", " "))
    return draw_figure(chart, lacking=f"The posterior has no yearly {quoted(quantity)}.")


def plot_convergence(posterior: "Posterior") -> "Figure":
    """Plot R-hat against the effective sample size of every quantity."""
    return draw_figure(charts.convergence_chart(posterior))


def plot_traces(posterior: "Posterior") -> "Figure":
    """Plot the chains of the log density, and of the quantities that mix worst."""
    return draw_figure(charts.trace_chart(posterior))
