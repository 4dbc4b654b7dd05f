"""Whether the catches and the absolute indices are in the model's units, and so in each other's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchassess._units import known_unit
from torchassess._wording import quoted
from torchassess.assessment.checks._findings import Findings, figure, impossible, unlikely
from torchassess.assessment.parts._observations import Index
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._stock import StockModel
from torchassess.inference import Check, report

# A year's catch over the stock that a survey sees. Short-lived stocks can give more than they hold.
_MOST_TAKEN, _LEAST_TAKEN = 5.0, 1e-3


def is_scaled(log_q: Parameter | None) -> bool:
    """Whether an index with this log q sets the stock's level: it is fixed, or has a prior."""
    return log_q is not None and (log_q.fixed or log_q.prior is not None)


def check_levels(model: Any, doubts: Mapping[str, str]) -> Check:
    """Warn of each index that sets the stock's level, though its own is among the `doubts`."""
    check = Check()
    for name, doubt in doubts.items():
        # A state-space model's fleet is its own index.
        index = getattr(model.fleets[name], "index", model.fleets[name])
        if is_scaled(getattr(index, "log_q", None)):
            check += report(
                "level",
                "warning",
                f"The index of {quoted(name)} is taken as absolute, but its level disagrees with "
                f"the design-based estimate, and the stock is scaled by it. {doubt}",
                'Feed the calibrated index (estimator="calibrated", or --estimator calibrated), '
                "or take this one as relative.",
            )
    return check


def check_scale(model: StockModel) -> Findings:
    """Each index whose q is given, against the model's unit and against the catch."""
    for name, fleet in model.fleets.items():
        index, place = fleet.index, f"fleets.{name}.index"
        if index is None or index.log_q is None or not (index.log_q.fixed and index.emphasis):
            continue
        if index.log_q.relative_to or index.power or abs(index.log_q.value) > 100:
            continue
        level = float(np.median(index.data.value)) / math.exp(index.log_q.value)
        if index.measure == "depletion" and level > 3:
            yield unlikely(
                f"{place} measures depletion, but is typically {figure(level)}.",
                "Depletion is a share of unfished: write 40% as 0.4.",
            )
        elif index.measure in ("biomass", "numbers"):
            yield from [*_unit(model, place, index)] or _against_catch(model, place, index, level)


def _unit(model: StockModel, place: str, index: Index) -> Findings:
    setting = f"{index.measure}_unit"
    own = known_unit(getattr(model, setting), "mass" if index.measure == "biomass" else "numbers")
    given = known_unit(index.unit, "mass") or known_unit(index.unit, "numbers")
    if own is None or given is None or index.log_q is None or index.log_q.value != 0:
        return
    if given.kind != own.kind:
        other = "numbers" if given.kind == "numbers" else "biomass"
        yield impossible(
            f"{place} is in {given}, but measures {index.measure}.",
            f'Set measure = "{other}", or correct its unit.',
        )
    elif given.size != own.size:
        yield impossible(
            f"{place} is absolute and in {given}, but {setting} is {own}.",
            f'Multiply its values by {given.size / own.size:g} and set unit = "{own}".',
        )


def _against_catch(model: StockModel, place: str, index: Index, level: float) -> Findings:
    catches = [fleet.catches for fleet in model.fleets.values() if fleet.catches is not None]
    if level <= 0 or any(each.measure != index.measure for each in catches):
        return
    total = np.zeros(len(model.years))
    for each in catches:
        np.add.at(total, np.array(each.data.year) - model.first_year, each.data.catch)
    typical = float(np.median(total[np.array(index.data.year) - model.first_year]))
    if typical > _MOST_TAKEN * level:
        seen = f"far less than the catch of about {figure(typical)} a year"
    elif 0 < total.max() < _LEAST_TAKEN * level:
        seen = f"of which no year's catch, at most {figure(total.max())}, is a thousandth"
    else:
        return
    unit = getattr(model, f"{index.measure}_unit")
    yield unlikely(
        f"{place} is absolute, and puts the stock at about {figure(level)} {unit}, {seen}.",
        f"Check the units: the catch and the index must both be in {unit}. If the index is only "
        "relative, leave out log_q.",
    )
