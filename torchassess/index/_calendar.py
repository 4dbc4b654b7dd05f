"""Time in whole years, or in equal steps within a year, such as quarters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Years = NDArray[Any]
"""Integers; or floats, if some time is a fraction of a year."""

_REGULAR = (*range(1, 13), 20, 24, 26, 52)
_ROUNDING = 0.0101
"""Two times that are each written with two decimals differ by this much less or more."""


@dataclass(frozen=True)
class Calendar:
    """Steps of 1/`per_year` years, counted from `first`. AR1 and random walks take these steps."""

    first: float
    per_year: float

    @classmethod
    def of(cls, years: Years) -> "Calendar":
        """The longest steps on which all these times lie; failing that, weeks or days."""
        distinct = np.unique(years)
        options = [cls(distinct[0].item(), count) for count in (*_REGULAR, 365)]
        apart = [each for each in options if np.diff(each.steps(distinct)).all()]
        fitting = [each for each in apart if each.holds(distinct).all()]
        return (fitting or [each for each in apart if each.per_year >= 52] or options[-1:])[0]

    def steps(self, years: ArrayLike) -> NDArray[np.int64]:
        """Return the number of the step nearest to each time."""
        return np.rint((np.asarray(years) - self.first) * self.per_year).astype(np.int64)

    def holds(self, years: ArrayLike) -> NDArray[np.bool_]:
        """Whether each time is a step, but for rounding."""
        apart = np.abs(np.asarray(years) - self.first - self.steps(years) / self.per_year)
        return apart <= min(_ROUNDING, 0.15 / self.per_year)

    def between(self, first: float, last: float) -> list[float]:
        """Return the steps from `first` to `last`."""
        count = int((last - first + _ROUNDING) * self.per_year) + 1
        return [first + step / self.per_year for step in range(count)]


def as_years(values: ArrayLike) -> Years:
    """Return times as whole numbers if all of them are."""
    times = np.asarray(values, dtype=np.float64)
    return times if (times % 1).any() else times.astype(np.int64)


def align_years(values: ArrayLike, surveyed: Years) -> Years:
    """Spell times as the hauls do: 2001.08 and 2001.0833 are the same month."""
    known, times = np.unique(surveyed), np.asarray(values, dtype=np.float64)
    if np.issubdtype(known.dtype, np.integer):
        return as_years(times)
    distinct, which = np.unique(times, return_inverse=True)
    nearest = known[np.abs(distinct[:, None] - known).argmin(axis=1)]
    reach = min(_ROUNDING, np.diff(known).min(initial=1.0) / 3)
    return np.where(np.abs(nearest - distinct) <= reach, nearest, distinct)[which]
