"""What the report of a survey index holds."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from torchassess._wording import listed
from torchassess.api import Index, IndexFit, fit_record, index_record, readable
from torchassess.index import TOTAL
from torchassess.report._page import Block, Headline, Listing, Page
from torchassess.report._provenance import provenance
from torchassess.report.index import _charts as charts
from torchassess.report.index import _maps as maps
from torchassess.report.index._effects import effect_charts

_COLUMNS = {
    "year": "Year",
    "stratum": "Stratum",
    "estimate": "Estimate",
    "log_se": "SE of log",
    "lower": "Lower",
    "upper": "Upper",
    "plugin": "Plug-in",
    "quadrature": "Quadrature",
    "design": "Design-based",
    "calibrated": "Calibrated",
    "calibrated_log_se": "SE of its log",
    "note": "Note",
}


def index_page(fit: IndexFit, index: Index | None, command: str | None) -> Page:
    """The report of a fit and, if there is one, of its index."""
    record, glmm = fit_record(fit), fit_record(fit).fitted.glmm
    years, residuals = glmm.survey_years, charts.haul_residuals(fit)
    inputs = {**record.inputs, **(index_record(index).inputs if index else {})}
    return Page(
        title=f"Survey index: {listed(list(record.inputs)[:1])}",
        subtitle=(
            f"A {glmm.specification.family_name.replace('_', '-')} model of "
            f"{len(glmm.survey.catch):,} hauls in {len(years)} years, {years[0]} to {years[-1]}."
        ),
        check=index.check() if index else fit.check(),
        headlines=_headlines(fit, index),
        picture="index.svg" if index else None,
        series={"index": f"Index ({charts.unit_label(index.units)})"} if index else {},
        sections={
            "Index": _index_blocks(index) if index else [],
            "Maps": [
                maps.density_chart(index) if index else None,
                maps.uncertainty_chart(index) if index else None,
                maps.mesh_chart(fit),
                maps.residual_map(fit, residuals),
            ],
            "Covariates": [*effect_charts(fit.effects()).values()],
            "Residuals": [
                charts.quantile_chart(residuals),
                charts.fitted_chart(residuals),
                charts.yearly_chart(residuals),
                Listing("The hauls", "By year.", _hauls_by_year(fit), half_width=True),
            ],
            "Parameters": [_parameters(fit)],
            "To repeat this run": [
                Listing("Settings", "", index_settings(fit, index)),
                *provenance(inputs, command),
            ],
        },
    )


def _headlines(fit: IndexFit, index: Index | None) -> list[Headline]:
    gradient = f"largest gradient {fit.max_gradient:.1e}"
    objective = Headline("Negative log likelihood", f"{fit.nll:,.3f}", gradient)
    if index is None:
        return [objective]
    total = index.table[index.table["stratum"] == TOTAL]
    last, gain = total.iloc[-1], (total["estimate"] / total["plugin"] - 1).dropna()
    unit = f" {charts.unit_label(index.units)}" if index.units else ""
    interval = f"{readable(last['lower'])} to {readable(last['upper'])}"
    return [
        Headline(
            f"Index in {last['year']}",
            readable(last["estimate"]) + unit,
            f"{index_record(index).level:.0%} interval {interval}",
        ),
        Headline(
            "Bias correction",
            f"{gain.mean():+.1%}",
            f"from {gain.min():+.1%} to {gain.max():+.1%} by year",
        ),
        objective,
    ]


def _index_blocks(index: Index) -> list[Block]:
    table = index.table.reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
    table = table.dropna(axis="columns", how="all")
    if not table["Note"].any():
        table = table.drop(columns="Note")
    is_total = table["Stratum"] == TOTAL
    caption = f"In {charts.unit_label(index.units)}. The estimate is epsilon's."
    return [
        charts.series_chart(index),
        Listing("The index", caption, table[is_total].drop(columns="Stratum")),
        charts.estimators_chart(index),
        charts.strata_chart(index),
        Listing("The index by stratum", caption, table[~is_total]),
    ]


def _hauls_by_year(fit: IndexFit) -> pd.DataFrame:
    survey = fit_record(fit).fitted.glmm.survey
    by_year = pd.Series(survey.catch > 0).groupby(pd.Index(survey.years, name="Year"))
    return pd.DataFrame({"Hauls": by_year.size(), "With a catch": by_year.sum()}).reset_index()


def _parameters(fit: IndexFit) -> Listing:
    caption = (
        "Coefficients are on the link scale, and ranges in km. A parameter that is held, or is on "
        "a bound, has no standard error."
    )
    names = {"name": "Parameter", "estimate": "Estimate", "se": "SE"}
    return Listing("Parameters", caption, fit.summary()[list(names)].rename(columns=names))


def index_settings(fit: IndexFit, index: Index | None) -> dict[str, Any]:
    """What was chosen, by its name for a reader."""
    glmm, conventions = fit_record(fit).fitted.glmm, fit_record(fit).conventions
    specification = glmm.specification
    settings: dict[str, Any] = {"Family": specification.family_name}
    for name, part in zip(glmm.family.parts, specification.parts, strict=True):
        choices = asdict(part)
        settings[f"Formula, {name}"] = choices.pop("formula")
        settings[f"Structure, {name}"] = _spelled(choices)
    settings |= {
        "Anisotropy": specification.anisotropy,
        "Time": conventions.time,
        "Effort": conventions.effort,
        **{
            f"Column of {k.replace('_', ' ')}": v
            for k, v in asdict(conventions.records).items()
            if v
        },
        **{f"Prior of {p.name}": f"normal({p.mean:g}, {p.sd:g})" for p in specification.priors},
        "Coordinates": conventions.coordinates.description,
        "Units": _spelled(asdict(conventions.units)),
    }
    if glmm.geometry is not None:
        mesh = glmm.geometry.mesh
        settings["Mesh"] = f"{len(mesh.vertices):,} vertices, {len(mesh.triangles):,} triangles"
    if index is not None:
        cells = index_record(index).cells
        rows = slice(None) if cells.years is None else cells.years == cells.years.max()
        area = cells.area[rows]
        settings["Grid"] = f"{len(area):,} cells, {readable(area.sum())} km²"
        constant = [name for name, column in cells.covariates.items() if column.nunique() == 1]
        settings |= {f"Predicted at {name}": cells.covariates[name].iloc[0] for name in constant}
    return settings | {"Time to fit": f"{fit_record(fit).seconds:.1f} s"}


def _spelled(choices: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in choices.items() if value)
