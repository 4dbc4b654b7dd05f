"""SAM folders as people keep them."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchassess as ta
from torchassess.io.sam._lowestoft import read_age_table, read_surveys
from torchassess.io.sam._text import MAX_FILE_BYTES
from torchassess.io.sam._translate import read_sam


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    ta.write_example(folder)
    return folder / "sam"


def changed(example, tmp_path, name, old, new):
    folder = shutil.copytree(example, tmp_path / "sam")
    text = (folder / name).read_text() if old else ""
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1))
    return folder


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("1\n1 2 9\n3\tNA 9 \n", [[1, 2], [3, np.nan]]),
        ("2\n1.5D1 .5 # remark\n\n", [[15, 0.5], [15, 0.5]]),
        ("3\n0.2", [[0.2, 0.2], [0.2, 0.2]]),
        ("5\n1\n2\n", [[1, 1], [2, 2]]),
    ],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_each_layout_is_read(tmp_path, body, expected, encoding):
    path = tmp_path / "table.dat"
    path.write_text(f"Sjøfisk\n1 2\n 2000\t2001\n3 4\n{body}", encoding=encoding, newline="\r\n")
    table = read_age_table(path)
    assert (table.years, table.ages) == (range(2000, 2002), range(3, 5))
    np.testing.assert_array_equal(table.values, expected)


def test_surveys_are_divided_by_their_effort(tmp_path):
    path = tmp_path / "survey.dat"
    path.write_text(
        "Title\n666\nA b\n2000 2001\n1 1 0.2 0.4\n1 2\n2 4 6 99\nNA 1 1 99\n\n"
        "Eggs\n2000 2001\n1 1 0 0\n-1 -1\n1 7\n-1 -1\n"
    )
    ages, eggs = read_surveys(path)
    np.testing.assert_array_equal(ages.values, [[2, 3], [np.nan, np.nan]])
    np.testing.assert_array_equal(eggs.values, [[7], [np.nan]])
    assert (ages.time, ages.is_total, eggs.is_total) == (pytest.approx(0.3), False, True)


def test_keys_become_groups_and_shared_parameters(example, tmp_path):
    keys = "$keyVarObs\n0 1 1 0 2 2 2\n2 2 2 2 2 -1 -1\n3 3 3 3 -1 -1 -1\n$corFlag"
    content = read_sam(changed(example, tmp_path, "model.cfg", "$corFlag", keys))
    model = content.model
    assert "keyVarObs has 7 columns, and only the first 6 are used." in content.notes
    assert list(model.catches.log_sd) == ["1,4", "2-3", "5-6"]
    assert model.fleets["Spring"].log_sd["1-5"].relative_to == "fleets.catch.log_sd.5-6"
    assert (model.first_year, model.last_year, model.mean_f_ages) == (1995, 2024, (3, 5))


def test_a_folder_without_a_configuration_takes_the_defaults_and_says_so(example, tmp_path):
    folder = shutil.copytree(example, tmp_path / "sam")
    (folder / "model.cfg").unlink()
    stock = ta.Assessment.from_file(folder)
    assert stock.model.fishing_groups == [[1], [2], [3], [4], [5, 6]]
    assert "defaults, as no model.cfg sets them: minAge" in stock.notes[-1]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("model.cfg", "$corFlag\n2", "$corFlag\n3", r"line \d+: corFlag is 3"),
        ("model.cfg", "$corFlag\n2", "$corFlag\n2 2", "set for 2 fleets of catches"),
        ("model.cfg", "$corFlag", "$fracMixN\n0 0.1\n$corFlag", "fracMixN asks for"),
        ("model.cfg", "$corFlag", '$obsLikelihoodFlag\n"LN" "ALN"\n$corFlag', "obsLikelihoodFlag"),
        ("model.cfg", "$corFlag", "$keyXtraSd\n1 2000 1 0\n$corFlag", "keyXtraSd asks for"),
        ("model.cfg", "$corFlag", "$stockRecruitmentModelCode\n61\n$corFlag", "Code is 61"),
        ("model.cfg", "$corFlag", "$corflags", "Did you mean 'corFlag'"),
        ("model.cfg", "$corFlag", "$minAge", "also set on line 2"),
        ("model.cfg", " 2  3  3  3 -1 -1\n", "", "keyLogFpar needs 3 rows"),
        ("model.cfg", "$maxAge\n6", "$maxAge\n5", "'cn.dat' has ages 1-6"),
        ("nm.dat", "0.25", "0,25", "nm.dat, line 6.*point for decimals"),
        ("nm.dat", "0.25", "NA", "nm.dat is missing or negative in 1995"),
        ("sw.dat", "1995 2024", "1995 2023", "sw.dat has no year 2024"),
        ("cn.dat", "1995 2023", "1995 2022", "29 rows of numbers follow.*28"),
        ("cn.dat", "\n1\n", "\n1\n1 ", "line 6: this row has more numbers"),
        ("cn.dat", "\n1\n", "\n1\n#' @weight\n", "R code"),
        ("mo.dat", "1995 2024", "0 99999", "span at most 1,000"),
        ("survey.dat", "1 1 0.15 0.15", "1 1 2 3", "shares of the year"),
        ("survey.dat", "1 5\n1 ", "1 5\n0 ", "effort is zero"),
        ("cn_00002.dat", "", "", "only one fleet of catches"),
        ("cn_weight.dat", "", "\n\n1995 2023\n1 6\n3\n0", "the weight 0"),
        pytest.param("pf.dat", "", " " * (MAX_FILE_BYTES + 1), "8 MB", id="size"),
    ],
)
def test_mistakes_and_other_settings_are_named(example, tmp_path, name, old, new, message):
    with pytest.raises(ta.InputError, match=message):
        ta.Assessment.from_file(changed(example, tmp_path, name, old, new))


@settings(max_examples=120)
@given(
    st.sampled_from(["model.cfg", "survey.dat", "cn.dat", "mo.dat"]),
    st.integers(0, 90),
    st.sampled_from(["", "NA", "-1", "-7", "0", "9", "99999", "1e400", "2.5", "x", "$", "#", "\n"]),
)
def test_any_changed_word_gives_a_model_or_an_input_error(example, name, position, word):
    path = example / name
    text = path.read_text()
    words = text.replace("\n", " \n ").split(" ")
    words[position % len(words)] = word
    try:
        path.write_text(" ".join(words))
        assert read_sam(example).model.catches.data.year
    except ta.InputError as error:
        assert str(error)
    finally:
        path.write_text(text)
