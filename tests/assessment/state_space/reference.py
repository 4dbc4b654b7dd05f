"""SAM's fits, in the terms of a state-space model."""

import json

import numpy as np
import pandas as pd

from torchassess.assessment import edit, estimables
from torchassess.assessment.state_space.parts._stock import spelled_out
from torchassess.io.sam._translate import read_sam

STOCKS = [
    *("north_sea_cod", "north_sea_cod_2019", "north_sea_herring", "arctic_haddock"),
    *("mackerel", "mackerel_variant", "norwegian_herring", "bluefin_tuna"),
]


def facts(folder):
    return json.loads((folder / "fit.json").read_text())


def _vector_of(name):
    """SAM's vector for one of our parameters. In these stocks keys rise in our order."""
    for vector, words in {
        "logSdLogFsta": "fishing.log_sd",
        "logSdLogN": "recruitment.log_sd survival.log_sd",
        "logSdLogObs": ".log_sd",
        "logFpar": ".log_q",
        "logQpow": ".log_power",
        "transfIRARdist": ".log_gap",
        "sigmaObsParUS": ".factor",
        "itrans_rho": ".atanh_rho",
        "logScale": ".log_scale",
        "predVarObs": ".variance_link",
        "rec_pars": ".log_level",
    }.items():
        if any(word in name for word in words.split()):
            return vector
    return None


def at_estimates(folder):
    """The model at SAM's estimates and modes."""
    model = spelled_out(read_sam(folder).model)
    table = pd.read_csv(folder / "parameters.csv")
    vectors = table.groupby(table["name"].str.rpartition("_")[0])["estimate"].agg(list).to_dict()
    changes, curve = {}, model.recruitment.curve.kind
    if curve in ("ricker", "beverton_holt"):
        log_a, log_b = vectors["rec_pars"]
        changes["recruitment.reference_biomass"] = np.exp(-log_b)
        vectors["rec_pars"] = [log_a - log_b - (1 if curve == "ricker" else np.log(2))]
        shape = {"ricker": ("beta", 1.0), "beverton_holt": ("steepness", 1 / 3)}[curve]
        changes[f"recruitment.curve.{shape[0]}.value"] = shape[1]
    for name, part in estimables(model).items():
        if not part.fixed and (vector := _vector_of(name)):
            changes[f"{name}.value"] = vectors[vector].pop(0)
    assert not any(vectors.values())
    ages = [f"age_{age}" for age in model.ages]
    numbers, f = (np.exp(pd.read_csv(folder / f"log_{x}.csv", index_col=0)) for x in "nf")
    f = f.reindex(columns=ages, fill_value=0.0)
    changes["states"] = {"year": model.years, "numbers": numbers.to_numpy(), "f": f.to_numpy()}
    return edit(model, changes)
