"""The paper's table 3, and what its text reports of figures 3 to 9."""

import numpy as np
import pandas as pd

from torchassess.report import (
    BLUE,
    GREY,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    Rule,
    series_colour,
)
from torchassess.studies._plots import histogram, interval
from torchassess.studies._replicates import Experiment
from torchassess.studies._study import Study
from torchassess.studies._summary import Summary, mean, median, percentile, successes
from torchassess.studies.methot_taylor._experiments import (
    ADJUSTMENTS,
    B_MAX,
    BY_COHORT,
    PROFILE,
    SIGMA_METHODS,
    SURVEYS,
    run_adjustments,
    run_mcmc,
    run_profile,
    run_sigma,
    run_surveys,
)
from torchassess.studies.methot_taylor._stock import COHORTS, FISH_AGED, SIGMA_R

_TABLE_3 = ((0.691, 0.098), (0.560, 0.403), (0.431, 0.547), (0.097, 0.686))
_SCAA_SPREAD = {"data-poor": 0.80, "data-rich": 0.78}
_ERRORS = {"b0_error": "relative error of B0", "depletion_error": "relative error of depletion"}
_RATIO = "combined variance over the true σR²"
_PUBLISHED_ERRORS = {
    ("data-poor", "ramp 0.52", "b0_error"): -0.013,
    ("data-poor", "ramp 0.52", "depletion_error"): -0.022,
    ("data-poor", "ramp 0.72", "depletion_error"): 0.012,
    ("data-rich", "ramp 0.72", "b0_error"): -0.001,
    ("data-rich", "ramp 0.72", "depletion_error"): 0.031,
    ("data-rich", "ramp 1", "depletion_error"): -0.011,
}


def _share_of_variance(sd: np.ndarray) -> np.ndarray:
    return mean(np.square(sd / SIGMA_R))


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """The experiments' figures, in the paper's order."""
    summary = Summary(rows)
    for scenario, (spread, error) in zip(SURVEYS, _TABLE_3, strict=True):
        summary.add(scenario, "penalized", "mean SD of the deviations", "spread", mean, spread)
        summary.add(scenario, "penalized", "mean SE of the deviations", "mean_se", mean, error)
    summary.add(
        "data-rich", "0", "median least true depletion", "least_true_depletion", median, 0.33
    )
    summary.add("data-rich", "0", "median last true depletion", "last_true_depletion", median, 0.72)
    for scenario in FISH_AGED:
        _add_adjustments(summary, scenario)
    for scenario in FISH_AGED:
        for method in PROFILE:
            summary.add(scenario, method, f"median {_RATIO}", "variance_ratio", median)
    for method in SIGMA_METHODS:
        for name, share in {"median": 0.5, "10%": 0.1, "90%": 0.9}.items():
            summary.add("data-poor", method, f"{name} σR (true: 0.7)", "sigma_r", percentile(share))
    _add_mcmc(summary)
    return summary.table()


def _add_adjustments(summary: Summary, scenario: str) -> None:
    summary.add(scenario, "0", "b_max from the SD", "spread", _share_of_variance, B_MAX[scenario])
    summary.add(
        scenario, "0", "b_max from the SE", "mean_se", lambda se: 1 - _share_of_variance(se)
    )
    summary.add(
        scenario, "0 (SCAA)", "mean SD of the deviations", "spread", mean, _SCAA_SPREAD[scenario]
    )
    for method in ADJUSTMENTS:
        for column, name in _ERRORS.items():
            published = _PUBLISHED_ERRORS.get((scenario, method, column))
            summary.add(scenario, method, f"median {name}", column, median, published)


def _add_mcmc(summary: Summary) -> None:
    for column, name in _ERRORS.items():
        summary.add("data-poor", "MCMC", f"median {name}", column, median)
    summary.add("data-poor", "MCMC", "mean SD of the deviations", "spread", mean)
    summary.add("data-poor", "MCMC", "mean SE of the deviations", "mean_se", mean)
    for years, column in {
        "1975–2004": "mean_square_seen",
        "1945–1960": "mean_square_unseen",
    }.items():
        figure = f"SD of all draws, {years}"
        summary.add("data-poor", "MCMC", figure, column, lambda each: mean(each) ** 0.5, SIGMA_R)


