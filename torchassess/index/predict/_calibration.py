"""The calibrated index: the model's trend at the design's level.

With D the design-based estimates summed over the years, and M the model's index summed over the
same years and the same covered cells,

    calibrated = (D / M) × the model's index.

One factor serves every year, stratum and cell. So the model alone says how abundance is shared
among them, and what it is where no haul went; and no mesh or family can move the level. In logs the
error is that of index − M, from the model's covariance, plus that of D, which all rows share.

A model's errors hold only if the model does, and D's only if the hauls show their own tail. So the
covariance has three further terms. `_scatter` gives the first, for hauls that vary more than the
family allows. The second is for a wrong trend: a sound model is the better estimator, so its yearly
differences from the design have the design's variance less its own, and any excess beyond the first
term is misfit. The third is for the rare huge catch that a survey missed, which leaves both D and
its variance too small: the station that adds most to that variance counts twice.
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
    unseen_sd
        What a missed catch, as large as the largest that was made, adds to that error.
    misfit_sd
        The yearly error, in logs, that the model's own errors leave out.
    revisits
        Whether that error allows for stations that are fished every year.
    """

    model: float
    design: float
    log_se: float
    catchability: float
    unseen_sd: float
    misfit_sd: float
    revisits: bool

    @property
    def factor(self) -> float:
        """What turns the model's index into the calibrated one; NaN if either level is lacking."""
        return self.design / self.model if self.design > 0 and self.model > 0 else np.nan


def compare_levels(
    swept: SweptArea,
    densities: Densities,
    scale: float,
    model: Array,
    log_covariance: Array,
    scatter: Array,
) -> Level:
    """Set the design beside `model`, the model's sums over the covered cells in each year.

    `log_covariance` is the model's own for them, and `scatter` is what the hauls add to it.
    """
    years = max(1, sum(not each.all() for each in swept.unsampled.values()))
    design, shares = swept.by_year(densities.standardised * scale)
    total, observed = float(design.sum()), scale * float(swept.weights @ densities.observed)
    if not (total > 0 and model.sum() > 0):
        return Level(float(model.sum()) / years, total / years, np.nan, 1, 0, 0, swept.revisits)
    covariance, largest = (shares.T @ shares).toarray(), np.abs(shares.sum(axis=1)).max() / total
    # Chance can make stations' errors seem to cancel between years, which none will really do.
    variance = max(covariance.sum(), covariance.trace()) / total**2
    both = np.ix_(model > 0, model > 0)
    calibrated = model[model > 0] * total / model.sum()
    misfit = _misfit(
        design[model > 0], covariance[both], calibrated, log_covariance[both], scatter[both]
    )
    return Level(
        model=float(model.sum()) / years,
        design=total / years,
        log_se=float(np.sqrt(np.log1p(variance) + densities.log_variance)),
        catchability=total / observed,
        unseen_sd=float(np.sqrt(np.log1p(largest**2 / (1 + variance)))),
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
    return own + crossed[rows + used] @ shares + level.log_se**2 + level.unseen_sd**2


def _misfit(
    design: Array, covariance: Array, calibrated: Array, log_covariance: Array, scatter: Array
) -> float:
    """Return the yearly log variance by which the differences exceed what the errors explain.

    On the natural scale, one huge catch adds as much to the design's variance as to the difference.
    """
    years = len(design)
    contrast = np.eye(years) - calibrated / calibrated.sum()
    errors = covariance / np.outer(calibrated, calibrated) - log_covariance
    gain = np.trace(contrast @ errors @ contrast.T)
    differences = np.sum((design / calibrated - 1) ** 2)
    excess = differences - abs(gain) - np.trace(contrast @ scatter @ contrast.T)
    return float(np.log1p(excess / (years - 1))) if years > 1 and excess > 0 else 0.0
