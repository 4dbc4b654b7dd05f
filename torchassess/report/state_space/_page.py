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
from torchassess.report.state_space import _listings as listings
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


def state_space_page(fit: StateSpaceFit, further: Analyses, command: str | None) -> Page:
    """The report of a fit, and of the analyses that were made of it."""
    model, labels, stored = fit.model, series_labels(fit.model), stock_record(fit).stored
    how = "fitted by the Laplace approximation" if stored.fitted else "at its given parameters"
    numbers, f = (
        fit.states().pivot(index="year", columns="age", values=name) for name in ("numbers", "f")
    )
    return Page(
        title=f"Stock assessment: {model.name}",
        subtitle=(
            f"A state-space model of {model.first_year} to {model.last_year} and ages "
            f"{model.first_age} to {model.last_age}{'+' * model.plus_group}, {how}."
        ),
        check=fit.check() + Check(tuple(Finding("model", "note", note) for note in fit.notes)),
        headlines=_headlines(fit, further),
        picture="spawning_biomass.svg",
        series={name: labels[name] for name in ("spawning_biomass", "recruitment")},
        sections={
            "Summary": [
                series_chart(fit, "spawning_biomass"),
                series_chart(fit, "fishing_mortality"),
                listings.recent_years(fit),
                listings.catch_options(fit, further.catch_options),
            ],
            "The stock and its catch": [
                series_chart(fit, "total_biomass"),
                charts.catch_chart(fit),
                numbers_chart(numbers, model.numbers_unit),
                charts.fishing_chart(fit),
            ],
            "Recruitment": [series_chart(fit, "recruitment"), charts.spawners_chart(fit)],
            "Fits to the data": _data_blocks(fit, further.one_step_residuals),
            "Further analyses": [
                None
                if further.leave_out is None
                else charts.leave_out_chart(fit, further.leave_out),
                *analysis_blocks(fit, further),
            ],
            "Parameters": [listings.parameters(fit)],
            "Tables": [
                listings.time_series(fit),
                listings.at_age(numbers, "Numbers", f"In {model.numbers_unit}, at the mode."),
                listings.at_age(f.round(3), "Fishing mortality", "At the mode."),
            ],
            "To repeat this run": [
                Listing("Settings", "The saved fit holds the whole model.", _settings(fit)),
                *provenance(stored.content.inputs, command),
            ],
        },
    )


def _headlines(fit: StateSpaceFit, further: Analyses) -> list[Headline]:
    """Mean F is that of the last year with a catch: a later one only carries it on."""
    catches, labels = fit.model.catches.data, series_labels(fit.model)
    year = max(year for year, row in zip(catches.year, catches.values, strict=True) if any(row))
    row, spell = fit.timeseries().set_index("year").loc[year], "{:.3f}".format
    fishing = Headline(
        f"{labels['fishing_mortality'].partition(' (')[0]} in {year}",
        spell(row["fishing_mortality"]),
        interval_text(row, "fishing_mortality", spell),
    )
    lines = [biomass_headline(fit), fishing]
    if further.retrospective is not None:
        rho = further.retrospective.rho
        others = f"mean F {rho['fishing_mortality']:.3f}, recruits {rho['recruitment']:.3f}"
        lines.append(Headline("Mohn's ρ of spawners", spell(rho["spawning_biomass"]), others))
    return [*lines, objective_headline(fit)]


def _data_blocks(fit: StateSpaceFit, one_step: pd.DataFrame | None) -> list[Block]:
    residuals = fit.residuals()
    shown = residuals if one_step is None else one_step
    components = fit.components | {"total": fit.nll}
    return [
        coverage_chart(residuals),
        charts.residual_chart(shown, one_step=one_step is not None),
        listings.residuals_by_fleet(shown),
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
