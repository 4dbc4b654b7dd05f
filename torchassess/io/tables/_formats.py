"""Tables in binary files: Excel, Parquet, R, GeoPackage, shapefiles and GeoJSON.

The format is told from the file's first bytes, so a wrong extension does no harm.
"""

import importlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import listed, places, quoted, suggest
from torchassess.io.tables._bytes import MAX_TABLE_BYTES, check_size, decode, decompress
from torchassess.io.tables._cells import (
    HEADER_SEARCH_ROWS,
    CellTexts,
    as_rows,
    check_shape,
    column_names,
    filled_width,
    find_header,
    is_row_of_units,
    is_total,
)
from torchassess.io.tables._columns import Columns
from torchassess.io.tables._delimited import read_delimited

_R_OBJECT = (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")
_R_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_SHAPEFILE = b"\0\0\x27\x0a"
_GEOPACKAGE = b"SQLite format 3\0"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_source(path: Path, data: bytes, part: str | None, role: str) -> CellTexts | Columns:
    """Read `data`, the bytes of `path`: as cells of text, or as columns if the format has types.

    `part` names a sheet, an R object or a layer.
    """
    name = path.name
    if data.startswith((_SHAPEFILE, _GEOPACKAGE)):
        return _read_layer(str(path.resolve()), name, part, role)
    data = decompress(data, name, limit=MAX_TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _read_archive(path, data, part, role)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, name)
    if data.startswith(_R_OBJECT + _R_WORKSPACE):
        return _read_r(data, name, part, role)
    if data.startswith(_OLD_EXCEL):
        raise InputError(
            f"{name} is in Excel's old format, or has a password. Save it as .xlsx or .csv."
        )
    text, notes = decode(data, name)
    if text[:1000].lstrip().startswith("{"):
        return _read_geojson(text, name)
    cells = read_delimited(text, name)
    return replace(cells, notes=notes + cells.notes)


def from_frame(frame: pd.DataFrame, noun: str | None = None) -> Columns:
    """Columns of a DataFrame or GeoDataFrame; rows are counted from 1 if there is a `noun`."""
    labels = frame.index
    keys = [key for key in labels.names if key is not None and key not in frame.columns]
    if keys:
        frame = frame.reset_index(keys)
    if noun or keys or labels.nlevels > 1 or not labels.is_unique:
        labels = pd.RangeIndex(len(frame)) + (1 if noun else 0)
    frame = frame.set_axis(labels.rename(noun or "row"))
    geometry = None
    if column := getattr(frame, "active_geometry_name", None):
        geometry = frame[column]
        frame = pd.DataFrame(frame.drop(columns=column))
    names = [str(column).strip() for column in frame.columns]
    return Columns(frame.set_axis(names, axis=1), geometry=geometry)


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of every type on a damaged file, and warn about styles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged or incomplete: save it again, or as CSV."
        ) from error


def _optional(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {name} needs the package {module.split('.')[0]}. Install "
            "'torchassess[formats]', or save the table as CSV."
        ) from error


def _choose(options: Sequence[str], part: str | None, role: str, name: str, kind: str) -> str:
    """The sheet, object or layer that was asked for, is alone, or is named after the role."""
    if not options:
        raise InputError(f"{name} holds no {kind}.")
    if part in options:
        return str(part)
    if part is None and len(options) == 1:
        return options[0]
    wanted = (part or role).strip().casefold()
    matches = [option for option in options if option.strip().casefold() == wanted]
    if len(matches) == 1:
        return matches[0]
    found = listed([quoted(option) for option in options])
    if part is not None:
        raise InputError(
            f"{name} has no {kind} {quoted(part)}.{suggest(part, options)} It has {found}."
        )
    raise InputError(
        f"{name} holds more than one {kind}: {found}. Name one after a '#', as in "
        f"{quoted(f'{name}#{options[0]}')}."
    )


