"""Each estimated parameter against its bounds and its prior."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchassess.assessment import Z_95, Parameter, estimables
from torchassess.report._page import Listing
from torchassess.report.charts._chart import (
    BLUE,
    GREY,
    RED,
    Band,
    Chart,
    Floats,
    Line,
    Mark,
    Panel,
    Points,
    Ticks,
)

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_MOST_PRIORS = 24
_NEAR = 0.01
_POINTS = 80


class ParameterCharts:
    """Draws from the fit's summary, for the parameters that are single numbers."""

    def __init__(self, fit: "AssessmentFit") -> None:
        parts, table = estimables(fit.model), fit.summary()
        self._table = table[~table["name"].str.endswith("]")].set_index("name")
        self._parts = {
            name: part
            for name in self._table.index
            if isinstance(part := parts.get(name), Parameter)
        }
        for bound in ("lower", "upper"):
            limits = {name: getattr(part, bound) for name, part in self._parts.items()}
            self._table[bound] = pd.Series(limits, dtype=float)

    def listing(self) -> Listing:
        """The estimates, with their bounds and priors."""
        priors = {
            name: _spelled(part.prior.model_dump())
            for name, part in self._parts.items()
            if part.prior is not None
        }
        table = self._table.assign(prior=pd.Series(priors, dtype=object)).dropna(axis=1, how="all")
        table = table.reset_index().rename(columns=str.capitalize)
        caption = "Yearly deviations are left out; they are in the fit's summary."
        names = {"Name": "Parameter", "Se": "SE", "Lower": "Lower bound", "Upper": "Upper bound"}
        return Listing("Estimated parameters", caption, table.rename(columns=names))

    def bounds(self) -> Chart | None:
        """Where each estimate that has two bounds lies between them."""
        rows = self._table[self._table["upper"] > self._table["lower"]][::-1]
        if rows.empty:
            return None
        width, places = rows["upper"] - rows["lower"], np.arange(len(rows), dtype=float)
        share, reach = ((rows["estimate"] - rows["lower"]) / width), Z_95 * rows["se"] / width
        ends = np.column_stack([share - reach, share + reach, np.full(len(rows), np.nan)])
        # Bounds are often far wider than any sensible value, so nearness is judged by the error.
        near = (np.minimum(share, 1 - share) < reach.where(reach > 0, _NEAR)).to_numpy()
        marks: list[Mark] = [
            Line(ends.clip(0, 1).ravel(), places.repeat(3), BLUE, width=1.2),
            Points(share[~near], places[~near]),
            Points(
                share[near],
                places[near],
                RED,
                "On a bound, or not surely off it" * near.any().item(),
            ),
        ]
        return Chart(
            "Parameters between their bounds",
            "With 95% intervals. The lower bound is at 0, and the upper at 1.",
            [Panel(marks, y_limits=(-0.7, len(rows) - 0.3))],
            "Position between the bounds",
            x_limits=(-0.02, 1.02),
            y_ticks=Ticks(places, [_short(name) for name in rows.index]),
            row_height=15,
        )

    def priors(self) -> list[Chart]:
        """Each prior beside the normal curve of its estimate; the most informative come first."""
        curves = {name: self._curves(name) for name, part in self._parts.items() if part.prior}
        ranked = sorted(curves, key=lambda name: curves[name][1].mean() / curves[name][2].mean())
        panels = []
        for name in ranked[:_MOST_PRIORS]:
            x, prior, fitted = curves[name]
            marks: list[Mark] = [
                Band(x, 0 * x, prior, GREY, "Prior", 0.3),
                Line(x, fitted, BLUE, "Estimate"),
            ]
            panels.append(Panel(marks, _short(name)))
        some = f" The {len(panels)} tightest of {len(curves)} are shown." * (
            len(panels) < len(curves)
        )
        caption = f"An estimate that repeats its prior has learnt little from the data.{some}"
        chart = Chart(
            "Priors and estimates",
            caption,
            panels,
            "Value",
            "Density over its peak",
            columns=3,
            aspect=0.4,
            share_y=True,
            share_x=False,
            half_width=len(panels) == 1,
        )
        return [chart] if panels else []

    def _curves(self, name: str) -> tuple[Floats, Floats, Floats]:
        row, prior = self._table.loc[name], self._parts[name].prior
        assert prior is not None
        error = row["se"] if row["se"] > 0 else 0.05 * abs(row["estimate"]) + 1e-3
        centre = getattr(prior, "mean", getattr(prior, "median", row["estimate"]))
        # The prior's bulk shows too, unless it is so wide that the estimate would be a spike.
        sd = getattr(prior, "sd", centre * getattr(prior, "log_sd", 0.0))
        reach = np.clip(3 * sd, 2 * error, 20 * error)
        low = np.fmax(min(row["estimate"] - 4 * error, centre - reach), row["lower"])
        high = np.fmin(max(row["estimate"] + 4 * error, centre + reach), row["upper"])
        near = (row["estimate"] + error * np.linspace(-3, 3, 25)).clip(low, high)
        x = np.union1d(np.linspace(low, high, _POINTS), near)
        penalty = prior.penalty(torch.tensor(x)).nan_to_num(torch.inf).numpy()
        # Without errors, the estimate is a spike.
        width = error if row["se"] > 0 else error / 50
        return (
            x,
            np.exp(penalty.min() - penalty),
            np.exp(-0.5 * ((x - row["estimate"]) / width) ** 2),
        )


def _spelled(prior: dict[str, Any]) -> str:
    kind = prior.pop("kind").replace("_", " ")
    return f"{kind}: " + ", ".join(f"{name} {value:.4g}" for name, value in prior.items())


def _short(name: str) -> str:
    return name.removeprefix("fleets.").removeprefix("biology.").replace("_selectivity", "")
