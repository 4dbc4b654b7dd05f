"""How often steepness ends on its bound, how far it is off, and in which stocks."""

import numpy as np
import pandas as pd

from torchassess.report import BLUE, ORANGE, Chart, Line, Mark, Panel, Points, series_colour
from torchassess.studies._plots import histogram
from torchassess.studies._replicates import Experiment
from torchassess.studies._study import Study
from torchassess.studies._summary import Summary, mean, median, select, successes
from torchassess.studies.conn._experiment import run
from torchassess.studies.conn._regressions import ON_BOUND, SPREAD, Regression, regressions
from torchassess.studies.conn._stock import RANGES, REGIMES, DesignPoint
from torchassess.studies.steepness._external import BOUND_MARGIN

#: The share on the bound, and the median absolute relative error.
_PUBLISHED = {"internal": (0.565, 0.227), "external": (0.369, 0.193)}
#: Each setting's range, in thirds.
_THIRDS = {
    "steepness": (0.21, 0.47, 0.74, 1.0),
    "index_sd": (0.01, 0.17, 0.34, 0.5),
    "years": (10, 21, 33, 45),
    "natural_mortality": (0.1, 0.2, 0.3, 0.4),
    "sigma_r": (0.2, 0.4, 0.6, 0.8),
    "fish_aged": (50, 366, 683, 1000),
}


def _measured(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, and copies of them under each slice of the design as their scenario."""
    rows = rows.assign(
        on_bound=rows["estimate"] > 1 - BOUND_MARGIN,
        error=(rows["estimate"] / rows["steepness"] - 1).abs(),
    )
    slices = [rows[rows["regime"] == regime].assign(scenario=regime) for regime in REGIMES]
    for name, edges in _THIRDS.items():
        third = np.searchsorted(edges[1:-1], rows[name])
        slices += [
            rows[third == at].assign(scenario=f"{name} {edges[at]:g} to {edges[at + 1]:g}")
            for at in range(3)
        ]
    return pd.concat([rows, *slices])


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """The paper's two figures for each estimate: over the whole design, then by slice.

    Its regressions follow, if there are fits enough.
    """
    fitted, rows = regressions(rows), _measured(rows)
    summary = Summary(rows)
    for scenario in rows["scenario"].unique():
        for method, published in _PUBLISHED.items():
            share, error = published if scenario == "all" else (None, None)
            summary.add(scenario, method, "share above 0.998", "on_bound", mean, share)
            summary.add(scenario, method, "median absolute relative error", "error", median, error)
    for name, regression in fitted.items():
        for effect, (estimate, error) in regression.effects().iterrows():
            summary.give("all", "external", f"{name}: {effect}", estimate, error)
        for term, change in regression.aic_changes.items():
            summary.give("all", "external", f"{name}: AIC added without {term}", change)
    return summary.table()


def draw(rows: pd.DataFrame) -> dict[str, Chart]:
    """The paper's figure 2, the plain shares on the bound, and its figures 3 and 4."""
    files = {ON_BOUND: "bound-regression", SPREAD: "sd-regression"}
    curves = {files[name]: _curves(name, each) for name, each in regressions(rows).items()}
    return {"estimates": _estimates(rows), "on-bound": _on_bound(rows)} | curves


def _curves(name: str, regression: Regression) -> Chart:
    panels, shares = [], np.linspace(0, 1, 21)
    for setting, (low, high) in RANGES.items():
        curves = zip(REGIMES, regression.predict(setting, shares), strict=True)
        marks: list[Mark] = [
            Line(low + shares * (high - low), curve, series_colour(at), regime)
            for at, (regime, curve) in enumerate(curves)
        ]
        panels.append(Panel(marks, setting))
    labels = ("The setting, with the others at their middles", f"Predicted {name}")
    return Chart("External estimates", "", panels, *labels, 3, share_x=False, share_y=True)


def _estimates(rows: pd.DataFrame) -> Chart:
    panels = []
    for low in (0.2, 0.4, 0.6, 0.8):
        chosen, marks = rows[rows["steepness"].between(low, low + 0.2)], []
        for method, colour in zip(_PUBLISHED, (BLUE, ORANGE), strict=True):
            values = successes(chosen, "all", method, ["estimate"])
            marks += histogram(values, np.linspace(0.2, 1, 21), colour, method)
        panels.append(Panel(marks, f"True steepness {low:.1f} to {low + 0.2:.1f}"))
    labels = ("Estimated steepness", "Share of fits")
    return Chart("Estimates of steepness", "", panels, *labels, share_y=True)


def _on_bound(rows: pd.DataFrame) -> Chart:
    external = select(rows, "all", "external")
    external = external[external["ok"]].assign(on_bound=lambda r: r["estimate"] > 1 - BOUND_MARGIN)
    panels = []
    for name, edges in _THIRDS.items():
        panel = Panel([], f"{name}, {edges[0]:g} to {edges[-1]:g}", y_limits=(0, 1))
        for at, regime in enumerate(REGIMES):
            chosen = external[external["regime"] == regime]
            groups = chosen["on_bound"].groupby(np.searchsorted(edges[1:-1], chosen[name]))
            share, error, x = groups.mean(), groups.sem(), groups.mean().index + 0.85 + 0.1 * at
            bars = (share - error, share + error)
            panel.marks.append(Points(x, share, series_colour(at), regime, *bars))
        panels.append(panel)
    labels = ("Third of the setting's range", "Share above 0.998, ± 1 SE")
    return Chart("External estimates on the bound", "", panels, *labels, columns=3, share_y=True)


_STEEPNESS = Experiment("steepness", run, 20, DesignPoint.__annotations__)
CONN = Study("conn", (_STEEPNESS,), summarise, draw, replicates=2000, version=2)
