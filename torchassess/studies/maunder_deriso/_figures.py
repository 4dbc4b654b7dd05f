"""The paper's tables 2 to 5, and its figures of yearly recruitment."""

import numpy as np
import pandas as pd

from torchassess.report import Chart, Mark, Panel, Rule, series_colour
from torchassess.studies._plots import fan, histogram
from torchassess.studies._replicates import Experiment
from torchassess.studies._study import Study
from torchassess.studies._summary import Summary, mean, mean_size, median, percentile, successes
from torchassess.studies.maunder_deriso._experiments import (
    BY_YEAR,
    METHODS,
    SCENARIOS,
    run_bayesian,
    run_joint,
    run_marginal,
)
from torchassess.studies.maunder_deriso._stock import LEAST_SIGMA_R, YEARS

_STATISTICS = {
    "median": median,
    "10%": percentile(0.1),
    "90%": percentile(0.9),
    "mean absolute": mean_size,
}
_QUANTITIES = {
    "mean_recruitment_error": "mean recruitment",
    "depletion_error": "last over first biomass",
    "sigma_r_error": "σR",
    "index_sd_error": "the index's SD",
}
# The four statistics with all ages, then with ten years missing. The paper prints the penalized
# 90th percentile of the index's SD as −0.21, under its median; that slip is left out.
_TABLES: dict[str, dict[str, tuple[float | None, ...]]] = {
    "mean_recruitment_error": {
        "full": (0.00, -0.07, 0.08, 0.05, 0.02, -0.15, 0.36, 0.16),
        "penalized": (-0.01, -0.06, 0.06, 0.04, 0.02, -0.10, 0.20, 0.09),
        "importance": (0.00, -0.06, 0.08, 0.05, 0.01, -0.12, 0.19, 0.10),
        "Bayesian": (0.02, -0.04, 0.08, 0.04, 0.08, -0.06, 0.27, 0.12),
    },
    "depletion_error": {
        "full": (-0.02, -0.25, 0.27, 0.17, 0.01, -0.20, 0.28, 0.15),
        "penalized": (0.01, -0.16, 0.22, 0.12, 0.05, -0.16, 0.35, 0.17),
        "importance": (0.01, -0.16, 0.23, 0.12, 0.01, -0.17, 0.23, 0.13),
        "Bayesian": (0.04, -0.13, 0.26, 0.13, 0.06, -0.12, 0.29, 0.14),
    },
    "sigma_r_error": {
        "full": (0.09, -0.11, 0.34, 0.17, 8.96, 6.28, 11.04, 8.23),
        "penalized": (-0.19, -0.45, 0.04, 0.23, -0.54, -1.00, -0.20, 0.64),
        "importance": (-0.02, -0.22, 0.21, 0.14, -0.09, -0.35, 0.18, 0.19),
        "Bayesian": (0.00, -0.23, 0.23, 0.15, -0.03, -0.33, 0.28, 0.20),
    },
    "index_sd_error": {
        "full": (-0.05, -0.25, 0.20, 0.14, -0.11, -0.29, 0.14, 0.15),
        "penalized": (-0.07, -0.26, 0.16, 0.14, -0.04, -0.24, None, 0.14),
        "importance": (-0.05, -0.24, 0.19, 0.14, -0.05, -0.24, 0.19, 0.14),
        "Bayesian": (0.02, -0.19, 0.27, 0.14, 0.02, -0.18, 0.28, 0.14),
    },
}
#: The mean absolute errors under the right prior.
_WITH_PRIOR = {
    "depletion_error": {"penalized": 0.16, "importance": 0.12, "Bayesian": 0.13},
    "sigma_r_error": {"penalized": 0.56, "importance": 0.13, "Bayesian": 0.13},
}
_COLLAPSED = {"all ages": 0.02, "ten years missing": 0.41}


def _published(scenario: str, method: str, column: str) -> tuple[float | None, ...]:
    method = method.removesuffix(", step 6")
    both = _TABLES[column].get(method, (None,) * 8)
    by_scenario = {
        "all ages": both[:4],
        "ten years missing": both[4:],
        "ten years missing, right prior": (*(None,) * 3, _WITH_PRIOR.get(column, {}).get(method)),
    }
    return by_scenario.get(scenario, (None,) * 4)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Relative errors, and how often the penalized σR ends on its lower bound."""
    measures = rows.reindex(columns=["sigma_r", *BY_YEAR])
    summary = Summary(
        rows.assign(
            collapsed=measures["sigma_r"] < 1.01 * LEAST_SIGMA_R,
            yearly=measures[BY_YEAR].abs().median(axis=1),
        )
    )
    for scenario in SCENARIOS:
        for column, quantity in _QUANTITIES.items():
            for method in METHODS:
                published = _published(scenario, method, column)
                for (name, statistic), value in zip(_STATISTICS.items(), published, strict=True):
                    figure = f"{name} relative error of {quantity}"
                    summary.add(scenario, method, figure, column, statistic, value)
        for method in METHODS:
            summary.add(scenario, method, "typical error of a year's recruitment", "yearly", mean)
        share = _COLLAPSED.get(scenario)
        summary.add(scenario, "penalized", "share with σR collapsed", "collapsed", mean, share)
    return summary.table()


def draw(rows: pd.DataFrame) -> dict[str, Chart]:
    """The errors of σR, and the paper's figures 1 to 5."""
    sigma, yearly = [], []
    for scenario in SCENARIOS:
        histograms: list[Mark] = [Rule("x", 0.0)]
        fans: list[Mark] = [Rule("y", 0.0)]
        for at, method in enumerate(METHODS):
            errors, colour = successes(rows, scenario, method, ["sigma_r_error"]), series_colour(at)
            histograms += histogram(errors, np.linspace(-1, 1, 21), colour, method)
            fans += fan(YEARS, successes(rows, scenario, method, BY_YEAR), colour, method)
        sigma.append(Panel(histograms, scenario))
        yearly.append(Panel(fans, scenario, y_limits=(-1.05, 3.0)))
    return {
        "sigma": Chart("σR", "", sigma, "Relative error of σR, up to 1", "Share of fits"),
        "recruitment": Chart("Recruitment", "", yearly, "Year", "Relative error: median and 80%"),
    }


MAUNDER_DERISO = Study(
    "maunder-deriso",
    (
        Experiment("joint", run_joint, 100),
        Experiment("marginal", run_marginal, 50),
        Experiment("bayesian", run_bayesian, 100),
    ),
    summarise,
    draw,
    version=2,
)
