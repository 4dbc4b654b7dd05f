import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from tests.assessment.population.stocks import age_model
from tests.index.surveys import FORMULA, make_grid, make_hauls
from tests.records import assert_keeps_released_fields
from torchassess.cli._app import build_app
from torchassess.cli.commands import _sample


def sample(fit, out, *options):
    arguments = ["sample", fit, "--out", out, "--warmup", 10, "--draws", 8, *options]
    return CliRunner().invoke(build_app(), [str(each) for each in arguments])


def read(path):
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    folder = tmp_path_factory.mktemp("index")
    fit = ta.IndexModel(FORMULA, make_hauls(), effort="swept", knots=10).fit()
    fit.save(folder, index=fit.index(make_grid(), strata="side"))
    return folder


def test_an_index_gains_its_posterior_mean(index, tmp_path):
    result = sample(index, tmp_path, "--random-only", "--warmup", 40, "--draws", 150)
    assert result.exit_code == 0, result.output
    assert "R-hat compares the chains" in result.output
    table = pd.read_csv(tmp_path / "index.csv")
    np.testing.assert_allclose(table["posterior_mean"], table["quadrature"], rtol=0.06)
    assert (table["mc_se"] < table["posterior_sd"] / 10).all()
    assert {"plugin", "epsilon", "quadrature", "hmc"} < set(
        pd.read_csv(tmp_path / "comparison.csv")
    )
    assert read(tmp_path / "sample.json")["converged"] and ta.load(tmp_path).converged
    assert_keeps_released_fields(tmp_path / "sample.json")
    assert "MCMC" in (tmp_path / "report.html").read_text()
    assert not (tmp_path / "checkpoint.npz").exists()
    draws = ta.load_posterior(tmp_path).draws["index"]
    np.testing.assert_allclose(draws.mean((0, 1)), table["posterior_mean"])
    assert CliRunner().invoke(build_app(), ["report", str(tmp_path)]).exit_code == 0
    assert "MCMC" in (tmp_path / "report.html").read_text()


def test_a_run_is_interrupted_resumed_and_extended(index, tmp_path, monkeypatch):
    def interrupt(progress):
        if progress.iteration == 14:
            raise KeyboardInterrupt
        return ""

    options = ("--chains", 2, "--no-report")
    with monkeypatch.context() as patch:
        patch.setattr(_sample, "_describe", interrupt)
        assert sample(index, tmp_path, *options).exit_code == 130
    saved = np.load(tmp_path / "checkpoint.npz")["draws/index"]
    assert saved.shape[:2] == (2, 4)
    assert "seed 0, not 1" in sample(index, tmp_path, *options, "--seed", 1).output
    resumed = sample(index, tmp_path, *options)
    assert "Resuming" in resumed.output
    assert resumed.exit_code == 3
    assert not read(tmp_path / "fit.json")["converged"]
    sample(index, tmp_path, *options, "--extend", "--draws", 12)
    extended = np.load(tmp_path / "chains.npz")["draws/index"]
    assert extended.shape[1] == 12
    np.testing.assert_array_equal(extended[:, :4], saved)


def test_an_assessment_is_sampled_into_its_own_folder(tmp_path):
    ta.Assessment(age_model()).simulate(seed=1).fit("penalized").save(tmp_path)
    result = sample(tmp_path, tmp_path, "--chains", 2)
    assert result.exit_code == 3, result.output
    assert read(tmp_path / "fit.json")["converged"]
    assert not read(tmp_path / "sample.json")["converged"]
    assert (pd.read_csv(tmp_path / "timeseries.csv")["depletion_posterior_mean"] > 0).all()
    assert pd.read_csv(tmp_path / "parameters.csv")["posterior_mean"].notna().all()


@pytest.mark.parametrize("options", [("--chains", 0), ("--extend",), ("--seed", -1)])
def test_bad_options_write_nothing(index, tmp_path, options):
    assert sample(index, tmp_path / "out", *options).exit_code == 2
    assert sample(tmp_path / "no fit", tmp_path / "out").exit_code == 2
    assert not list(tmp_path.iterdir())
