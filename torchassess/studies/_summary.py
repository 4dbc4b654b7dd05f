"""A study's figures, each with its Monte Carlo error, beside the published ones."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

#: Reduces the last axis.
Statistic = Callable[[np.ndarray], np.ndarray]

_RESAMPLES = 1000
_COLUMNS = ["scenario", "method", "figure", "estimate", "mc_se", "published", "fits", "failed"]


def mean(values: np.ndarray) -> np.ndarray:
    """The mean."""
    return values.mean(-1)


def median(values: np.ndarray) -> np.ndarray:
    """The median."""
    return np.median(values, axis=-1)


def percentile(share: float) -> Statistic:
    """The value under which this share lies."""
    return partial(np.quantile, q=share, axis=-1)


def mean_size(values: np.ndarray) -> np.ndarray:
    """The mean absolute value."""
    return np.abs(values).mean(-1)


def select(rows: pd.DataFrame, scenario: str, method: str) -> pd.DataFrame:
    """One method's rows in one scenario, failures included."""
    return rows[(rows["scenario"] == scenario) & (rows["method"] == method)]


def successes(rows: pd.DataFrame, scenario: str, method: str, columns: list[str]) -> np.ndarray:
    """The columns (fits, columns) of the fits that did not fail."""
    chosen = select(rows, scenario, method)
    return chosen[chosen["ok"]].reindex(columns=columns).to_numpy(dtype=float)


class Summary:
    """Gathers figures from the replicates' rows."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self._rows, self._figures = rows, list[tuple[object, ...]]()

    def add(
        self,
        scenario: str,
        method: str,
        figure: str,
        column: str,
        statistic: Statistic,
        published: float | None = None,
    ) -> None:
        """Add a statistic of the fits that did not fail, unless that part was not run.

        Its Monte Carlo error is its SD over resamples of those fits.
        """
        chosen = select(self._rows, scenario, method)
        if chosen.empty:
            return
        values = successes(chosen, scenario, method, [column])[:, 0]
        estimate = float(statistic(values)) if len(values) else np.nan
        error = np.nan
        if len(values) > 1:
            resamples = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values)))
            error = float(statistic(resamples).std(ddof=1))
        self.give(scenario, method, figure, estimate, error, published)

    def give(
        self,
        scenario: str,
        method: str,
        figure: str,
        estimate: float,
        error: float = np.nan,
        published: float | None = None,
    ) -> None:
        """Add a figure that was found from these fits in another way."""
        chosen = select(self._rows, scenario, method)
        found = (estimate, error, np.nan if published is None else published)
        self._figures.append(
            (scenario, method, figure, *found, len(chosen), 1 - chosen["ok"].mean())
        )

    def table(self) -> pd.DataFrame:
        """A row for each figure."""
        return pd.DataFrame(self._figures, columns=_COLUMNS)
