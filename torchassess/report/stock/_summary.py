"""The first screens of an assessment's report: what a manager needs."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from torchassess._errors import InputError
from torchassess.api import AnyFit, readable, stock_record
from torchassess.assessment import lognormal_interval
from torchassess.report._page import Block, Headline, Listing
from torchassess.report.stock import _charts as charts

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_RECENT_YEARS = 10


def summary_blocks(fit: "AssessmentFit", forecast: pd.DataFrame | None) -> list[Block]:
    """The stock's history and status, the last ten years, catch options and reference points."""
    blocks: list[Block] = [charts.series_chart(fit, "spawning_biomass")]
    if not fit.model.fisheries:
        return [*blocks, _recent_years(fit)]
    return [
        *blocks,
        _status(fit),
        _recent_years(fit),
        _advice(fit, forecast),
        _catch_options(fit),
        _reference_points(fit),
    ]


def interval_text(row: pd.Series, series: str, spell: Any) -> str:
    """The small print under a headline, from a row of the time series."""
    lower, upper = row[f"{series}_lower"], row[f"{series}_upper"]
    return "" if pd.isna(lower) else f"95% interval {spell(lower)} to {spell(upper)}"


def biomass_headline(fit: AnyFit) -> Headline:
    """The last year's spawning biomass."""
    last = fit.timeseries().iloc[-1]
    name, _, unit = charts.series_labels(fit.model)["spawning_biomass"][:-1].partition(" (")
    return Headline(
        f"{name} in {fit.model.last_year}",
        readable(last["spawning_biomass"]) + f" {unit}" * (name == "Spawning biomass"),
        interval_text(last, "spawning_biomass", readable),
    )


def objective_headline(fit: AnyFit) -> Headline:
    """The objective, and how near it is to its minimum."""
    return Headline("Objective", f"{fit.nll:,.3f}", f"largest gradient {fit.max_gradient:.1e}")


def headlines(fit: "AssessmentFit") -> list[Headline]:
    """The figures at the top of the page."""
    last, year = fit.timeseries().iloc[-1], fit.model.last_year
    lines = [
        biomass_headline(fit),
        Headline(
            f"Depletion in {year}",
            f"{last['depletion']:.1%}",
            interval_text(last, "depletion", "{:.1%}".format),
        ),
    ]
    if "msy" in (points := charts.reference_values(fit)):
        ratio = last["fishing_mortality"] / points["f_msy"]
        amount = f"{readable(points['msy'])} {fit.model.biomass_unit}"
        lines.append(Headline("MSY", amount, f"F in {year} is {ratio:.2f} of F at MSY"))
    return [*lines, objective_headline(fit)]


def _targets(fit: "AssessmentFit") -> dict[str, str]:
    basis = stock_record(fit).settings.reference_points
    return {
        "msy": "MSY",
        "spr": f"SPR {basis.spr_target:.0%}",
        "target": f"{basis.biomass_target:.0%} of unfished",
    }


def _status(fit: "AssessmentFit") -> Listing:
    last, rows = fit.status().iloc[-1], []

    def judged(name: str) -> tuple[str, str]:
        lower, upper = last[f"{name}_lower"], last[f"{name}_upper"]
        side = "above" if last[name] > 1 else "below"
        if pd.isna(lower):
            return f"{last[name]:.2f}", side
        doubt = ", but not surely" * bool(lower < 1 < upper)
        return f"{last[name]:.2f} ({lower:.2f} to {upper:.2f})", side + doubt

    for target, label in _targets(fit).items():
        if f"b_over_b_{target}" in last:
            rows.append((label, *judged(f"b_over_b_{target}"), *judged(f"f_over_f_{target}")))
    names = ["Reference point", "Biomass over it", "The stock is", "F over it", "Fishing is"]
    caption = "With 95% intervals. A ratio is not sure if its interval holds 1."
    return Listing(f"Status in {fit.model.last_year}", caption, pd.DataFrame(rows, columns=names))


def _recent_years(fit: "AssessmentFit") -> Listing:
    table, labels = fit.timeseries().tail(_RECENT_YEARS), charts.series_labels(fit.model)
    columns = {"Year": table["year"], labels["spawning_biomass"]: table["spawning_biomass"]}
    columns |= {end.capitalize(): table[f"spawning_biomass_{end}"] for end in ("lower", "upper")}
    columns |= {labels[n]: table[n] for n in ("depletion", "recruitment", "fishing_mortality")}
    recent = pd.DataFrame(columns).dropna(axis=1, how="all")
    return Listing(f"The last {len(table)} years", "Limits are for 95%.", recent)


def _advice(fit: "AssessmentFit", forecast: pd.DataFrame | None) -> Listing | None:
    if forecast is None or "ofl" not in forecast:
        return None
    unit, labels = fit.model.biomass_unit, charts.series_labels(fit.model)
    names = {"year": "Year", "ofl": f"Overfishing limit ({unit})", "catch": f"Catch ({unit})"}
    names |= {name: labels[name] for name in ("spawning_biomass", "depletion")}
    table = forecast[list(names)].rename(columns=names)
    return Listing("Catches under the forecast's rule", "", table)


def _catch_options(fit: "AssessmentFit") -> Listing | None:
    try:
        table = fit.catch_options()
    except InputError:
        return None
    year, labels = fit.model.last_year + 1, charts.series_labels(fit.model)
    options = {"zero": "No fishing", "recent": "Recent F"}
    options |= {target: f"F at {label}" for target, label in _targets(fit).items()}
    names = {
        "option": "Option",
        "fishing_mortality": labels["fishing_mortality"],
        "catch": f"Catch in {year} ({fit.model.biomass_unit})",
        "spawning_biomass": f"{labels['spawning_biomass']} in {year + 1}",
        "depletion": f"Depletion in {year + 1}",
    }
    table = table.replace({"option": options}).rename(columns=names)
    caption = (
        "The retained catch at mean recruitment, with no buffer, and the stock that it leaves."
    )
    return Listing("Catch options", caption, table)


def _reference_points(fit: "AssessmentFit") -> Listing:
    points = fit.reference_points().set_index("name").rename(index={"msy": "yield_msy"})
    labels = charts.series_labels(fit.model)
    units = stock_record(fit).settings.reporting
    quantities = {
        "spawning_biomass": labels["spawning_biomass"],
        "depletion": labels["depletion"],
        "total_biomass": labels["total_biomass"],
        "recruitment": labels["recruitment"],
        "f": labels["fishing_mortality"],
        "reported_f": f"F as reported: {units.f_label}" if units else "",
        "spr": "Spawning potential ratio",
        "yield": f"Yield ({fit.model.biomass_unit} a year)",
    }
    if units and units.f == "full" and units.f_over is None:  # It would repeat the row above.
        del quantities["reported_f"]
    states = {"unfished": "Unfished", **_targets(fit)}
    rows = [
        (state, quantity, *points.loc[f"{stem}_{suffix}", ["estimate", "se"]])
        for suffix, state in states.items()
        for stem, quantity in quantities.items()
        if f"{stem}_{suffix}" in points.index
    ]
    table = pd.DataFrame(rows, columns=["State", "Quantity", "Estimate", "SE"])
    # A target has no error but that of rounding.
    table["SE"] = table["SE"].mask(table["SE"] < 1e-4 * table["Estimate"].abs())
    if table["SE"].notna().any():
        table["95% from"], table["To"] = lognormal_interval(table["Estimate"], table["SE"])
    table["State"] = table["State"].mask(table["State"].duplicated(), "")
    return Listing("Reference points", "Each is an equilibrium.", table)
