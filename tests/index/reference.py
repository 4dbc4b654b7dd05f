"""The cases that sdmTMB has fitted, as this package's models."""

import json

import pandas as pd

import torchassess as ta


def load_case(shared, name):
    """Return the model, its grid, sdmTMB's summary and the folder of its other results."""
    folder = shared / "reference" / "index" / name
    case = json.loads((folder / "fit.json").read_text())
    surveys = shared / "data" / "surveys"
    hauls = pd.read_csv(surveys / f"{case['survey']}_hauls.csv")
    hauls = hauls[hauls["year"] >= case.get("first_year", 0)]
    step = case.get("grid_step", 1)
    grid = pd.read_csv(surveys / f"{case['survey']}_grid.csv")[::step]
    model = ta.IndexModel(
        case["formula"],
        hauls,
        effort=case["effort"],
        family=case["family"],
        spatiotemporal=case["spatiotemporal"],
        anisotropy=case["anisotropy"],
        mesh=folder,
    )
    return model, grid.assign(area_km2=grid["area_km2"] * step), case, folder
