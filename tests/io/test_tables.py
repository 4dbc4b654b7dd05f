import gzip
import hashlib
import zipfile
from importlib.util import find_spec

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchassess import InputError
from torchassess.io.tables import _cells, _table
from torchassess.io.tables._table import read_polygons, read_table, read_text

CLEAN = pd.DataFrame(
    {
        "year": [2003, 2003, 2004],
        "lon": [-129.784733, -129.5, -130.25],
        "stratum": ["Île Nord", "Süd", "Süd"],
        "catch_kg": [1113.138475729, 0.0, 0.1 + 0.2],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
BOX = shapely.box(0, 0, 1, 1)


@pytest.fixture
def table(tmp_path):
    def read(contents, name="hauls.csv"):
        path = tmp_path / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_table(path, role="hauls")

    return read


def assert_clean(table, rtol=0):
    assert table.integers("year").tolist() == CLEAN.year.tolist()
    assert table.labels("stratum").tolist() == CLEAN.stratum.tolist()
    np.testing.assert_allclose(table.numbers("lon"), CLEAN.lon, rtol=rtol)
    np.testing.assert_allclose(table.frame(["catch_kg"]).catch_kg, CLEAN.catch_kg, rtol=rtol)


FORMS = {
    "clean": TEXT,
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": TEXT.encode("cp1252"),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1113", "1.113"),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "tabs": TEXT.replace(",", "\t"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Trawl survey, 2003\n\n" + TEXT,
    "long title": "A remark\n" * 20 + TEXT,
    "padded title": "Trawl survey,,,\n,,,\n" + TEXT,
    "wide title": "Cod, trawl, north, final\n\n" + TEXT,
    "comments": "# made in R\n" + TEXT + "# end\nSource: the spring survey\n",
    "blank rows": "\n" + TEXT.replace("\n", "\n\n,,,\n  \n"),
    "code fence": "```csv\n" + TEXT + "```\n",
    "units": HEADER + "\n-,deg,,kg\n" + BODY,
    "total": TEXT + "Total,,,1113.4\n\n",
    "full total": TEXT + "Total,0,all,1113.4\n",
    "files joined": TEXT.replace("\n2004", f"\n{HEADER}\n2004"),
    "full-width digits": TEXT.replace("2004", "２００４"),
    "trailing commas": TEXT.replace("\n", ",,\n"),
    "no last line end": TEXT.rstrip(),
    "case and spaces": " YEAR , Lon,Stratum ,Catch kg\n" + BODY.replace(",", " , "),
    "r names": HEADER.replace("_", ".") + "\n" + BODY,
    "write.csv": CLEAN.set_axis(["1", "2", "3"]).to_csv(quoting=2),
    "write.table": CLEAN.set_axis(["1", "2", "3"]).to_csv(sep=" ", quoting=2, index_label=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms_give_the_clean_result(table, form):
    assert_clean(table(FORMS[form]))


def test_excel_with_a_title_and_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for row in [["Trawl survey"], [], list(CLEAN), *CLEAN.to_numpy().tolist()]:
        (book["cod"] if "cod" in book else book.create_sheet("cod")).append(row)
    path = tmp_path / "survey.xlsx"
    book.save(path)
    assert_clean(read_table(path), rtol=1e-15)
    assert read_table(path).places([True, False, False]) == "row 4"
    book.copy_worksheet(book["cod"]).title = "Hauls"
    book.save(path)
    assert_clean(read_table(path, role="hauls"), rtol=1e-15)
    assert_clean(read_table(f"{path}#cod"), rtol=1e-15)
    with pytest.raises(InputError, match=r"more than one sheet.*survey.xlsx#cod"):
        read_table(path, role="grid")


def test_parquet_r_and_data_frames(tmp_path):
    rdata = pytest.importorskip("rdata")
    CLEAN.to_parquet(tmp_path / "a.parquet")
    plain = CLEAN.astype({"stratum": "category"})
    rdata.write_rds(tmp_path / "a.rds", plain)
    rdata.write_rda(tmp_path / "a.rda", {"survey": plain, "zone": 9})
    for source in (*tmp_path.iterdir(), CLEAN, CLEAN.set_index("year")):
        assert_clean(read_table(source))
    assert read_table(CLEAN).sha256 == read_table(CLEAN.copy()).sha256
    assert read_table(CLEAN).sha256 != read_table(CLEAN.assign(year=1)).sha256


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "zip"])
def test_points_give_their_coordinates(tmp_path, suffix):
    points = geopandas.points_from_xy(CLEAN.lon, [52] * 3, crs="EPSG:4326")
    layer = geopandas.GeoDataFrame(CLEAN.drop(columns="lon"), geometry=points).to_crs("EPSG:32609")
    layer.to_file(tmp_path / f"a.{suffix.replace('zip', 'shp')}")
    if suffix == "zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    assert_clean(read_table(tmp_path / f"a.{suffix}"), rtol=1e-10)
    with pytest.raises(InputError, match="not a polygon in features 1, 2 and 3"):
        read_polygons(tmp_path / f"a.{suffix}")


def test_polygons_keep_their_attributes_and_projection(tmp_path):
    geopandas.GeoDataFrame({"zone": ["a"]}, geometry=[BOX], crs=32609).to_file(tmp_path / "a.gpkg")
    polygons = read_polygons(tmp_path / "a.gpkg")
    assert (polygons.zone[0], polygons.crs.to_epsg(), polygons.geometry[0]) == ("a", 32609, BOX)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows under it"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells.*decimal comma"),
        ("a,b\n1990,2,5\n1991,4,5\n", "3 cells"),
        ("a,b,c\n1,2,3\n1,2,3\n4,5", "line 4 has 2 cells.*cut short"),
        ('a,b\n1,2\n3,"x\n4,5\n', "line 3.*stray quote"),
        ("a;b\n1;1.234\n", "decimal mark or a thousands separator in line 2"),
        ('a,b\n1,"1,234"\n', "decimal mark or a thousands separator"),
        ("a;b\n1;1,5\n2;2.5\n", "one kind of decimal mark"),
        ("a;b\n1;1,5\n2;deep\n", r"not a number in line 3 \('deep'\)"),
        ('Title\n\na,b\n"two\nlines",1\n\nx,NA\n', "'b' is missing in line 7"),
        ("a,b\n1,Inf\n", "is infinite"),
        ("a,b\n1,-2\n", r"is negative in line 2 \('-2'\)"),
        ("b,b\n1,2\n", "2 columns that could be 'b'"),
        ("a,b\né,1\né,1\né,1\n".encode() + b"\xe9,1\n", "line 5 is not"),
        (b"\xd0\xcf\x11\xe0", "old format"),
        (b"PK\x03\x04 cut", "damaged"),
        (b"PAR1 cut", "damaged" if find_spec("pyarrow") else "needs the package pyarrow"),
        (gzip.compress(TEXT.encode())[:-9], "cut short"),
    ],
)
def test_what_is_wrong_is_named(table, contents, message):
    with pytest.raises(InputError, match=message):
        table(contents).numbers("b", minimum=0)


