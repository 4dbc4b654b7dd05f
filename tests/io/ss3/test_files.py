"""The parser against Stock Synthesis's own echo, and against damaged files."""

import contextlib
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.ss3.reference import MODELS, report_table
from torchassess import InputError
from torchassess.io.ss3._read import read_stock_synthesis
from torchassess.io.ss3.files import _tokens
from torchassess.io.ss3.files._biology import read_structure
from torchassess.io.ss3.files._folder import read_files
from torchassess.io.ss3.files._parameters import ParameterReader
from torchassess.io.ss3.files._tokens import Findings, Tokens


def copy_inputs(source, target):
    for path in read_files(source, use_par=True).paths:
        shutil.copyfile(path, target / path.name)
    return target


@pytest.fixture
def simple(shared, tmp_path):
    return copy_inputs(shared / "reference/ss3/Simple", tmp_path)


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), count=1, flags=re.MULTILINE)
    assert count == 1
    path.write_text(text)
    return text


def values(files):
    return [one.value for group in files.control.groups.values() for one in group]


@pytest.mark.parametrize("name", MODELS)
def test_labels_values_and_phases_are_those_in_the_report(shared, name):
    folder = shared / "reference/ss3" / name
    files = read_files(folder, use_par=True)
    report = report_table(folder, "PARAMETERS", "Num").set_index("Label")
    assert not files.findings.unsupported
    parameters = [one for group in files.control.groups.values() for one in group]
    # The reports of two models were written a small step away from their .par files' values.
    for one in parameters:
        floating = one.label.startswith("LnQ") and one.phase < 0
        assert floating or one.value == pytest.approx(report.Value[one.label], rel=1e-3, abs=1e-4)

    recruitment = files.control.recruitment
    vectors = [recruitment.early, recruitment.main, recruitment.late, *files.control.deviations]
    estimated = sum(0 <= one.phase < 99 for one in parameters)
    estimated += sum(len(one.years) for one in vectors if one.phase >= 0)
    if files.forecast.implementation_error > 0 and recruitment.late.phase >= 0:
        estimated += files.forecast.years
    assert f"Number of parameters = {estimated} " in (folder / "ss3.par").read_text()


def test_weights_fill_years_and_match_the_file(shared):
    files = read_files(shared / "reference/ss3/Hake_2018")
    assert files.weights[-2][0, 0, 0, :4].tolist() == [0, 0, 0.0649, 0.318]
    assert all(np.isfinite(weights).all() for weights in files.weights.values())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_read_the_same(simple, encoding):
    clean = read_files(simple, use_par=True)
    for path in clean.paths:
        text = "# Évaluation du stock\n" + path.read_text().replace(" ", "\t")
        path.unlink()
        path.with_name(path.name.upper()).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    saved = read_files(simple, use_par=True)
    assert values(saved) == values(clean)
    assert np.array_equal(saved.data.ages["values"], clean.data.ages["values"])


def test_a_word_in_place_of_a_number_is_named_with_its_line(simple):
    text = edit(simple / "data.ss", r"^1971 #", "1971,0 #")
    line = text[: text.index("1971,0")].count("\n") + 1
    with pytest.raises(InputError, match=rf"data.ss, line {line}: .*first year.*decimal points"):
        read_files(simple)


def test_a_missing_file_is_named(simple):
    (simple / "control.ss").unlink()
    with pytest.raises(InputError, match=r"no file control\.ss"):
        read_files(simple)


def test_another_models_par_file_is_refused(shared, simple):
    shutil.copyfile(shared / "reference/ss3/Hake_2018/ss3.par", simple / "ss3.par")
    with pytest.raises(InputError, match="checksum"):
        read_files(simple, use_par=True)


def test_features_stepped_over_are_all_named(simple):
    edit(simple / "control.ss", r"^.*# NatM_uniform_Fem", "0 1 0.1 0 1 0 -9999 0 0 0 0 0 0 0 #")
    edit(simple / "data.ss", r"^0 #.*morphcomp.*$", "1 1 2 0.001  1980 7 1 0 50 0.4 0.6")
    morphs, profiled = read_files(simple).findings.unsupported
    assert profiled.startswith("a value of NatM_uniform_Fem_GP_1 from profilevalues.ss")
    assert morphs.startswith("morph compositions (data.ss, line")


def test_sizes_past_the_limits_are_refused(simple, monkeypatch):
    edit(simple / "data.ss", r"^40 #", "4000000 #")
    with pytest.raises(InputError, match="oldest age is 4e"):
        read_files(simple)
    monkeypatch.setattr(_tokens, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match=r"starter\.ss is larger"):
        read_files(simple)


def test_time_varying_lines_are_generated_as_stock_synthesis_does():
    tokens = Tokens("control.ss", "1 9 3 3 1 0 2  0 2 1990 2050 5 1 1", Findings())
    reader = ParameterReader(tokens, (1980, 2000), [((1985, 1989),)], [0] * 5)
    (base,) = reader.full("selparm", ["peak"])
    reader.variations("selparm")
    block, sd, _ = base.variation.parameters
    assert (block.label, block.low, block.high, block.prior_sd) == ("peak_BLK1add_1985", -2, 6, 2)
    assert (sd.value, sd.phase) == (0.5, -5)
    assert base.variation.deviations.years.tolist() == list(range(1990, 2001))


