"""The one way in for tables, text files and polygons."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from torchassess._errors import InputError
from torchassess._wording import listed, places, quoted, suggest
from torchassess.io.tables._bytes import MAX_TABLE_BYTES, file_sha256, read_bytes, read_text
from torchassess.io.tables._cells import (
    EITHER_WAY,
    PLAIN_NUMBER,
    CellTexts,
    check_shape,
)
from torchassess.io.tables._columns import Columns, tidy_text, to_floats, type_columns, written
from torchassess.io.tables._delimited import read_delimited
from torchassess.io.tables._escaping import unescape_text
from torchassess.io.tables._formats import from_frame, read_source

if TYPE_CHECKING:
    import geopandas

__all__ = ["Table", "TableSource", "file_sha256", "read_polygons", "read_table", "read_text"]

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Table"


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table that hands out validated columns, and names the place of whatever is wrong.

    Columns are found whatever their letter case, and whether spaces, dots or underscores part
    their words. A `hint` is a sentence added to an error message: the remedy in that context.

    Attributes
    ----------
    name : str
        The file's name, or words such as ``"the hauls table"``.
    sha256 : str
        Of the file's bytes, or of a DataFrame's names and values.
    notes : tuple of str
        What the user should be told about how the table was read.
    """

    name: str
    sha256: str
    notes: tuple[str, ...]
    _columns: Columns
    _rows: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self)} rows of {listed(self.columns)}>"

    @property
    def columns(self) -> tuple[str, ...]:
        """The names in the header. R's row names have none, and are left out."""
        return tuple(name for name in self._columns.frame.columns if name)

    @property
    def geometry(self) -> "geopandas.GeoSeries | None":
        """Each row's shape, if the source has shapes."""
        shapes = self._columns.geometry
        return None if shapes is None else shapes.iloc[self._rows]

    def find(self, name: str) -> str | None:
        """The table's own spelling of a column, or None if it has no such column."""
        matches = [column for column in self.columns if column == name.strip()] or [
            column for column in self.columns if _key(column) == _key(name)
        ]
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has {len(matches)} columns that could be {quoted(name)}: "
                f"{listed([quoted(match) for match in matches])}. Rename or remove all but one."
            )
        return matches[0] if matches else None

    def require(self, name: str, *, hint: str = "") -> str:
        """As `find`, but the column must be there."""
        found = self.find(name)
        if found is None:
            raise self.lacking(name, hint=hint)
        return found

    def lacking(self, name: str, *, hint: str = "") -> InputError:
        """The error for a column that is not there."""
        columns = listed([quoted(column) for column in self.columns], most=20)
        return InputError(
            f"{self.name} has no column {quoted(name)}.{suggest(name, self.columns)} "
            f"Its columns are {columns}. {hint}".rstrip()
        )

    def numbers(
        self,
        name: str,
        *,
        minimum: float | None = None,
        above: float | None = None,
        maximum: float | None = None,
        allow_missing: bool = False,
        hint: str = "",
    ) -> NDArray[np.float64]:
        """A column of finite numbers within the bounds; NaN where missing, if that is allowed."""
        column = self._column(name, hint)
        if not pd.api.types.is_numeric_dtype(column):
            column = self._parse_numbers(name, tidy_text(column))
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if not allow_missing:
            self.refuse(np.isnan(values), name, "is missing", hint=hint or _FILL_IN)
        hint = hint or _CORRECT
        self.refuse(np.isinf(values), name, "is infinite", hint=hint)
        if minimum is not None:
            problem = "is negative" if minimum == 0 else f"is below {minimum:g}"
            self.refuse(values < minimum, name, problem, hint=hint)
        if above is not None:
            problem = "is zero or negative" if above == 0 else f"is not above {above:g}"
            self.refuse(values <= above, name, problem, hint=hint)
        if maximum is not None:
            self.refuse(values > maximum, name, f"is above {maximum:g}", hint=hint)
        return values

    def integers(
        self, name: str, *, minimum: int | None = None, maximum: int | None = None, hint: str = ""
    ) -> NDArray[np.int64]:
        """A column of whole numbers."""
        values = self.numbers(name, minimum=minimum, maximum=maximum, hint=hint)
        self.refuse(values % 1 != 0, name, "is not a whole number", hint=hint or _CORRECT)
        self.refuse(np.abs(values) > 2**53, name, "is too large", hint=hint or _CORRECT)
        return values.astype(np.int64)

    def labels(self, name: str, *, hint: str = "") -> NDArray[np.object_]:
        """A column as text, spelled as in the file: ``01``, ``4.10`` and ``37E5`` are kept."""
        self.require_complete([name], hint=hint)
        column = self._column(name)
        text = tidy_text(column)
        if pd.api.types.is_numeric_dtype(column):
            if self._columns.cells is not None:
                text = written(self._columns.cells, self._position(name)).iloc[self._rows]
            # A column of codes that has been through floating point: 1.0 is stratum 1.
            if text.str.fullmatch(r"-?[0-9]+(?:[.,]0+)?").all():
                text = text.str.replace(r"[.,]0+$", "", regex=True)
        return _plain_text(text).to_numpy(dtype=object)

    def written(self, name: str) -> NDArray[np.object_]:
        """A column of a text file as it was typed, where even ``.`` or ``NA`` may be a code."""
        assert self._columns.cells is not None
        typed = self._columns.cells.text([self._position(name)]).iloc[self._rows, 0]
        return typed.str.strip().to_numpy(dtype=object)

    def frame(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """Columns under the names asked for, indexed by each row's place in the source."""
        columns = {}
        for name in self.columns if names is None else names:
            column = self._column(name)
            if self._position(name) in self._columns.ambiguous:
                column = self._parse_numbers(name, column)
            elif not (pd.api.types.is_numeric_dtype(column) or column.dtype == "category"):
                column = _plain_text(tidy_text(column))
            columns[name] = column
        return pd.DataFrame(columns, index=self._columns.frame.index[self._rows])

    def missing(self, names: Iterable[str]) -> NDArray[np.bool_]:
        """Which rows lack a value in any of these columns."""
        mask = np.zeros(len(self), dtype=bool)
        for name in names:
            column = self._column(name)
            is_text = not pd.api.types.is_numeric_dtype(column)
            mask |= (tidy_text(column) if is_text else column).isna().to_numpy()
        return mask

    def require_complete(self, names: Iterable[str], *, hint: str = "") -> None:
        """Refuse missing values in these columns."""
        for name in names:
            self.refuse(self.missing([name]), name, "is missing", hint=hint or _FILL_IN)

    def drop_missing(self, names: Iterable[str]) -> "Table":
        """The rows that are complete in these columns, with a note of those that were not."""
        gaps = [name for name in dict.fromkeys(names) if self.missing([name]).any()]
        return self.drop(self.missing(gaps), f"with no {' or '.join(map(quoted, gaps))}")

    def drop(self, mask: ArrayLike, reason: str) -> "Table":
        """The rows outside `mask`, with a note of how many were dropped, and the `reason`."""
        dropped = np.asarray(mask, dtype=bool)
        if not dropped.any():
            return self
        if dropped.all():
            raise InputError(f"{self.name} has no rows left after dropping those {reason}.")
        note = (
            f"{self.name}: dropped {dropped.sum():,} of {len(self):,} rows {reason} "
            f"({self.places(dropped)})."
        )
        return replace(self.select(~dropped), notes=(*self.notes, note))

    def select(self, mask: ArrayLike) -> "Table":
        """Some of the rows, which keep their places in the source."""
        return replace(self, _rows=self._rows[np.asarray(mask)])

    def with_numbers(self, name: str, values: ArrayLike) -> "Table":
        """The table with these numbers as a column, new or not. No row may be in it twice."""
        frame, found = self._columns.frame.copy(deep=False), self.find(name)
        column = np.full(len(frame), np.nan)
        column[self._rows] = values
        frame[found or name] = column
        ambiguous = self._columns.ambiguous - {list(frame.columns).index(found or name)}
        return replace(self, _columns=replace(self._columns, frame=frame, ambiguous=ambiguous))

    def places(self, mask: ArrayLike) -> str:
        """Words such as ``lines 3, 7 and 12`` for the rows in `mask`."""
        index = self._columns.frame.index
        return places(index[self._rows[np.asarray(mask)]], index.name)

    def refuse(self, mask: ArrayLike, column: str, problem: str, *, hint: str = "") -> None:
        """Raise an error that names the column, the rows in `mask` and a value, if any is."""
        faulty = np.asarray(mask, dtype=bool)
        if not faulty.any():
            return
        found, example = self.find(column), ""
        if found is not None and not self.missing([found])[faulty.argmax()]:
            value = quoted(self._column(found).iloc[faulty.argmax()])
            example = f" ({value}{', …' if faulty.sum() > 1 else ''})"
        raise InputError(
            f"{self.name}: {quoted(found or column)} {problem} in {self.places(faulty)}{example}. "
            f"{hint}".rstrip()
        )

    def _position(self, name: str, hint: str = "") -> int:
        return list(self._columns.frame.columns).index(self.require(name, hint=hint))

    def _column(self, name: str, hint: str = "") -> pd.Series:
        return self._columns.frame.iloc[self._rows, self._position(name, hint)]

    def _parse_numbers(self, name: str, text: pd.Series) -> pd.Series:
        def matches(pattern: str) -> NDArray[np.bool_]:
            return text.str.fullmatch(pattern).fillna(False).to_numpy(dtype=bool)

        if self._position(name) in self._columns.ambiguous:
            problem = "has a mark that could be a decimal mark or a thousands separator"
            hint = "Save the table with commas between cells, decimal points and no separators."
            self.refuse(matches(EITHER_WAY), name, problem, hint=hint)
        faulty = text.notna().to_numpy() & ~matches(PLAIN_NUMBER)
        # Where a word has kept a column of decimal commas as text, the word is what to mend.
        words = faulty & ~matches(PLAIN_NUMBER.replace(r"\.", ","))
        hint = "Write plain numbers with one kind of decimal mark; leave unknown values empty."
        self.refuse(words if words.any() else faulty, name, "is not a number", hint=hint)
        return to_floats(text)


_FILL_IN = "Fill in the values, or remove those rows."
_CORRECT = "Correct the values, or remove those rows."


def read_table(source: TableSource, *, role: str = "data") -> Table:
    """Read a table from a file of any supported format, a DataFrame or a GeoDataFrame.

    Parameters
    ----------
    source
        ``"survey.xlsx#2024"`` picks a sheet, and likewise an R object or a layer.
    role
        What the table is for, such as ``"hauls"``. It names a DataFrame in messages, and picks
        the sheet, object or layer of that name from a file that has several.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        columns = from_frame(source)
        return _checked(f"the {role} table", _frame_sha256(columns), columns)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {role} table must be a file's path or a pandas DataFrame, not "
            f"{type(source).__name__}."
        )
    return file_table(open_file(source), role)


class TableFile(NamedTuple):
    """A file's bytes, and the `part` of it that was asked for."""

    path: Path
    part: str | None
    data: bytes

    @property
    def name(self) -> str:
        return self.path.name + (f"#{self.part}" if self.part else "")


def open_file(source: str | os.PathLike[str]) -> TableFile:
    """Read a file, which may be a pipe and so can be read only once."""
    path, part = split_part(os.fspath(source))
    return TableFile(path, part, read_bytes(path, limit=MAX_TABLE_BYTES))


def file_table(file: TableFile, role: str) -> Table:
    """The table in a file that was opened."""
    columns = _typed(read_source(file.path, file.data, file.part, role), file.path.name)
    return _checked(file.name, hashlib.sha256(file.data).hexdigest(), columns)


def _checked(name: str, digest: str, columns: Columns) -> Table:
    check_shape(len(columns.frame), len(columns.frame.columns), name)
    if len(columns.frame) == 0:
        raise InputError(f"{name} has no rows.")
    columns = _with_point_coordinates(columns, name)
    return Table(name, digest, tuple(columns.notes), columns, np.arange(len(columns.frame)))


def text_table(text: str, name: str, *, lines_before: int) -> Table:
    """One of several tables in a text file, whose lines keep their numbers in that file."""
    cells = read_delimited(text, name)
    columns = _typed(replace(cells, places=cells.places + lines_before), name)
    return Table(name, "", tuple(columns.notes), columns, np.arange(len(columns.frame)))


def read_polygons(source: Any, *, role: str = "polygons") -> "geopandas.GeoDataFrame":
    """Polygons and their attributes, from a GeoPackage, shapefile, GeoJSON or GeoDataFrame."""
    import geopandas

    if isinstance(source, geopandas.GeoSeries):
        source = geopandas.GeoDataFrame(geometry=source)
    table = read_table(source, role=role)
    shapes = table.geometry
    if shapes is None:
        raise InputError(
            f"{table.name} has no shapes. Give a GeoPackage, a shapefile or a GeoJSON file."
        )
    is_polygon = shapes.geom_type.isin(["Polygon", "MultiPolygon"]) & ~shapes.is_empty
    table.refuse(~is_polygon, "geometry", "is not a polygon", hint="Remove those features.")
    polygons = geopandas.GeoDataFrame(table.frame(), geometry=shapes.rename("geometry"))
    return polygons.reset_index(drop=True)


def _typed(found: CellTexts | Columns, name: str) -> Columns:
    if isinstance(found, Columns):
        return found
    check_shape(len(found.places), len(found.names), name)
    return type_columns(found, name)


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "")
    return re.sub(r"[\s._-]+", "_", plain.strip())


