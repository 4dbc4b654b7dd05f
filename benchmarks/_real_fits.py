"""The real trawl surveys, each fitted with two families on two meshes."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from _harness import make_parser
from _surveys import read_survey

import torchassess as ta

SURVEYS = {
    "pcod": ("density", None),
    "dogfish": ("catch_weight", "area_swept"),
    "yellowtail": ("catch_weight", "effort"),
    "pollock": ("cpue_kg_km2", None),
    **dict.fromkeys(
        ("arrowtooth", "canary", "jackmackerel", "mackerel"), ("catch_weight", "effort")
    ),
}
MODELS = [(family, knots) for family in ("gamma", "lognormal") for knots in (100, 400)]


def survey_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with ``--shared`` and ``--keep``."""
    parser = make_parser(description)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for fits and results")
    return parser


def kept_fit(options: argparse.Namespace, survey: str, family: str, knots: int) -> ta.IndexFit:
    """The fit to all of a survey's years, which is made only if ``--keep`` lacks it."""
    warnings.simplefilter("ignore", ta.FitWarning)
    if (folder := options.keep / f"{survey}_{family}_{knots}").exists():
        return ta.load(folder)
    (hauls, grid), (response, effort) = read_survey(options.shared, survey), SURVEYS[survey]
    settings = {"xy": ("X", "Y"), "effort": effort, "family": f"delta_{family}", "knots": knots}
    fit = ta.IndexModel(f"{response} ~ 0 + factor(year)", hauls, grid=grid, **settings).fit()
    fit.save(folder)
    return fit
