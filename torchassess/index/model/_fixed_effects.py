"""Which hauls and coefficients each part has, given years whose hauls are all empty or all full.

A year in which no haul caught the species sends its own coefficient to −∞, and one in which
every haul did sends its encounter coefficient to +∞. Those limits are taken here, before the
fit: the hauls concerned no longer inform the part, the coefficient goes, and an offset stands in.
A year with no coefficient of its own has no such limit, and its hauls are fitted like any others.
The same goes for a cell of a year, such as one region in ``factor(year):region``; see `_limits`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.families import Family, Kind
from torchassess.index._data import Array, Integers, Survey
from torchassess.index.formula._design import collinear_columns
from torchassess.index.formula._matrices import Matrices
from torchassess.index.model._limits import NOTHING, Limits, Mask, Span, yearly_cells

_REMEDIES = {
    "the hauls": "Remove that term, or one that it repeats.",
    "hauls with a catch": (
        "If a level has no catch at all, merge it with another, or leave out its hauls and its "
        "cells. For an area, factor(year):region gives its density as zero."
    ),
    "weighed catches": (
        "They alone inform the weight part. Give that part a simpler formula of its own, with "
        "--second-formula (in Python, parts=)."
    ),
}


@dataclass(frozen=True)
class FixedEffects:
    """The outcome for all parts.

    Attributes
    ----------
    empty_years, full_years
        Years in which no haul, and every haul, caught the species.
    absent_years, certain_years
        Those of each whose limit is taken: their encounter probability is 0, and 1.
    empty_cells, certain_cells
        The names of the cells, in other years, whose limit is taken.
    empty, certain : (hauls,) bool
        The hauls of the empty years and cells, and those of the certain ones.
    fitted : (hauls,) bool
        The hauls that enter the likelihood.
    columns
        For each part, the design's columns that keep a coefficient.
    limits
        For each part, what stands in for the cells' coefficients.
    unneeded
        How many columns the weight part leaves out, as contrasts between kinds of record.
    """

    empty_years: tuple[float, ...]
    full_years: tuple[float, ...]
    absent_years: tuple[float, ...]
    certain_years: tuple[float, ...]
    empty_cells: tuple[str, ...]
    certain_cells: tuple[str, ...]
    empty: Mask
    certain: Mask
    fitted: Mask
    columns: list[Integers]
    limits: list[Limits]
    unneeded: int


def settle_fixed_effects(
    survey: Survey, family: Family, matrices: Sequence[Matrices], *, full_cells: bool = True
) -> FixedEffects:
    """Take the limits, and refuse coefficients that the hauls cannot determine."""
    caught = survey.catch > 0
    if not caught.any():
        raise InputError("No haul caught the species, so there is no index. Check the response.")
    empty, full = _extreme_years(survey)
    for each in matrices:
        crossed = [c for one in each.crossings if len(one.factors) > 1 for c in one.columns]
        needed = np.delete(np.arange(len(each.names)), crossed)
        needed = np.union1d(needed, _independent_columns(each.fixed))
        _refuse_collinear(each.fixed[:, needed], [each.names[c] for c in needed], "the hauls")

    def with_limit(years: tuple[float, ...], parts: Sequence[int]) -> tuple[float, ...]:
        return tuple(
            year
            for year in years
            if is_always_met(survey, family)
            or all(has_own_coefficient(matrices[p].fixed, survey.years == year) for p in parts)
        )

    absent = with_limit(empty, [0])
    coupled = family.terms(survey.observations())[0].parts
    certain = () if family.certain_encounter is None else with_limit(full, coupled)

    in_empty, in_certain = np.isin(survey.years, empty), np.isin(survey.years, certain)
    spans = [Span(each.fixed, _independent_columns(each.fixed)) for each in matrices]
    bare = [_cells(survey, matrices, spans, [p], ~caught & ~in_empty) for p in range(len(spans))]
    can_be_certain = full_cells and family.certain_encounter is not None
    sure = _cells(
        survey, matrices, spans, coupled, _saturates(survey) & ~in_certain & can_be_certain
    )
    for rows in (rows for cells in bare for rows in cells.values()):
        in_empty |= rows
    in_certain = np.any([in_certain, *sure.values()], axis=0)
    fitted = ~np.any([np.isin(survey.years, absent), *bare[0].values()], axis=0)

    columns, limits, unneeded = [], [], 0
    for part, each in enumerate(matrices):
        is_amount = part > 0 or len(matrices) == 1
        usual = ~in_empty if part > 0 else fitted
        usual = usual if is_amount else usual & ~in_certain
        kept = _independent_columns(each.fixed[usual])
        if part > 0 and survey.kind is not None:
            needed = _weight_columns(survey, each, kept)
            kept, unneeded = needed, len(kept) - len(needed)
        elif is_amount:
            rows = caught if part > 0 else usual
            names = [each.names[column] for column in kept]
            _refuse_collinear(each.fixed[np.ix_(rows, kept)], names, "hauls with a catch")
        columns.append(kept)
        offsets = NOTHING, (family.certain_encounter or [0.0] * len(matrices))[part]
        toward_empty = _direction(spans[part], each, bare[part])
        toward_certain = _direction(spans[part], each, sure if part in coupled else {})
        limits.append(Limits(toward_empty, toward_certain, offsets, spans[part].unseen()))
    names = list(dict.fromkeys(name for cells in bare for name in cells))
    return FixedEffects(
        empty,
        full,
        absent,
        certain,
        tuple(names),
        tuple(sure),
        in_empty,
        in_certain,
        fitted,
        columns,
        limits,
        unneeded,
    )


def _weight_columns(survey: Survey, matrices: Matrices, kept: Integers) -> Integers:
    """Only weighed catches tell of the weight part, so a contrast between kinds of record goes."""
    design, weighed = matrices.fixed[:, kept], survey.measured & (survey.catch > 0)
    if not weighed.any():
        raise InputError("No record is a weight above zero, so there is no index of weight.")

    def follows(labels: np.ndarray) -> Mask:
        _, first, which = np.unique(labels, return_index=True, return_inverse=True)
        return np.asarray((design == design[first[which]]).all(axis=0))

    needed = np.flatnonzero(follows(survey.years) | ~follows(np.asarray(survey.kind)))
    needed = np.union1d(needed, _independent_columns(design[weighed]))
    names = [matrices.names[column] for column in kept[needed]]
    _refuse_collinear(design[np.ix_(weighed, needed)], names, "weighed catches")
    return kept[needed]


def _saturates(survey: Survey) -> Mask:
    """The hauls that caught, and do not bound the numbers from above as a count does."""
    return (survey.catch > 0) & (True if survey.kind is None else survey.kind != Kind.COUNT)


def _cells(
    survey: Survey,
    matrices: Sequence[Matrices],
    spans: list[Span],
    parts: Sequence[int],
    among: Mask,
) -> dict[str, Mask]:
    """Return the cells within `among` that have their own coefficient in all these parts."""
    found, left = {}, among.copy()
    for name, rows in yearly_cells(matrices[parts[0]], survey.years):
        if left[rows].all() and all(spans[part].direction(rows) is not None for part in parts):
            found[name], left[rows] = rows, False
    return found


def _direction(span: Span, matrices: Matrices, cells: dict[str, Mask]) -> Array:
    direction = span.direction(np.any(list(cells.values()), axis=0)) if cells else None
    return np.zeros(len(matrices.names)) if direction is None else direction


def is_always_met(survey: Survey, family: Family) -> bool:
    """Whether the family has an encounter part, and no year leaves it anything to explain."""
    extreme = sum(map(len, _extreme_years(survey)))
    return family.certain_encounter is not None and extreme == len(np.unique(survey.years))


def _extreme_years(survey: Survey) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the years in which no haul, and every haul, caught the species."""
    years, which = np.unique(survey.years, return_inverse=True)
    is_empty = np.bincount(which, survey.catch > 0) == 0
    is_full = np.bincount(which, ~_saturates(survey)) == 0
    return tuple(years[is_empty].tolist()), tuple(years[is_full].tolist())


