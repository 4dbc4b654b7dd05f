"""The files that the product writes and reads back: CSV, JSON and arrays. None can hold code."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.io.store._folder import check_writable, output_folder
from torchassess.io.tables._bytes import check_size, read_text
from torchassess.io.tables._escaping import escape_text, unescape_text

__all__ = [
    "check_format",
    "check_writable",
    "format_header",
    "output_folder",
    "read_arrays",
    "read_csv",
    "read_json",
    "write_arrays",
    "write_csv",
    "write_json",
]

MAX_ARRAY_BYTES = 2**34

# pandas rounds every float correctly from 3.1 on; before that it must be asked to.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = (
    {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}
)

_Path = str | os.PathLike[str]


def write_csv(frame: pd.DataFrame, path: _Path) -> None:
    """Write the columns, but not the index, as UTF-8 with every digit. Missing is empty."""
    safe = _map_text(frame, escape_text)
    # The csv module quotes a lone carriage return only if the line end has one.
    has_return = any(
        "\r" in str(value)
        for values in (safe.columns, *(safe[name].unique() for name in _text_columns(safe)))
        for value in values
    )
    ending = "\r\n" if has_return else "\n"
    safe.to_csv(path, index=False, encoding="utf-8", lineterminator=ending)


def read_csv(path: _Path, *, text: Iterable[str] = ()) -> pd.DataFrame:
    """Read what `write_csv` wrote. The columns in `text` stay text even if they look numeric."""
    try:
        frame = pd.read_csv(
            path,
            dtype={escape_text(name): str for name in text},
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except (OSError, ValueError) as error:
        raise _damaged(path, error) from error
    return _map_text(frame, unescape_text)


def write_json(document: Any, path: _Path) -> None:
    """Write strict JSON. Arrays become lists; NaN and infinities become null."""
    text = json.dumps(_plain(document), indent=2, ensure_ascii=False, allow_nan=False)
    Path(path).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def read_json(path: _Path) -> dict[str, Any]:
    """Read a JSON file that holds one object."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, error) from error
    if not isinstance(document, dict):
        raise _damaged(path, "it is not a JSON object")
    return document


def format_header(kind: str, version: int) -> dict[str, Any]:
    """The entries by which `check_format` knows a document."""
    return {"format": kind, "format_version": version}


def check_format(document: Mapping[str, Any], *, kind: str, version: int, source: _Path) -> int:
    """The document's format version, which must be of this `kind` and at most `version`."""
    found, number = document.get("format"), document.get("format_version")
    if found != kind:
        held = f"holds {quoted(found)}" if found else "does not state its format"
        raise InputError(f"{source} {held}, where {quoted(kind)} is needed. Check the path.")
    if type(number) is not int or number < 1:
        raise _damaged(source, f"its format_version is {quoted(number)}")
    if number > version:
        raise InputError(
            f"{source} has format version {number}, and this torchassess reads up to {version}. "
            "Upgrade torchassess."
        )
    return number


def write_arrays(arrays: Mapping[str, ArrayLike], path: _Path) -> None:
    """Write named arrays of numbers or fixed-width text as an ``.npz`` file."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            # A fixed date makes equal arrays give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(values), allow_pickle=False)


def read_arrays(path: _Path) -> dict[str, NDArray[Any]]:
    """Read an ``.npz`` file, refusing pickled objects."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_size(size, str(path), MAX_ARRAY_BYTES)
            for member in archive.namelist():
                with archive.open(member) as file:
                    values = np.lib.format.read_array(file, allow_pickle=False)
                arrays[member.removesuffix(".npy")] = values
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise _damaged(path, error) from error
    return arrays


def _text_columns(frame: pd.DataFrame) -> list[Any]:
    return [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]


def _map_text(frame: pd.DataFrame, change: Any) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    for name in _text_columns(frame):
        changed[name] = frame[name].map(change, na_action="ignore")
    return changed.rename(columns=change)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _damaged(path: _Path, cause: object) -> InputError:
    if isinstance(cause, FileNotFoundError):
        return InputError(f"There is no file {path}. Check that the folder holds a whole result.")
    return InputError(f"{path} is damaged ({str(cause)[:200]}). Copy it, or make it, again.")
