"""What gives a slip away in one column, of hauls or of a grid."""

import re
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np
import pandas as pd

from torchassess._wording import listed, quoted
from torchassess.index import Array
from torchassess.inference import Check, report
from torchassess.io.tables._table import Table

ENOUGH = 20
"""Fewer hauls or cells than this show no pattern."""
EMPTY_THEM = "Make those cells empty, and leave the hauls out with --drop-invalid (drop_invalid=)."

_NINES = (99, 99.9, 99.99, 888, 999, 999.9, 999.99, 8888, 9999, 9999.9, 9999.99, 99999, 999999)
_LOW_CODES = (0, -1, -8, -9, -9.9, -9.99, -88, -32767, -32768, *(-code for code in _NINES))
_HIGH_CODES = (*_NINES, 32767, 65535, 9999999)
_FILL_VALUE = 1e19
"""Larger than any measurement; NetCDF files and rasters mark gaps with such numbers."""
_FEW_VALUES = 10


def warn(name: str, message: str, remedy: str) -> Check:
    """A check of one warning."""
    return report(name, "warning", message, remedy)


def span(values: np.ndarray | float) -> str:
    """``40 to 400``."""
    low, high = (f"{float(f'{value:.4g}'):,g}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def is_effort_name(name: str) -> bool:
    """Whether a column's name says that it holds effort."""
    return (
        re.match(r"(area[ ._]?)?swept|effort(?!.*unit)|area[ ._]?fished", name.lower()) is not None
    )


def is_amount(column: pd.Series) -> bool:
    """Whether a column holds numbers, and not truth values or labels."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def missing_codes(
    table: Table, name: str, values: Array, remedy: str, *, skewed: bool = False
) -> Check:
    """Warn of a value such as −9 or 9999 that stands apart from a column's others.

    In a `skewed` column, such as catch, zeros and a long upper tail are as they should be.
    """
    distinct, counts = np.unique(values, return_counts=True)
    found = np.abs(distinct) > _FILL_VALUE
    codes = [code for code in _HIGH_CODES if code > 900] if skewed else _LOW_CODES + _HIGH_CODES
    is_code = np.isin(distinct, codes)
    others = ~found & ~(is_code & (np.abs(distinct) >= 9))
    for place in np.flatnonzero(is_code):
        rest = others & (np.arange(len(distinct)) != place)
        found[place] = _stands_apart(distinct[place], counts[place], distinct[rest], counts[rest])
    if not found.any() or found.all():
        return Check()
    return warn(
        "missing values",
        f"{table.name}: {quoted(name)} is {listed(f'{code:g}' for code in distinct[found])} in "
        f"{table.places(np.isin(values, distinct[found]))}, and otherwise {span(distinct[~found])}."
        " That looks like a code for a missing value, but it is used as a number.",
        remedy,
    )


def _stands_apart(code: float, count: int, others: Array, counts: np.ndarray) -> bool:
    if len(others) < 2:
        return False
    width, gap = np.ptp(others), max(others[0] - code, code - others[-1])
    if len(others) < _FEW_VALUES:
        return bool(abs(code) >= 9 and gap > 2 * width)
    if code > 0:
        nearest = np.argsort(np.abs(others - code))[:_FEW_VALUES]
        is_heaped = count >= 3 * counts[nearest].max() and (code > 900 or gap > 0)
        return bool(gap > width / 2 or is_heaped)
    is_isolated = gap > 0.08 * width and gap > 5 * np.diff(others[:_FEW_VALUES]).max()
    return bool(is_isolated and (code <= -8 or (others[0] > 0 and count < 0.1 * counts.sum())))


def spellings(table: Table, name: str, labels: Iterable[object]) -> Check:
    """Warn of labels that differ only in case, spacing, or a trailing ``.`` or ``.0``."""
    alike: dict[str, list[str]] = {}
    for label in dict.fromkeys(map(str, labels)):
        key = re.sub(r"(?<=\w)[\s_-]+(?=\w)", " ", normalize("NFKC", label).casefold().strip(" ."))
        alike.setdefault(re.sub(r"^([0-9]+)\.0+$", r"\1", key), []).append(label)
    groups = [" and ".join(map(quoted, group)) for group in alike.values() if len(group) > 1]
    if not groups:
        return Check()
    return warn(
        "labels",
        f"{table.name}: {quoted(name)} has {'; '.join(groups[:4])}, which count as different.",
        "If they are the same, spell them in one way.",
    )


def apart(logs: Array, least: float) -> np.ndarray:
    """Mark the fewer values on one side of the widest gap, if that is a factor of `least`."""
    ordered = np.sort(logs)
    gaps = np.diff(ordered)
    if not len(gaps) or gaps.max() < np.log(least):
        return np.zeros(len(logs), dtype=bool)
    above = logs > ordered[gaps.argmax()]
    return above if above.mean() <= 0.5 else ~above
