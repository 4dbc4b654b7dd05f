"""Slips that show in a column of numbers: codes for missing values, and a change of unit."""

import numpy as np
from numpy.typing import ArrayLike

from torchassess.assessment.checks._findings import Findings, figure, in_years, unlikely

_NINES = [10.0**digits - less for digits in range(3, 10) for less in (1, 0.1, 0.01)]
_SENTINELS = np.array([*_NINES, *(-one for one in _NINES), -9.0, -99.0, -99.9, 1e30, 1e36])
# Units differ by a thousand. A stock or its catch seldom changes so much in one step.
_OTHER_UNIT = 200.0


def is_sentinel(values: ArrayLike) -> np.ndarray:
    """Which values are 999, −9999 or the like."""
    return np.isin(values, _SENTINELS)


def check_sentinels(place: str, years: ArrayLike, values: ArrayLike, remedy: str) -> Findings:
    """A value of all nines passes only if it is in line with whole numbers around it."""
    values = np.asarray(values, dtype=float)
    flagged = is_sentinel(values)
    if not flagged.any():
        return
    others = np.flatnonzero(~flagged)
    if flagged.sum() == 1 and len(others):
        near = values[others[np.abs(others - flagged.argmax()) == 1]]
        whole = (values[others] % 1 == 0).all()
        if whole and near.min() / 1.25 < values[flagged][0] < 1.25 * near.max():
            return
    yield unlikely(
        f"{place} is {values[flagged][0]:.10g} {in_years(np.asarray(years)[flagged])}, which looks "
        "like a code for a missing value.",
        remedy,
    )


def check_one_unit(place: str, years: ArrayLike, values: ArrayLike) -> Findings:
    """Find years that stand far off from a series which is otherwise of one size.

    The sorted values must fall into two groups that a wide gap parts, and every passage from one
    to the other must be abrupt: a fishery may well grow a thousandfold over some years.
    """
    values, years = np.asarray(values, dtype=float), np.asarray(years)
    order = np.argsort(years, kind="stable")
    order = order[(values[order] > 0) & ~is_sentinel(values[order])]
    if len(order) < 4:
        return
    logs, years = np.log(values[order]), years[order]
    ranked = np.sort(logs)
    widest = int(np.diff(ranked).argmax())
    high = logs > ranked[widest]
    edges = np.flatnonzero(np.diff(high))
    apart = ranked[widest + 1] - ranked[widest] > np.log(_OTHER_UNIT / 10)
    abrupt = len(edges) and np.abs(np.diff(logs)[edges]).min() > np.log(_OTHER_UNIT)
    if not (apart and abrupt):
        return
    odd = high if high.sum() <= (~high).sum() else ~high
    ratio = np.exp(np.median(np.abs(np.diff(logs)[edges])))
    yield unlikely(
        f"{place} {in_years(years[odd])} is about {figure(float(f'{ratio:.1g}'))} times "
        f"{'larger' if odd is high else 'smaller'} than in the years next to it.",
        "See whether those rows are in another unit, and give every row in one.",
    )
