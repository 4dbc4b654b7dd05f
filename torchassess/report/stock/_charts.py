"""Charts of a stock's history and status."""

import numpy as np
import pandas as pd
import torch

from torchassess.api import AnyFit, AssessmentFit, stock_record
from torchassess.assessment import (
    Z_95,
    Fecundity,
    Population,
    StateSpaceModel,
    StockModel,
    spawning_ratios,
)
from torchassess.report.charts._chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PINK,
    RED,
    YELLOW,
    Band,
    Chart,
    Line,
    Mark,
    Note,
    Panel,
    Points,
    Rule,
    ramp_colour,
)

_CURVE_POINTS = 30


def series_labels(model: StockModel | StateSpaceModel) -> dict[str, str]:
    """The name and unit of each time series."""
    if isinstance(model, StateSpaceModel):
        ages = model.averaged_ages
        return {
            "spawning_biomass": f"Spawning biomass ({model.biomass_unit})",
            "total_biomass": f"Total biomass ({model.biomass_unit})",
            "recruitment": f"Recruits at age {model.first_age} ({model.numbers_unit})",
            "fishing_mortality": f"Mean F of ages {ages[0]}–{ages[-1]} (per year)",
        }
    is_weight = all(_spawns_its_weight(each.fecundity) for each in model.biology.values())
    return {
        "spawning_biomass": f"Spawning biomass ({model.biomass_unit})"
        if is_weight
        else f"Spawning output ({model.numbers_unit} × fecundity)",
        "depletion": "Depletion (share of unfished)",
        "total_biomass": f"Total biomass ({model.biomass_unit})",
        "recruitment": f"Recruits at age {model.first_age} ({model.numbers_unit})",
        "fishing_mortality": "Exploitation rate (share a year)"
        if model.removals.kind == "pope"
        else "Fishing mortality (per year)",
    }


def _spawns_its_weight(fecundity: object) -> bool:
    if isinstance(fecundity, Fecundity):
        return (fecundity.form, fecundity.a.value, fecundity.b.value) == ("per_weight", 1, 0)
    return fecundity is None


def reference_values(fit: AssessmentFit) -> dict[str, float]:
    """The reference points by name; none for a model without a fishery."""
    if not fit.model.fisheries:
        return {}
    return fit.reference_points().set_index("name")["estimate"].to_dict()


def series_chart(fit: AnyFit, name: str) -> Chart:
    """One time series with its interval, and the reference points that apply to it."""
    table, label = fit.timeseries(), series_labels(fit.model)[name]
    year, lower, upper = table["year"], table[f"{name}_lower"], table[f"{name}_upper"]
    corrected, has_errors = f"{name}_plugin" in table, bool(lower.notna().any())
    estimate = "Corrected for bias" if corrected else None
    marks: list[Mark] = [Band(year, lower, upper), Line(year, table[name], BLUE, estimate)]
    if name == "recruitment":
        marks = [Points(year, table[name], BLUE, estimate, lower, upper, radius=2.5)]
    if corrected:
        marks.append(Line(year, table[f"{name}_plugin"], ORANGE, "Plug-in", True, width=1.2))
    has_targets = isinstance(fit, AssessmentFit)
    marks += _target_rules(fit, name) if isinstance(fit, AssessmentFit) else []
    # The intervals of years without data can dwarf every estimate.
    top = 2.5 * table[name].max()
    is_cut = bool(upper.max() > top > 0)
    caption = "With 95% intervals" + ", cut off at the top" * is_cut + "."
    if name == "fishing_mortality" and has_targets:
        caption += " The rate is that on fully selected fish, summed over the fleets."
    return Chart(
        label.split(" (")[0],
        caption if has_errors else "There are no errors to show.",
        [Panel(marks, y_limits=(0, top) if is_cut else None)],
        "Year",
        label,
        aspect=0.75 if name in ("depletion", "total_biomass") else 0.6,
        half_width=name in ("depletion", "total_biomass"),
    )


def _target_rules(fit: AssessmentFit, name: str) -> list[Mark]:
    points, stem = reference_values(fit), "f" if name == "fishing_mortality" else name
    basis = stock_record(fit).settings.reference_points
    targets = {"msy": (PINK, "At MSY")}
    if stem == "f":
        targets["spr"] = (INK, f"At SPR {basis.spr_target:.0%}")
    else:
        targets["target"] = (INK, f"{basis.biomass_target:.0%} of unfished")
    return [
        Rule("y", points[f"{stem}_{target}"], *style)
        for target, style in targets.items()
        if f"{stem}_{target}" in points
    ]


def kobe_chart(fit: AssessmentFit) -> Chart | None:
    """Fishing against biomass, each relative to MSY or, failing that, to another target."""
    status = fit.status() if fit.model.fisheries else pd.DataFrame()
    names = {"msy": "at MSY", "target": "at the biomass target", "spr": "at the SPR target"}
    target = next((name for name in names if f"b_over_b_{name}" in status), None)
    if target is None:
        return None
    x, y, last = f"b_over_b_{target}", f"f_over_f_{target}", status.iloc[-1]
    across, up = (last[[f"{name}_lower", f"{name}_upper"]].to_numpy() for name in (x, y))
    right, top = (1.08 * np.nanmax([*status[n], 1.85, end[1]]) for n, end in ((x, across), (y, up)))
    marks: list[Mark] = [
        Band([0, 1], [1, 1], [top, top], RED, opacity=0.22),
        Band([0, 1], [0, 0], [1, 1], YELLOW, opacity=0.25),
        Band([1, right], [1, 1], [top, top], YELLOW, opacity=0.25),
        Band([1, right], [0, 0], [1, 1], BLUE, opacity=0.1),
        Rule("x", 1),
        Rule("y", 1),
        Line(status[x], status[y], GREY, width=1),
        Points(status[x], status[y], GREY, radius=2),
        Line(across, [last[y]] * 2, INK, width=1.2),
        Points(last[x], last[y], INK, None, up[0], up[1], radius=4.5),
        *(Note(row[x], row[y], f"{row['year']:.0f}") for row in (status.iloc[0], last)),
    ]
    return Chart(
        "The Kobe plot",
        "Fishing mortality F against spawning biomass B, one point a year; the last has its 95% "
        "intervals. Left of 1 the stock is under the reference point; above 1 fishing is over it.",
        [Panel(marks, y_limits=(0, top))],
        f"B / B {names[target]} (ratio)",
        f"F / F {names[target]} (ratio)",
        aspect=0.8,
        half_width=True,
        x_limits=(0, right),
    )


