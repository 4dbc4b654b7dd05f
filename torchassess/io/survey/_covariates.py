"""Each covariate's value in a grid: from its column, from `at`, or from the year."""

import re
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index import Formula, Survey
from torchassess.io.survey._inputs import Conventions
from torchassess.io.survey._oddities import is_effort_name
from torchassess.io.tables._table import Table

_TRUTH = {"true": True, "t": True, "yes": True, "1": True, "1.0": True}
_TRUTH |= {"false": False, "f": False, "no": False, "0": False, "0.0": False}


def read_covariates(
    table: Table,
    at: Mapping[str, object],
    conventions: Conventions,
    survey: Survey,
    formulas: Sequence[Formula],
    notes: list[str],
) -> pd.DataFrame:
    """Return the variables that prediction needs, but for those that it takes from the year."""
    variables = dict.fromkeys(name for each in formulas for name in each.prediction_variables)
    needed = [name for name in variables if name not in survey.year_variables]
    for name in at.keys() - needed:
        raise InputError(
            f"A reference value was given for {quoted(name)}, which is not a covariate that "
            f"prediction needs.{suggest(name, needed)}"
        )
    from_grid = [name for name in needed if name not in at and table.find(name)]
    from_year = [name for name in needed if name not in at and name not in from_grid]
    from_year = [name for name in from_year if survey.yearly is None or name not in survey.yearly]
    for name in (name for name in from_year if not tells_the_time(survey, name)):
        _refuse_absent(table, name, conventions, survey, formulas)
    if from_year:
        notes.append(
            f"In the hauls, {listed([*map(quoted, from_year)])} follows {quoted(conventions.time)}"
            ", so each year is predicted with its own value."
        )
    table.require_complete(from_grid)
    frame = table.frame(from_grid)
    for name, value in at.items():
        frame[name] = _reference_value(name, value, survey.covariates[name])
    for name in frame:
        frame[name] = _typed_as(frame[name], survey.covariates[name])
    return frame


def tells_the_time(survey: Survey, name: str) -> bool:
    """Whether a variable has a value of its own for each time, each whole year or each season.

    Any other that is alike in a year's hauls may be a change of gear, and is not guessed at.
    """
    if name not in survey.by_year:
        return False
    values = survey.by_year[name].dropna()
    times = values.index.to_numpy()
    seasons = survey.calendar.steps(times) % survey.calendar.per_year
    codes = pd.factorize(values)[0]
    return any(
        np.array_equal(codes, pd.factorize(each)[0]) for each in (times, times // 1, seasons)
    )


def _refuse_absent(
    table: Table, name: str, conventions: Conventions, survey: Survey, formulas: Sequence[Formula]
) -> NoReturn:
    values = survey.covariates[name]
    offsets = [text for each in formulas for text in each.offsets_of(name)]
    if offsets:
        neutral = 1 if re.search(r"log\w*\(", offsets[0]) else 0
        hint = (
            f"It is in {offsets[0]}. If that is effort, remove the offset and name the column of "
            f"effort with --effort (effort=), or predict at one unit of it: {_at(name, neutral)}."
        )
    elif conventions.effort is None and is_effort_name(name):
        hint = f"If it is effort, take it out of the formula and give --effort {name} (effort=)."
    else:
        is_amount = pd.api.types.is_float_dtype(values) or values.nunique() > 10
        usual = values.sort_values().iloc[len(values) // 2] if is_amount else values.mode().iloc[0]
        where = "Add it to the grid"
        if name in survey.by_year:
            where = (
                f"It changes only with {quoted(conventions.time)}: give the grid a row for each "
                "cell and year, with both columns"
            )
        hint = (
            f"The formula needs it. {where}. Or, if it affects only catchability, give the value "
            f"at which to predict: {_at(name, usual)}."
        )
    raise table.lacking(name, hint=hint)


def _at(name: str, value: object) -> str:
    plain = value.item() if isinstance(value, np.generic) else value
    return f"--at {quoted(f'{name}={plain}')} (in Python, at={ {name: plain}!r})"


def _reference_value(name: str, value: object, hauls: pd.Series) -> object:
    given: object
    if pd.api.types.is_bool_dtype(hauls):
        wanted, given = "True or False", _TRUTH.get(str(value).strip().lower())
    elif pd.api.types.is_numeric_dtype(hauls):
        text = str(float(value)) if isinstance(value, bool | np.bool_) else str(value)
        wanted, given = "a number", float(pd.to_numeric(text, errors="coerce"))
    else:
        wanted, given = "one value", str(value) if np.isscalar(value) else None
    if given is None or (isinstance(given, float) and not np.isfinite(given)):
        raise InputError(
            f"The reference value of {quoted(name)} must be {wanted}, not {quoted(value)}."
        )
    return given


def _typed_as(column: pd.Series, hauls: pd.Series) -> pd.Series:
    """Spell values as the hauls do, where only the type differs: 4, 4.0 and "4.0" are one level."""
    is_truth = pd.api.types.is_bool_dtype(hauls)
    if not is_truth and all(map(pd.api.types.is_numeric_dtype, (column, hauls))):
        return column.astype(float) if pd.api.types.is_bool_dtype(column) else column
    given = column.unique().tolist()
    if is_truth:
        spelled = [_TRUTH.get(str(value).lower()) for value in given]
    elif pd.api.types.is_numeric_dtype(hauls):
        spelled = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").tolist()
    else:
        levels = hauls.unique().tolist()
        meanings = {_meaning(level): level for level in levels}
        is_clear = len(meanings) == len(levels)
        spelled = [meanings.get(_meaning(value)) if is_clear else None for value in given]
    if pd.isna(spelled).any():
        return column
    return column.astype(object).map(dict(zip(given, spelled, strict=True)))


def _meaning(value: object) -> object:
    text = str(value)
    if re.fullmatch(r"-?[0-9]+\.0+", text):
        return text.partition(".")[0]
    return text.lower() if text.lower() in ("true", "false") else text
