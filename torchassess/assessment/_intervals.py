"""Intervals of quantities that cannot be negative."""

import numpy as np
from numpy.typing import ArrayLike

Z_95 = 1.959963984540054


def lognormal_interval(
    value: ArrayLike, error: ArrayLike, median: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A 95% interval whose log SD is the CV of `value`, about `value` or about a `median`."""
    value = np.asarray(value, dtype=float)
    centre = value if median is None else np.asarray(median, dtype=float)
    with np.errstate(over="ignore"):
        spread = np.exp(Z_95 * np.asarray(error) / np.where(value > 0, value, np.inf))
    return centre / spread, centre * spread
