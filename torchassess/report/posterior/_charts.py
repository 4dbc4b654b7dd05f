"""Charts and tables of draws from a posterior."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchassess.report._page import Block, Listing
from torchassess.report.charts._chart import (
    BLUE,
    INK,
    ORANGE,
    Band,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    Rule,
    series_colour,
)

if TYPE_CHECKING:
    from torchassess.inference import Posterior

_TRACES, _CHAINS, _DRAWS = 6, 4, 300
_COLUMNS = {
    "name": "Name",
    "mean": "Mean",
    "mc_se": "Monte Carlo error",
    "sd": "SD",
    "lower": "2.5%",
    "median": "Median",
    "upper": "97.5%",
    "r_hat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
}


def posterior_blocks(posterior: "Posterior", series: Mapping[str, str]) -> list[Block]:
    """The section on MCMC. `series` gives the axis label of each yearly quantity to draw."""
    chains, draws = posterior.stats["lp"].shape
    caption = f"{chains} chains of {draws:,} draws, of which {posterior.divergences} diverged."
    table = posterior.summary()[list(_COLUMNS)].rename(columns=_COLUMNS)
    return [
        *(series_chart(posterior, quantity, label) for quantity, label in series.items()),
        convergence_chart(posterior),
        trace_chart(posterior),
        Listing("The posterior", caption, table),
    ]


def series_chart(posterior: "Posterior", quantity: str, label: str) -> Chart | None:
    """A yearly quantity's posterior, beside the fit's own estimates."""
    table = posterior.summary()
    years = table["name"].str.extract(rf"^{re.escape(quantity)}\[(-?[\d.]+)\]$")[0]
    if years.isna().all():
        return None
    rows = table.assign(year=pd.to_numeric(years)).dropna(subset="year")
    fast = posterior.compare().set_index("name").reindex(rows["name"])
    marks: list[Mark] = [
        Band(rows["year"], rows["lower"], rows["upper"], label="95% of the draws"),
        Line(rows["year"], rows["mean"], BLUE, "Posterior mean"),
        Line(rows["year"], fast["plugin"], ORANGE, "Plug-in", dashed=True),
    ]
    if "epsilon" in fast and not np.allclose(
        fast["epsilon"].fillna(fast["plugin"]), fast["plugin"]
    ):
        marks.append(Points(rows["year"], fast["epsilon"], INK, "Epsilon", radius=2.2))
    title = f"Posterior {quantity.replace('_', ' ')}"
    return Chart(title, "The fit's own estimates are beside it.", [Panel(marks)], "Year", label)


def convergence_chart(posterior: "Posterior") -> Chart:
    """R-hat against effective sample size."""
    table = posterior.summary()
    size = table[["ess_bulk", "ess_tail"]].min(axis=1)
    marks: list[Mark] = [
        Rule("y", 1.01),
        Rule("x", 400),
        Points(size, table["r_hat"], radius=2.2, opacity=0.6),
    ]
    return Chart(
        "Convergence",
        "One point for each quantity sampled. All should lie below and to the right of the dashes.",
        [Panel(marks)],
        "Effective sample size (draws), the lesser of bulk and tail",
        "R-hat (ratio)",
        from_zero=False,
    )


def trace_chart(posterior: "Posterior") -> Chart:
    """The chains of the log density, and of the quantities that mix worst."""
    traces = {"Log density": posterior.stats["lp"]}
    table = posterior.summary().dropna(subset="ess_bulk").sort_values("ess_bulk")
    table = table.drop_duplicates("ess_bulk")  # One quantity can go by two names.
    for quantity, name in table[["quantity", "name"]].head(_TRACES - 1).itertuples(index=False):
        traces[name] = posterior.draws[quantity][..., posterior.labels[quantity].index(name)]
    count = posterior.stats["lp"].shape[1]
    shown = np.arange(0, count, -(-count // _DRAWS))

    def lines(chains: np.ndarray) -> list[Mark]:
        return [
            Line(shown + 1, chain[shown], series_colour(number), f"Chain {number + 1}", width=0.8)
            for number, chain in enumerate(chains[:_CHAINS])
        ]

    return Chart(
        "Traces",
        f"The log density, and the quantities with the fewest effective draws, in up to {_CHAINS} "
        "chains. The chains should overlap, and have no trend.",
        [Panel(lines(chains), name) for name, chains in traces.items()],
        "Draw",
        "Value, in the quantity's own unit",
        aspect=0.35,
        from_zero=False,
    )