@pytest.fixture(scope="module", params=["Hake_2018", "two_morph_seas_areas"])
def victim(shared, tmp_path_factory, request):
    folder = copy_inputs(shared / "reference/ss3" / request.param, tmp_path_factory.mktemp("ss3"))
    texts = {path: path.read_text() for path in sorted(folder.iterdir())}
    return folder, {path: re.sub("#.*", "", text).split() for path, text in texts.items()}


WORDS = st.integers(-3, 50).map(str) | st.sampled_from(
    ["", "1 1", "-9999", "999", "1e300", "-1e300", "2000000000", "-2000000000", "nan", "x", "0.5"]
)


@settings(max_examples=120)
@given(data=st.data())
def test_damaged_files_parse_or_give_an_input_error(victim, data):
    folder, files = victim
    path = data.draw(st.sampled_from(list(files)))
    words = list(files[path])
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(WORDS)
    path.write_text(" ".join(words))
    try:
        with contextlib.suppress(InputError):
            assert read_files(folder, use_par=True).control.groups
    finally:
        path.write_text(" ".join(files[path]))


def unlabelled(text):
    return re.sub("#.*", "", text)


@pytest.mark.parametrize("change", [str, unlabelled])
def test_a_par_file_of_an_old_release_has_errors_that_the_forecast_lacks(simple, change):
    clean, path = read_files(simple, use_par=True), simple / "ss3.par"
    errors = "# Fcast_impl_error:\n" + " 0" * clean.forecast.years + "\n# Q_parm[1]:"
    text = path.read_text().replace("SRparm", "SR_parm").replace("# Q_parm[1]:", errors)
    path.write_text(change(text))
    old = read_files(simple, use_par=True)
    assert values(old) == values(clean)
    assert (clean.releases[0], old.releases[0]) == (25, 16 if change is str else 25)


def test_a_par_file_outlasts_an_edit_of_the_forecast_and_of_its_checksum(simple):
    clean = read_files(simple, use_par=True)
    edit(simple / "forecast.ss", r"^\d+(?= # N forecast years)", "3")
    edit(simple / "ss3.par", r"^999\.0*$", "6.98")
    edited = read_files(simple, use_par=True)
    assert values(edited) == values(clean)
    assert any("another number of forecast years" in note for note in edited.findings.notes)


def test_oddities_that_stock_synthesis_lets_through_are_read_and_told(simple):
    edit(simple / "data.ss", r"^ ?3(?= \S+ \S+ \S+ \S+ SURVEY1)", "33")
    edit(simple / "control.ss", r"^.*# NatM_uniform_Fem", "0 1 0.1 0 1 0.2 -3 0 0 0 0 0 0 0 #")
    files = read_files(simple)
    fleet, prior = (note for note in files.findings.notes if "Stock Synthesis" in note)
    assert "type is 33" in fleet and "is 0.2, which Stock Synthesis reads as 0" in prior
    assert files.data.dimensions.fleets[1].kind == 3


def test_a_decimal_comma_is_followed_only_if_the_runs_objective_confirms_it(simple):
    edit(simple / "data.ss", r"^ 1971 7 1 3 0 125 ", " 1971 7 1 3 0 125,5 ")
    notes = read_stock_synthesis(simple, use_estimates=False).notes
    assert any("'125,5' is read as 125" in note for note in notes)
    edit(simple / "data.ss", "125,5", "1,25")
    with pytest.raises(InputError, match="decimal points"):
        read_stock_synthesis(simple, use_estimates=False)


def test_a_first_mature_age_loses_its_fraction(simple):
    edit(simple / "control.ss", r"^1 #_First_Mature_Age", "9.49 #")
    assert read_files(simple).control.biology.options.first_mature_age == 9


def test_distribution_method_1_is_read_only_in_the_oldest_layouts():
    size = SimpleNamespace(seasons=1, areas=1)
    text = "0 1 1  1 1 1 0  1 1 1 0"
    assert read_structure(Tokens("c", text, Findings(), 4), size).apportionment_method == 2
    with pytest.raises(InputError, match="distribution method is 1"):
        read_structure(Tokens("c", text, Findings()), size)


def test_the_layout_of_3_30_04_is_recognised(simple):
    clean = read_files(simple, use_par=True)
    data = simple / "data.ss"
    data.write_text(re.sub(r" \S+(?= #_fleet:\d)", "", data.read_text()))
    edit(simple / "forecast.ss", r"^0 # Forecast selectivity", "#")
    old = read_files(simple, use_par=True)
    assert (old.releases, values(old)) == ((4,), values(clean))
    assert np.array_equal(old.data.ages["values"], clean.data.ages["values"])


def test_a_3_24_folder_is_told_how_to_convert(simple):
    edit(simple / "starter.ss", r"^\S+ #_MCMC_output_detail", "999 #")
    with pytest.raises(InputError, match=r"3\.24 model.*ss_trans"):
        read_files(simple)