def yield_chart(fit: AssessmentFit) -> Chart | None:
    """Equilibrium yield against depletion."""
    if not fit.model.fisheries:
        return None
    curve, points = fit.yield_curve(points=_CURVE_POINTS), reference_values(fit)
    marks: list[Mark] = [Line(curve["depletion"], curve["yield"])]
    if "msy" in points:
        marks.append(Points(points["depletion_msy"], points["msy"], RED, "MSY", radius=4))
    last = fit.timeseries().iloc[-1]
    marks.append(Rule("x", last["depletion"], INK, f"Depletion in {last['year']:.0f}"))
    return Chart(
        "Equilibrium yield",
        "The catch, with dead discards, that each depletion sustains under the reference points' "
        "biology and selectivity.",
        [Panel(marks)],
        series_labels(fit.model)["depletion"],
        f"Yield ({fit.model.biomass_unit} a year)",
        aspect=0.8,
        half_width=True,
    )


def spr_chart(fit: AssessmentFit) -> Chart:
    """The spawning potential ratio that each year's fishing would lead to."""

    def read(module: Population) -> np.ndarray:
        run = module.run()
        return spawning_ratios(module.dynamics, run.schedule, run.seasons.f).numpy(force=True)

    record = stock_record(fit)
    target = record.settings.reference_points.spr_target
    marks: list[Mark] = [
        Line(list(fit.model.years), record.estimate.apply(read)),
        Rule("y", target, INK, f"The target, {target:.0%}"),
    ]
    return Chart(
        "Spawning potential ratio",
        "A recruit's lifetime spawning under each year's fishing, over that with none, at the "
        "estimates. Lower means heavier fishing.",
        [Panel(marks, y_limits=(0, 1.04))],
        "Year",
        "SPR (share of unfished)",
    )


def stock_recruitment_chart(fit: AssessmentFit) -> Chart:
    """Each year's recruits against the stock that spawned them, and the curve."""

    def read(module: Population) -> list[np.ndarray]:
        run, recruits = module.run(), module.dynamics.recruits
        parents = recruits.parents(run.spawning.sum(-1), run.initial_spawning.sum())
        first = type(run.drivers)(*(each[0] for each in run.drivers))
        stock = torch.linspace(0, 1, 60).to(parents) ** 2 * parents.max().maximum(first.unfished)
        curve = (first.log_r0 + recruits.log_relative(stock, first)).exp()
        return [each.numpy(force=True) for each in (parents, run.recruits, stock, curve)]

    parents, recruits, stock, curve = stock_record(fit).estimate.apply(read)
    years, labels = np.array(fit.model.years), series_labels(fit.model)
    marks: list[Mark] = [Line(stock, curve, INK)]
    periods = np.array_split(np.arange(len(years)), min(3, len(years)))
    for number, rows in enumerate(periods):
        span, colour = f"{years[rows[0]]}–{years[rows[-1]]}", ramp_colour(0.8 - 0.4 * number)
        marks.append(Points(parents[rows], recruits[rows], colour, span))
    best = int(np.argmax(recruits))
    marks.append(Note(parents[best], recruits[best], str(years[best])))
    return Chart(
        "Stock and recruitment",
        "The curve is the mean recruitment under the first year's biology, and the points are "
        "the plug-in estimates.",
        [Panel(marks)],
        labels["spawning_biomass"],
        labels["recruitment"],
    )


def deviations_chart(fit: AssessmentFit) -> Chart | None:
    """The recruitment deviations."""
    table = fit.recruitment_deviations()
    if table.empty:
        return None
    lower, upper = (table["estimate"] + sign * Z_95 * table["se"] for sign in (-1, 1))
    dots = Points(table["year"], table["estimate"], lower=lower, upper=upper, radius=2.2)
    return Chart(
        "Recruitment deviations",
        f"With 95% intervals. Their SD, σR, is {fit.model.recruitment.sigma.value:.3g}.",
        [Panel([Rule("y", 0), dots])],
        "Year",
        "Deviation (log scale)",
        aspect=0.75,
        from_zero=False,
        half_width=True,
    )


def ramp_chart(fit: AssessmentFit) -> Chart | None:
    """The bias adjustment that was used, and the one that the errors suggest."""
    table = fit.recruitment_deviations()
    if table.empty:
        return None
    marks: list[Mark] = [
        Rule("y", 0),
        Points(table["year"], table["suggested"], BLUE, "1 − SE² / σR²", radius=2.2),
        Line(table["year"], table["bias_adjustment"], RED, "Used"),
    ]
    caption = "In a penalized fit, the line should follow the points."
    if stock_record(fit).estimate.fit.model.random:
        caption = (
            "The deviations are integrated out, so the whole adjustment is right. The points "
            "show how much the data say of each year."
        )
    return Chart(
        "The bias adjustment",
        caption,
        [Panel(marks)],
        "Year",
        "Share of σR² / 2",
        aspect=0.75,
        from_zero=False,
        half_width=True,
    )
