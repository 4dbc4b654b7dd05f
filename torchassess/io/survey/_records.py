"""The columns that say how each haul's catch is to be taken: its weight, trials, bound or kind."""

from dataclasses import dataclass, replace

import numpy as np

from torchassess._arguments import as_column
from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.families import FAMILIES, Kind
from torchassess.index import Array, Integers, Survey
from torchassess.io.tables._table import Table

_KINDS = {kind.name.lower(): kind for kind in Kind} | {
    "biomass": Kind.WEIGHT,
    "encounter": Kind.PRESENCE,
}


@dataclass(frozen=True)
class RecordColumns:
    """Names of columns of the hauls; see `IndexModel`."""

    weights: str | None = None
    trials: str | None = None
    upper: str | None = None
    record_type: str | None = None

    @property
    def complete(self) -> list[str]:
        """The columns in which no value may be missing."""
        return [name for name in (self.weights, self.trials, self.record_type) if name]

    def require_suits(self, family: str, effort: str | None) -> None:
        """Refuse a column that the family would ignore, and the lack of one that it needs."""
        for option, column in vars(self).items():
            if column is not None:
                as_column(option, column)
        reads = FAMILIES[family].reads
        options = {"trials": "trials", "upper": "upper", "kind": "record_type"}
        for member, option in options.items():
            if getattr(self, option) and member != reads:
                suited = [name for name, each in FAMILIES.items() if each.reads == member]
                raise InputError(
                    f"--{option.replace('_', '-')} ({option}= in Python) goes with "
                    f"{listed(suited)}, not with {family}."
                )
        if reads == "upper" and not self.upper:
            raise InputError(
                f"{family} needs the column of upper bounds: --upper (upper= in Python). It equals "
                "the count where that is exact, and is empty where there is no bound."
            )
        if reads == "trials" and effort:
            raise InputError(
                f"{family} takes no effort. Name the number of trials with --trials (trials= in "
                "Python), or put offset() in the formula to shift the logit."
            )


NO_RECORD_COLUMNS = RecordColumns()


def usable_records(table: Table, response: str, columns: RecordColumns, family: str) -> Table:
    """Leave out, with a note, the hauls whose weight in the likelihood is zero."""
    if FAMILIES[family].reads == "trials" and not columns.trials:
        hint = "Name the column of the number of trials with --trials (trials= in Python)."
        table.refuse(table.numbers(response) > 1, response, "is above 1", hint=hint)
    if not columns.weights:
        return table
    is_zero = table.numbers(columns.weights, minimum=0, maximum=1e9) == 0
    return table.drop(is_zero, f"whose {quoted(columns.weights)} is zero")


def with_records(survey: Survey, table: Table, response: str, columns: RecordColumns) -> Survey:
    """Add what these columns say to the hauls that were read from `table`."""
    catch = survey.catch
    if columns.weights:
        survey = replace(survey, weights=table.numbers(columns.weights, minimum=0))
    if columns.trials:
        trials = table.integers(columns.trials, minimum=1).astype(float)
        hint = "Give the number of successes, and the number of trials that they came from."
        table.refuse(catch > trials, response, f"is above {quoted(columns.trials)}", hint=hint)
        survey = replace(survey, effort=trials)
    if columns.upper:
        survey = replace(survey, upper=_upper_bounds(table, columns.upper, catch))
    if columns.record_type:
        survey = replace(survey, kind=_kinds(table, columns.record_type, response, catch))
    return survey


def _upper_bounds(table: Table, column: str, catch: Array) -> Array:
    hint = "It equals the count where that is exact, and is empty where there is no bound."
    upper = table.numbers(column, allow_missing=True, hint=hint)
    table.refuse(upper % 1 > 0, column, "is not a whole number", hint="Round it.")
    table.refuse(upper < catch, column, "is below the count", hint=hint)
    return np.nan_to_num(upper, nan=np.inf)


def _kinds(table: Table, column: str, response: str, catch: Array) -> Integers:
    kinds = np.array([_KINDS.get(label.lower(), -1) for label in table.labels(column)], np.int64)
    hint = "Each record is a 'weight', a 'count' or a 'presence'."
    table.refuse(kinds < 0, column, "is not a kind of record", hint=hint)
    hint = f"Check {quoted(column)} there."
    is_fraction = (kinds == Kind.COUNT) & (catch % 1 != 0)
    table.refuse(is_fraction, response, "is a count, but not a whole number,", hint=hint)
    is_other = (kinds == Kind.PRESENCE) & ~np.isin(catch, (0, 1))
    table.refuse(is_other, response, "is a presence, but neither 0 nor 1,", hint=hint)
    return kinds
