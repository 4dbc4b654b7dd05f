"""Whether the hauls' catches and efforts make sense, alone and together."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchassess._units import convert, parse_unit
from torchassess._wording import listed, quoted
from torchassess.index import Array, Survey
from torchassess.inference import Check
from torchassess.io.survey._inputs import Conventions
from torchassess.io.survey._oddities import (
    EMPTY_THEM,
    ENOUGH,
    apart,
    is_effort_name,
    missing_codes,
    span,
    warn,
)
from torchassess.io.tables._table import Table

_SOURCE_NAME = r"vessel|ship|boat|country|gear|source|survey"
_DENSITY_NAME = r"cpue|cpua|densit|(per|kg|_t|_n)[ ._/]?(km|ha\b|nm|hour|hr)"
_SWEPT_KM2 = (5e-8, 1.2)
"""From half of what a grab samples to ten times what a large survey trawl sweeps."""


@dataclass(frozen=True, eq=False)
class _Hauls:
    table: Table
    survey: Survey
    conventions: Conventions


def check_catches(table: Table, survey: Survey, conventions: Conventions) -> Check:
    """Look at hauls whose response is an amount caught."""
    hauls = _Hauls(table, survey, conventions)
    return sum((look(hauls) for look in (_zeros, _catches, _effort, _roles)), Check())


def _zeros(hauls: _Hauls) -> Check:
    survey = hauls.survey
    years = pd.Series(survey.catch == 0).groupby(survey.years).agg(["mean", "size"])
    full = years[years["mean"] == 0]
    remedy = "Add a row with a catch of 0 for every haul that did not catch it."
    if len(full) == len(years) and len(survey.catch) >= ENOUGH:
        message = (
            "No haul has a catch of zero. If the empty hauls are missing, the index is too high."
        )
        return warn("no zeros", f"{hauls.table.name}: {message}", remedy)
    usual = years["mean"].drop(full.index).median()
    odd = full.index[(1 - usual) ** full["size"] < 1e-6]
    if not usual > 0.15 or odd.empty:
        return Check()
    return warn(
        "no zeros",
        f"{hauls.table.name}: no haul has a catch of zero in {listed(odd)}, though {usual:.0%} do "
        "in other years. If the empty hauls are missing, the index is too high there.",
        remedy,
    )


def _catches(hauls: _Hauls) -> Check:
    table, survey, name = hauls.table, hauls.survey, hauls.conventions.response
    caught = survey.catch > 0
    codes = missing_codes(table, name, survey.catch, EMPTY_THEM, skewed=True)
    if codes.findings or caught.sum() < ENOUGH:
        return codes
    if (survey.catch[caught] == 1).all():
        message = f"{table.name}: {quoted(name)} is only ever 0 or 1, like a record of presence."
        return warn("catches", message, "For an index of abundance, give the amount caught.")
    if found := _odd_groups(hauls, survey.catch, caught, 100):
        odd, where = found
        return warn(
            "catches",
            f"{table.name}: a usual {quoted(name)}, zeros aside, is "
            f"{span(np.median(survey.catch[caught & odd]))} in {where}, but "
            f"{span(np.median(survey.catch[caught & ~odd]))} elsewhere.",
            "Check that the catch has one unit throughout, such as kg or t.",
        )
    upper = np.maximum(survey.catch, np.median(survey.catch[caught]))
    if (huge := apart(np.log(upper), 50)).any():
        return warn(
            "catches",
            f"{table.name}: {quoted(name)} is {span(survey.catch[huge])} in {table.places(huge)}, "
            f"and at most {span(survey.catch[~huge].max())} elsewhere.",
            "Check those catches and their unit. If they are real, compare the index without them.",
        )
    return Check()


def _effort(hauls: _Hauls) -> Check:
    table, survey, name = hauls.table, hauls.survey, hauls.conventions.effort
    if name is None:
        return Check()
    if (codes := missing_codes(table, name, survey.effort, EMPTY_THEM)).findings:
        return codes
    logs = np.log(survey.effort)
    distance = np.abs(logs - np.median(logs))
    odd = (distance > max(np.log(20), 9 * np.median(distance))) | apart(logs, 20)
    where = table.places(odd)
    if not odd.any():
        odd, where = _odd_groups(hauls, survey.effort, survey.effort > 0, 2.5) or (odd, where)
    if odd.any() and not odd.all() and not _catch_follows(survey, odd):
        return warn(
            "effort",
            f"{table.name}: {quoted(name)} is {span(survey.effort[odd])} in {where}, but "
            f"{span(survey.effort[~odd])} elsewhere, and the catches do not differ to match.",
            "Give effort in one unit throughout.",
        )
    units = hauls.conventions.units
    usual = float(np.median(convert(survey.effort, units.effort or "km2", "km2")))
    if (units.effort or units.catch) and not _SWEPT_KM2[0] < usual < _SWEPT_KM2[1]:
        return warn(
            "effort",
            f"With {quoted(name)} in {units.effort or 'km2'}, a usual haul sweeps {usual:.3g} km². "
            "A survey trawl sweeps 0.01 to 0.1 km².",
            "Declare its unit with --effort-units (Units(effort=...)). If effort is no area, the "
            "index is only relative: declare no units.",
        )
    return Check()


def _odd_groups(
    hauls: _Hauls, values: Array, among: np.ndarray, least: float
) -> tuple[np.ndarray, str] | None:
    """The rows and names of the years, or vessels, whose median is `least` times from the rest."""
    table = hauls.table
    groupings = {"": hauls.survey.years}
    for name in dict.fromkeys(table.columns):
        if re.match(_SOURCE_NAME, name.lower()) and table.columns.count(name) == 1:
            groupings[f"{name} "] = table.frame([name])[name].astype(str).to_numpy()
    for prefix, labels in groupings.items():
        groups = pd.Series(values[among]).groupby(labels[among]).agg(["median", "size"])
        middles = groups["median"][groups["size"] >= 5]
        if len(odd := middles.index[apart(np.log(middles.to_numpy()), least)]):
            return np.isin(labels, odd), prefix + listed(odd)
    return None


def _catch_follows(survey: Survey, rows: np.ndarray) -> bool:
    """Whether these hauls' catches bear out that their effort differs from the others'."""
    caught = survey.catch > 0
    if min((caught & rows).sum(), (caught & ~rows).sum()) < 5:
        return False
    by_catch, by_effort = (
        np.log(np.median(values[caught & rows]) / np.median(values[caught & ~rows]))
        for values in (survey.catch, survey.effort)
    )
    return bool(abs(by_catch - by_effort) < abs(by_catch))


def _roles(hauls: _Hauls) -> Check:
    """Look for logarithms, and for a catch that is divided by effort twice or not at all."""
    table, conventions = hauls.table, hauls.conventions
    response, declared = conventions.response, conventions.units.catch
    for name in filter(None, (response, conventions.effort)):
        if re.match(r"(log|ln)(10)?[ ._(]", name.lower()):
            return warn(
                "effort" if name != response else "catches",
                f"{quoted(name)} is named like a logarithm.",
                "Give the amount itself: the model takes the log.",
            )
    is_density = re.search(_DENSITY_NAME, response.lower()) is not None
    if conventions.effort is not None:
        if not is_density or np.ptp(hauls.survey.effort) == 0:
            return Check()
        return warn(
            "effort",
            f"{quoted(response)} is named like a density, yet it is divided by "
            f"{quoted(conventions.effort)} again.",
            "If it is per unit of effort already, leave out --effort (effort=).",
        )
    efforts = [name for name in table.columns if is_effort_name(name)]
    is_used = any(map(is_effort_name, hauls.survey.covariates))
    if (
        not efforts
        or is_used
        or is_density
        or (declared and parse_unit(declared).kind == "density")
    ):
        return Check()
    return warn(
        "effort",
        f"{table.name} has a column {quoted(efforts[0])}, but no effort was named, so "
        f"{quoted(response)} is taken to be a density.",
        f"Give --effort {efforts[0]} (effort=). If it is a density, declare it as one, as in "
        "--catch-units kg/km2.",
    )
