"""Whether hauls make sense. What is impossible is refused, and what is unlikely is a warning."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchassess._units import convert, parse_unit
from torchassess._wording import listed, quoted
from torchassess.index import Array, Survey
from torchassess.inference import Check, report
from torchassess.io.survey._inputs import Conventions
from torchassess.io.survey._oddities import (
    apart,
    is_amount,
    is_effort_name,
    missing_codes,
    span,
    spellings,
    warn,
)
from torchassess.io.survey._time_sense import check_times
from torchassess.io.tables._table import Table

_EMPTY_THEM = "Make those cells empty, and leave the hauls out with --drop-invalid (drop_invalid=)."
_DENSITY_NAME = r"cpue|cpua|densit|(per|kg|_t|_n)[ ._/]?(km|ha\b|nm|hour|hr)"
_SWEPT_KM2 = (5e-8, 1.2)
"""From half of what a grab samples to ten times what a large survey trawl sweeps."""
_ENOUGH = 20
"""Fewer hauls than this show no pattern."""


@dataclass(frozen=True, eq=False)
class _Hauls:
    table: Table
    survey: Survey
    conventions: Conventions
    factors: Collection[str]


def check_hauls(
    table: Table,
    survey: Survey,
    conventions: Conventions,
    factors: Collection[str],
    *,
    amounts: bool,
) -> Check:
    """Look at each column, and at the columns together.

    Parameters
    ----------
    factors
        The variables whose values are labels.
    amounts
        Whether each response is a catch, and not a presence or a share of trials.
    """
    hauls = _Hauls(table, survey, conventions, factors)
    looks = [_repeats, _positions, _covariates]
    if amounts:
        looks += [_zeros, _catches, _effort, _role_of_effort]
    return sum((look(hauls) for look in looks), check_times(table, conventions.time, survey))


def _repeats(hauls: _Hauls) -> Check:
    """Look for a table that was stacked on itself, or that has several rows for each haul."""
    table, survey = hauls.table, hauls.survey
    keys = pd.DataFrame(np.column_stack([survey.years, survey.points, survey.effort]))
    # A label for each row, as in (1 | set), would hide any repeat.
    shared = survey.covariates.loc[:, survey.covariates.nunique() < len(keys)]
    keys = pd.concat([keys, shared.reset_index(drop=True)], axis=1)
    haul = pd.util.hash_pandas_object(keys, index=False)
    copies = pd.DataFrame({"haul": haul, "catch": survey.catch}).duplicated().to_numpy()
    # Two tows of one station may well both be empty, or both catch one fish.
    telling = (survey.catch > 5) | (survey.catch % 1 != 0)
    shares = pd.Series(copies[telling]).groupby(survey.years[telling]).agg(["mean", "sum"])
    is_a_year = ((shares["mean"] > 0.3) & (shares["sum"] > 2)).any()
    if is_a_year or (copies.mean() > 0.04 and shares["sum"].sum() > max(0.04 * telling.sum(), 2)):
        return warn(
            "repeated hauls",
            f"{table.name}: {copies.sum():,} of {len(table):,} rows repeat an earlier haul's year, "
            f"position, effort and catch ({table.places(copies)}). Each counts as a new haul, "
            "which makes the errors too small.",
            "If the table was stacked or joined, remove the duplicates.",
        )
    sizes = haul.value_counts()
    is_even = (sizes == sizes.max()).mean() > 0.9
    is_one_tow = len(np.unique(survey.effort)) > _ENOUGH and (sizes > 1).mean() > 0.2
    if sizes.max() > 1 and len(sizes) >= _ENOUGH and (is_even or is_one_tow):
        return warn(
            "repeated hauls",
            f"{table.name}: up to {sizes.max()} rows have the same year, position and effort, with "
            f"different catches ({table.places(haul == sizes.idxmax())}). Each counts as a haul.",
            "If the rows are species, sexes or sizes of one haul, keep one species, and add up its "
            "catch so that each haul has one row.",
        )
    if (copies & (survey.catch % 1 != 0)).any() or shares["sum"].sum() > 2:
        message = f"{table.name}: an earlier haul is repeated in {table.places(copies)}."
        return report("repeated hauls", "note", message)
    return Check()


def _positions(hauls: _Hauls) -> Check:
    """Look for hauls far from all the others, such as one at latitude and longitude zero."""
    table, points = hauls.table, hauls.survey.points
    check = Check()
    for name in hauls.conventions.coordinates.names:
        values = table.numbers(name)
        check += missing_codes(table, name, values, _EMPTY_THEM)
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    half, most = np.quantile(distance, [0.5, 0.9])
    stray = distance > min(8 * most, 40 * half or np.inf)
    if check.findings or most == 0 or not stray.any():
        return check
    return warn(
        "positions",
        f"Most hauls are within {distance[~stray].max():.3g} km of the survey's middle, but those "
        f"in {table.places(stray)} are up to {distance.max():.3g} km from it.",
        "Check their coordinates, signs and units: stray hauls stretch the mesh.",
    )


def _covariates(hauls: _Hauls) -> Check:
    table, survey, check = hauls.table, hauls.survey, Check()
    for name, column in survey.covariates.drop(columns=list(survey.year_variables)).items():
        if not is_amount(column):
            check += spellings(table, name, column.unique())
            continue
        values = column.to_numpy(dtype=float)
        if name in hauls.factors:
            values = np.where(values < 0, values, values.clip(max=8))  # 999 may be a label.
        elif name in (*hauls.conventions.coordinates.names, hauls.conventions.effort):
            continue
        codes = missing_codes(table, name, values, _EMPTY_THEM)
        is_plain = name in hauls.factors or name in survey.by_year
        check += codes if codes.findings or is_plain else _two_scales(hauls, name, values)
    return check


def _two_scales(hauls: _Hauls, name: str, values: Array) -> Check:
    """Look for years whose covariate is a multiple of what other years found in the same places."""
    from scipy.spatial import cKDTree

    survey = hauls.survey
    middles = pd.Series(values).groupby(survey.years).median()
    if not middles.all() or len(np.unique(values)) < _ENOUGH:
        return Check()
    odd = (middles < 0) if (middles < 0).mean() < 0.5 else (middles > 0)
    if not odd.any():
        odd[:] = apart(np.log(middles.abs().to_numpy()), 1.5)
    rows = np.isin(survey.years, middles.index[odd])
    if rows.sum() < _ENOUGH:
        return Check()
    nearby = values[~rows][cKDTree(survey.points[~rows]).query(survey.points[rows])[1]]
    with np.errstate(all="ignore"):
        low, ratio, high = np.nanquantile(values[rows] / nearby, [0.25, 0.5, 0.75])
    if not high - low < 0.35 * abs(ratio) or 1 / 1.7 < ratio < 1.7:
        return Check()
    return warn(
        "covariates",
        f"{hauls.table.name}: {quoted(name)} is {span(values[rows])} in "
        f"{listed(middles.index[odd])}, about {ratio:.3g} times its value at the same places in "
        f"other years ({span(values[~rows])}).",
        "Give it the same unit and sign in all years.",
    )


def _zeros(hauls: _Hauls) -> Check:
    survey = hauls.survey
    years = pd.Series(survey.catch == 0).groupby(survey.years).agg(["mean", "size"])
    full = years[years["mean"] == 0]
    remedy = "Add a row with a catch of 0 for every haul that did not catch it."
    if len(full) == len(years) and len(survey.catch) >= _ENOUGH:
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
    codes = missing_codes(table, name, survey.catch, _EMPTY_THEM, skewed=True)
    if codes.findings or caught.sum() < _ENOUGH:
        return codes
    if (survey.catch[caught] == 1).all():
        message = f"{table.name}: {quoted(name)} is only ever 0 or 1, like a record of presence."
        return warn("catches", message, "For an index of abundance, give the amount caught.")
    years = pd.Series(survey.catch[caught]).groupby(survey.years[caught]).agg(["median", "size"])
    middles = years["median"][years["size"] >= 5]
    if (odd := apart(np.log(middles.to_numpy()), 100)).any():
        return warn(
            "catches",
            f"{table.name}: a usual {quoted(name)}, zeros aside, is {span(middles[odd])} in "
            f"{listed(middles.index[odd])}, but {span(middles[~odd])} in other years.",
            "Check that the catch has one unit in all years, such as kg or t.",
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
    if (codes := missing_codes(table, name, survey.effort, _EMPTY_THEM)).findings:
        return codes
    logs = np.log(survey.effort)
    distance = np.abs(logs - np.median(logs))
    odd = (distance > max(np.log(20), 9 * np.median(distance))) | apart(logs, 20)
    where = table.places(odd)
    if not odd.any():
        middles = pd.Series(logs).groupby(survey.years).median()
        years = middles.index[apart(middles.to_numpy(), 2.5)]
        odd, where = np.isin(survey.years, years), listed(years)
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


def _role_of_effort(hauls: _Hauls) -> Check:
    """Look for a catch that is divided by effort twice, or not at all."""
    table, conventions = hauls.table, hauls.conventions
    response, declared = conventions.response, conventions.units.catch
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
