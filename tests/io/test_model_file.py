"""The TOML model file and its tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.assessment.small_stock import simulated, truth
from torchassess import Assessment, InputError

MODEL = """
first_year = 2001
last_year = 2003
first_age = 1
last_age = 3

[biology]
natural_mortality = 0.2
weight = "weights.csv"

[recruitment]
log_r0 = { value = 7 }

[fleets.trawl]
catches = { data = "catches.csv" }
ages = { data = "ages.csv" }
"""
FILES = {
    "stock.toml": MODEL,
    "weights.csv": "year,age_1,age_2,age_3\n2001,0.5,1,2\n",
    "catches.csv": "year,catch\n2001,0\n2002,10.5\n2003,20\n",
    "ages.csv": "year,sample_size,age_1,age_2,age_3\n2002,50,5,0,45\n2003,40,0.25,0.5,0.25\n",
}
BY_FLEET = "fleet,year,catch\ntrawl,2001,0\npot,2001,9\ntrawl,2002,10.5\ntrawl,2003,20"
LONG_AGES = """year,sample_size,age,value
2002,50,3,45
2002,50,1,5
2002,50,2,0
2003,40,1,0.25
2003,40,2,0.5
2003,40,3,0.25
"""


def read(folder, changed=None, encoding="utf-8"):
    for name, text in (FILES | (changed or {})).items():
        (folder / name).write_bytes(text.encode(encoding))
    return Assessment.from_file(folder / "stock.toml")


def test_a_first_format_file_gives_its_values(tmp_path):
    stock = read(tmp_path)
    trawl = stock.model.fleets["trawl"]
    assert trawl.catches.data.catch == (0, 10.5, 20)
    assert trawl.ages[0].data.values == ((5, 0, 45), (0.25, 0.5, 0.25))
    assert set(stock._content.inputs) == set(FILES)
    assert np.isfinite(stock.evaluate().nll)


@pytest.mark.parametrize(
    "changed",
    [
        {"ages.csv": LONG_AGES},
        {"catches.csv": "year,catch,Remarks\n2001,0,closed\n2002,10.5,\n2003,20,draft\n"},
        {"ages.csv": FILES["ages.csv"].replace("age_", "")},
        {"ages.csv": FILES["ages.csv"].replace("age_", "Age ")},
        {"weights.csv": "year,age,value\n2001,1,0.5\n2001,2,1\n2001,3,2\n"},
        {"catches.csv": "Year; Catch\n2001;0\n2002;10,5\n2003;20\n"},
        {"catches.csv": BY_FLEET},
        {
            "catches.csv": "year,tonnes,source\n2001,0,a\n2002,10.5,b\n2003,20,c\n",
            "stock.toml": MODEL.replace(
                '"catches.csv"',
                '{ file = "catches.csv", columns = { catch = "tonnes" }, ignore = ["source"] }',
            ),
        },
    ],
)
def test_other_layouts_give_the_same_model(tmp_path, changed):
    assert read(tmp_path, changed).model == read(tmp_path).model


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    saved = {name: text.replace("\n", "\r\n") for name, text in FILES.items()}
    saved["stock.toml"] += "# Évaluation du stock\r\n"
    assert read(tmp_path, saved, encoding).model == read(tmp_path).model


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("stock.toml", "natural_mortality", "natural_mortalty", "Did you mean 'natural_mortality'"),
        ("stock.toml", 'weight = "weights.csv"', "", "biology.weight: this is required"),
        ("stock.toml", "= 0.2", '= "0.2"', "without quotes"),
        ("stock.toml", "last_age = 3", "", "last_age: this is required"),
        ("stock.toml", "= 7 }", "= 7", r"not valid TOML.*line 12"),
        ("stock.toml", '"ages.csv"', '"data\\ages.csv"', "forward slashes"),
        ("stock.toml", '"ages.csv"', '"age.csv"', r"age\.csv"),
        ("stock.toml", "first_year", "format_version = 3\nfirst_year", "Upgrade torchassess"),
        ("stock.toml", "first_year", f"x = {'[' * 40}{']' * 40}\nfirst_year", "nests more than"),
        ("catches.csv", "10.5", "", r"catches\.csv.*line 3.*Missing is not zero"),
        ("catches.csv", "2002,10.5\n", "", "2002"),
        ("catches.csv", "10.5", "-1", r"catches\.csv, line 3"),
        ("catches.csv", "catch", "catchh", "Did you mean 'catch'"),
        ("weights.csv", "age_1,age_2,age_3", "age_0,age_1,age_2", "model's ages.*1, 2 and 3"),
        ("ages.csv", FILES["ages.csv"], LONG_AGES.replace("2002,50,2,0\n", ""), "lacks some bins"),
    ],
)
def test_mistakes_are_named(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read(tmp_path, {name: FILES[name].replace(old, new)})


def test_a_zero_in_a_lognormal_index_names_the_year_and_the_choices():
    model = truth()
    model["fleets"]["survey"]["index"]["data"]["value"][4] = 0
    with pytest.raises(InputError, match=r"zero or less in 2005.*leave those years out"):
        Assessment(model)


def test_a_frame_is_a_table_in_python():
    model = truth()
    model["fleets"]["trawl"]["catches"]["data"] = pd.DataFrame(
        model["fleets"]["trawl"]["catches"]["data"]
    )
    assert Assessment(model).model == Assessment(truth()).model


@given(name=st.text(min_size=1, max_size=12).filter(lambda name: "." not in name))
def test_any_fleet_name_survives_writing(tmp_path_factory, name):
    fleets = simulated().model.fleets
    stock = simulated().edit({"fleets": {name: fleets["trawl"], f"{name}!": fleets["survey"]}})
    path = stock.write(tmp_path_factory.mktemp("model"))
    assert Assessment.from_file(path).model == stock.model