def rough_predictors(survey: Survey, family: Family, settled: FixedEffects) -> Array:
    """Return (parts, hauls) predictors at unit effort that give each year's typical catch.

    They start the search, and are NaN where a haul says nothing about a part's coefficients.
    """
    year = np.unique(survey.years, return_inverse=True)[1]
    caught = survey.catch > 0
    hauls, positive = np.bincount(year), np.bincount(year, caught)
    rate = (positive + 0.5) / (hauls + 1)
    weighed = caught & survey.measured
    log_catch = np.bincount(year, np.log(np.where(weighed, survey.catch, 1)))
    log_mean = np.log(rate) + log_catch / np.maximum(np.bincount(year, weighed), 1)
    rough = np.array(family.rough_predictors(rate, log_mean))[:, year]
    rough[family.effort_part] -= np.log(survey.effort)
    certain = settled.certain
    rough[0, certain] = np.nan
    rough[-1, certain] = (log_mean[year] - np.log(survey.effort))[certain]
    rough[:, settled.empty] = np.nan
    return rough


def has_own_coefficient(design: Array, rows: Mask) -> bool:
    """Whether the coefficients can move these rows alone, all by the same amount."""
    return design.shape[1] not in _independent_columns(np.column_stack([design, rows]))


def _independent_columns(design: Array) -> Integers:
    if design.size == 0:
        return np.empty(0, dtype=np.int64)
    numbers = [str(number) for number in range(design.shape[1])]
    dependent = [int(name) for name, _ in collinear_columns(design, numbers)]
    return np.delete(np.arange(design.shape[1]), dependent)


def _refuse_collinear(design: Array, names: Sequence[str], among: str) -> None:
    if design.size and (found := collinear_columns(design, names)):
        name, partners = found[0]
        fault = f"is a combination of {listed(partners)}" if partners else "is always zero"
        raise InputError(
            f"Among {among}, the formula's column {name} {fault}, so its coefficient cannot be "
            f"estimated. {_REMEDIES[among]}"
        )
