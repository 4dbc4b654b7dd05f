"""What the report of an assessment holds."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from torchassess._wording import listed
from torchassess.api import AnyFit, stock_record
from torchassess.inference import Check, Finding
from torchassess.report._page import Block, Listing, Page
from torchassess.report._provenance import provenance
from torchassess.report.stock import _analyses as analyses
from torchassess.report.stock import _charts as charts
from torchassess.report.stock._biology import biology_chart, numbers_at_age, numbers_chart
from torchassess.report.stock._data_charts import DataCharts
from torchassess.report.stock._parameters import ParameterCharts
from torchassess.report.stock._samples import conditional_charts, coverage_chart, sample_size_chart
from torchassess.report.stock._selectivity import selectivity_chart
from torchassess.report.stock._summary import headlines, summary_blocks

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_METHODS = {
    "laplace": "fitted by the Laplace approximation",
    "importance": "fitted by importance sampling",
    "penalized": "fitted by penalized likelihood",
    "full": "fitted by full likelihood",
}
_REPORTED = {
    "reported_f": "Reported F",
    "reported_spr": "Reported SPR",
    "reported_depletion": "Reported depletion",
}
# Past this many, panels of single years would swamp the page.
_MOST_YEARLY_PANELS = 160


def stock_page(fit: "AssessmentFit", further: analyses.Analyses, command: str | None) -> Page:
    """The report of an assessment, and of the analyses that were made of it."""
    model, data, labels = fit.model, DataCharts(fit), charts.series_labels(fit.model)
    kind = stock_record(fit).settings.method.kind
    how = _METHODS[kind] if stock_record(fit).stored.fitted else "evaluated at its given values"
    parameters = ParameterCharts(fit)
    notes = Check(tuple(Finding("model", "note", note) for note in fit.notes))
    return Page(
        title=f"Stock assessment: {model.name}",
        subtitle=(
            f"An age-structured model of {model.first_year} to {model.last_year} and ages "
            f"{model.first_age} to {model.last_age}+, {how}."
        ),
        check=fit.check() + notes,
        headlines=headlines(fit),
        picture="spawning_biomass.svg",
        series={name: labels[name] for name in ("spawning_biomass", "recruitment")},
        sections={
            "Summary": summary_blocks(fit, further.forecast),
            "Biomass": [
                charts.series_chart(fit, "depletion"),
                charts.series_chart(fit, "total_biomass"),
                numbers_chart(numbers_at_age(fit), model.numbers_unit),
                _time_series(fit),
            ],
            "Fishing and status": _status_blocks(fit, data) if model.fisheries else [],
            "Recruitment": [
                charts.series_chart(fit, "recruitment"),
                charts.deviations_chart(fit),
                charts.ramp_chart(fit),
                charts.stock_recruitment_chart(fit),
            ],
            "Biology and selectivity": [
                biology_chart(fit),
                selectivity_chart(fit, "age"),
                selectivity_chart(fit, "length"),
            ],
            "Fits to the data": _data_blocks(fit, data),
            "Further analyses": analysis_blocks(fit, further),
            "Parameters": [parameters.listing(), parameters.bounds(), *parameters.priors()],
            "To repeat this run": [
                Listing("Settings", "The saved fit holds the whole model.", _settings(fit)),
                *provenance(stock_record(fit).stored.content.inputs, command),
            ],
        },
    )


def _time_series(fit: "AssessmentFit") -> Listing:
    table, labels = fit.timeseries(), charts.series_labels(fit.model)
    columns = {"Year": table["year"]}
    for name, label in labels.items():
        columns[label] = table[name]
        if name == "spawning_biomass":
            columns["Its SE"] = table[f"{name}_se"]
    settings, caption = stock_record(fit).settings, []
    units = settings.reporting.labels(settings.reference_points) if settings.reporting else {}
    for name, title in _REPORTED.items():
        if name in table:
            columns[title] = table[name]
            caption.append(f"{title} is {units[name]}.")
    return Listing("Time series", " ".join(caption), pd.DataFrame(columns))


def _status_blocks(fit: "AssessmentFit", data: DataCharts) -> list[Block]:
    return [
        data.values("catch"),
        charts.series_chart(fit, "fishing_mortality"),
        charts.kobe_chart(fit),
        charts.yield_chart(fit),
        charts.spr_chart(fit),
    ]


def _data_blocks(fit: "AssessmentFit", data: DataCharts) -> list[Block]:
    blocks: list[Block] = [coverage_chart(data.residuals)]
    blocks += [data.values(kind) for kind in ("survey", "discard", "mean_size")]
    with_years = sum(map(data.year_count, data.compositions)) <= _MOST_YEARLY_PANELS
    for name in data.compositions:
        blocks += [data.pooled(name), data.means(name)]
        if data.year_count(name) > 1:
            blocks += [data.yearly(name) if with_years else None, data.bubbles(name)]
    components = fit.components | {"total": fit.nll}
    names = {"fleet": "Fleet", "component": "Data", "rows": "Rows", "francis": "Francis"}
    names |= {
        "mcallister_ianelli": "McAllister–Ianelli",
        "rmse": "RMSE",
        "added_sd": "SD to add",
    }
    return [
        *blocks,
        *conditional_charts(fit, data.residuals),
        data.sizes_at_age(),
        sample_size_chart(data.residuals),
        Listing(
            "The objective",
            "Each part is a negative log likelihood, times its emphasis.",
            {name: f"{value:,.3f}" for name, value in components.items()},
        ),
        Listing(
            "Weights",
            "What the residuals suggest: for compositions, a multiplier of the sample sizes in "
            "use, and for an index its root mean squared residual.",
            fit.weights()[list(names)].rename(columns=names),
        ),
    ]


def analysis_blocks(fit: AnyFit, further: analyses.Analyses) -> list[Block]:
    """The analyses that any kind of stock has."""
    blocks: list[Block] = []
    if further.retrospective is not None:
        blocks.append(analyses.retrospective_chart(fit, further.retrospective))
    if further.profile is not None:
        blocks.append(analyses.profile_chart(fit, further.profile))
    if further.jitter is not None:
        caption = "Run 0 is this fit. A change below zero is a better optimum."
        names = {
            "run": "Run",
            "change": "Change in objective",
            "converged": "Converged",
            "spawning_biomass": "Last spawning biomass (plug-in)",
            "depletion": "Last depletion (plug-in)",
        }
        names = {name: label for name, label in names.items() if name in further.jitter}
        table = further.jitter[list(names)].round({"change": 4}).rename(columns=names)
        blocks.append(Listing("Random starts", caption, table))
    if further.forecast is not None:
        unit, labels = fit.model.biomass_unit, charts.series_labels(fit.model)
        names = {"year": "Year", "ofl": f"OFL ({unit})", "catch": f"Catch ({unit})", **labels}
        names = {name: label for name, label in names.items() if name in further.forecast}
        blocks.append(analyses.forecast_chart(fit, further.forecast))
        blocks.append(Listing("Forecast", "", further.forecast[list(names)].rename(columns=names)))
    return blocks


def _settings(fit: "AssessmentFit") -> dict[str, Any]:
    model, basis = fit.model, stock_record(fit).settings.reference_points
    surveys = [name for name in model.fleets if name not in model.fisheries]
    curve, sigma = model.recruitment.curve, model.recruitment.sigma
    settings = {
        "Method": _spelled(fit.method.model_dump()),
        "Fisheries": listed(list(model.fisheries), most=100) or None,
        "Surveys": listed(surveys, most=100) or None,
        "Sexes, seasons, areas": f"{model.sexes}, {len(model.seasons)}, {model.areas}",
        "Removals": model.removals.kind,
        "Recruitment curve": curve.kind,
        "σR": _held(sigma),
    }
    if (steepness := getattr(curve, "steepness", None)) is not None:
        settings["Steepness"] = _held(steepness)
    for name, biology in model.biology.items():
        if (rate := getattr(biology.natural_mortality, "rate", None)) is not None:
            settings[f"Natural mortality, {name}"] = _held(rate)
    targets = {"spr_target": basis.spr_target, "biomass_target": basis.biomass_target}
    settings["Reference points"] = _spelled(targets | basis.model_dump(exclude_defaults=True))
    return settings | {"Time to fit": f"{fit.seconds:.1f} s"}


def _held(parameter: Any) -> str:
    relation = f" relative to {parameter.relative_to}" * bool(parameter.relative_to)
    return f"{parameter.value:.4g}{relation}, {'held' if parameter.fixed else 'estimated'}"


def _spelled(choices: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in choices.items() if value is not None)
