"""The tables, plots and files of an analysis of steepness."""

import os
from typing import Any

import numpy as np
import pandas as pd

from torchassess.inference import Check
from torchassess.io import format_header, output_folder, write_csv, write_json
from torchassess.report import (
    BLUE,
    GREY,
    ORANGE,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    Rule,
)
from torchassess.studies._plots import write_charts
from torchassess.studies.steepness._external import BOUND_MARGIN, Pairs, fit_curve

_QUANTITIES = {"steepness": "Steepness", "f_msy": "F at MSY"}


class SteepnessResult:
    """The result of `analyse_steepness`.

    Attributes
    ----------
    distributions : DataFrame
        By ``method``, values of ``steepness`` with their ``f_msy`` and ``probability``: one for
        each point estimate, the bootstrap's resamples, and the posterior's cells.
    calibration : DataFrame or None
        Each simulation's true ``steepness``, whether its fit was ``ok``, and its ``internal`` and
        ``external`` estimates.
    """

    def __init__(
        self,
        distributions: pd.DataFrame,
        calibration: pd.DataFrame | None,
        pairs: Pairs,
        check: Check,
        settings: dict[str, Any],
    ) -> None:
        self.distributions, self.calibration = distributions, calibration
        self._pairs, self._check, self._settings = pairs, check, settings

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, float_format="{:.3f}".format, na_rep="")
        return f"{table}\n{self.check()}"

    def check(self) -> Check:
        """What looks wrong with the fit, the estimates or the simulations, and what to try."""
        return self._check

    def summary(self) -> pd.DataFrame:
        """By ``quantity`` and ``method``: the ``estimate``, for a distribution its median.

        A distribution also has its ``mean``, ``lower`` and ``upper`` limits for 95%, and the share
        ``on_bound``. F_MSY is infinite where yield never turns down.
        """
        rows = []
        for quantity in _QUANTITIES:
            for method, table in self.distributions.groupby("method", sort=False):
                rows.append({"quantity": quantity, "method": method} | self._facts(table, quantity))
        columns = ["quantity", "method", "estimate", "mean", "lower", "upper", "on_bound"]
        return pd.DataFrame(rows, columns=columns)

    def _facts(self, table: pd.DataFrame, quantity: str) -> dict[str, float]:
        if len(table) == 1:
            return {"estimate": table[quantity].iloc[0]}
        table = table[table["probability"] > 0].sort_values(quantity)
        values, weights = table[quantity].to_numpy(), table["probability"].to_numpy()
        lower, median, upper = values[np.searchsorted(weights.cumsum(), [0.025, 0.5, 0.975])]
        on_bound = weights @ (table["steepness"] > self._settings["bounds"][1] - BOUND_MARGIN)
        limits = {"lower": lower, "upper": upper, "on_bound": on_bound}
        return {"estimate": median, "mean": weights @ values} | limits

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables and plots as ``torchassess steepness`` does."""
        facts = self._settings | {"ok": self._check.ok, "check": self._check.to_json()}
        charts = {name: self._cumulative(name) for name in _QUANTITIES} | {"curve": self._curve()}
        with output_folder(folder, kind="steepness") as staging:
            write_csv(self.summary(), staging / "steepness.csv")
            write_csv(self.distributions, staging / "distributions.csv")
            if self.calibration is not None:
                write_csv(self.calibration, staging / "calibration.csv")
                charts["calibration"] = self._simulations(self.calibration)
            write_json(format_header("steepness", 1) | facts, staging / "steepness.json")
            write_charts(charts, staging)

    def _of(self, method: str) -> pd.DataFrame:
        return self.distributions[self.distributions["method"] == method]

    def _cumulative(self, quantity: str) -> Chart:
        marks: list[Mark] = []
        for method, colour in {"bootstrap": ORANGE, "inverse prediction": BLUE}.items():
            if len(table := self._of(method).sort_values(quantity)):
                marks.append(Line(table[quantity], table["probability"].cumsum(), colour, method))
        for method, colour in {"internal": GREY, "external": ORANGE}.items():
            if np.isfinite(value := self._of(method)[quantity].iloc[0]):
                marks.append(Rule("x", value, colour, method))
        title = _QUANTITIES[quantity]
        return Chart(title, "", [Panel(marks, y_limits=(0, 1))], title, "Chance of a lower value")

    def _curve(self) -> Chart:
        _, parents, recruits = self._pairs
        curve, order = fit_curve(parents, recruits), parents.argsort()
        expected = recruits * np.exp(curve.sigma**2 / 2 - curve.residuals)
        marks: list[Mark] = [
            Points(parents, recruits, label="assessment"),
            Line(parents[order], expected[order], ORANGE, "external fit, without bounds"),
        ]
        labels = ("Spawning output, in unfished recruits", "Recruits")
        return Chart("Spawners and recruits", "", [Panel(marks)], *labels)

    def _simulations(self, rows: pd.DataFrame) -> Chart:
        bounds, panels = self._settings["bounds"], []
        for method in ("internal", "external"):
            marks: list[Mark] = [
                Line(bounds, bounds, GREY, dashed=True),
                Points(rows["steepness"], rows[method], opacity=0.5),
                Rule("y", self._of(method)["steepness"].iloc[0], ORANGE, "this stock's estimate"),
            ]
            panels.append(Panel(marks, method))
        labels = ("True steepness", "Estimate")
        return Chart("Calibration", "", panels, *labels, aspect=0.9, from_zero=False, share_y=True)
