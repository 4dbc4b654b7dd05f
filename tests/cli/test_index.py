import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from tests.index.surveys import FORMULA, make_grid, make_hauls
from torchassess.cli._app import build_app
from torchassess.inference.laplace.latent import _descent


@pytest.fixture
def run(tmp_path):
    make_hauls().to_csv(tmp_path / "hauls.csv", index=False)
    make_grid().to_csv(tmp_path / "grid.csv", index=False)

    def invoke(*options, formula=FORMULA):
        files = [tmp_path / "hauls.csv", "--grid", tmp_path / "grid.csv", "--out", tmp_path / "out"]
        arguments = ["index", *files, "--formula", formula, "--knots", 10, *options]
        return CliRunner().invoke(build_app(), [str(each) for each in arguments])

    return invoke


def test_the_output_folder_is_a_saved_fit(run, tmp_path):
    result = run("--effort", "swept", "--strata", "side", "--predictions", "--distribution")
    assert result.exit_code == 0, result.output
    assert "Coordinates are 'X' and 'Y'" in result.output and "Fitting" in result.output
    out = tmp_path / "out"
    summary, index = json.loads((out / "fit.json").read_text()), pd.read_csv(out / "index.csv")
    assert summary["converged"] and summary["max_gradient"] < 1e-3 and summary["seconds"] > 0
    assert index["stratum"].unique().tolist() == ["total", "east", "west"]
    assert (index["lower"] < index["estimate"]).all() and (index["estimate"] < index["upper"]).all()
    np.testing.assert_allclose(ta.load(out).index()["estimate"], index["estimate"])
    covariance = pd.read_csv(out / "log_covariance.csv", index_col="year")
    np.testing.assert_allclose(np.diag(covariance), index["log_se"][:4] ** 2)
    assert len(pd.read_csv(out / "predictions.csv")) == 400
    assert "area_occupied" in (out / "distribution.csv").read_text()


def test_structure_options_reach_the_model(run, tmp_path):
    result = run(
        *("--spatial", "on,off", "--spatiotemporal", "off,ar1", "--year-effect", "rw"),
        *("--second-formula", "~ depth", "--field-prior", 20, 3, "--at", "depth=150"),
        *("--years", "2003:2005,2007", "--catch-units", "kg/ha", "--index-units", "t"),
        "--no-report",
        formula="catch ~ 1",
    )
    assert result.exit_code == 0, result.output
    names = set(pd.read_csv(tmp_path / "out" / "parameters.csv")["name"])
    assert {"encounter.spatial_sd", "positive.spatiotemporal_rho", "positive.depth"} <= names
    assert not {"positive.spatial_sd", "encounter.depth"} & names
    index = pd.read_csv(tmp_path / "out" / "index.csv")
    assert index["year"].tolist() == [2003, 2004, 2005, 2007] and set(index["units"]) == {"t"}


@pytest.mark.parametrize(
    "options",
    [
        ("--effort", "swpt"),
        ("--area", "size"),
        ("--at", "depth"),
        ("--years", "soon"),
        ("--knots", 0),
    ],
)
def test_bad_input_ends_with_status_2_before_any_fitting(run, tmp_path, options):
    result = run(*options)
    assert result.exit_code == 2 and "Error:" in result.output and "Fitting" not in result.output
    assert not (tmp_path / "out").exists()


def test_a_failed_fit_is_written_and_marked(run, tmp_path, monkeypatch):
    monkeypatch.setattr(_descent, "TOLERANCE", 5.0)
    result = run()
    assert result.exit_code == 3 and "The checks failed" in result.output
    assert json.loads((tmp_path / "out" / "fit.json").read_text())["converged"] is False
    assert not ta.load(tmp_path / "out").converged


def test_pcod_from_degrees_on_its_own_mesh_is_inside_sdmtmbs_interval(shared, tmp_path):
    surveys = shared / "data" / "surveys"
    arguments = [surveys / "pcod_hauls.csv", "--grid", surveys / "pcod_grid.csv", "--out", tmp_path]
    arguments += [
        "--formula",
        "density ~ 0 + factor(year)",
        "--lonlat",
        "lon",
        "lat",
        "--knots",
        200,
    ]
    assert CliRunner().invoke(build_app(), ["index", *map(str, arguments)]).exit_code == 0
    theirs = pd.read_csv(shared / "reference" / "index" / "pcod_delta_gamma" / "index.csv")
    distance = np.log(pd.read_csv(tmp_path / "index.csv")["estimate"] / theirs["estimate"])
    assert (distance.abs() < 1.96 * theirs["plugin_log_se"]).all()


def test_an_index_and_an_assessment_never_replace_each_other(run, tmp_path):
    def assess():
        arguments = ["assess", sample / "model" / "model.toml", "--out", tmp_path / "out"]
        return CliRunner().invoke(build_app(), [str(each) for each in arguments])

    sample, out = Path(__file__).with_name("saved_assessment_1"), tmp_path / "out"
    assert run("--spatiotemporal", "off", "--no-report").exit_code == 0
    before = (out / "fit.json").read_bytes()
    refused = assess()
    assert refused.exit_code == 2 and "holds a survey index" in refused.output
    assert (out / "fit.json").read_bytes() == before

    shutil.rmtree(out)
    shutil.copytree(sample, out)
    refused = run()
    assert refused.exit_code == 2 and "holds an assessment" in refused.output
    assert "Fitting" not in refused.output
    assert (out / "fit.json").read_bytes() == (sample / "fit.json").read_bytes()


def test_the_further_features_have_flags(run, tmp_path):
    (tmp_path / "climate.csv").write_text("Year;warmth\n2001;-1\n2002;0,5\n2003;2\n2004;-0,3\n")
    options = ["--covariates", tmp_path / "climate.csv", "--spatial-varying", "warmth"]
    options += ["--prior", "poly(depth,degree=2)=normal(0,3)", "--weights", "swept"]
    options += ["--family", "tweedie", "--spatiotemporal", "off", "--no-report"]
    formula = FORMULA + " + poly(depth, degree = 2)"
    result = run(*options, "--effects", "--edge-axis", "depth", formula=formula)
    assert result.exit_code == 0, result.output
    fit = ta.load(tmp_path / "out")
    assert "varying(warmth)_sd" in set(fit.summary()["name"])
    assert fit.aic < 2 * (fit.nll + len(fit.summary()))
    for name, table in (("effects", fit.effects()), ("range_edges", fit.range_edges(axis="depth"))):
        np.testing.assert_allclose(
            pd.read_csv(tmp_path / "out" / f"{name}.csv")["se"], table["se"], rtol=1e-3
        )
    refused = run("--prior", "normal(0,1)")
    assert refused.exit_code == 2 and "NAME=normal(MEAN,SD)" in refused.output
