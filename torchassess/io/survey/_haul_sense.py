"""Whether hauls make sense. What is impossible is refused, and what is unlikely is a warning."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchassess._wording import listed, quoted
from torchassess.index import Array, Survey
from torchassess.inference import Check, report
from torchassess.io.survey._catch_sense import check_catches
from torchassess.io.survey._inputs import Conventions
from torchassess.io.survey._oddities import (
    EMPTY_THEM,
    ENOUGH,
    apart,
    is_amount,
    missing_codes,
    span,
    spellings,
    warn,
)
from torchassess.io.survey._time_sense import check_times
from torchassess.io.tables._table import Table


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
    check = check_times(table, conventions.time, survey)
    check = sum((look(hauls) for look in (_repeats, _positions, _covariates)), check)
    return check + check_catches(table, survey, conventions) if amounts else check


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
    is_one_tow = len(np.unique(survey.effort)) > ENOUGH and (sizes > 1).mean() > 0.2
    if sizes.max() > 1 and len(sizes) >= ENOUGH and (is_even or is_one_tow):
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
        check += missing_codes(table, name, values, EMPTY_THEM)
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
        codes = missing_codes(table, name, values, EMPTY_THEM)
        is_plain = name in hauls.factors or name in survey.by_year
        check += codes if codes.findings or is_plain else _two_scales(hauls, name, values)
    return check


def _two_scales(hauls: _Hauls, name: str, values: Array) -> Check:
    """Look for years whose covariate is a multiple of what other years found in the same places."""
    from scipy.spatial import cKDTree

    survey = hauls.survey
    middles = pd.Series(values).groupby(survey.years).median()
    if not middles.all() or len(np.unique(values)) < ENOUGH:
        return Check()
    odd = (middles < 0) if (middles < 0).mean() < 0.5 else (middles > 0)
    if not odd.any():
        odd[:] = apart(np.log(middles.abs().to_numpy()), 1.5)
    rows = np.isin(survey.years, middles.index[odd])
    if rows.sum() < ENOUGH:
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
