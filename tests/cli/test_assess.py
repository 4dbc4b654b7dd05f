"""``torchassess assess`` and ``convert``, and the saved fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from tests.assessment.small_stock import CATCH, YEARS, held_sigma, laplace, penalized
from torchassess.cli._app import build_app

SAMPLE = Path(__file__).with_name("saved_assessment_1")


def run(*words):
    return CliRunner().invoke(build_app(), [str(word) for word in words])


@pytest.fixture
def model(tmp_path):
    return ta.Assessment(penalized().model, method="penalized").write(tmp_path / "model")


def test_the_folder_holds_what_the_contract_promises(tmp_path):
    laplace().save(tmp_path)
    document = json.loads((tmp_path / "fit.json").read_text())
    assert {"nll", "converged", "max_gradient", "seconds"} <= set(document)
    assert {"catch", "survey", "age_comp", "recruitment", "priors"} <= set(document["components"])
    series = pd.read_csv(tmp_path / "timeseries.csv")
    for name in ("spawning_biomass", "recruitment", "depletion"):
        assert (series[[name, f"{name}_se", f"{name}_plugin"]][1:] > 0).all(axis=None)
    assert list(pd.read_csv(tmp_path / "parameters.csv")) == ["name", "estimate", "se"]
    loaded = ta.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.timeseries(), laplace().timeseries(), rtol=1e-5)
    assert (loaded.notes, loaded.check()) == (laplace().notes, laplace().check())


def test_a_fit_saved_in_the_first_format_opens():
    fit = ta.load(SAMPLE)
    saved = pd.read_csv(SAMPLE / "timeseries.csv")
    assert np.allclose(fit.timeseries()[saved.columns], saved, rtol=1e-5)


def test_a_fit_saved_in_the_second_format_gives_its_advice():
    folder = SAMPLE.with_name("saved_assessment_2")
    saved = pd.read_csv(folder / "forecast.csv")
    assert np.allclose(ta.load(folder).advice()[saved.columns], saved, rtol=1e-5)


def test_a_saved_model_that_was_changed_is_refused(tmp_path):
    penalized().save(tmp_path)
    path = tmp_path / "model/model.toml"
    path.write_text(path.read_text().replace("steepness = 0.75", "steepness = 0.5"))
    with pytest.raises(ta.InputError, match="changed after the fit"):
        ta.load(tmp_path)


def test_assess_writes_the_extra_tables(model, tmp_path):
    options = ["--forecast", 2, "--forecast-f", 0, "--retrospective", 1, "--jitter", 1]
    options += ["--profile", "recruitment.log_r0=6.9:7.1:2", "--no-report"]
    result = run("assess", model, "--out", tmp_path / "out", *options)
    assert result.exit_code == 0, result.output
    rows = {"forecast": 2, "retrospective": 39, "mohn_rho": 5, "profile": 2, "jitter": 2}
    assert {name: len(pd.read_csv(tmp_path / f"out/{name}.csv")) for name in rows} == rows


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "bayes"],
        ["--method", "laplace", "--bias", "ramp"],
        ["--method", "penalized", "--sigma", "hold"],
        ["--absolute"],
        ["--index", "survey=nowhere"],
        ["--profile", "steep=1:2:3"],
        ["--no-fit", "--jitter", "2"],
        ["--forecast", "3", "--forecast-f", "most"],
    ],
)
def test_bad_options_exit_2_and_write_nothing(model, tmp_path, options):
    assert run("assess", model, "--out", tmp_path / "out", *options).exit_code == 2
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("sigma", ["hold", "estimate"])
def test_sigma_overrides_the_model_in_a_laplace_fit(sigma, tmp_path):
    stock = ta.Assessment(laplace().model if sigma == "hold" else penalized().model)
    options = ["--method", "laplace", "--sigma", sigma, "--no-report"]
    assert run("assess", stock.write(tmp_path), "--out", tmp_path / "out", *options).exit_code == 0
    names = pd.read_csv(tmp_path / "out/parameters.csv")["name"].tolist()
    assert ("recruitment.sigma" in names) == (sigma == "estimate")


def test_a_failed_fit_exits_3_and_is_marked(tmp_path):
    changes = {"fleets.trawl.catches.data.catch": np.where(YEARS == 2015, 1e6, CATCH)}
    changes |= {"recruitment.log_r0": 7.0, "recruitment.deviations.fixed": True}
    path = held_sigma().edit(changes).write(tmp_path)
    result = run("assess", path, "--out", tmp_path / "out", "--no-report")
    assert result.exit_code == 3
    assert "'trawl' in 2015" in result.output
    assert json.loads((tmp_path / "out/fit.json").read_text())["converged"] is False


def test_a_converted_model_has_an_equal_objective(shared, tmp_path):
    source = shared / "reference/ss3/Simple_with_Discard"
    assert run("convert", source, "--out", tmp_path).exit_code == 0
    objectives = []
    for model in (source, tmp_path / "stock.toml"):
        assert (
            run("assess", model, "--no-fit", "--no-report", "--out", tmp_path / "out").exit_code
            == 0
        )
        objectives.append(json.loads((tmp_path / "out/fit.json").read_text())["nll"])
    assert objectives[0] == objectives[1] == pytest.approx(1590.795, abs=0.02)
