"""End a model in an earlier year, as a retrospective analysis does."""

from typing import Any

from torchassess._errors import InputError
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._fishing import EstimatedF, SeasonTable
from torchassess.assessment.parts._observations import Compositions, Discards, SampleTable
from torchassess.assessment.parts._parameters import Block, Series
from torchassess.assessment.parts._priors import Ballpark, DerivedPrior
from torchassess.assessment.parts._recruitment import RecruitmentDeviations
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._structure import Fleet
from torchassess.assessment.parts._tags import Tagging
from torchassess.assessment.parts._tree import select_rows


def truncate(model: StockModel, last_year: int) -> StockModel:
    """Return the model without the data, deviations and blocks that come after `last_year`."""
    if not model.first_year < last_year <= model.last_year:
        raise InputError(f"Choose a last year within {model.first_year + 1}–{model.last_year}.")
    fleets = {name: _shorter_f(model, fleet, last_year) for name, fleet in model.fleets.items()}
    fields = {**dict(model), "fleets": fleets, "last_year": last_year}
    return StockModel(**_cut(fields, last_year))


def _shorter_f(model: StockModel, fleet: Fleet, last_year: int) -> Fleet:
    if not isinstance(fleet.fishing, EstimatedF):
        return fleet
    count = sum(year <= last_year for year, _ in model.fished_times(fleet))
    fishing = fleet.fishing.model_copy(update={"values": fleet.fishing.values[:count]})
    return fleet.model_copy(update={"fishing": fishing})


def _cut(node: Any, last_year: int) -> Any:
    """Return what is left of a part, or None if nothing is."""
    if isinstance(node, dict):
        return {name: _cut(child, last_year) for name, child in node.items()}
    if isinstance(node, tuple) and node and isinstance(node[0], Part):
        return tuple(kept for child in node if (kept := _cut(child, last_year)) is not None)
    if isinstance(node, SampleTable | SeasonTable):
        return select_rows(node, [row for row, year in enumerate(node.year) if year <= last_year])
    if isinstance(node, Tagging):
        return _shorter_tagging(node, last_year)
    if not isinstance(node, Part):
        return node
    if isinstance(node, Block | Series) and node.first_year > last_year:
        return None
    if isinstance(node, DerivedPrior) and (node.year or last_year) > last_year:
        return None
    fields = _cut(dict(node), last_year)
    if "data" in fields and fields["data"] is None:
        return None
    if isinstance(node, Ballpark):
        fields["year"] = min(node.year, last_year)
    if isinstance(node, Series):
        fields |= _shorter_series(node, last_year)
    if isinstance(node, Discards | Compositions):
        fields["periods"] = _shorter_periods(node, last_year)
    return type(node)(**fields)


def _shorter_series(series: Series, last_year: int) -> dict[str, Any]:
    last_year = min(last_year, series.last_year)
    values = series.values[: last_year - series.first_year + 1]
    fields: dict[str, Any] = {"last_year": last_year, "values": values}
    if isinstance(series, RecruitmentDeviations) and series.sum_to_zero:
        fields["values"] = [value - sum(values) / len(values) for value in values]
        fields["sum_to_zero"] = last_year > series.first_year
    return fields


def _shorter_tagging(tagging: Tagging, last_year: int) -> Tagging | None:
    """Later releases stay, with no weight, since others may be relative to their parameters."""
    rows = [row for row, year in enumerate(tagging.data.year) if year <= last_year]
    if not rows:
        return None
    idle = {"year": last_year, "total_emphasis": 0.0, "fleet_emphasis": 0.0}
    releases = [
        each if each.year <= last_year else each.model_copy(update=idle)
        for each in tagging.releases
    ]
    return Tagging.model_validate(
        dict(tagging) | {"data": select_rows(tagging.data, rows), "releases": releases}
    )


def _shorter_periods(source: Discards | Compositions, last_year: int) -> list[dict[str, Any]]:
    periods = []
    for period in source.periods:
        pairs = zip(period.years, period.weights or [1.0] * len(period.years), strict=True)
        kept = {year: weight for year, weight in pairs if year <= last_year}
        if period.year <= last_year:
            periods.append({"year": period.year, "years": [*kept], "weights": [*kept.values()]})
    return periods
