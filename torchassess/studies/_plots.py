"""Marks that the studies' charts share, and the writing of charts."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchassess.report import Band, Chart, Line, Mark, Points, draw_svg


def fan(x: Sequence[int], values: np.ndarray, colour: str, label: str | None = None) -> list[Mark]:
    """The median and middle 80% of `values` (fits, x); nothing if there are no fits."""
    if not len(values):
        return []
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    return [Band(x, low, high, colour, opacity=0.12), Line(x, middle, colour, label)]


def interval(x: float, values: np.ndarray, colour: str, label: str | None = None) -> list[Mark]:
    """The median and middle 80% of `values`, as a point and a bar."""
    if not values.size:
        return []
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    return [Points([x], [middle], colour, label, lower=[low], upper=[high], radius=4.0)]


def histogram(values: np.ndarray, edges: np.ndarray, colour: str, label: str) -> list[Mark]:
    """The share of `values` in each bin, as an outline. The end bins take what lies beyond."""
    if not values.size:
        return []
    shares = np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / values.size
    return [Line(edges.repeat(2), np.r_[0, shares.repeat(2), 0], colour, label)]


def write_charts(charts: Mapping[str, Chart], folder: Path) -> None:
    """Write each as NAME.svg."""
    for name, chart in charts.items():
        (folder / f"{name}.svg").write_text(draw_svg(chart), encoding="utf-8")
