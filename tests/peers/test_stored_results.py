"""Fits of simulated data, against the peers' results that benchmarks/peer_results.py stored.

These need neither R nor the shared folder.
"""

import json
from pathlib import Path

import pytest

import torchassess as ta

SAMPLES = Path(__file__).with_name("samples")


def assert_agrees(case, nll, ours, tolerance, **looser):
    """`ours` gives, for a quantity's name, its series under each of the peer's column names.

    `looser` has the relative tolerance of any column that needs its own.
    """
    theirs = json.loads((SAMPLES / case / "results.json").read_text())
    assert nll == pytest.approx(theirs["nll"], abs=1e-5)
    assert len(theirs["derived"]) >= 3
    for stored in theirs["derived"]:
        quantity, row = stored.pop("quantity"), stored.pop("row")
        found = {column: series.iloc[row] for column, series in ours(quantity).items()}
        assert found == {
            column: pytest.approx(value, rel=looser.get(column, tolerance), abs=1e-7)
            for column, value in stored.items()
        }, (quantity, row)


def test_an_assessment_agrees_with_tmb():
    fit = ta.Assessment.from_file(SAMPLES / "assessment" / "stock.toml").fit()
    series, exact = fit.timeseries(), fit.timeseries(errors="epsilon")

    def ours(name):
        plugin = {"plugin": series[f"{name}_plugin"], "plugin_se": series[f"{name}_se"]}
        return plugin | {"estimate": series[name], "se": exact[f"{name}_se"]}

    assert_agrees("assessment", fit.nll, ours, 1e-4)


def test_a_state_space_stock_agrees_with_sam():
    fit = ta.Assessment.from_file(SAMPLES / "state_space").fit()
    series = fit.timeseries()

    def ours(name):
        return {"plugin": series[f"{name}_plugin"], "plugin_se": series[f"{name}_se"]}

    assert_agrees("state_space", fit.nll, ours, 1e-3)


def test_an_index_agrees_with_our_own_tmb_template():
    folder = SAMPLES / "index"
    fit = ta.IndexModel(
        "density ~ 0 + factor(year)", folder / "hauls.csv", mesh=folder / "mesh"
    ).fit()
    table = fit.index(folder / "grid.csv").table
    ours = {
        "plugin": table["plugin"],
        "plugin_se": table["plugin"] * table["plugin_log_se"],
        "estimate": table["estimate"],
        "se": table["estimate"] * table["log_se"],
    }
    # Epsilon's own error rests on a sketch, whose noise is up to 0.5% (docs/validation/index.md).
    assert_agrees("index", fit.nll, lambda name: ours, 1e-3, se=0.015)
