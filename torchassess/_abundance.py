"""The plain value by which a survey index reaches an assessment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchassess._errors import InputError


@dataclass(frozen=True, eq=False)
class AbundanceIndex:
    """One series of abundance estimates, with its uncertainty.

    Attributes
    ----------
    years : (n,) int array
        Increasing.
    estimate : (n,) float array
        Abundance in `units`. Zero marks a year in which no haul caught the species.
    log_covariance : (n, n) float array
        Covariance of the log estimates between years; NaN in the row and column of a zero.
    units : str or None
        ``"kg"``, ``"t"``, ``"numbers"`` and so on; None where they were not declared.
    estimator : str
        ``"epsilon"`` and ``"quadrature"`` estimate the mean of abundance given the hauls;
        ``"plugin"`` is abundance at the random effects' modes. ``"calibrated"`` has epsilon's trend
        and the design-based level, whose error is in every entry of the covariance.
    level_warning : str or None
        Why the series' level should not be taken as absolute, if the hauls contradict it.
    """

    years: NDArray[np.int64]
    estimate: NDArray[np.float64]
    log_covariance: NDArray[np.float64]
    units: str | None = None
    estimator: str = "epsilon"
    level_warning: str | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.years) != 1 or np.asarray(self.years).dtype.kind in "US":
            raise InputError("An index's years must be a list or an array of numbers.")
        count = len(self.years)
        if np.shape(self.estimate) != (count,) or np.shape(self.log_covariance) != (count, count):
            raise InputError(
                f"An index of {count} years needs {count} estimates and a {count} × {count} "
                f"covariance; got shapes {np.shape(self.estimate)} and "
                f"{np.shape(self.log_covariance)}."
            )
        if np.any(np.diff(self.years) <= 0):
            raise InputError("An index's years must increase. Sort them and remove repeats.")
