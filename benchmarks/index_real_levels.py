"""Each estimator's level on the real trawl surveys, over two families and two meshes.

The fits in ``--keep`` are shared with ``index_quadrature.py``. A later run resumes.
"""

from __future__ import annotations

import argparse

import pandas as pd
from _harness import markdown_table
from _real_fits import MODELS, SURVEYS, kept_fit, survey_parser
from _surveys import read_survey
from scipy.cluster.vq import kmeans2, vq

from torchassess.api import index_record

ERRORS = ("design_log_se", "log_se", "calibrated_log_se")
HEADER = ("Survey", "CV of the level", "Epsilon", "Warned", "Calibrated", "Quadrature withheld")
HEADER += ("Yearly error: design", "epsilon", "calibrated")


def swept_area_level(hauls: pd.DataFrame, grid: pd.DataFrame, density: pd.Series) -> float:
    """A yardstick made without the package: the survey's strata, or twelve blocks of all years."""
    if "stratum" in hauls:
        means = density.groupby([hauls["year"], hauls["stratum"]]).mean().groupby("stratum").mean()
        return float(means @ grid.groupby("stratum")["area_km2"].sum())
    stations, cells = (table[["X", "Y"]].to_numpy(float) for table in (hauls, grid))
    centres = kmeans2(cells[::3], 12, seed=0, minit="++")[0]
    means = density.groupby(vq(stations, centres)[0]).mean()
    return float(means @ grid["area_km2"].groupby(vq(cells, centres)[0]).sum())


def index_table(options: argparse.Namespace, survey: str, family: str, knots: int) -> pd.DataFrame:
    """One fit's index on the whole grid, with the level's error and whether it was warned of."""
    if not (path := options.keep / f"{survey}_{family}_{knots}.index.csv").exists():
        index = kept_fit(options, survey, family, knots).index(
            read_survey(options.shared, survey)[1]
        )
        warned, levels = index.series().level_warning is not None, index_record(index).values.levels
        index.table.assign(warned=warned, level_se=levels.log_se).to_csv(path, index=False)
    return pd.read_csv(path)


def row(options: argparse.Namespace, survey: str) -> list[str]:
    """One survey's levels, as shares of the yardstick, and the median `log_se` of its years."""
    (hauls, grid), (response, effort) = read_survey(options.shared, survey), SURVEYS[survey]
    yardstick = swept_area_level(hauls, grid, hauls[response] / (hauls[effort] if effort else 1))
    tables = [index_table(options, survey, *model) for model in MODELS]

    def span(values: list[float], digits: int = 2) -> str:
        return "–".join(dict.fromkeys(f"{x:.{digits}f}" for x in (min(values), max(values))))

    return [
        survey,
        span([table["level_se"].mean() for table in tables]),
        span([table["estimate"].mean() / yardstick for table in tables]),
        str(sum(table["warned"].any() for table in tables)),
        span([table["calibrated"].mean() / yardstick for table in tables], 3),
        str(sum(table["quadrature"].isna().any() for table in tables)),
        *(span([table[name].median() for table in tables]) for name in ERRORS),
    ]


def main() -> None:
    options = survey_parser(__doc__).parse_args()
    print(markdown_table(HEADER, [row(options, survey) for survey in SURVEYS]))


if __name__ == "__main__":
    main()
