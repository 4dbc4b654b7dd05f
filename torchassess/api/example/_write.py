"""A simulated survey and stock to try the product on."""

import os
from pathlib import Path
from string import Template

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess.api.example import _stock as true_stock
from torchassess.api.example._sam import write_sam_folder
from torchassess.api.example._survey import make_grid, simulate_hauls, split_by_age
from torchassess.io import output_folder, write_csv


def write_example(folder: str | os.PathLike[str], *, seed: int = 1) -> list[Path]:
    """Write a survey's hauls and grid, and a stock's model file and tables.

    All come from one simulated stock, whose true history is in ``truth.csv``. Catches in the
    hauls are in kg, and the areas swept in km². The folder ``sam`` holds a like stock in SAM's
    files, with a truth of its own.

    Returns
    -------
    list of Path
        The files written.
    """
    if seed < 0:
        raise InputError(f"The seed must be zero or more, not {seed}.")
    rng = np.random.default_rng(seed)
    stock, grid = true_stock.simulate_stock(rng), make_grid()
    biomass = stock.truth.set_index("year")["survey_biomass"].loc[true_stock.SURVEY_YEARS]
    hauls = simulate_hauls(grid, biomass, rng)
    by_age = split_by_age(hauls, stock.survey_numbers, true_stock.WEIGHT, rng.spawn(1)[0])
    tables = {
        "hauls.csv": hauls,
        "haul_ages.csv": by_age,
        "grid.csv": grid,
        "catches.csv": stock.catches,
        "fishery_ages.csv": stock.fishery_ages,
        "survey_ages.csv": stock.survey_ages,
        "survey_index.csv": _swept_area_index(hauls, grid),
        "truth.csv": stock.truth,
    }
    with output_folder(folder, kind="example") as staging:
        for name, table in tables.items():
            write_csv(table, staging / name)
        (staging / "stock.toml").write_text(_model_file(), encoding="utf-8")
        write_sam_folder(staging / "sam", stock.truth["recruitment"].to_numpy(), rng)
        more = [f"sam/{path.name}" for path in sorted((staging / "sam").iterdir())]
    return [Path(folder, name) for name in (*tables, "stock.toml", *more)]


def _model_file() -> str:
    template = Path(__file__).with_name("_stock.toml").read_text(encoding="utf-8")
    return Template(template).substitute(
        natural_mortality=true_stock.NATURAL_MORTALITY,
        steepness=true_stock.STEEPNESS,
        weight=true_stock.WEIGHT.tolist(),
        maturity=true_stock.MATURITY.tolist(),
    )


def _swept_area_index(hauls: pd.DataFrame, grid: pd.DataFrame) -> pd.DataFrame:
    """Mean density times area, in t, which lets the stock be assessed without the index model."""
    density = (hauls["catch"] / hauls["swept"]).groupby(hauls["year"])
    value = density.mean() * grid["area_km2"].sum() / 1000
    log_sd = np.sqrt(np.log1p((density.sem() / density.mean()) ** 2))
    return pd.DataFrame({"value": value.round(), "sd": log_sd.round(3)}).reset_index()
