import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import torchassess as ta
from torchassess.cli._app import build_app
from torchassess.io import read_hauls
from torchassess.io.datras._records import KEY as HAUL
from torchassess.io.datras._records import read_records

pytestmark = pytest.mark.filterwarnings("ignore:.*hauls (are left out|recorded only)")
KEY = "Year,Quarter,Country,Ship,Gear,StNo,HaulNo"
HEADERS = {
    "HH": "HaulVal,DataType,HaulDur,ShootLong,ShootLat,Distance,DoorSpread",
    "HL": "SpecCodeType,SpecCode,ValidAphiaID,SpecVal,Sex,CatIdentifier,TotalNo,SubFactor,"
    "LngtCode,LngtClass,HLNoAtLngt",
    "CA": "SpecCodeType,SpecCode,ValidAphiaID,LngtCode,LngtClass,AgeRings,CANoAtLngt",
}
ROWS = {
    "HH": [
        (1, "V,R,30,-9.5,55,3000,70"),
        (2, "V,C,20,3,56,-9,70"),
        (3, "V,R,30,4,57,3000,70"),
        (4, "I,R,30,5,58,3000,70"),
        (5, "V,R,30,6,59,3000,70"),
        (6, "V,R,30,7,60,3000,70"),
    ],
    "HL": [
        (1, "W,11,11,1,F,1,16,2,1,20,3"),
        (1, "W,11,11,1,F,1,16,2,1,31,5"),
        (2, "T,901,11,1,-9,1,12,1,.,204,12"),
        (3, "W,22,22,1,-9,1,7,1,1,50,7"),
        (5, "W,11,11,0,-9,1,-9,-9,-9,-9,-9"),
        (6, "W,11,11,4,-9,1,9,1,-9,-9,-9"),
    ],
    "CA": [
        (1, "W,11,11,1,20,1,3"),
        (2, "T,901,11,.,209,2,1"),
        (1, "W,11,11,1,30,4,2"),
        (1, "W,11,11,1,30,99,5"),
    ],
}


def exchange(folder, rows=ROWS, order=("HH", "HL", "CA")):
    lines = []
    for kind in order:
        lines.append(f"RecordType,{KEY},{HEADERS[kind]}")
        lines += [f"{kind},2020,1,DK,26D4,GOV,0{haul},{haul},{rest}" for haul, rest in rows[kind]]
    (path := folder / "exchange.csv").write_bytes("\r\n".join(lines).encode())
    return path


def test_counts_are_raised_zeros_filled_and_ages_keyed(tmp_path):
    with pytest.warns(UserWarning, match="2 of 6 hauls are left out: 1 with HaulVal I, 1 with an"):
        hauls = ta.read_datras(exchange(tmp_path), 11, plus_age=3, length_class=10)
    assert hauls["haul"].tolist() == [1, 2, 3, 6] and hauls["lon"][0] == -9.5
    np.testing.assert_allclose(hauls["count"], [16, 4, 0, 9])
    np.testing.assert_allclose(hauls["door_swept_km2"], [0.21, np.nan, 0.21, 0.21])
    expected = [[4.5, 1.5, 10], [3, 1, 0], [0, 0, 0], [np.nan] * 3]
    np.testing.assert_allclose(hauls[["age_1", "age_2", "age_3"]], expected)
    np.testing.assert_allclose(hauls[["length_20", "length_30"]][:3], [[6, 10], [4, 0], [0, 0]])


def test_any_order_code_and_packing_gives_the_same_hauls(tmp_path):
    expected = ta.read_datras(exchange(tmp_path), 11)
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.write(exchange(tmp_path, order=("CA", "HH", "HL")), "Exchange Data.csv")
    pd.testing.assert_frame_equal(ta.read_datras(tmp_path / "download.zip", 901), expected)


@settings(suppress_health_check=list(HealthCheck), max_examples=15)
@given(st.lists(st.tuples(st.integers(1, 3), st.integers(5, 60), st.integers(1, 99)), min_size=1))
def test_no_fish_is_lost_between_ages_or_lengths(tmp_path, fish):
    lengths = [(haul, f"W,11,11,1,-9,1,-9,3,1,{cm},{number}") for haul, cm, number in fish]
    hauls = ta.read_datras(exchange(tmp_path, ROWS | {"HL": lengths}), length_class=2)
    total = sum(3 * number / (3 if haul == 2 else 1) for haul, _, number in fish)
    assert hauls["count"].sum() == pytest.approx(total)
    for stem in ("age_", "length_"):
        np.testing.assert_allclose(hauls.filter(like=stem).sum(axis=1), hauls["count"])


@pytest.mark.parametrize(
    ("change", "species", "cause"),
    [
        ({}, None, "holds the species 11 and 22"),
        ({}, 33, "no lengths of species 33"),
        ({"HH": ROWS["HH"] + ROWS["HH"][:1]}, 11, "repeats a haul in line 8"),
        ({"HH": ROWS["HH"][1:]}, 11, "no HH record of their haul, in lines 8 and 9"),
        ({"HL": [(1, "W,11,11,1,F,1,6,2,7,20,3")]}, 11, "LngtCode.*line 9"),
        ({"HL": []}, 11, "no HL records"),
    ],
)
def test_faults_are_named(tmp_path, change, species, cause):
    with pytest.raises(ta.InputError, match=cause):
        ta.read_datras(exchange(tmp_path, ROWS | change), species)


def test_the_command_writes_the_hauls(tmp_path):
    arguments = ["convert", exchange(tmp_path), "--species", 11, "--out", tmp_path / "out"]
    result = CliRunner().invoke(build_app(), [str(each) for each in arguments])
    assert result.exit_code == 0 and "2 of 6 hauls are left out" in result.output
    assert pd.read_csv(tmp_path / "out" / "hauls.csv")["count"].sum() == 29


@pytest.mark.parametrize(
    ("name", "species", "valid"),
    [("bits_2009_flounder", 127141, 518), ("ns_ibts_2009_q1_cod_haddock", 164712, 398)],
)
def test_real_files_give_the_totals_that_they_state(shared, name, species, valid):
    path = shared / "data" / "datras" / f"{name}.csv"
    hauls = ta.read_datras(path, species)
    records = read_records(path)
    stated = records.lengths.query("code == @species or aphia == @species")
    stated = stated.drop_duplicates([*HAUL, "sex", "category"]).merge(records.hauls, on=HAUL)
    stated = stated[stated["validity_y"] == "V"]
    tow = np.where(stated["data_type"] == "C", stated["minutes"] / 60, 1)
    assert len(hauls) == valid and (hauls["count"] == 0).any()
    # Some countries round each length's hourly number, so their own totals differ a little.
    assert hauls["count"].sum() == pytest.approx(stated["total"] @ tow, rel=1e-2)
    np.testing.assert_allclose(hauls.filter(like="age_").sum(axis=1), hauls["count"])

    options = {"effort": "hours", "knots": 20, "spatiotemporal": "off"}
    fit = ta.IndexModel("weight_kg ~ 1", f"{path}#{species}", **options).fit()
    assert fit.converged and "hauls are left out" in str(fit.check())


@pytest.mark.skipif(os.name == "nt", reason="pipes have no path here")
def test_a_file_of_hauls_is_read_once_so_it_may_be_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, b"year,catch\n2001,1.5\n2002,0\n")
    os.close(writing)
    assert read_hauls(f"/dev/fd/{reading}").numbers("catch").tolist() == [1.5, 0]
    os.close(reading)
