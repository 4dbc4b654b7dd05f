"""The tables of a state-space assessment's report."""

import numpy as np
import pandas as pd

from torchassess.api import StateSpaceFit, readable
from torchassess.assessment import Z_95, setting_of
from torchassess.report._page import Listing
from torchassess.report.stock._charts import series_labels

_RECENT_YEARS = 10
_BASES = {"f": "F\xa0=\xa0{:.3g}", "catch": "Catch\xa0{:,.0f}", "biomass": "Leave\xa0{:,.0f}"}


def recent_years(fit: StateSpaceFit) -> Listing:
    """The three series that advice rests on, each with its interval."""
    table, labels = fit.timeseries().tail(_RECENT_YEARS), series_labels(fit.model)
    columns = {"Year": table["year"]}
    for name in ("recruitment", "spawning_biomass", "fishing_mortality"):
        spell = "{:.3f}".format if name == "fishing_mortality" else readable
        rows = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        columns[labels[name]] = [
            spell(value) + ("" if np.isnan(lower) else f" ({spell(lower)} to {spell(upper)})")
            for value, lower, upper in rows
        ]
    caption = "Corrected for bias, with 95% intervals."
    return Listing(f"The last {len(table)} years", caption, pd.DataFrame(columns))


def catch_options(fit: StateSpaceFit, table: pd.DataFrame | None) -> Listing | None:
    """Each option's catch, and the stock that it leaves."""
    if table is None:
        return None
    year, targets = table["year"].iloc[0], zip(table["basis"], table["target"], strict=True)
    columns = {
        "Option": [_BASES[basis].format(target) for basis, target in targets],
        "Catch": table["catch"],
        "Landings": table["landings"],
        "Mean F": table["fishing_mortality"].map("{:.3f}".format),
        f"Spawners in {year}": table["spawning_biomass"],
        f"In {year + 1}": table["next_spawning_biomass"],
        "95% from": table["next_spawning_biomass_lower"],
        "To": table["next_spawning_biomass_upper"],
        "Change": table["biomass_change"].map("{:+.0%}".format),
    }
    caption = f"Medians, with weights in {fit.model.biomass_unit}."
    if "interim_f" in table:
        f, catch = map(readable, table[["interim_f", "interim_catch"]].iloc[0])
        caption += f" In {year - 1}, mean F is {f} and the catch {catch}."
    if "risk" in table:
        columns["Risk"] = table["risk"].map("{:.1%}".format)
        limit = readable(table["limit"].iloc[0]) if "limit" in table else "the limit"
        caption += f" Risk is the chance that spawning biomass in {year + 1} is below {limit}."
    return Listing(f"Catch options for {year}", caption, pd.DataFrame(columns))


def time_series(fit: StateSpaceFit) -> Listing:
    """Every year of each series, corrected and not."""
    names = {"year": "Year"}
    for name, label in series_labels(fit.model).items():
        names |= {name: label, f"{name}_plugin": f"{label.split(' (')[0]}, plug-in"}
    caption = "Estimates are corrected for bias. The plug-in, which SAM reports, is at the mode."
    return Listing("Time series", caption, fit.timeseries()[list(names)].rename(columns=names))


def at_age(table: pd.DataFrame, title: str, caption: str) -> Listing:
    """A table whose index is the year, and whose columns are ages."""
    return Listing(title, caption, table.add_prefix("Age ").rename_axis("Year").reset_index())


def residuals_by_fleet(residuals: pd.DataFrame) -> Listing:
    """The spread of each fleet's residuals, and their correlations with their neighbours'."""
    rows = []
    for fleet, own in residuals.astype({"age": float}).groupby("fleet", sort=False):
        grid = own.fillna({"age": 0}).pivot(index="year", columns="age", values="residual")
        grid = grid.reindex(range(grid.index[0], grid.index[-1] + 1))
        values = pd.Series(grid.to_numpy().ravel())
        neighbours = (pd.Series(grid.shift(axis=axis).to_numpy().ravel()) for axis in (0, 1))
        figures = values.mean(), values.std(), *(values.corr(x, min_periods=5) for x in neighbours)
        rows.append((fleet, values.count(), *("" if np.isnan(x) else f"{x:.2f}" for x in figures)))
    names = ["Fleet", "Observations", "Mean", "SD", "Correlation between years", "Between ages"]
    caption = "A correlation is that of neighbouring years at one age, or ages in one year."
    return Listing("Those residuals by fleet", caption, pd.DataFrame(rows, columns=names))


def parameters(fit: StateSpaceFit) -> Listing:
    """Each parameter as it is estimated, and with its logarithm or atanh undone."""
    table = fit.summary()
    scales = np.array([setting_of(name).partition("_")[0] for name in table["name"]])

    def natural(errors: float) -> np.ndarray:
        values = (table["estimate"] + errors * table["se"] if errors else table["estimate"]).array
        with np.errstate(over="ignore"):
            undone = [np.exp(values), np.tanh(values)]
        return np.select([scales == "log", scales == "atanh"], undone, values)

    columns = {"Parameter": table["name"], "Estimate": table["estimate"], "SE": table["se"]}
    columns |= {"Natural scale": natural(0), "95% from": natural(-Z_95), "To": natural(Z_95)}
    caption = "On the natural scale, a logarithm or an atanh in the name is undone."
    return Listing("Estimated parameters", caption, pd.DataFrame(columns))
