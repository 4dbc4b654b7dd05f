"""Each estimator's level on the real trawl surveys, over two families and two meshes."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from _harness import make_parser, markdown_table
from _surveys import read_survey
from scipy.cluster.vq import kmeans2, vq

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
MODELS = [(family, knots) for family in ("delta_gamma", "delta_lognormal") for knots in (100, 400)]
HEADER = ("Survey", "CV of the level", "Epsilon", "Warned", "Calibrated", "Quadrature withheld")


def swept_area_level(hauls: pd.DataFrame, grid: pd.DataFrame, density: pd.Series) -> float:
    """A yardstick made without the package: the survey's strata, or twelve blocks of all years."""
    if "stratum" in hauls:
        means = density.groupby([hauls["year"], hauls["stratum"]]).mean().groupby("stratum").mean()
        return float(means @ grid.groupby("stratum")["area_km2"].sum())
    stations, cells = (table[["X", "Y"]].to_numpy(float) for table in (hauls, grid))
    centres = kmeans2(cells[::3], 12, seed=0, minit="++")[0]
    means = density.groupby(vq(stations, centres)[0]).mean()
    return float(means @ grid["area_km2"].groupby(vq(cells, centres)[0]).sum())


def row(name: str, yardstick: float, indices: list[ta.Index]) -> list[str]:
    """One survey's levels, as shares of the yardstick."""

    def span(column: str) -> str:
        levels = [index[column].mean() / yardstick for index in indices]
        return "–".join(dict.fromkeys(f"{each:.2f}" for each in (min(levels), max(levels))))

    series = indices[0].series(estimator="calibrated")
    shares = series.estimate / series.estimate.sum()
    log_se = np.sqrt(shares @ np.nan_to_num(series.log_covariance) @ shares)
    warned = sum(index.series().level_warning is not None for index in indices)
    withheld = sum(index["quadrature"].isna().any() for index in indices)
    return [name, f"{log_se:.2f}", span("estimate"), f"{warned}", span("calibrated"), f"{withheld}"]


def main() -> None:
    shared, rows = make_parser(__doc__).parse_args().shared, []
    warnings.simplefilter("ignore", ta.FitWarning)
    for name, (response, effort) in SURVEYS.items():
        hauls, grid = read_survey(shared, name)
        formula, options = f"{response} ~ 0 + factor(year)", {"xy": ("X", "Y"), "effort": effort}
        indices = [
            ta.IndexModel(formula, hauls, grid=grid, family=family, knots=knots, **options)
            .fit()
            .index()
            for family, knots in MODELS
        ]
        density = hauls[response] / (hauls[effort] if effort else 1)
        rows.append(row(name, swept_area_level(hauls, grid, density), indices))
    print(markdown_table(HEADER, rows))


if __name__ == "__main__":
    main()
