"""The mean error of the recruitment multipliers."""

import pandas as pd

from torchassess.report import BLUE, GREY, RED, Chart, Mark, Panel, Rule
from torchassess.studies._plots import fan
from torchassess.studies._replicates import Experiment
from torchassess.studies._study import Study
from torchassess.studies._summary import Summary, mean, median, successes
from torchassess.studies.thorson_kristensen._experiment import (
    BY_COHORT,
    INTEGRATED,
    METHODS,
    run,
    run_integrated,
)
from torchassess.studies.thorson_kristensen._stock import COHORTS, CONFIGURATIONS

_SCENARIOS = [name + ending for ending in ("", INTEGRATED) for name in CONFIGURATIONS]
# The paper's text gives ranges. Each stands here as its middle, and is named in its figure.
_PUBLISHED = {(name, "epsilon"): (0.0, " (published: ±0.02)") for name in _SCENARIOS} | {
    (name, "two-pass"): (0.125, " (published: 0.10 to 0.15)")
    for name in _SCENARIOS
    if "SRA" in name
}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Errors are averaged over a stock's years (eq 6), and then over the stocks."""
    summary = Summary(rows)
    for scenario in _SCENARIOS:
        for method in METHODS:
            published, span = _PUBLISHED.get((scenario, method), (None, ""))
            figure = f"mean error of the multiplier{span}"
            summary.add(scenario, method, figure, "multiplier_error", mean, published)
        for method in METHODS:
            summary.add(scenario, method, "mean error of depletion", "depletion_error", mean)
        # One first pass with a huge standard error can carry the mean away.
        summary.add(scenario, "two-pass", "median over stocks", "multiplier_error", median)
        summary.add(scenario, "two-pass", "mean of the least yearly share", "least_share", mean)
    return summary.table()


def draw(rows: pd.DataFrame) -> dict[str, Chart]:
    """The paper's figure 2, for each experiment that was run."""
    return {
        name: _multipliers(rows, ending)
        for name, ending in {"multipliers": "", "integrated": INTEGRATED}.items()
        if rows["scenario"].isin([each + ending for each in CONFIGURATIONS]).any()
    }


def _multipliers(rows: pd.DataFrame, ending: str) -> Chart:
    panels = []
    for scenario in (name + ending for name in CONFIGURATIONS):
        marks: list[Mark] = [Rule("y", 0.0)]
        for method, colour in zip(METHODS, (GREY, RED, BLUE), strict=True):
            marks += fan(COHORTS, successes(rows, scenario, method, BY_COHORT), colour, method)
        panels.append(Panel(marks, scenario))
    labels = ("Year of birth", "Error of the multiplier: median and 80%")
    return Chart("Recruitment multipliers", "", panels, *labels, from_zero=False, share_y=True)


THORSON_KRISTENSEN = Study(
    "thorson-kristensen",
    (Experiment("multipliers", run, 50), Experiment("integrated", run_integrated, 25)),
    summarise,
    draw,
)
