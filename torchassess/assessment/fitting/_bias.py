"""The bias adjustment of a penalized fit, and σR, from the estimated recruitment deviations."""

import itertools

import numpy as np
import pandas as pd

from torchassess.assessment.parts._recruitment import BiasRamp

_GRID_YEARS = 14
_NUDGES = np.array(list(itertools.product(range(-2, 3), repeat=4)))


def suggested_shares(errors: np.ndarray, sigma: float) -> np.ndarray:
    """b = 1 − SE² / σR², not clipped (Thorson & Kristensen 2016, eq 4)."""
    return 1 - np.square(errors / sigma)


def fit_ramp(years: np.ndarray, shares: np.ndarray) -> BiasRamp:
    """The ramp nearest to yearly shares by least squares, with its breaks in whole years.

    The plateau's height is linear given the breaks. They are found on a coarse grid, and then
    moved, one to any year or all by a little, for as long as that helps.
    """
    candidates = np.arange(years.min() - 1, years.max() + 2)
    coarse = np.unique(np.quantile(candidates, np.linspace(0, 1, _GRID_YEARS)).round())
    trials = np.array(list(itertools.combinations_with_replacement(coarse, 4)))
    best, height, misfit = _best_ramp(trials, years, shares)
    while True:
        trials = np.tile(best, (4, len(candidates), 1))
        trials[range(4), :, range(4)] = candidates
        trials = np.sort(np.concatenate([trials.reshape(-1, 4), best + _NUDGES]))
        moved, moved_height, moved_misfit = _best_ramp(trials, years, shares)
        if moved_misfit >= misfit - 1e-12:
            names = ("rise_start", "rise_end", "fall_start", "fall_end", "maximum")
            return BiasRamp.model_validate(dict(zip(names, [*best, height], strict=True)))
        best, height, misfit = moved, moved_height, moved_misfit


def _best_ramp(
    breaks: np.ndarray, years: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, float, float]:
    first, second, third, fourth = breaks.T[..., None]
    rise = (years - first) / np.maximum(second - first, 1)
    fall = np.where(years <= third, 1, (fourth - years) / np.maximum(fourth - third, 1))
    shapes = np.minimum(rise, fall).clip(0, 1)
    heights = (shapes @ shares / np.maximum(np.square(shapes).sum(1), 1e-12)).clip(0, 1)
    misfits = np.square(heights[:, None] * shapes - shares).sum(1)
    best = int(misfits.argmin())
    return breaks[best], float(heights[best]), float(misfits[best])


def implied_sigma(deviations: pd.DataFrame, *, with_errors: bool) -> float:
    """The deviations' SD or, `with_errors`, the root of their variance plus their mean SE²."""
    variance = deviations["estimate"].var()
    return float(np.sqrt(variance + ((deviations["se"] ** 2).mean() if with_errors else 0.0)))
