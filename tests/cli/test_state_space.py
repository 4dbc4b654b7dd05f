"""A SAM folder through each command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from torchassess.cli._app import build_app


def run(*words):
    return CliRunner().invoke(build_app(), [str(word) for word in words], catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    ta.write_example(folder)
    advice = ["--forecast", 2, "--interim", "catch=2000", "--catch-option", "f=0.2"]
    refits = ["--retrospective", 1, "--leave-out", "--jitter", 1]
    assert run("assess", folder / "sam", "--out", folder / "fit", *advice, *refits).exit_code == 0
    return folder


def test_the_results_are_written_and_open_again(folder):
    out = folder / "fit"
    fit, series = ta.load(out), pd.read_csv(out / "timeseries.csv")
    assert fit.nll == pytest.approx(json.loads((out / "fit.json").read_text())["nll"])
    pd.testing.assert_frame_equal(fit.timeseries(), series, rtol=1e-5)
    assert pd.read_csv(out / "forecast.csv")["catch"][0] == pytest.approx(2000)
    assert pd.read_csv(out / "catch_options.csv")["fishing_mortality"][0] == pytest.approx(0.2)
    assert run("report", out, "--out", folder / "again.html").exit_code == 0
    for page in (out / "report.html", folder / "again.html"):
        for title in ("Retrospective", "Without Autumn", "Random starts", "Catch options"):
            assert title in page.read_text()


def test_a_comparison_has_the_figures_that_rank_runs_and_only_the_choices_that_differ(folder):
    fit = ta.load(folder / "fit")
    other = ta.StateSpaceAssessment(fit.model).edit({"fleets.catch.log_sd": [1, "2-6"]}).evaluate()
    table = ta.compare({"one": folder / "fit", "two": other}).table.set_index("name")
    differences = table[table["section"] == "difference"]
    assert set(differences.index) == {"fleets.catch.log_sd"}
    assert differences["text"].iloc[1] == "estimated for 1; 2-6"
    assert table.loc["AIC", "value"].iloc[0] == pytest.approx(2 * (fit.nll + len(fit.summary())))
    rho = pd.read_csv(folder / "fit" / "mohn_rho.csv", index_col="name")["rho"]
    assert table.loc["Mohn's ρ of recruitment", "value"] == pytest.approx(rho["recruitment"])


def test_a_converted_folder_is_the_same_model(folder):
    (folder / "sam" / "fit.json").write_text("{}")  # Another program's results may lie beside it.
    assert run("convert", folder / "sam", "--out", folder / "toml").exit_code == 0
    models = [ta.Assessment.from_file(folder / name).model for name in ("sam", "toml/stock.toml")]
    assert models[0].model_dump() == models[1].model_dump()


def test_a_self_test_recovers_the_fitted_stock(folder):
    model = folder / "fit" / "model" / "model.toml"
    assert run("simulate", model, "--out", folder / "test", "--replicates", 2).exit_code == 0
    series = pd.read_csv(folder / "test" / "timeseries.csv")
    assert series["converged"].all()
    errors = np.log(series["spawning_biomass"] / series["spawning_biomass_true"])
    assert errors.abs().mean() < 0.12


def test_sampled_states_have_the_corrected_means(folder):
    posterior = ta.load(folder / "fit").sample(random_only=True, chains=4, draws=100, warmup=50)
    table = posterior.compare().set_index("name").filter(like="spawning_biomass[20", axis=0)
    assert ((table["epsilon"] - table["hmc"]).abs() < 5 * table["mc_se"]).all()


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("sam", ["--method", "penalized"], "'laplace' alone"),
        ("sam", ["--reweight", "francis"], "not reweighted"),
        ("sam", ["--forecast", 2, "--forecast-f", "msy"], "a number or recent"),
        ("sam", ["--catch-option", "tac=5"], "catch=NUMBER"),
        ("stock.toml", ["--leave-out"], "--leave-out is for a state-space model"),
    ],
)
def test_options_of_the_other_kind_of_model_are_refused(folder, model, flags, message):
    result = run("assess", folder / model, "--out", folder / "none", *flags)
    assert result.exit_code == 2 and message in result.output
    assert not (folder / "none").exists()


def test_a_fit_saved_in_version_1_opens():
    sample = Path(__file__).with_name("saved_state_space_1")
    series = pd.read_csv(sample / "timeseries.csv")
    pd.testing.assert_frame_equal(ta.load(sample).timeseries(), series, rtol=1e-5)
