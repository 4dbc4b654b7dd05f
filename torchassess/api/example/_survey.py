"""A simulated trawl survey of a stock whose biomass is known."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_CELL_KM = 4.0
_HAULS_A_YEAR = 150
_VESSELS = ("Auk", "Fulmar", "Gannet", "Petrel", "Skua", "Tern")
_VESSEL_SD = 0.2
_GAMMA_SHAPE = 1.5
_RANGE_KM = 60.0
_KM_A_DEGREE = 111.2
_ORIGIN = (-31.0, 47.0)  # Open ocean: the shelf is invented.


def make_grid() -> pd.DataFrame:
    """Square cells over a shelf, 160 km long, that deepens westward from a winding coast."""
    east, north = np.meshgrid(np.arange(2, 120, _CELL_KM), np.arange(2, 160, _CELL_KM))
    cells = _sites(east.ravel(), north.ravel())
    cells = cells[cells["depth"].between(40, 400)].reset_index(drop=True)
    return cells.assign(area_km2=_CELL_KM**2, stratum=np.where(cells["Y"] < 80, "south", "north"))


def simulate_hauls(
    grid: pd.DataFrame, biomass: pd.Series, rng: np.random.Generator
) -> pd.DataFrame:
    """Hauls, with `catch` in kg and `swept` in km², in each year of `biomass` (t).

    Each year's density is scaled so that its sum over the grid is that year's biomass, which an
    absolute index should therefore recover.
    """
    lasting_presence, lasting_size = _matern_field(1.0, rng), _matern_field(0.6, rng)
    efficiency = np.exp(rng.normal(0, _VESSEL_SD, len(_VESSELS)))
    efficiency /= efficiency.mean()
    years = []
    for year, tonnes in biomass.items():
        cells = grid.iloc[rng.integers(len(grid), size=_HAULS_A_YEAR)]
        shift = rng.uniform(-_CELL_KM / 2, _CELL_KM / 2, (2, _HAULS_A_YEAR))
        hauls = _sites(cells["X"].to_numpy() + shift[0], cells["Y"].to_numpy() + shift[1])

        sites = pd.concat([hauls, grid])
        habitat = -(np.log(sites["depth"].to_numpy() / 150) ** 2)
        logit = 1.0 + 2 * habitat + lasting_presence(sites) + _matern_field(0.8, rng)(sites)
        chance = 1 / (1 + np.exp(-logit))
        size = np.exp(habitat + lasting_size(sites) + _matern_field(0.6, rng)(sites))
        size *= 1000 * tonnes / ((chance * size)[len(hauls) :] @ grid["area_km2"].to_numpy())

        vessel = rng.integers(len(_VESSELS), size=len(hauls))
        swept = rng.uniform(0.02, 0.03, len(hauls)).round(4)
        mean = size[: len(hauls)] * swept * efficiency[vessel]
        present = rng.random(len(hauls)) < chance[: len(hauls)]
        catch = present * np.maximum(rng.gamma(_GAMMA_SHAPE, mean / _GAMMA_SHAPE).round(2), 0.01)
        hauls.insert(0, "year", year)
        years.append(hauls.assign(swept=swept, vessel=np.array(_VESSELS)[vessel], catch=catch))
    return pd.concat(years, ignore_index=True)


def split_by_age(
    hauls: pd.DataFrame, numbers: pd.DataFrame, weight: Floats, rng: np.random.Generator
) -> pd.DataFrame:
    """The hauls with counts at age in place of `catch`. Older fish keep to deeper water.

    `numbers` (years, ages) gives each year's proportions, and `weight` the kg of a fish at age.
    """
    ages, years, catch = numbers.columns.to_numpy(), hauls["year"], hauls[["catch"]].to_numpy()
    liking = (hauls[["depth"]].to_numpy() / 150) ** (0.2 * (ages - ages.mean()))
    expected = pd.DataFrame(catch * liking, hauls.index)
    fish = numbers.loc[years].to_numpy()
    per_kg, kg = fish / (fish @ weight)[:, None], hauls["catch"].groupby(years).transform("sum")
    expected *= per_kg * kg.to_numpy()[:, None] / expected.groupby(years).transform("sum")
    counts = rng.poisson(rng.gamma(_GAMMA_SHAPE, expected / _GAMMA_SHAPE))
    by_age = {f"age_{age}": column for age, column in zip(ages, counts.T, strict=True)}
    return hauls.drop(columns="catch").assign(**by_age)


def _sites(east: Floats, north: Floats) -> pd.DataFrame:
    east, north = east.round(2), north.round(2)
    offshore = 105 + 10 * np.sin(north / 22) - east
    depth = 40 + 2 * offshore + (offshore / 16) ** 3 + 12 * np.sin(east / 9) * np.cos(north / 13)
    latitude = _ORIGIN[1] + north / _KM_A_DEGREE
    longitude = _ORIGIN[0] + (east - 60) / (_KM_A_DEGREE * np.cos(np.radians(latitude)))
    columns = {"X": east, "Y": north, "lon": longitude.round(5), "lat": latitude.round(5)}
    return pd.DataFrame({**columns, "depth": depth.round()})


def _matern_field(sd: float, rng: np.random.Generator) -> Callable[[pd.DataFrame], Floats]:
    """A sum of random waves, whose frequencies follow the spectrum of the Matérn with ν = 1."""
    waves = 300
    kappa = np.sqrt(8) / _RANGE_KM
    frequencies = kappa * rng.normal(size=(2, waves)) / np.sqrt(rng.chisquare(2, waves))
    phases = rng.uniform(0, 2 * np.pi, waves)

    def field(sites: pd.DataFrame) -> Floats:
        angles = sites[["X", "Y"]].to_numpy() @ frequencies + phases
        return sd * np.sqrt(2 / waves) * np.cos(angles).sum(axis=1)

    return field
