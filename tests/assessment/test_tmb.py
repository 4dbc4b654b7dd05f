"""The Laplace fit against a TMB template of the same model.

Compiling takes a minute. To save it, set TORCHASSESS_TMB_LIBRARY to an earlier assessment_tmb.so.
"""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks._tmb_stock import write_stock
from torchassess import Assessment

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


def test_objective_errors_and_epsilon_agree_with_tmb(tmp_path):
    def rscript(*words):
        return subprocess.run(["Rscript", *words], cwd=tmp_path, capture_output=True, text=True)

    if (
        not (shutil.which("Rscript") and shutil.which("g++"))
        or rscript("-e", "library(TMB)").returncode
    ):
        pytest.skip("needs R with TMB, and a compiler")
    fit = Assessment.from_file(write_stock(tmp_path, 12, 6)).fit()
    shutil.copy(BENCHMARKS / "assessment_tmb.cpp", tmp_path)
    steps = [["compile", "-O0"], ["exact"]]
    if library := os.environ.get("TORCHASSESS_TMB_LIBRARY"):
        shutil.copy(library, tmp_path / "assessment_tmb.so")
        steps.pop(0)
    for words in steps:
        result = rscript(BENCHMARKS / "assessment_tmb.R", *words)
        assert result.returncode == 0, result.stderr

    assert fit.nll == pytest.approx(pd.read_csv(tmp_path / "tmb_fit.csv").nll[0], abs=1e-4)
    theirs = pd.read_csv(tmp_path / "tmb_parameters.csv", index_col=0)
    assert np.allclose(fit.summary()[["estimate", "se"]], theirs, rtol=0, atol=1e-4)
    series, exact = fit.timeseries(), fit.timeseries(errors="epsilon")
    for name, rows in pd.read_csv(tmp_path / "tmb_derived.csv").groupby("quantity"):
        ours = [series[name], series[f"{name}_plugin"], series[f"{name}_se"], exact[f"{name}_se"]]
        for found, column in zip(ours, ("estimate", "plugin", "plugin_se", "se"), strict=True):
            if column != "se" or rows.se.notna().any():  # TMB needs numDeriv for that one.
                np.testing.assert_allclose(found, rows[column], rtol=1e-4, atol=1e-7)
