"""The calibrated index: the model's trend at the design's level.

With D the design-based estimates summed over the years, and M the model's index summed over the
same years and the same covered cells,

    calibrated = (D / M) × the model's index.

One factor serves every year, stratum and cell. So the model alone says how abundance is shared
among them, and what it is where no haul went; and no mesh or family can move the level. In logs the
error is that of index − M, from the model's covariance, plus that of D, which all rows share.

A model's errors hold only if the model does. If it does, it is the better estimator, and its yearly
differences from the design have the variance of the design less its own. Larger differences show
an error of the model's that it does not know of; smaller ones, that it follows the hauls' noise
more than it admits. Either excess is misfit, and is added to each year's variance.
"""

from dataclasses import dataclass

import numpy as np

from torchassess.index._data import Array
from torchassess.index.predict._catchability import Densities
from torchassess.index.predict._swept_area import SweptArea


@dataclass(frozen=True)
class Level:
    """The mean over the surveyed years of abundance where the hauls went.

    Attributes
    ----------
    model, design
        The design's is at the index's catchability, which multiplied it by `catchability`.
    log_se
        The error of `design`.
    misfit_sd
        The yearly error, in logs, that the model's own errors leave out.
    revisits
        Whether that error allows for stations that are fished every year.
    """

    model: float
    design: float
    log_se: float
    catchability: float
    misfit_sd: float
    revisits: bool

    @property
    def factor(self) -> float:
        """What turns the model's index into the calibrated one; NaN if either level is lacking."""
        return self.design / self.model if self.design > 0 and self.model > 0 else np.nan


def compare_levels(
    swept: SweptArea, densities: Densities, scale: float, model: Array, log_covariance: Array
) -> Level:
    """Set the design beside `model`, the model's sums over the covered cells in each year."""
    years = max(1, sum(not each.all() for each in swept.unsampled.values()))
    design, covariance = swept.by_year(densities.standardised * scale)
    total, observed = float(design.sum()), scale * float(swept.weights @ densities.observed)
    if not (total > 0 and model.sum() > 0):
        return Level(float(model.sum()) / years, total / years, np.nan, 1.0, 0.0, swept.revisits)
    # Chance can make stations' errors seem to cancel between years, which none will really do.
    variance = max(covariance.sum(), covariance.trace()) / total**2
    both = np.ix_(model > 0, model > 0)
    calibrated = model[model > 0] * total / model.sum()
    misfit = _misfit(design[model > 0], covariance[both], calibrated, log_covariance[both])
    return Level(
        model=float(model.sum()) / years,
        design=total / years,
        log_se=float(np.sqrt(np.log1p(variance) + densities.log_variance)),
        catchability=total / observed,
        misfit_sd=misfit**0.5,
        revisits=swept.revisits,
    )


def calibrated_covariance(
    log_covariance: Array, model: Array, same_year: Array, level: Level
) -> Array:
    """Return the covariance of the logs of the calibrated rows.

    Parameters
    ----------
    log_covariance, same_year : (rows + years, rows + years)
        For the rows, and then for `model`, the yearly sums over the covered cells.
    """
    rows, used = len(log_covariance) - len(model), np.flatnonzero(model > 0)
    covariance, shares = log_covariance + level.misfit_sd**2 * same_year, model[used] / model.sum()
    crossed = covariance[:, rows + used] @ shares
    own = covariance[:rows, :rows] - crossed[:rows, None] - crossed[:rows]
    return own + crossed[rows + used] @ shares + level.log_se**2


def _misfit(design: Array, covariance: Array, calibrated: Array, log_covariance: Array) -> float:
    """Return the yearly log variance by which the differences contradict the errors.

    On the natural scale, one huge catch adds as much to the design's variance as to the difference.
    """
    years = len(design)
    contrast = np.eye(years) - calibrated / calibrated.sum()
    errors = covariance / np.outer(calibrated, calibrated) - log_covariance
    gain = np.trace(contrast @ errors @ contrast.T)
    differences = np.sum((design / calibrated - 1) ** 2)
    excess = max(differences - abs(gain), gain - differences)
    return float(np.log1p(excess / (years - 1))) if years > 1 and excess > 0 else 0.0
