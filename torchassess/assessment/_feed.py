"""A survey's abundance index as one fleet's data.

The index is taken as the median of its lognormal error: the likelihood is highest where the stock
equals the estimate, whatever the error. A corrected estimate is already the mean of abundance given
the hauls, so treating it as a mean again would raise the stock by a second exp(SD² / 2).
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torchassess._abundance import AbundanceIndex
from torchassess._arguments import as_numbers
from torchassess._errors import InputError
from torchassess._units import conversion_factor, parse_unit
from torchassess._wording import listed, quoted, suggest
from torchassess.assessment.checks._scale import is_scaled
from torchassess.assessment.checks._sense import require_possible
from torchassess.assessment.parts._observations import (
    AgeCompositions,
    Index,
    IndexData,
    LengthCompositions,
)
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._priors import NormalPrior
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit
from torchassess.assessment.state_space.parts._fleets import TotalIndex
from torchassess.assessment.state_space.parts._stock import StateSpaceModel

AnyModel = StockModel | StateSpaceModel
Present = Index | TotalIndex | None


class FedSeries(NamedTuple):
    """The columns of an index's table, and how to read them. A `log_q` of None is to be found."""

    columns: dict[str, Any]
    measure: Any
    log_q: Parameter | None
    unit: str | None
    notes: list[str]


def feed(
    model: StockModel,
    fleet: str,
    index: AbundanceIndex,
    *,
    absolute: bool | None,
    q_prior: tuple[float, float] | None,
    years: Iterable[int] | None,
) -> tuple[StockModel, list[str]]:
    """The model with `index` as the fleet's, and notes on how it was taken."""
    require_fleet(model, fleet)
    before = model.fleets[fleet].index
    fed = fed_series(model, fleet, before, index, absolute=absolute, q_prior=q_prior, years=years)
    timing = {} if "month" in fed.columns else sample_timing(before, len(fed.columns["year"]))
    data = IndexData.model_validate(fed.columns | timing)
    kept = {name: getattr(before, name) for name in ("extra_sd", "power", "emphasis") if before}
    part = Index(
        data=data, measure=fed.measure, log_q=fed.log_q, centre="median", unit=fed.unit, **kept
    )
    dropped = before is not None and (before.error != part.error or before.mean_q)
    note = "Its error is lognormal: the old index's error and mean_q are not kept."
    model = edit(model, {f"fleets.{fleet}.index": part})
    require_possible(model, "The index")
    return model, [*fed.notes, *[note] * bool(dropped)]


def require_fleet(model: StockModel, fleet: str) -> None:
    """Refuse a fleet that the model lacks."""
    if fleet not in model.fleets:
        raise InputError(
            f"The model has no fleet {quoted(fleet)}.{suggest(fleet, model.fleets)} Its fleets are "
            f"{listed(list(model.fleets))}; add one, with its selectivity, for this survey."
        )


def fed_series(
    model: AnyModel,
    fleet: str,
    before: Present,
    index: AbundanceIndex,
    *,
    absolute: bool | None,
    q_prior: tuple[float, float] | None,
    years: Iterable[int] | None,
) -> FedSeries:
    """An index in the terms of either kind of model, to replace the fleet's present one."""
    log_q = _catchability(before, absolute, q_prior)
    scaled = is_scaled(log_q)
    keep = _positive_years(model, index, years)
    measure, factor, unit = _units(model, index, before, scaled)
    covariance = np.asarray(index.log_covariance)[np.ix_(keep, keep)]
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        raise InputError("The index has no errors. Mend its fit, whose checks say why, first.")
    sd = np.sqrt(covariance.diagonal())
    correlation = (covariance + covariance.T) / (2 * np.outer(sd, sd))
    within, whole = np.modf(np.asarray(index.years, dtype=float)[keep])
    columns: dict[str, Any] = {
        "year": whole.astype(int),
        "value": factor * np.asarray(index.estimate)[keep],
        "sd": sd,
        "correlation": None if np.allclose(correlation, np.eye(len(sd))) else correlation,
    }
    if _is_seasonal(index):
        columns["month"] = 1 + 12 * within
    return FedSeries(columns, measure, log_q, unit, _notes(fleet, index, log_q, unit, scaled))


def _is_seasonal(index: AbundanceIndex) -> bool:
    """Whether its times are fractions of a year, such as quarters."""
    return bool(np.any(np.asarray(index.years) % 1))


