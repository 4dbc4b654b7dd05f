"""Catches, and the source of each fleet's fishing mortality."""

import math

import numpy as np

from torchassess.io.ss3.files._data import BYCATCH, FleetLine
from torchassess.io.ss3.files._fishing import HYBRID_PHASE
from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.translation._context import BALLPARK, CATCH, INITIAL_CATCH, Fields, Reading
from torchassess.io.ss3.translation._parameters import HOLD_LAST

_POPE = 1
_CUSHION = 0.1


def removals(context: Reading) -> Fields:
    """Return the catch equation."""
    fishing = context.control.fishing
    return {"kind": "pope" if fishing.method == _POPE else "baranov", "maximum": fishing.maximum}


def ballpark(context: Reading) -> Fields | None:
    """Return the penalty on one year's F, if it still counts in the last phase."""
    fishing, size, starter = context.control.fishing, context.size, context.files.starter
    year, emphasis = min(fishing.ballpark_year, size.last_fitted_year), context.emphasis(BALLPARK)
    if year < size.start_year or not emphasis:
        return None
    fields: Fields = {"f": fishing.ballpark, "year": year, "emphasis": emphasis}
    if fishing.method == _POPE:
        return fields
    ages, oldest = [size.max_age // 2] * 2, size.max_age - 2
    if starter.f_ages is not None:
        ages = [age if 0 <= age <= oldest else oldest for age in starter.f_ages]
    return fields | {"ages": ages, "average": "ages" if starter.f_units == 5 else "numbers"}


def catch_measure(fleet: FleetLine) -> str:
    """Return the measure in which a fleet's catch is given."""
    return "biomass" if fleet.catch_units == 1 else "numbers"


def fishery(context: Reading, fleet: FleetLine) -> Fields:
    """Return a fleet's catches and F. A bycatch fleet's catches only say when it fishes."""
    if fleet.kind > BYCATCH:
        return {}
    size, fishing = context.size, context.control.fishing
    catch, sd = context.data.catch[fleet.number - 1], fishing.catch_se[fleet.number - 1]
    fitted = fleet.kind != BYCATCH and fishing.method != _POPE
    if fitted and (sd[catch > 0] <= 0).any():
        context.refuse(f"a catch of {fleet.name} whose standard error is not above zero")
    multiplier = context.control.biology.catch_multipliers.get(fleet.number)
    if multiplier is not None and _falls_back(context, multiplier):
        what = "a catch multiplier that varies in the first year or holds its last deviation"
        context.refuse(f"{what}, since other years then take the first's value", multiplier.place)
    initial = _initial(context, fleet)
    sd = np.where(sd > 0, sd, 0.01) if fitted else np.full_like(sd, 0.01)
    years, seasons = np.indices(catch[1:].shape).reshape(2, -1)
    data = {
        "year": (years + size.start_year).tolist(),
        "season": (seasons + 1).tolist() if size.seasons > 1 else None,
        "catch": catch[1:].ravel().tolist(),
        "log_sd": sd[1:].ravel().tolist(),
    }
    catches = {
        "data": data,
        "measure": catch_measure(fleet),
        "multiplier": multiplier,
        "cushion": _CUSHION,
        "emphasis": context.emphasis(CATCH, fleet) if fitted else float(fleet.kind != BYCATCH),
    }
    return {"catches": catches, "fishing": _estimated_f(context, fleet), "initial": initial}


def _falls_back(context: Reading, multiplier: ParameterLine) -> bool:
    """Say whether some year has the first year's multiplier in Stock Synthesis, and not its own.

    It works one out only in the years of a block, covariate or deviation, and the year after.
    """
    size, variation = context.size, multiplier.variation
    if variation is None or variation.block_pattern < 0:
        return False
    rows = context.data.environment
    changed = {year for first, last in variation.blocks for year in range(first, last + 1)}
    changed |= set(rows["year"][rows["variable"] == variation.environment_variable].tolist())
    changed |= set(variation.deviations.years.tolist() if variation.deviations else ())
    years = range(size.start_year + 1, size.end_year + 1)
    idle = [year for year in years if not changed & {year - 1, year}]
    if size.start_year in changed:
        return bool(idle)
    held = variation.deviations if variation.deviation_link > HOLD_LAST else None
    return held is not None and max(idle, default=0) > held.years.max(initial=0)


def _initial(context: Reading, fleet: FleetLine) -> list[Fields]:
    """Before 3.30.22 the dead catch is fitted, under Pope too, with the last season's error."""
    fishing, found = context.control.fishing, []
    catch, sd = context.data.catch[fleet.number - 1, 0], fishing.catch_se[fleet.number - 1, 0]
    discards = context.control.size_selectivity[fleet.number - 1].discard != 0
    for (number, season), f in fishing.initial.items():
        if number != fleet.number:
            continue
        differs = discards or fishing.method == _POPE or sd[season - 1] != sd[-1]
        older = differs and context.older_than(22)
        fields = {"f": f, "season": season, "emphasis": _initial_emphasis(context, fleet)}
        if fleet.kind != BYCATCH and (older or fishing.method != _POPE):
            fields |= {"catch": catch[season - 1], "log_sd": sd[-1 if older else season - 1]}
            fields["partition"] = "dead" if older and discards else "retained"
            fields["multiplied"] = not fleet.has_catch_multiplier
        found.append(fields)
    return found


def _initial_emphasis(context: Reading, fleet: FleetLine) -> float:
    """3.30.16 takes the lambda of the fleet's catch, and earlier releases have one for all."""
    own, of_catch = (context.emphasis(code, fleet) for code in (INITIAL_CATCH, CATCH))
    if own != of_catch and context.read_as(16):
        return of_catch
    of_all = context.emphasis(INITIAL_CATCH)
    return of_all if own != of_all and context.older_than(16) else own


def _estimated_f(context: Reading, fleet: FleetLine) -> Fields | None:
    fishing = context.control.fishing
    rates = [rate for key, rate in fishing.rates.items() if key[0] == fleet.number]
    kinds = {"hybrid" if rate.phase == HYBRID_PHASE else rate.phase > 0 for rate in rates}
    if (fleet.kind == BYCATCH and kinds - {True, False}) or (
        fleet.kind == BYCATCH and not fishing.rates
    ):
        context.refuse(f"the bycatch fleet {fleet.name} without F parameters")
    if len(kinds) > 1:
        context.refuse(f"F of {fleet.name} that is estimated in only some years")
    if kinds <= {"hybrid"}:
        return {"kind": "estimated"} if fleet.kind == BYCATCH else None
    values = [math.log(min(max(rate.value, 1e-30), fishing.maximum)) for rate in rates]
    fields = {"kind": "estimated", "values": values, "upper": math.log(fishing.maximum)}
    phase = min(rate.phase for rate in rates)
    return fields | ({"phase": phase} if phase > 0 else {"fixed": True})
