"""The example's true stock.

It is a plain loop that shares no code with the assessment model, so that a fit which recovers it
is evidence about that model. Numbers are in thousands and weights in kg, so biomass is in t.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

YEARS = np.arange(1995, 2025)
SURVEY_YEARS = np.arange(2010, 2025, 2)
AGES = np.arange(1, 11)
WEIGHT = (3 * (1 - np.exp(-0.3 * AGES)) ** 3).round(3)
MATURITY = (1 / (1 + np.exp(-1.5 * (AGES - 3.5)))).round(3)
NATURAL_MORTALITY = 0.25
STEEPNESS = 0.75

_UNFISHED_RECRUITS = 20_000.0
_SIGMA_R = 0.6
FISHING = np.interp(YEARS, [1995, 2008, 2012, 2018, 2024], [0.03, 0.4, 0.4, 0.15, 0.15])
_FISHERY_SELECTIVITY = 1 / (1 + 19 ** (-(AGES - 3.5) / 1.5))
_SURVEY_SELECTIVITY = 1 / (1 + 19 ** (-(AGES - 2.0) / 1.5))
_FISH_AGED = 100


@dataclass(frozen=True)
class Stock:
    """The truth by year, and the catches and ages that were observed of it."""

    truth: pd.DataFrame
    catches: pd.DataFrame
    fishery_ages: pd.DataFrame
    survey_ages: pd.DataFrame
    survey_numbers: pd.DataFrame


def simulate_stock(rng: np.random.Generator) -> Stock:
    """Fish a stock down from its unfished state, and let it partly recover."""
    numbers = _UNFISHED_RECRUITS * np.exp(-NATURAL_MORTALITY * (AGES - 1))
    numbers[-1] /= 1 - np.exp(-NATURAL_MORTALITY)
    unfished, depletion = numbers @ (WEIGHT * MATURITY), 1.0
    rows, caught, surveyed = [], [], []
    for year, fishing in zip(YEARS, FISHING, strict=True):
        relative = 4 * STEEPNESS * depletion / (1 - STEEPNESS + (5 * STEEPNESS - 1) * depletion)
        numbers[0] = _UNFISHED_RECRUITS * relative * rng.lognormal(-(_SIGMA_R**2) / 2, _SIGMA_R)
        spawning = numbers @ (WEIGHT * MATURITY)
        depletion = spawning / unfished
        total = NATURAL_MORTALITY + fishing * _FISHERY_SELECTIVITY
        caught.append(numbers * (1 - np.exp(-total)) * (1 - NATURAL_MORTALITY / total))
        surveyed.append(numbers * np.exp(-total / 2) * _SURVEY_SELECTIVITY)
        rows.append((year, spawning, numbers[0], depletion, surveyed[-1] @ WEIGHT))
        survivors = numbers * np.exp(-total)
        numbers = np.r_[0, survivors[:-2], survivors[-2:].sum()]
    names = ["year", "spawning_biomass", "recruitment", "depletion", "survey_biomass"]
    return Stock(
        truth=pd.DataFrame(rows, columns=names).round(4),
        catches=pd.DataFrame({"year": YEARS, "catch": (np.array(caught) @ WEIGHT).round(1)}),
        fishery_ages=_sample_ages(np.array(caught), YEARS[5:], rng),
        survey_ages=_sample_ages(np.array(surveyed), SURVEY_YEARS, rng),
        survey_numbers=pd.DataFrame(surveyed, YEARS, AGES),
    )


def _sample_ages(
    numbers: NDArray[np.float64], years: NDArray[np.int64], rng: np.random.Generator
) -> pd.DataFrame:
    sampled = numbers[years - YEARS[0]]
    counts = rng.multinomial(_FISH_AGED, sampled / sampled.sum(axis=1, keepdims=True))
    by_age = {f"age_{age}": column for age, column in zip(AGES, counts.T, strict=True)}
    return pd.DataFrame({"year": years, "sample_size": _FISH_AGED, **by_age})
