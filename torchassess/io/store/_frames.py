"""A table among the plain arrays of a saved fit."""

from typing import Any

import numpy as np
import pandas as pd


def put_frame(arrays: dict[str, Any], prefix: str, frame: pd.DataFrame) -> dict[str, Any]:
    """Add the columns to `arrays`; return what `get_frame` needs besides."""
    for number, values in enumerate([frame.index, *(frame[name] for name in frame)]):
        is_number = pd.api.types.is_numeric_dtype(values.dtype)
        plain = np.array(values.tolist()) if is_number else np.array(values.tolist(), dtype=str)
        arrays[f"{prefix}.column.{number}"] = plain
    return {"rows": frame.index.name, "columns": list(frame.columns)}


def get_frame(arrays: dict[str, Any], prefix: str, document: dict[str, Any]) -> pd.DataFrame:
    """Undo `put_frame`."""
    rows, *columns = (arrays[f"{prefix}.column.{n}"] for n in range(len(document["columns"]) + 1))
    named = dict(zip(document["columns"], columns, strict=True))
    return pd.DataFrame(named, index=pd.Index(rows, name=document["rows"]))
