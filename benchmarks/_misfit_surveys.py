"""Simulated surveys whose truth the fitted model does not match.

Every survey has new fields, stations and catches. Fields are exactly Matérn on the cells, and the
simulator shares no code with the model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, k1

SIDE_KM, CELL_KM, YEARS, HAULS_A_YEAR, KNOTS = 100.0, 2.5, 6, 100, 40
RANGE_KM, ROUGH_RANGE_KM = 45.0, 7.0
SPATIAL_SD, YEARLY_SD, ROUGH_SD = (1.0, 0.7), (0.5, 0.4), 0.6  # encounter, then amount
GAMMA_SHAPE, HEAVY_LOG_SD = 1.2, 1.3
SCHOOL_CHANCE, SCHOOL_SIZE = 0.04, 12.0
UNSAMPLED_NORTH_OF_KM = 65.0

_CENTRES = np.arange(CELL_KM / 2, SIDE_KM, CELL_KM)
CELLS = np.stack(np.meshgrid(_CENTRES, _CENTRES, indexing="ij"), axis=-1).reshape(-1, 2)
GRID = pd.DataFrame(CELLS, columns=["X", "Y"]).assign(area_km2=CELL_KM**2)
_DEPTH = (CELLS[:, 0] / SIDE_KM + 0.1 * np.sin(CELLS[:, 1] / 12)).clip(0) ** 2


@dataclass(frozen=True)
class Scenario:
    """The family that is fitted, the faults of that model, and where the hauls go.

    Attributes
    ----------
    faults
        Any of "heavy tails", "schools", "depth" and "rough".
    stations
        "random": new each year. "lattice" or "fixed": the same each year, evenly spaced or drawn
        once. "gaps": random, but the north is left out every other year.
    """

    family: str
    faults: tuple[str, ...]
    stations: str


SCENARIOS = {
    "tails_random": Scenario("delta_gamma", ("heavy tails", "rough"), "random"),
    "tails_fixed": Scenario("delta_gamma", ("heavy tails", "rough"), "fixed"),
    "schools_gaps": Scenario("delta_lognormal", ("schools", "depth"), "gaps"),
    "schools_lattice": Scenario("delta_lognormal", ("schools", "depth"), "lattice"),
}


def simulate(scenario: Scenario, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """One survey's hauls, and each year's true total."""
    logit, log_size = (
        lasting * _fields(RANGE_KM, 1, rng) + yearly * _fields(RANGE_KM, YEARS, rng)
        for lasting, yearly in zip(SPATIAL_SD, YEARLY_SD, strict=True)
    )
    if "rough" in scenario.faults:
        log_size += ROUGH_SD * (
            _fields(ROUGH_RANGE_KM, 1, rng) + _fields(ROUGH_RANGE_KM, YEARS, rng)
        )
    if "depth" in scenario.faults:
        logit, log_size = logit + 1 - 4 * _DEPTH, log_size - 3 * _DEPTH
    chance, size = expit(0.5 + logit), np.exp(3 + log_size)
    catch = rng.binomial(1, chance) * size * _noise(scenario.faults, size.shape, rng)
    year, cell = np.repeat(np.arange(YEARS), HAULS_A_YEAR), _stations(scenario.stations, rng)
    hauls = GRID.loc[cell, ["X", "Y"]].assign(year=2001 + year, catch=catch[year, cell])
    return hauls.reset_index(drop=True), (chance * size).sum(axis=1) * CELL_KM**2


@cache
def _matern_root(range_km: float) -> np.ndarray:
    scaled = np.maximum(np.sqrt(8) / range_km * cdist(CELLS, CELLS), 1e-12)
    return np.linalg.cholesky(scaled * k1(scaled))


def _fields(range_km: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(count, len(CELLS))) @ _matern_root(range_km).T


def _noise(faults: tuple[str, ...], shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """What multiplies a positive catch; its mean is one."""
    noise = rng.gamma(GAMMA_SHAPE, 1 / GAMMA_SHAPE, shape)
    if "heavy tails" in faults:
        noise = rng.lognormal(-(HEAVY_LOG_SD**2) / 2, HEAVY_LOG_SD, shape)
    if "schools" in faults:
        schools = np.where(rng.random(shape) < SCHOOL_CHANCE, SCHOOL_SIZE, 1.0)
        noise *= schools / (1 + SCHOOL_CHANCE * (SCHOOL_SIZE - 1))
    return noise


def _stations(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Each haul's cell, year after year."""
    every = np.arange(len(CELLS))
    if kind == "lattice":
        east, north = rng.integers(4, size=2)
        return np.tile(every.reshape(len(_CENTRES), -1)[east::4, north::4].ravel(), YEARS)
    if kind == "fixed":
        return np.tile(rng.choice(every, HAULS_A_YEAR, replace=False), YEARS)
    south = every[CELLS[:, 1] < UNSAMPLED_NORTH_OF_KM]
    frames = [south if kind == "gaps" and year % 2 else every for year in range(YEARS)]
    return np.concatenate([rng.choice(frame, HAULS_A_YEAR, replace=False) for frame in frames])
