"""A Stock Synthesis file as a stream of words that remember their lines."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess.io.tables._table import read_text

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

#: A release for each layout of the files, newest first: 11 stands for 3.30.11. Values have been
#: added since 3.30.12 only where a code announces them.
LAYOUTS = (12, 11, 7, 4, 3, 2, 1)
END_OF_LIST = -9999
MAX_FILE_BYTES = 50_000_000
MAX_COUNT = 100_000
_LARGEST_INTEGER = 2**31 - 1
# Stock Synthesis reads the number that a word starts with. Other tails than these are refused.
_WITH_TAIL = re.compile(r"(-?\d{1,20}(?:\.\d{0,20})?)(?:[_;)\"']+|,\d*)")
_HINT = (
    "Stock Synthesis files are read by position, so a value missing or added above has this "
    "effect; compare the file with the .ss_new file that Stock Synthesis writes."
)


@dataclass
class Findings:
    """What the readers have to tell, gathered so that it can be told in one message.

    Attributes
    ----------
    unsupported
        Features that were stepped over, each with its place. A model that has any is refused.
    notes
        Input that Stock Synthesis ignores or adjusts, and that was treated in the same way.
    """

    unsupported: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Rows:
    """A table. ``rows["year"]`` is a column; ``rows["values"]`` is the (n, k) matrix after them."""

    file: str
    lines: Integers
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def tuples(self, *names: str) -> list[tuple]:
        """The named columns, row by row, as Python numbers."""
        return list(zip(*(self.columns[name].tolist() for name in names), strict=True))

    def select(self, mask: NDArray[np.bool_]) -> "Rows":
        """The rows where `mask` is true."""
        return Rows(self.file, self.lines[mask], {k: v[mask] for k, v in self.columns.items()})

    def place(self, row: int) -> str:
        """The file and line of one row, for messages."""
        return f"{self.file}, line {self.lines[row]}"

    def refuse(self, mask: NDArray[np.bool_], problem: str) -> None:
        """Stop at the first row where `mask` is true."""
        if mask.any():
            raise InputError(f"{self.place(int(np.argmax(mask)))}: {problem}.")


class Tokens:
    """Reads a file word by word. Every method takes a description of what it expects.

    `layout` is one of `LAYOUTS`, for the readers to consult. If `lenient`, a comma ends any number
    and a whole number loses its fraction, as in Stock Synthesis, each with a note.
    """

    def __init__(
        self,
        name: str,
        text: str,
        findings: Findings,
        layout: int = LAYOUTS[0],
        *,
        lenient: bool = False,
    ) -> None:
        self.name, self.layout, self._lenient = name, layout, lenient
        self.findings = findings
        self._words: list[str] = []
        self._lines: list[int] = []
        self._next = 0
        #: Whether the closing 999 has been reached.
        self.finished = False
        for number, line in enumerate(text.split("\n"), start=1):
            words = line.partition("#")[0].split()
            self._words += words
            self._lines += [number] * len(words)

    @property
    def line(self) -> int:
        """The line of the last word read."""
        return self._lines[self._next - 1] if self._next else 1

    @property
    def place(self) -> str:
        """The file and line of the last word read."""
        return f"{self.name}, line {self.line}"

    def fail(self, problem: str) -> NoReturn:
        """Stop at the last word read."""
        raise InputError(f"{self.place}: {problem}")

    def unsupported(self, feature: str) -> None:
        """Record a feature that is stepped over."""
        self.findings.unsupported.append(f"{feature} ({self.place})")

    def word(self, what: str) -> str:
        """The next word."""
        if self._next == len(self._words):
            self.fail(f"the file ends where {what} should be. {_HINT}")
        self._next += 1
        return self._words[self._next - 1]

    def number(self, what: str, *, any_tail: bool = False) -> float:
        """The next word, as a finite number. With `any_tail`, a decimal comma ends it."""
        word = self.word(what)
        may_end = any_tail or self._lenient or "," not in word
        if may_end and (match := _WITH_TAIL.fullmatch(word)):
            self.findings.notes.append(
                f"{self.place}: {word[:40]!r} is read as {match[1]}, as Stock Synthesis reads it."
            )
            word = match[1]
        try:
            value = math.nan if "_" in word else float(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            hint = "Use decimal points, and spaces between values." if "," in word else _HINT
            self.fail(f"expected a number for {what}, found {word[:40]!r}. {hint}")
        return value

    def integer(self, what: str, low: int = -_LARGEST_INTEGER, high: int = _LARGEST_INTEGER) -> int:
        """The next word, as a whole number from `low` to `high`."""
        if self._lenient:
            return self.truncated(what, low, high)
        value = self.number(what)
        if value != int(value):
            self.fail(f"expected a whole number for {what}, found {value:g}. {_HINT}")
        if not low <= value <= high:
            self.fail(f"{what} is {value:g}; it must be from {low} to {high}. {_HINT}")
        return int(value)

    def truncated(
        self, what: str, low: int = -_LARGEST_INTEGER, high: int = _LARGEST_INTEGER
    ) -> int:
        """The next word as a whole number, where Stock Synthesis drops any fraction."""
        value = self.number(what)
        if not low <= int(value) <= high:
            self.fail(f"{what} is {value:g}; it must be from {low} to {high}. {_HINT}")
        if value != int(value):
            self.findings.notes.append(
                f"{self.place}: {what} is {value:g}, which Stock Synthesis reads as {int(value)}."
            )
        return int(value)

    def count(self, what: str, high: int = MAX_COUNT) -> int:
        """The next word, as the number of items that follow."""
        return self.integer(what, 0, high)

    def choice(self, what: str, allowed: Iterable[int]) -> int:
        """The next word, as one of the codes that Stock Synthesis 3.30 defines."""
        value, codes = self.integer(what), sorted(allowed)
        if value not in codes:
            self.fail(f"{what} is {value}; the known codes are {str(codes)[1:-1]}. {_HINT}")
        return value

    def numbers(self, count: int, what: str) -> Floats:
        """The next `count` numbers."""
        return np.array([self.number(what) for _ in range(count)], dtype=np.float64)

    def matrix(self, rows: int, columns: int, what: str) -> Floats:
        """The next `rows` × `columns` numbers."""
        return self.numbers(rows * columns, what).reshape(rows, columns)

    def table(
        self,
        what: str,
        columns: Sequence[str],
        values: int = 0,
        *,
        count: int | None = None,
        ends: Callable[[float], bool] = lambda first: first == END_OF_LIST,
    ) -> Rows:
        """Read `count` rows or, without it, rows up to a closing one of the same width.

        A column named ``"name:i"`` is cut to integers. `values` numbers follow the named columns.
        """
        width = len(columns) + values
        rows, lines = list[Floats](), list[int]()
        while count is None or len(rows) < count:
            first = self.number(what)
            line = self.line
            rest = self.numbers(width - 1, f"{what} (the row from line {line}, {width} values)")
            if count is None and ends(first):
                break
            rows.append(np.concatenate([[first], rest]))
            lines.append(line)
        block = np.array(rows).reshape(len(rows), width)
        table = Rows(self.name, np.array(lines, dtype=np.int64), {})
        for column, content in zip(columns, block.T, strict=False):
            name, _, kind = column.partition(":")
            if kind:
                table.refuse(abs(content) > _LARGEST_INTEGER, f"the {name} of {what} is too large")
            table.columns[name] = content.astype(np.int64) if kind else content
        table.columns["values"] = block[:, len(columns) :]
        return table

    def end_marker(self) -> None:
        """Check the 999 that shows the whole file was read in step."""
        value = self.number("the closing 999")
        if value != 999:
            self.fail(f"expected the closing 999, found {value:g}. {_HINT}")
        self.finished = True


def read_limited(path: Path) -> str:
    """The text of a Stock Synthesis file that is within the size limit."""
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} is larger than {MAX_FILE_BYTES // 10**6} MB, the limit for a Stock "
            "Synthesis input file. Check that starter.ss names the right file."
        )
    return read_text(path)
