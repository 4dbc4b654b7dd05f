"""Lowestoft tables: one table by year and age in a file, or several surveys."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.io.sam._text import TextLine, read_lines

MAX_YEARS, MAX_AGES, MAX_SURVEYS = 1000, 200, 99

_TITLE_LINES = 2
# For each layout, whether it has a row for each year and a column for each age.
_LAYOUTS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}


@dataclass(frozen=True, eq=False)
class AgeTable:
    """`values` (years, ages), with NaN for ``NA``. `name` is the file's, or the survey's."""

    name: str
    years: range
    ages: range
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class SurveyTable(AgeTable):
    """Values over their effort, taken at `time`, a share of the year. A total has the age −1."""

    time: float

    @property
    def is_total(self) -> bool:
        """Whether it is an index of biomass."""
        return self.ages[0] < 0


def read_age_table(path: Path) -> AgeTable:
    """Read a file of one table, in any of its four layouts."""
    lines = read_lines(path, skip=_TITLE_LINES)
    for line in lines:
        if re.match(r"#+'\s*@", line.text):
            raise line.error(
                "R code that attaches weights or covariances is not run. Take it out, and give "
                "weights in cn_weight.dat."
            )
    lines = [line for line in lines if line.words]
    if len(lines) < 4:
        raise InputError(
            f"{path.name} is too short. After two lines of title it needs its first and last year, "
            "its first and last age, its layout, and its numbers, each on lines of their own."
        )
    years, ages = _span(lines[0], "year", MAX_YEARS), _span(lines[1], "age", MAX_AGES)
    (layout,) = lines[2].integers(1, "the layout")
    if layout not in _LAYOUTS:
        raise lines[2].error(
            f"the layout is 1, 2, 3 or 5, not {quoted(lines[2].text)}. It is the third line after "
            "two lines of title."
        )
    by_year, by_age = _LAYOUTS[layout]
    values = _rows(lines[2], lines[3:], len(years) if by_year else 1, len(ages) if by_age else 1)
    if not by_age and len(lines[3].words) > 1:
        raise lines[3].error(
            f"layout {layout} has one number a line. For a row of ages use 1 or 2."
        )
    return AgeTable(path.name, years, ages, np.broadcast_to(values, (len(years), len(ages))))


def read_surveys(path: Path) -> list[SurveyTable]:
    """Read a file of surveys."""
    lines = read_lines(path, skip=_TITLE_LINES)
    starts = [at for at, line in enumerate(lines) if _is_name(line)]
    if not lines:
        raise InputError(
            f"{path.name} holds no survey. Copy it again, or if there is none remove it."
        )
    if starts[:1] != [0]:
        raise lines[0].error(
            "after two lines of title, a survey begins with its name, which starts with a letter."
        )
    if len(starts) > MAX_SURVEYS:
        raise InputError(f"{path.name} has more than {MAX_SURVEYS} surveys, the limit.")
    return [_survey(lines[a:b]) for a, b in zip(starts, [*starts[1:], len(lines)], strict=False)]


def _is_name(line: TextLine) -> bool:
    return (line.text[0].isalpha() or line.text[0] == "#") and not all(
        word == "NA" or _is_number(word) for word in line.text.split()
    )


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\.?\d[-+.\deE]*", word))


def _survey(lines: list[TextLine]) -> SurveyTable:
    name = lines[0].text.lstrip("# \t")
    if len(lines) < 5:
        raise lines[0].error(
            f"the survey {quoted(name)} needs lines for its years, its time, its ages and its "
            "values. A line that starts with a letter or # begins a new survey."
        )
    years = _span(lines[1], "year", MAX_YEARS)
    start, end = lines[2].numbers(4, "two codes, and when the survey starts and ends")[2:]
    if not 0 <= start <= end <= 1:
        raise lines[2].error("the survey's start and end must be shares of the year, in order.")
    total = lines[3].integers(2, "the first and last age") == [-1, -1]
    ages = range(-1, 0) if total else _span(lines[3], "age", MAX_AGES)
    rows = _rows(lines[0], lines[4:], len(years), 1 + len(ages))
    effort, values = rows[:, :1], rows[:, 1:]
    for row in np.flatnonzero((effort[:, 0] == 0) & (values > 0).any(1))[:1]:
        raise lines[4 + row].error("the effort is zero, so the values cannot be divided by it.")
    with np.errstate(over="ignore"):
        index = np.where(values >= 0, values / np.where(effort > 0, effort, np.nan), np.nan)
    return SurveyTable(name, years, ages, index, float(start + end) / 2)


def _span(line: TextLine, noun: str, most: int) -> range:
    first, last = line.integers(2, f"the first and last {noun}")
    if not 0 <= first <= last < first + most:
        raise line.error(
            f"the first and last {noun} must be in order, from 0, and span at most {most:,}; "
            f"they are {first} and {last}."
        )
    return range(first, last + 1)


def _rows(head: TextLine, lines: list[TextLine], count: int, width: int) -> np.ndarray:
    """Columns past `width` are ignored, but a row with more than the others is suspect."""
    if len(lines) != count:
        raise head.error(
            f"{len(lines)} rows of numbers follow, where the years and layout call for {count}. "
            "Correct the years, or the rows."
        )
    rows = np.array([line.numbers(width, "a row of the table") for line in lines])
    usual = np.median([len(line.words) for line in lines])
    for line in lines:
        if len(line.words) > max(usual, width):
            raise line.error(
                "this row has more numbers than the others, so its columns may have shifted. "
                "Give every row as many."
            )
    return rows
