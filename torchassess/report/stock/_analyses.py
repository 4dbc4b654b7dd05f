"""Charts of the further analyses of an assessment: retrospectives, profiles and forecasts."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchassess.api import AnyFit
from torchassess.assessment import Retrospective, lognormal_interval
from torchassess.io import read_csv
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
    ramp_colour,
    series_colour,
)
from torchassess.report.stock._charts import series_labels

_RECENT_YEARS = 25
_CHI_SQUARE_95_HALVED = 1.92
_SERIES = ("spawning_biomass", "depletion", "recruitment", "fishing_mortality")


@dataclass(frozen=True, eq=False)
class Analyses:
    """The results of those of a fit's methods that were run."""

    retrospective: Retrospective | None = None
    profile: pd.DataFrame | None = None
    forecast: pd.DataFrame | None = None
    jitter: pd.DataFrame | None = None
    leave_out: pd.DataFrame | None = None
    catch_options: pd.DataFrame | None = None
    one_step_residuals: pd.DataFrame | None = None

    @classmethod
    def read(cls, folder: Path) -> "Analyses":
        """Those that ``torchassess assess`` left in a folder."""
        paths = {name: folder / f"{name}.csv" for name in (*cls.__annotations__, "mohn_rho")}
        tables = {
            name: read_csv(path, text=("fleet", "without"))
            for name, path in paths.items()
            if path.is_file()
        }
        peels, rho = tables.pop("retrospective", None), tables.pop("mohn_rho", None)
        if peels is None or rho is None:
            return cls(None, **tables)
        return cls(Retrospective(peels, rho.set_index("name")["rho"]), **tables)


def retrospective_chart(fit: AnyFit, retrospective: Retrospective) -> Chart:
    """The recent years of each peel, over the whole fit."""
    table, peels = retrospective.table, retrospective.table["peel"].max()
    whole, labels = table[table["peel"] == 0].tail(_RECENT_YEARS), series_labels(fit.model)
    recent = table[(table["year"] >= whole["year"].min()) & (table["peel"] > 0)]
    panels = []
    for name in (name for name in _SERIES if name in labels):
        marks: list[Mark] = [Line(whole["year"], whole[name], INK, "All years")]
        for peel, rows in recent[recent["converged"]].groupby("peel"):
            colour, last = ramp_colour(0.15 + 0.7 * peel / peels), rows.iloc[-1]
            marks.append(Line(rows["year"], rows[name], colour, f"To {last['year']}", width=1.2))
            marks.append(Points(last["year"], last[name], colour))
        panels.append(Panel(marks, f"Mohn's ρ = {retrospective.rho[name]:.3f}", labels[name]))
    failed = table.loc[~table["converged"], "peel"].nunique()
    caption = "The model fitted again without its last years."
    caption += f" {failed} of these fits did not converge, and are left out." * bool(failed)
    return Chart("Retrospective", caption, panels, "Year", aspect=0.68)


def profile_chart(fit: AnyFit, profile: pd.DataFrame, name: str | None = None) -> Chart:
    """The objective less the fit's, and each component less its least value."""
    rows = profile[profile["converged"]]
    label = name or (str(profile["name"].iloc[0]) if "name" in profile else "The parameter")
    others = ["value", "nll", "max_gradient", "converged", "spawning_biomass", "depletion", "name"]
    parts = rows.drop(columns=others, errors="ignore")
    changes, total = parts - parts.min(), rows["nll"] - fit.nll
    marks: list[Mark] = [
        Rule("y", _CHI_SQUARE_95_HALVED),
        Line(rows["value"], total, INK, "Total", width=2.4),
        Points(rows["value"], total, INK),
    ]
    moving = changes.loc[:, changes.max() > 0.01 * total.max()]
    for number, (component, change) in enumerate(moving.items()):
        marks.append(Line(rows["value"], change, series_colour(number), component, number > 5))
    failed = len(profile) - len(rows)
    return Chart(
        "Likelihood profile",
        "The total is measured from this fit, and is under the dashes within the 95% interval. "
        "Components that hardly change are left out."
        + f" So are {failed} fits that did not converge."
        * bool(failed),
        [Panel(marks)],
        label,
        "Change in negative log likelihood",
    )


def forecast_chart(fit: AnyFit, forecast: pd.DataFrame) -> Chart:
    """The projection, after the recent history."""
    history, labels = fit.timeseries().tail(_RECENT_YEARS), series_labels(fit.model)
    panels = []
    is_random = "depletion" not in labels
    for name in ("spawning_biomass", "fishing_mortality" if is_random else "depletion"):
        value = forecast[name]
        lower, upper = lognormal_interval(value, forecast[f"{name}_se"])  # for tables without them
        ends = forecast.get(f"{name}_lower", lower), forecast.get(f"{name}_upper", upper)
        marks: list[Mark] = [
            Band(history["year"], history[f"{name}_lower"], history[f"{name}_upper"]),
            Line(history["year"], history[name], BLUE, "Estimated"),
            Band(forecast["year"], *ends, ORANGE),
            Line(forecast["year"], value, ORANGE, "Forecast", dashed=True),
            Points(forecast["year"], value, ORANGE, radius=2),
        ]
        panels.append(Panel(marks, y_label=labels[name]))
    caption = "At mean recruitment. The 95% intervals count the variation of future recruitment."
    caption = "Medians and 95% intervals of random projections." if is_random else caption
    return Chart("Forecast", caption, panels, "Year", aspect=0.72)
