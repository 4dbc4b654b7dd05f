"""A long or a wide table of catches by category, as one table of hauls for each category."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchassess._arguments import as_column, as_number, refuse_argument
from torchassess._composition import lower_edges
from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.index import Array, Integers
from torchassess.inference import Check, report
from torchassess.io.survey._inputs import usable_hauls
from torchassess.io.tables._table import Table

MOST_CATEGORIES = 200


@dataclass(frozen=True, eq=False)
class CategoryCatches:
    """Every haul's catch in every category.

    Attributes
    ----------
    name
        What the categories are, such as ``"age"``.
    catch : (hauls, categories)
    rows : (hauls, categories)
        The row of `table` that gives the rest of that haul.
    is_own : (hauls, categories) bool
        Whether that row is about this category alone.
    """

    name: str
    labels: tuple[str, ...]
    table: Table
    catch: Array
    rows: Integers
    is_own: np.ndarray
    check: Check

    def of(self, number: int, response: str) -> Table:
        """The hauls of one category, whose catch is the column `response`."""
        return self.table.select(self.rows[:, number]).with_numbers(response, self.catch[:, number])

    def with_plus_group(self, first: float) -> "CategoryCatches":
        """Add up the categories from `first` on."""
        edges = lower_edges(self.labels)
        if edges is None or as_number("plus_group", first) not in edges[1:]:
            raise InputError(
                "A plus group starts at one of the ages or lengths, other than the first. The "
                f"categories are {listed(self.labels, most=30)}, and {quoted(first)} was given."
            )
        last = int(np.searchsorted(edges, float(first)))
        pooled = self.catch[:, last:]
        # A negative catch must stay one, to be refused or dropped like any other.
        plus = np.where((pooled < 0).any(axis=1), pooled.min(axis=1), pooled.sum(axis=1))
        return CategoryCatches(
            self.name,
            (*self.labels[:last], f"{edges[last]:g}+"),
            self.table,
            np.column_stack([self.catch[:, :last], plus]),
            self.rows[:, : last + 1],
            self.is_own[:, : last + 1] & (np.arange(last + 1) < last),
            self.check,
        )


def read_catches(
    table: Table,
    category: str | Sequence[str],
    response: str,
    site: Sequence[str],
    details: Sequence[str],
    *,
    drop: bool,
) -> CategoryCatches:
    """Read the column `category` of a long table, or else the columns of a wide one.

    Parameters
    ----------
    site, details
        In a long table, rows are of one haul if they agree in `site`; and, where a category has
        several rows at one site, in `details` too.
    """
    if isinstance(category, str):
        if table.find(as_column("category", category)):
            return _long(table, category, response, site, details, drop)
        if "," not in category:
            name = category.strip().rstrip("*").rstrip("_. ")
            return _wide(table, name, *_prefixed(table, name, [*site, *details]), drop)
        category = category.split(",")
    if not isinstance(category, Sequence | pd.Index):
        refuse_argument("category", "a column, the start of several, or a list of them", category)
    columns = [table.require(as_column("category", each)) for each in category]
    if len(set(columns)) < len(columns):
        raise InputError(f"The categories name a column twice: {listed(map(quoted, columns))}.")
    return _wide(table, "category", dict(zip(columns, columns, strict=True)), Check(), drop)


def _prefixed(table: Table, name: str, used: Sequence[str]) -> tuple[dict[str, str], Check]:
    """By label, the columns such as ``age_1``, ``age2`` or ``catch.cod``."""
    pattern = re.compile(re.escape(name) + r"(?:[_. ]+|(?=[0-9]))(.+)", re.IGNORECASE)
    taken = set(map(table.find, used))
    found = [m for m in map(pattern.fullmatch, table.columns) if m and m[0] not in taken]
    numbered = [each for each in found if each[1][0].isdigit()]
    chosen = numbered if len(numbered) > 1 else found
    if not chosen:
        hint = (
            "A long table names each row's category in that column, and a wide one has a column "
            f"for each, such as {name}_1 and {name}_2."
        )
        raise table.lacking(name, hint=hint)
    columns = {each[1]: each[0] for each in chosen}
    if twice := [quoted(each[0]) for each in chosen if columns[each[1]] != each[0]]:
        raise InputError(f"{table.name}: another column is of the same category as {twice[0]}.")
    message = f"The categories are the columns {listed(map(quoted, columns.values()), most=30)}"
    if others := [quoted(each[0]) for each in found if each not in chosen]:
        message += f", and not {listed(others)}"
    return columns, report("categories", "note", f"{message}.")


def _wide(
    table: Table, name: str, columns: dict[str, str], check: Check, drop: bool
) -> CategoryCatches:
    labels = _ordered(table, name, list(columns))
    for column in () if drop else columns.values():
        usable_hauls(table, column, None, (), drop=False)
    catch = np.column_stack([table.numbers(columns[each], allow_missing=True) for each in labels])
    rows = np.indices(catch.shape)[0]
    return CategoryCatches(name, labels, table, catch, rows, np.zeros(catch.shape, bool), check)


def _long(
    table: Table, name: str, response: str, site: Sequence[str], details: Sequence[str], drop: bool
) -> CategoryCatches:
    table = table.drop_missing([name]) if drop else table
    given = table.labels(name)
    labels = _ordered(table, name, sorted(set(given)))
    codes = pd.Index(labels).get_indexer(given)
    haul = _haul_numbers(table, codes, site, details)
    first = np.unique(haul, return_index=True)[1]
    rows, catch = np.tile(first[:, None], len(labels)), np.zeros((len(first), len(labels)))
    is_own = np.zeros(catch.shape, bool)
    rows[haul, codes], is_own[haul, codes] = np.arange(len(table)), True
    catch[haul, codes] = table.numbers(response, allow_missing=True)
    check = Check()
    if not is_own.all():
        lacking = np.isin(np.arange(len(table)), first[~is_own.all(axis=1)])
        check = report(
            "implied zeros",
            "warning",
            f"{table.name}: {lacking.sum():,} of {len(first):,} hauls lack a row for some "
            f"{quoted(name)} ({table.places(lacking)}). Those {(~is_own).sum():,} catches are "
            "taken as zero.",
            "Make sure that hauls with no catch at all have a row too. Where a category was not "
            "recorded, give it a row with an empty catch, and use --drop-invalid.",
        )
    return CategoryCatches(name, labels, table, catch, rows, is_own, check)


def _haul_numbers(
    table: Table, codes: Integers, site: Sequence[str], details: Sequence[str]
) -> Integers:
    def numbered(*keys: np.ndarray | pd.DataFrame) -> Integers:
        frame = pd.concat([pd.DataFrame(each).reset_index(drop=True) for each in keys], axis=1)
        frame.columns = range(frame.shape[1])
        return frame.groupby([*frame], sort=False, dropna=False, observed=True).ngroup().to_numpy()

    def turn(groups: Integers) -> Integers:
        return pd.Series(codes).groupby([groups, codes]).cumcount().to_numpy()

    places = numbered(table.frame(site))
    is_repeated = np.isin(places, places[turn(places) > 0])
    tows = numbered(places, numbered(table.frame([*site, *details])) * is_repeated)
    return numbered(tows, turn(tows))


def _ordered(table: Table, name: str, labels: list[str]) -> tuple[str, ...]:
    """Ages and lengths go by their numbers, and other labels stay as they are."""
    if not 2 <= len(labels) <= MOST_CATEGORIES:
        raise InputError(
            f"{table.name}: {quoted(name)} gives {len(labels):,} categories ({listed(labels)}), "
            f"and a fit takes 2 to {MOST_CATEGORIES}. Put lengths into classes; and for one "
            "category, leave --category out."
        )
    edges = lower_edges(labels)
    return tuple(labels if edges is None else (labels[at] for at in np.argsort(edges)))
