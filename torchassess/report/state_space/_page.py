"""What the report of a state-space assessment holds."""

from typing import Any

import pandas as pd

from torchassess._wording import listed
from torchassess.api import StateSpaceFit, stock_record
from torchassess.assessment import group_name
from torchassess.inference import Check, Finding
from torchassess.report._page import Block, Headline, Listing, Page
from torchassess.report._provenance import provenance
from torchassess.report.state_space import _charts as charts
from torchassess.report.stock._analyses import Analyses
from torchassess.report.stock._biology import numbers_chart
from torchassess.report.stock._charts import series_chart, series_labels
from torchassess.report.stock._page import analysis_blocks
from torchassess.report.stock._samples import coverage_chart
from torchassess.report.stock._summary import (
    biomass_headline,
    interval_text,
    objective_headline,
)

_OPTION_COLUMNS = {
    "basis": "Basis",
    "target": "Target",
    "catch": "Catch",
    "landings": "Landings",
    "fishing_mortality": "Mean F",
    "spawning_biomass": "Spawning biomass",
    "next_spawning_biomass": "The year after",
    "next_spawning_biomass_lower": "95% from",
    "next_spawning_biomass_upper": "To",
    "risk": "Chance below the limit",
}


def state_space_page(fit: StateSpaceFit, further: Analyses, command: str | None) -> Page:
    """The report of a fit, and of the analyses that were made of it."""
    model, labels, stored = fit.model, series_labels(fit.model), stock_record(fit).stored
    how = "fitted by the Laplace approximation" if stored.fitted else "at its given parameters"
    names = {"name": "Parameter", "estimate": "Estimate", "se": "SE"}
    numbers = fit.states().pivot(index="year", columns="age", values="numbers")
    return Page(
        title=f"Stock assessment: {model.name}",
        subtitle=(
            f"A state-space model of {model.first_year} to {model.last_year} and ages "
            f"{model.first_age} to {model.last_age}{'+' * model.plus_group}, {how}."
        ),
        check=fit.check() + Check(tuple(Finding("model", "note", note) for note in fit.notes)),
        headlines=[biomass_headline(fit), _fishing_headline(fit), objective_headline(fit)],
        picture="spawning_biomass.svg",
        series={name: labels[name] for name in ("spawning_biomass", "recruitment")},
        sections={
            "Biomass": [
                series_chart(fit, "spawning_biomass"),
                series_chart(fit, "total_biomass"),
                numbers_chart(numbers, model.numbers_unit),
                _time_series(fit),
            ],
            "Fishing": [series_chart(fit, "fishing_mortality"), charts.fishing_chart(fit)],
            "Recruitment": [series_chart(fit, "recruitment"), charts.spawners_chart(fit)],
            "Fits to the data": _data_blocks(fit, further.one_step_residuals),
            "Further analyses": [
                None
                if further.leave_out is None
                else charts.leave_out_chart(fit, further.leave_out),
                *analysis_blocks(fit, further),
                _catch_options(fit, further.catch_options),
            ],
            "Parameters": [
                Listing("Estimated parameters", "", fit.summary().rename(columns=names))
            ],
            "To repeat this run": [
                Listing("Settings", "The saved fit holds the whole model.", _settings(fit)),
                *provenance(stored.content.inputs, command),
            ],
        },
    )


def _fishing_headline(fit: StateSpaceFit) -> Headline:
    last = fit.timeseries().iloc[-1]
    return Headline(
        f"Mean F in {fit.model.last_year}",
        f"{last['fishing_mortality']:.3f}",
        interval_text(last, "fishing_mortality", "{:.3f}".format),
    )


def _time_series(fit: StateSpaceFit) -> Listing:
    names = {"year": "Year"}
    for name, label in series_labels(fit.model).items():
        names |= {name: label, f"{name}_plugin": f"Plug-in {label.split(' (')[0].lower()}"}
    caption = "Estimates are corrected for bias. The plug-in is the value at the states' mode."
    return Listing("Time series", caption, fit.timeseries()[list(names)].rename(columns=names))


def _data_blocks(fit: StateSpaceFit, one_step: pd.DataFrame | None) -> list[Block]:
    residuals = fit.residuals()
    shown = residuals if one_step is None else one_step
    spread = shown.groupby("fleet", sort=False)["residual"].agg(["count", "mean", "std"])
    spread = spread.reset_index().set_axis(["Fleet", "Observations", "Mean", "SD"], axis=1)
    components = fit.components | {"total": fit.nll}
    return [
        coverage_chart(residuals),
        charts.residual_chart(shown, one_step=one_step is not None),
        Listing("Those residuals by fleet", "", spread),
        *(
            charts.data_chart(str(name), rows)
            for name, rows in residuals.groupby("fleet", sort=False)
        ),
        Listing(
            "The objective",
            "Each part is a negative log density at the mode.",
            {name: f"{value:,.3f}" for name, value in components.items()},
        ),
    ]


def _catch_options(fit: StateSpaceFit, table: pd.DataFrame | None) -> Listing | None:
    if table is None:
        return None
    names = {name: label for name, label in _OPTION_COLUMNS.items() if name in table}
    caption = f"Medians for {table['year'].iloc[0]}, with weights in {fit.model.biomass_unit}."
    return Listing("Catch options", caption, table[list(names)].rename(columns=names))


def _settings(fit: StateSpaceFit) -> dict[str, Any]:
    model = fit.model
    settings = {
        "Recruitment": model.recruitment.curve.kind,
        "Ages with an F of their own": listed(map(group_name, model.fishing_groups), most=100),
        "Correlation of changes in F": model.fishing.correlation.kind,
    }
    for name, fleet in model.fleets.items():
        if fleet.kind == "index":
            settings[f"Fleet {name}"] = f"an index of {fleet.measure}"
        else:
            ages = group_name(model.ages_of(fleet))
            settings[f"Fleet {name}"] = f"{fleet.kind} at ages {ages}, {fleet.correlation.kind}"
    return settings | {"Time to fit": f"{fit.seconds:.1f} s"}