def _read_archive(path: Path, data: bytes, part: str | None, role: str) -> CellTexts | Columns:
    name = path.name
    with _reading(name, "a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(item.file_size for item in archive.infolist()), name, MAX_TABLE_BYTES)
        members = [item for item in archive.namelist() if not item.startswith("__MACOSX")]
        if "xl/workbook.xml" in members:
            return _read_excel(data, name, part, role)
        tables = [item for item in members if item.lower().endswith((".shp", ".csv", ".tsv"))]
        member = _choose(tables, part, role, name, "worksheet, shapefile or CSV file")
        contents = archive.read(member)
    if contents.startswith(_SHAPEFILE):
        return _read_layer(f"/vsizip/{{{path.resolve()}}}/{member}", name, None, role)
    text, notes = decode(contents, name)
    cells = read_delimited(text, name)
    return replace(cells, notes=notes + cells.notes)


def _read_excel(data: bytes, name: str, part: str | None, role: str) -> CellTexts:
    import openpyxl

    with _reading(name, "an Excel workbook"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        titles = [
            sheet.title
            for sheet in book.worksheets
            if part or (sheet.sheet_state == "visible" and _holds_a_table(sheet))
        ]
        title = _choose(titles, part, role, name, "sheet with a table")
        rows = list(_sheet_rows(book[title], name))
    header = find_header(rows[:HEADER_SEARCH_ROWS]) or 0
    body = {number: row for number, row in enumerate(rows, 1) if number > header + 1 and row}
    leading = list(body)[:2]
    skipped = []
    if len(leading) == 2 and is_row_of_units(*(body[number] for number in leading)):
        skipped.append(leading[0])
    if leading and is_total(body[max(body)][0], body[leading[-1]][0]):
        skipped.append(max(body))
    body = {number: row for number, row in body.items() if number not in skipped}
    if not body:
        raise InputError(f"{name}: the sheet {quoted(title)} has no rows under a header.")
    names = column_names(rows[header], name, f"row {header + 1}")
    cells = CellTexts(names, pd.Index(list(body), name="row"), as_rows(body.values(), len(names)))
    if len(book.worksheets) > 1 and part is None:
        cells.notes.append(f"{name}: read the sheet {quoted(title)}.")
    if skipped:
        cells.notes.append(f"{name}: skipped the units or totals in {places(skipped)}.")
    if any(rows[:header]):
        cells.notes.append(f"{name}: the header is in row {header + 1}; what is above is skipped.")
    return cells


def _sheet_rows(sheet: Any, name: str) -> Iterator[list[str]]:
    # Some programs record a sheet's size wrongly, which would cut the table short.
    sheet.reset_dimensions()
    for count, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = ["" if value is None else str(value) for value in values]
        row = row[: filled_width(row)]
        check_shape(count, len(row), name)
        yield row


def _holds_a_table(sheet: Any) -> bool:
    rows = itertools.islice(_sheet_rows(sheet, sheet.title), HEADER_SEARCH_ROWS)
    return sum(len(row) > 1 for row in rows) > 1


def _read_parquet(data: bytes, name: str) -> Columns:
    parquet = _optional("pyarrow.parquet", name)
    with _reading(name, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
        check_size(sum(group.total_byte_size for group in groups), name, MAX_TABLE_BYTES)
        if b"geo" in (file.metadata.metadata or {}):
            import geopandas

            return from_frame(geopandas.read_parquet(io.BytesIO(data)), "row")
        return from_frame(file.read().to_pandas(), "row")


def _read_r(data: bytes, name: str, part: str | None, role: str) -> Columns:
    rdata = _optional("rdata", name)
    extension = ".rda" if data.startswith(_R_WORKSPACE) else ".rds"
    with _reading(name, "R data"):
        found = rdata.conversion.convert(rdata.parser.parse_data(data, extension=extension))
    if isinstance(found, pd.DataFrame):
        return from_frame(found, "row")
    objects = found.items() if isinstance(found, dict) else ()
    frames = {str(key): value for key, value in objects if isinstance(value, pd.DataFrame)}
    return from_frame(frames[_choose(list(frames), part, role, name, "data frame")], "row")


def _read_layer(source: str, name: str, part: str | None, role: str) -> Columns:
    import geopandas

    with _reading(name, "a GeoPackage or a shapefile, with its .shx and .dbf files beside it"):
        layers = [item for item in geopandas.list_layers(source)["name"] if item != "layer_styles"]
        frame = geopandas.read_file(source, layer=_choose(layers, part, role, name, "layer"))
    return from_frame(frame, "feature")


def _read_geojson(text: str, name: str) -> Columns:
    """Parsed here, because GDAL would follow a link that the file gives as its projection."""
    import json

    import geopandas

    with _reading(name, "GeoJSON"):
        document = json.loads(text)
        if document["type"] not in ("Feature", "FeatureCollection"):
            document = {"type": "Feature", "geometry": document}
        features = [{"properties": {}, **item} for item in document.get("features", [document])]
        crs = document["crs"]["properties"]["name"] if document.get("crs") else "EPSG:4326"
        return from_frame(geopandas.GeoDataFrame.from_features(features, crs=crs), "feature")
