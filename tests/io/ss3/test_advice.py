"""Reference points, forecasts and the files for Stock Synthesis, against its own."""

import json
import re
import shutil
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.ss3.reference import MODELS, fitted, summary
from tests.io.ss3.variants import line, write
from torchassess import Assessment, FitWarning, InputError
from torchassess.io.ss3._translate import translate
from torchassess.io.ss3.advice._settings import read_settings
from torchassess.io.ss3.files._folder import read_files
from torchassess.io.ss3.files._par import read_par

PUBLISHED = ("alaska_skate_2023", "flathead_sole_2020", "mako_north_atlantic", "vendace")
ADVICE = r"SSB_(?!Initial|for)|Recr_\d|SPR|annF|F_\d|Bratio|Dead_|Ret_|ForeCatch|OFL|.*_unfished"
# Where Stock Synthesis departs from its own definitions: see docs/validation/stock-synthesis.md.
DEPARTURES = {
    "Hake_2018": "F_2018",
    "growth_timevary": "F_201",
    "two_morph_seas_areas": "SSB_F01|SPR_F01|SSB_MSY|annF_MSY|B_MSY|Bratio",
}


def saved(folder, out):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        Assessment.from_file(folder, use_estimates=True).evaluate().save(out)
    return {label: value for label, (value, _) in summary(out).items()}


@pytest.mark.parametrize("name", MODELS + PUBLISHED)
def test_advice_and_the_par_file_are_stock_synthesiss(shared, tmp_path, name):
    folder = shared / "reference" / ("ss3" if name in MODELS else "ss3-published") / name
    ours = saved(folder, tmp_path)
    if name in MODELS:
        theirs = {label: value for label, (value, _) in summary(folder).items()}
    else:
        theirs = json.loads((folder / "expected.json").read_text())["derived"]
    expected = {
        label.replace("Fstd", "annF"): value
        for label, value in theirs.items()
        if re.match(ADVICE, label) and not re.match(DEPARTURES.get(name, "$"), label)
    }
    assert len(expected) > 50
    assert {label: ours.get(label) for label in expected} == pytest.approx(expected, rel=0.005)
    path = next(folder.glob("*.par"))
    given, written = (read_par("", (each / path.name).read_text()) for each in (folder, tmp_path))
    assert written.numbers[1:-1] == pytest.approx(given.numbers[1:-1], rel=1e-7, abs=1e-7)


def test_the_cods_forecast_is_the_published_one_with_the_catch_of_its_report(shared):
    folder = shared / "reference/ss3-published/aleutian_cod_2024"
    stock = Assessment.from_file(folder, use_estimates=True)
    catches = [*stock.model.fleets["FshComb"].catches.data.catch[:-1], 3533.98]
    table = stock.edit({"fleets.FshComb.catches.data.catch": catches}).evaluate().advice()
    theirs = json.loads((folder / "expected.json").read_text())["derived"]
    for name, label in {"ofl": "OFLCatch", "catch": "ForeCatch", "spawning_biomass": "SSB"}.items():
        assert list(table[name]) == pytest.approx(
            [theirs[f"{label}_{y}"] for y in table.year], 1e-4
        )


def test_a_fit_goes_back_to_its_folder_with_stock_synthesiss_errors(shared, tmp_path):
    source, folder, out = shared / "reference/ss3/Hake_2018", tmp_path / "model", tmp_path / "out"
    fit = fitted(source)
    fit.save(out)
    forecast, ours, theirs = pd.read_csv(out / "forecast.csv"), summary(out), summary(source)
    assert {"year", "ofl", "catch", "spawning_biomass", "ofl_se"} <= set(forecast)
    for label in ("OFLCatch_2020", "ForeCatch_2019", "SSB_2020", "F_2010", "annF_SPR", "SR_LN(R0)"):
        assert ours[label] == pytest.approx(theirs[label], rel=0.02), label
    steady = fit.advice(recruitment={"random": False})["recruitment_se"]
    assert (steady < forecast["recruitment_se"] / 2).all()
    folder.mkdir()
    write(shared, "Hake_2018", [], folder)
    shutil.copy(out / "ss3.par", folder)
    back = Assessment.from_file(folder, use_estimates=True).evaluate()
    assert back.nll == pytest.approx(fit.nll, abs=1e-8)


def simple(shared, folder, *edits):
    write(shared, "Simple", edits, folder)
    shutil.copy(shared / "reference/ss3/Simple/ss3.par", folder)
    return Assessment.from_file(folder, use_estimates=True).evaluate()


def test_f_is_in_the_starter_files_units(shared, tmp_path):
    fit = simple(shared, tmp_path, line("F_std_units", "1", file="starter.ss"))
    year = fit.timeseries().set_index("year").loc[1989]
    assert (year.fishing_mortality, year.reported_f) == pytest.approx((0.355, 0.2), abs=0.005)
    assert any("reported_f is dead catch over the biomass of ages 1+" in n for n in fit.notes)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (line("Control rule method", "7", file="forecast.ss"), "control rule 7"),
        (line("Control rule inflection", "0.05", file="forecast.ss"), "limit must be below"),
    ],
)
def test_a_forecast_that_cannot_be_run_is_refused_alone(shared, tmp_path, edit, words):
    fit = simple(shared, tmp_path, edit)
    fit.save(tmp_path / "out")
    assert not (tmp_path / "out/forecast.csv").exists()
    with pytest.raises(InputError, match=words):
        fit.advice()


def test_units_that_are_not_supported_are_named(shared, tmp_path):
    fit = simple(shared, tmp_path, line("_depl_basis", "5", file="starter.ss"))
    assert "reported_depletion" not in fit.timeseries()
    assert any("depletion basis 5 in starter.ss is not supported" in note for note in fit.notes)


@pytest.fixture(scope="module")
def snapper(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("snapper")
    write(shared, "vermillion_snapper", [], folder)
    words = re.sub("#.*", "", (folder / "forecast.ss").read_text()).split()
    return folder, words, translate(read_files(folder))


@settings(max_examples=25)
@given(st.integers(15, 90), st.sampled_from(["-1", "0", "1", "2", "3", "4", "99", "0.5", "2019"]))
def test_any_forecast_that_can_be_read_is_a_plan_or_is_refused_by_name(snapper, place, word):
    folder, words, translation = snapper
    (folder / "forecast.ss").write_text(" ".join([*words[:place], word, *words[place + 1 :]]))
    try:
        files = read_files(folder)
    except InputError:
        return
    found, notes = read_settings(files, translation)
    refused = any("forecast is not run" in note for note in notes)
    assert (found.forecast is None) == (refused or not files.forecast.years)
