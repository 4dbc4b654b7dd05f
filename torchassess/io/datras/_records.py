"""An exchange file's three tables: hauls (HH), lengths (HL) and ages (CA)."""

import hashlib
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess.io.tables._bytes import MAX_TABLE_BYTES, check_size, decode, decompress, read_bytes
from torchassess.io.tables._table import Table, text_table

KEY = ["year", "quarter", "country", "ship", "gear", "station", "haul"]
_HEADER = re.compile(r'^[ \t"]*RecordType\b', re.IGNORECASE | re.MULTILINE)
_START = re.compile(rb"(?i)RecordType\b[^\r\n]*\bStNo\b[^\r\n]*[\r\n]+\W*(HH|HL|CA)\b")
_START_BYTES = 8000
_MISSING = -9
# By LngtCode: the millimetres in a unit, and in a length class.
_LENGTH_CODES = {".": (1, 1), "0": (1, 5), "1": (10, 10), "2": (10, 20), "5": (10, 50)}

# Our name, and the spellings of the layouts. A column that starts with ? may be absent.
_KEY_TEXT = {"country": "Country", "ship": "Ship", "gear": "Gear", "station": "StNo"}
_KEY_NUMBERS = {"year": "Year", "quarter": "Quarter", "haul": "HaulNo"}
_SPECIES = {"code": "SpecCode", "aphia": "?ValidAphiaID Valid_Aphia", "size": "LngtClass LngtClas"}
_TEXT = {
    "HH": {
        "survey": "?Survey",
        "validity": "HaulVal",
        "data_type": "DataType",
        "day_night": "?DayNight",
        "rectangle": "?StatRec",
    },
    "HL": {"code_type": "SpecCodeType", "length_code": "LngtCode", "sex": "Sex"},
    "CA": {"code_type": "SpecCodeType", "length_code": "LngtCode", "plus": "?PlusGr"},
}
_NUMBERS = {
    "HH": {
        "month": "?Month",
        "lon": "ShootLong",
        "lat": "ShootLat",
        "depth": "?Depth",
        "minutes": "HaulDur",
        "metres": "?Distance",
        "doors": "?DoorSpread",
        "wings": "?WingSpread",
        "recorded": "?StdSpecRecCode",
    },
    "HL": _SPECIES
    | {
        "validity": "SpecVal",
        "category": "CatIdentifier",
        "total": "TotalNo",
        "raising": "SubFactor",
        "number": "HLNoAtLngt",
    },
    "CA": _SPECIES | {"age": "AgeRings Age", "number": "CANoAtLngt NoAtALK", "grams": "?IndWgt"},
}


class Records(NamedTuple):
    """The tables under our names, with NaN for −9.

    `lengths` and `ages` have ``mm``, the lower edge of a length class, and ``step``, its width.
    """

    name: str
    sha256: str
    hauls: pd.DataFrame
    lengths: pd.DataFrame
    ages: pd.DataFrame


def is_exchange_file(path: Path, data: bytes | None = None) -> bool:
    """Whether the file, or the one that it packs, starts with a table of HH, HL or CA records.

    `data` are its bytes, if they were read already.
    """
    try:
        start = _unpacked(_contents(path, data), path.name, most=_START_BYTES)
    except InputError:  # The reader of ordinary tables will say what is wrong.
        return False
    return _START.search(start.replace(b"\0", b"")) is not None


def read_records(path: Path, data: bytes | None = None) -> Records:
    """Read a file, or its `data`, plain or compressed. It may be several downloads end to end."""
    raw = _contents(path, data)
    text, digest = decode(_unpacked(raw, path.name), path.name)[0], hashlib.sha256(raw).hexdigest()
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    starts = [match.start() for match in _HEADER.finditer(text)]
    found: dict[str, list[pd.DataFrame]] = {kind: [] for kind in _TEXT}
    for start, end in zip(starts, [*starts[1:], len(text)], strict=False):
        if re.search(r"\n.*\w", text[start:end]):  # A table may have a header and no rows.
            table = text_table(text[start:end], path.name, lines_before=text.count("\n", 0, start))
            kinds = np.char.upper(table.labels("RecordType").astype(str))
            problem = "is not the HH, HL or CA of the rows above it"
            table.refuse((kinds != kinds[0]) | (kinds[0] not in found), "RecordType", problem)
            found[kinds[0]].append(_frame(table, kinds[0]))
    for kind in ("HH", "HL"):
        if not found[kind]:
            raise InputError(
                f"{path.name} has no {kind} records. Download the exchange data with HH and HL, "
                "and for ages CA too, and keep the header line of each."
            )
    empty = pd.DataFrame(columns=[*KEY, *_TEXT["CA"], *_NUMBERS["CA"], "mm", "step", "line"])
    frames = (pd.concat(found[kind] or [empty], ignore_index=True) for kind in _TEXT)
    return Records(path.name, digest, *frames)


def _contents(path: Path, data: bytes | None) -> bytes:
    return read_bytes(path, limit=MAX_TABLE_BYTES) if data is None else data


def _unpacked(data: bytes, name: str, *, most: int | None = None) -> bytes:
    """The text, or its first `most` bytes. The portal sends a zip archive with a disclaimer."""
    if not data.startswith(b"PK\x03\x04"):
        return decompress(data, name, limit=MAX_TABLE_BYTES, most=most)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tables = [each for each in archive.infolist() if each.filename.lower().endswith(".csv")]
            tables = [each for each in tables if not each.filename.startswith("__MACOSX")]
            check_size(sum(each.file_size for each in tables), name, MAX_TABLE_BYTES)
            return b"\n".join(archive.open(each).read(most or -1) for each in tables)[:most]
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy it again.") from error


def _frame(table: Table, kind: str) -> pd.DataFrame:
    columns: dict[str, object] = {"line": table.frame([]).index.to_numpy()}
    for ours, spellings in (_KEY_NUMBERS | _NUMBERS[kind]).items():
        values = np.full(len(table), np.nan)
        if name := _spelling(table, spellings):
            values = table.numbers(name, allow_missing=True)
        columns[ours] = np.where(values == _MISSING, np.nan, values)
        if name and ours not in ("lon", "lat"):
            table.refuse((values < 0) & (values != _MISSING), name, "is negative")
    for ours, spellings in (_KEY_TEXT | _TEXT[kind]).items():
        labels = np.full(len(table), "", dtype=object)
        if name := _spelling(table, spellings):
            labels = table.written(name)
        columns[ours] = np.where(labels == str(_MISSING), "", labels)
    frame = pd.DataFrame(columns)
    for name in ("year", "quarter"):
        table.refuse(frame[name].isna(), _KEY_NUMBERS[name], "is missing")
    if kind != "HH":
        sized, known = frame["size"].notna(), frame["length_code"].isin(list(_LENGTH_CODES))
        table.refuse(sized & ~known, "LngtCode", f"is none of {' '.join(_LENGTH_CODES)}")
        units = frame["length_code"].map({code: mm for code, (mm, _) in _LENGTH_CODES.items()})
        frame["mm"] = frame["size"] * units
        frame["step"] = frame["length_code"].map({k: mm for k, (_, mm) in _LENGTH_CODES.items()})
    return frame


def _spelling(table: Table, spellings: str) -> str | None:
    names = spellings.removeprefix("?").split()
    found = next(filter(None, map(table.find, names)), None)
    return found or (None if spellings.startswith("?") else table.require(names[0]))
