"""Thorson and Kristensen's (2016) figure 4: arrowtooth flounder by plug-in, epsilon and HMC."""

from __future__ import annotations

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from _harness import make_parser, markdown_table
from _surveys import read_survey, thin_grid
from matplotlib.figure import Figure

import torchassess as ta

STYLES = {"Plug-in": ("tab:red", "-"), "Epsilon": ("tab:blue", "--"), "HMC": ("black", ":")}
BOUNDS = ["estimate", "lower", "upper"]


def estimates(shared: Path) -> dict[str, pd.DataFrame]:
    """Each estimator with its 95% interval, in thousands of tonnes."""
    hauls, grid = read_survey(shared, "arrowtooth")
    units = ta.Units(catch="kg", effort="km2")
    fit = ta.IndexModel(
        "catch_weight ~ 0 + factor(year)",
        hauls,
        grid=grid,
        xy=("X", "Y"),
        effort="effort",
        knots=100,
        units=units,
    ).fit()
    index = fit.index(thin_grid(grid, 4), units="t")
    table = index.table.set_index("year")
    draws = fit.sample(index, random_only=True, warmup=30, draws=125).draws["index"]
    draws = draws.reshape(-1, len(table))
    width = np.exp(1.96 * table["plugin_log_se"])
    series = {
        "Plug-in": [table["plugin"], table["plugin"] / width, table["plugin"] * width],
        "Epsilon": [table[name] for name in BOUNDS],
        "HMC": [draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)],
    }
    return {
        name: pd.DataFrame(np.transpose(each) / 1000, table.index, BOUNDS)
        for name, each in series.items()
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--figure", type=Path, default=Path("arrowtooth.svg"))
    options = parser.parse_args()
    series, figure, rows = estimates(options.shared), Figure((6.4, 3.6), layout="tight"), []
    axes = figure.subplots()
    for name, table in series.items():
        colour, dashes = STYLES[name]
        axes.plot(table["estimate"], dashes, color=colour, linewidth=2.2, label=name)
        axes.plot(table[["lower", "upper"]], dashes, color=colour, linewidth=0.6)
        mean, width = table["estimate"].mean(), np.log(table["upper"] / table["lower"]).mean() / 2
        gain = mean / series["Plug-in"]["estimate"].mean() - 1
        rows.append([name, f"{mean:.1f}", f"{gain:+.1%}", f"{width:.3f}"])
    axes.set(xlabel="Year", ylabel="Biomass (1,000 t)", ylim=(0, None))
    axes.legend(frameon=False, ncols=3, loc="lower center")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "arrowtooth"}):
        figure.savefig(options.figure, metadata={"Date": None, "Creator": None})
    print(markdown_table(("Estimator", "Mean", "Over the plug-in", "Interval's half-width"), rows))


if __name__ == "__main__":
    main()
