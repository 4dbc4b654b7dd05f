import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from torchassess.api.assessment import _record
from torchassess.cli._app import build_app
from torchassess.inference import Check, Finding
from torchassess.io import read_summary
from torchassess.report.charts._chart import cut_limits, ticks
from torchassess.report.comparison._jobs import compare_jobs
from torchassess.report.comparison._page import comparison_page
from torchassess.report.comparison._table import comparison_table

TESTS = Path(__file__).parents[1]
RELEASED = TESTS / "cli" / "saved_assessment_1", TESTS / "api" / "samples" / "index_fit_1"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two evaluations of one model, which differ in M and in one catch."""
    folder = tmp_path_factory.mktemp("runs")
    stock = ta.Assessment.from_file(RELEASED[0] / "model" / "model.toml")
    catches = stock.model.fleets["trawl"].catches.data.catch
    changes = {
        "biology.all.natural_mortality.rate": 0.25,
        "fleets.trawl.catches.data.catch": [*catches[:-1], 1.1 * catches[-1]],
    }
    for name, each in {"base": stock, "low_m": stock.edit(changes)}.items():
        each.evaluate("penalized").save(folder / name)
    return folder


def test_the_command_gives_each_runs_numbers_and_only_what_differs(runs, tmp_path):
    arguments = ["compare", runs / "base", runs / "low_m", "--out", tmp_path]
    result = CliRunner().invoke(build_app(), [str(each) for each in arguments])
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "comparison.csv").set_index(["section", "name", "run"])
    table = table.sort_index()
    for run in ("base", "low_m"):
        fit = ta.load(runs / run)
        assert table.loc["objective", "total", run]["value"].item() == pytest.approx(fit.nll)
        series = table.loc["series", "spawning_biomass", run]
        np.testing.assert_allclose(series["value"], fit.timeseries()["spawning_biomass"])
    differences = table.loc["difference", "text"].unstack()
    assert set(differences.index) == {
        "biology.all.natural_mortality.rate",
        "fleets.trawl.catches.data",
    }
    assert differences.loc["biology.all.natural_mortality.rate"].tolist() == ["0.3", "0.25"]
    assert "What differs" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_fit_in_memory_equals_its_folder_and_forecasts_once(tmp_path, monkeypatch):
    stock = ta.Assessment.from_file(RELEASED[0] / "model" / "model.toml").write(tmp_path / "model")
    stock.write_text(stock.read_text() + "\n[forecast]\nyears = 2\n")
    fit = ta.Assessment.from_file(stock).evaluate("penalized")
    fit.save(tmp_path / "saved")
    monkeypatch.setattr(_record, "forecast_table", pytest.fail)
    table = ta.compare({"memory": fit, "saved": tmp_path / "saved"}).table.set_index("run")
    assert {"advice", "series", "parameter"} < set(table["section"])
    assert "difference" not in set(table["section"])
    pd.testing.assert_frame_equal(
        *(table.loc[n].reset_index(drop=True) for n in ("memory", "saved"))
    )


def test_a_fit_by_category_compares_in_memory():
    fit = ta.load(TESTS / "api" / "samples" / "category_fit_1")
    index = fit.index()
    table = ta.compare(fit, index).table.query("section == 'series' and name == 'index'")
    np.testing.assert_allclose(table["value"], np.tile(index.total["estimate"], 2), rtol=1e-6)


def test_released_folders_compare_and_plot():
    comparison = ta.compare(RELEASED)
    (line,) = comparison.plot("index").axes[0].lines
    index = pd.read_csv(RELEASED[1] / "index.csv").query("stratum == 'total'")
    np.testing.assert_allclose(line.get_ydata(), index["estimate"])
    assert "saved_assessment_1" in repr(comparison)


def test_an_edited_table_and_other_units_are_named(runs, tmp_path):
    copy = shutil.copytree(runs / "base", tmp_path / "base")
    pd.read_csv(copy / "timeseries.csv").round(1).to_csv(copy / "timeseries.csv", index=False)
    (copy / "fit.json").write_text((copy / "fit.json").read_text().replace('"t"', '"kg"'))
    comparison = ta.compare(runs / "base", copy)
    assert {"edited", "units"} <= {each.name for each in comparison.check().findings}
    assert comparison.table["run"].nunique() == 2


def test_a_batch_of_runs_ends_in_a_comparison(runs):
    assert compare_jobs(runs, ["base", "low_m"]) == [runs / "assessments.compared"]
    assert (runs / "assessments.compared" / "report.html").is_file()


@pytest.mark.parametrize(
    ("arguments", "names", "cause"),
    [
        (["base"], None, "2 to 50 runs"),
        (["base", "base"], None, "given twice"),
        (["base", "absent"], None, "holds no saved fit"),
        (["base", "low_m"], ["a", "a"], "different names"),
    ],
)
def test_slips_are_named(runs, arguments, names, cause):
    with pytest.raises(ta.InputError, match=cause):
        ta.compare(*(runs / name for name in arguments), names=names)


def test_a_shared_warning_is_given_once_and_the_total_comes_last(runs):
    warning = Check((Finding("doubt", "warning", "Odd.", "Look."),))
    plain = replace(read_summary(runs / "base"), check=warning)
    longer = replace(plain, objective={"integration": 1.0, **plain.objective})
    both = {"a": plain, "b": longer}
    page = comparison_page(both, comparison_table(both))
    assert [each.message for each in page.check.findings] == ["a and b: Odd."]
    assert page.sections["The fits"][0].rows.iloc[-2:, 0].tolist() == ["integration", "total"]


def test_a_huge_interval_is_cut_off_and_an_axis_has_one_notation():
    assert cut_limits([1, 2, np.nan], [2, 80, np.nan]) == (0, 5)
    assert cut_limits([1, 2], [2, 4]) is None
    assert ticks((0, 1.3e8), 3).labels == ["0", "5e7", "1e8"]