def draw(rows: pd.DataFrame) -> dict[str, Chart]:
    """The paper's figures 1 and 3, and 5 to 8, for the experiments that were run."""
    charts = {
        "spread-and-error": _arc,
        "adjustments": _adjustments,
        "profile": _profile,
        "sigma": _sigma,
        "mcmc": _mcmc,
    }
    return {name: chart for name, make in charts.items() if (chart := make(rows)) is not None}


def _arc(rows: pd.DataFrame) -> Chart | None:
    groups = [(name, "penalized") for name in SURVEYS] + [(name, "0") for name in FISH_AGED]
    marks: list[Mark] = []
    for at, (scenario, method) in enumerate([*groups, ("data-poor", "MCMC")]):
        if len(found := successes(rows, scenario, method, ["spread", "mean_se"])):
            label = scenario + ", MCMC" * (method == "MCMC")
            marks.append(Points(found[:, 0], found[:, 1], series_colour(at), label, opacity=0.5))
    angle = np.linspace(0, np.pi / 2)
    arc = Line(SIGMA_R * np.cos(angle), SIGMA_R * np.sin(angle), GREY, "SD² + SE² = σR²", True)
    labels = ("SD of the estimated deviations", "Their mean standard error")
    return Chart("Spread and error", "", [Panel([arc, *marks])], *labels) if marks else None


def _adjustments(rows: pd.DataFrame) -> Chart | None:
    panels = []
    for column, name in _ERRORS.items():
        for scenario in FISH_AGED:
            marks: list[Mark] = [Rule("y", 0.0)]
            for at, method in enumerate([*ADJUSTMENTS, "MCMC"]):
                values = successes(rows, scenario, method, [column])
                marks += interval(at + 1, values, series_colour(at), method)
            panels.append(Panel(marks, f"{scenario}: {name}"))
    if all(len(panel.marks) == 1 for panel in panels):
        return None
    labels = ("Bias adjustment, in the order of the key", "Median and 80%")
    return Chart("Bias adjustments", "", panels, *labels, from_zero=False, share_y=True)


def _profile(rows: pd.DataFrame) -> Chart | None:
    marks: list[Mark] = []
    for at, scenario in enumerate(FISH_AGED):
        for method, sigma in PROFILE.items():
            values = successes(rows, scenario, method, ["variance_ratio"])
            marks += interval(sigma + 0.02 * at - 0.01, values, series_colour(at), scenario)
    panel, labels = Panel([Rule("y", 1.0), *marks]), ("σR in the fit", "Median and 80%")
    return Chart(f"The {_RATIO}", "", [panel], *labels, from_zero=False) if marks else None


def _sigma(rows: pd.DataFrame) -> Chart | None:
    marks: list[Mark] = []
    for at, method in enumerate(SIGMA_METHODS):
        values = successes(rows, "data-poor", method, ["sigma_r"])
        marks += histogram(values, np.linspace(0.1, 1.5, 29), series_colour(at), method)
    panel = Panel([Rule("x", SIGMA_R, label="true"), *marks])
    return Chart("Three ways to σR", "", [panel], "σR", "Share of fits") if marks else None


def _mcmc(rows: pd.DataFrame) -> Chart | None:
    if not len(squares := successes(rows, "data-poor", "MCMC", BY_COHORT)):
        return None
    panel = Panel([Rule("y", SIGMA_R, label="σR"), Line(COHORTS, squares.mean(0) ** 0.5, BLUE)])
    return Chart("MCMC", "", [panel], "Year of birth", "SD of all chains' draws")


METHOT_TAYLOR = Study(
    "methot-taylor",
    (
        Experiment("surveys", run_surveys, 100),
        Experiment("adjustments", run_adjustments, 50),
        Experiment("profile", run_profile, 50),
        Experiment("sigma", run_sigma, 50),
        Experiment("mcmc", run_mcmc, 50),
    ),
    summarise,
    draw,
)
