"""The mean error of the recruitment multipliers."""

import pandas as pd

from torchassess.report import BLUE, GREY, RED, Chart, Mark, Panel, Rule
from torchassess.studies._plots import fan
from torchassess.studies._replicates import Experiment
from torchassess.studies._study import Study
from torchassess.studies._summary import Summary, mean, successes
from torchassess.studies.thorson_kristensen._experiment import BY_COHORT, METHODS, run
from torchassess.studies.thorson_kristensen._stock import COHORTS, CONFIGURATIONS

# The paper's text gives ranges. Each stands here as its middle, and is named in its figure.
_PUBLISHED = {(name, "epsilon"): (0.0, " (published: ±0.02)") for name in CONFIGURATIONS} | {
    (name, "two-pass"): (0.125, " (published: 0.10 to 0.15)") for name in ("SRA", "CCSRA")
}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Errors are averaged over a stock's years (eq 6), and then over the stocks."""
    summary = Summary(rows)
    for scenario in CONFIGURATIONS:
        for method in METHODS:
            published, span = _PUBLISHED.get((scenario, method), (None, ""))
            figure = f"mean error of the multiplier{span}"
            summary.add(scenario, method, figure, "multiplier_error", mean, published)
        for method in METHODS:
            summary.add(scenario, method, "mean error of depletion", "depletion_error", mean)
        summary.add(scenario, "two-pass", "mean of the least yearly share", "least_share", mean)
    return summary.table()


def draw(rows: pd.DataFrame) -> dict[str, Chart]:
    """The paper's figure 2."""
    panels = []
    for scenario in CONFIGURATIONS:
        marks: list[Mark] = [Rule("y", 0.0)]
        for method, colour in zip(METHODS, (GREY, RED, BLUE), strict=True):
            marks += fan(COHORTS, successes(rows, scenario, method, BY_COHORT), colour, method)
        panels.append(Panel(marks, scenario))
    labels = ("Year of birth", "Error of the multiplier: median and 80%")
    chart = Chart("Recruitment multipliers", "", panels, *labels, from_zero=False, share_y=True)
    return {"multipliers": chart}


THORSON_KRISTENSEN = Study(
    "thorson-kristensen", (Experiment("multipliers", run, 50),), summarise, draw
)