def _plain_text(text: pd.Series) -> pd.Series:
    """Python strings, unescaped, with one spelling of each accent and space."""
    plain = {
        value: unicodedata.normalize("NFC", unescape_text(value).replace("\u00a0", " "))
        for value in text.dropna().unique()
    }
    return text.astype(object).map(plain).astype(object)


def split_part(source: str) -> tuple[Path, str | None]:
    """A file's path, and what follows a ``#`` that is no part of its name."""
    path = Path(source).expanduser()
    stem, _, part = str(path).rpartition("#")
    if stem and not os.path.lexists(path) and os.path.lexists(stem):
        return Path(stem), part
    return path, None


def _frame_sha256(columns: Columns) -> str:
    digest = hashlib.sha256()
    for name, column in columns.frame.items():
        digest.update(repr(name).encode())
        if pd.api.types.is_numeric_dtype(column):
            digest.update(column.to_numpy(dtype="<f8", na_value=np.nan).tobytes())
        else:
            digest.update(repr(column.tolist()).encode())
    if columns.geometry is not None:
        digest.update(b"".join(shape or b"" for shape in columns.geometry.to_wkb()))
    return digest.hexdigest()


def _with_point_coordinates(columns: Columns, name: str) -> Columns:
    """Give a layer of points the coordinate columns that it lacks."""
    points = columns.geometry
    if points is None or set(points.geom_type.dropna()) != {"Point"}:
        return columns
    taken = {_key(column) for column in columns.frame.columns}
    if taken & {"lon", "lat", "longitude", "latitude"} or (not points.crs and taken & {"x", "y"}):
        return columns
    east, north = ("lon", "lat") if points.crs else ("X", "Y")
    located = points.to_crs("EPSG:4326") if points.crs else points
    frame = columns.frame.assign(**{east: located.x, north: located.y})
    note = f"{name}: the columns {east!r} and {north!r} were made from its points."
    return replace(columns, frame=frame, notes=[*columns.notes, note])