def test_misspelt_names_get_a_suggestion(table, tmp_path):
    with pytest.raises(InputError, match=r"no column 'stratun'\. Did you mean 'stratum'"):
        table(TEXT).labels("stratun")
    with pytest.raises(InputError, match=r"Did you mean 'hauls\.csv'"):
        read_table(tmp_path / "haul.csv")


def test_labels_stay_as_written(table):
    found = table("area,square,code\n4.1,37E5,1.0\n4.10,03E6,2.0\n")
    assert found.labels("area").tolist() == ["4.1", "4.10"]
    assert found.labels("square").tolist() == ["37E5", "03E6"]
    assert found.select([False, True]).labels("code").tolist() == ["2"]


def test_dropped_rows_are_reported_and_the_rest_keep_their_lines(table):
    text = "a,b\n1,x\nNA,x\n3,\n-4,y\n"
    complete = table(text).drop_missing(["a", "b"])
    assert complete.notes == ("hauls.csv: dropped 2 of 4 rows with no 'a' or 'b' (lines 3 and 4).",)
    assert complete.frame().index.tolist() == [2, 5]
    assert complete.sha256 == hashlib.sha256(text.encode()).hexdigest()
    with pytest.raises(InputError, match="line 5"):
        complete.numbers("a", above=0)


def test_limits(table, monkeypatch):
    with pytest.raises(InputError, match="5,000 columns"):
        table(",".join(["a"] * 5001) + "\n" + ",".join(["1"] * 5001))
    monkeypatch.setattr(_cells, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        table(TEXT)
    monkeypatch.setattr(_table, "MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="which is the limit"):
        table(TEXT)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('name = "Süd"\r\n'.encode(encoding))
    assert read_text(tmp_path / "a.toml") == 'name = "Süd"\n'


@settings(suppress_health_check=list(HealthCheck))
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_every_digit_is_kept(table, values, european):
    frame = pd.DataFrame({"a": 0.5, "b": values})
    text = frame.to_csv(index=False, **({"sep": ";", "decimal": ","} if european else {}))
    assert table(text).numbers("b").tolist() == values


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from([*',,,;;\t\n\n\n" #.-é', "a", "b", "1", "234", "NA"]), max_size=30))
def test_any_text_gives_a_table_or_an_input_error(table, pieces):
    try:
        found = table("a,b\n" * (len(pieces) % 2) + "".join(pieces))
        assert len(found.frame()) == len(found)
        assert all(len(found.labels(name)) == len(found.numbers(name)) for name in found.columns)
    except InputError:
        pass