def _catchability(
    before: Present, absolute: bool | None, prior: tuple[float, float] | None
) -> Parameter | None:
    if prior is not None:
        if absolute is False or len(given := as_numbers("q_prior", prior)) != 2 or given.min() <= 0:
            raise InputError(
                "A prior on q is its median and the SD of its logarithm, both above zero, and "
                "makes the index absolute."
            )
        if given.min() >= 5:
            raise InputError(
                f"A prior on q with a median of {given[0]:g} and a log SD of {given[1]:g} looks "
                "like percentages. Write 80% and 20% as 0.8 and 0.2."
            )
        centre = float(np.log(given[0]))
        return Parameter(value=centre, prior=NormalPrior(mean=centre, sd=given[1]))
    if absolute is None:
        return None if before is None else before.log_q
    return Parameter(value=0.0, fixed=True) if absolute else None


def chosen_years(model: AnyModel, have: np.ndarray, years: Iterable[int] | None) -> np.ndarray:
    """Which of a survey's times are in `years`, or all. They must lie within the model's."""
    wanted = list(years) if isinstance(years, Iterable) and not isinstance(years, str) else years
    if not len(have) or wanted == []:
        raise InputError("Choose at least one year of the index.")
    chosen = have if wanted is None else as_numbers("years", wanted)
    if lacking := [f"{year:g}" for year in np.setdiff1d(chosen, [*have, *np.floor(have)])]:
        raise InputError(f"The index has no {listed(lacking)}; it has {listed(have.tolist())}.")
    keep = np.isin(have, chosen) | np.isin(np.floor(have), chosen)
    if (outside := keep & ~np.isin(np.floor(have), model.years)).any():
        raise InputError(
            f"The index has {listed(have[outside].tolist())}, outside the model's years, "
            f"{model.first_year}–{model.last_year}. Extend the model, or choose the index's years "
            "(years=, or --index-years)."
        )
    return keep


def _positive_years(
    model: AnyModel, index: AbundanceIndex, years: Iterable[int] | None
) -> np.ndarray:
    keep = chosen_years(model, have := np.asarray(index.years), years)
    if (zero := keep & ~(np.asarray(index.estimate) > 0)).any():
        raise InputError(
            f"The index is zero or missing in {listed(have[zero].tolist())}, which a lognormal "
            "error cannot give. Leave those years out (years=, or --index-years), or give the "
            "index as a table with an error on the natural scale."
        )
    return keep


def _units(
    model: AnyModel, index: AbundanceIndex, before: Present, scaled: bool
) -> tuple[Any, float, str | None]:
    """What the index measures, the factor that puts it in the model's unit, and that unit."""
    measure = "biomass" if before is None else before.measure
    if index.units is None:
        if scaled:
            raise InputError(
                "An absolute index needs units, and this one has none. Declare those of the catch "
                "and effort when the index is made (--catch-units, --effort-units)."
            )
        return measure, 1.0, None
    unit = parse_unit(index.units, kinds=("mass", "numbers", "density"))
    counted = (unit.amount or unit).kind == "numbers"
    if before is None and counted:
        measure = "numbers"
    if counted != (measure in ("numbers", "recruitment")):
        raise InputError(
            f"The index is in {unit.label}, but the fleet's index measures {measure}. Change the "
            "one that is wrong."
        )
    if not scaled:
        return measure, 1.0, unit.symbol
    target = model.numbers_unit if counted else model.biomass_unit
    return measure, conversion_factor(unit, target), target


def sample_timing(
    before: Index | AgeCompositions | LengthCompositions | None, rows: int
) -> dict[str, Any]:
    """The month or season of the rows that are replaced; otherwise the fleet's own applies."""
    for name in ("month", "season"):
        times = set(getattr(before.data, name) or ()) if before else set()
        if len(times) > 1:
            raise InputError(
                f"The fleet's present {'index is' if isinstance(before, Index) else 'samples are'} "
                f"taken in more than one {name}, so the time of the new rows is unclear. Remove "
                "the present ones, and give the fleet a month."
            )
        if times:
            return {name: [times.pop()] * rows}
    return {}


def _notes(
    fleet: str, index: AbundanceIndex, log_q: Parameter | None, unit: str | None, scaled: bool
) -> list[str]:
    kind = "relative"
    if scaled and log_q is not None:
        q = f"{np.exp(log_q.value):.3g}"
        kind = f"absolute, with q = {q}" if log_q.fixed else "absolute, with a prior on q"
    converted = f", converted from {index.units} to {unit}" * (unit != index.units)
    notes = [f"The index of {quoted(fleet)} ({index.estimator}{converted}) is {kind}."]
    if _is_seasonal(index):
        notes.append("Its fractions of a year are taken as months: 2001.25 is 1 April 2001.")
    if scaled and index.estimator == "plugin":
        notes.append("A plug-in index is biased low, and so is a stock that is scaled by it.")
    return notes
