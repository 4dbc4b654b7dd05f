"""Reads Stock Synthesis's own results, for tests to compare with."""

import functools
import gzip
import re

import pandas as pd

from torchassess import Assessment

MODELS = (
    "Hake_2018",
    "Empirical_Wtatage_Age_Selex",
    "Simple",
    "Simple_with_Discard",
    "BigSkate_2019",
    "growth_timevary",
    "three_area_nomove",
    "vermillion_snapper",
    "two_morph_seas_areas",
)


@functools.cache
def fitted(folder):
    """Our own fit, from the control file's starting values."""
    return Assessment.from_file(folder).fit()


@functools.cache
def summary(folder):
    """``ss_summary.sso`` as {label: (value, standard error or None)}."""
    found = {}
    for line in (folder / "ss_summary.sso").read_text().splitlines():
        label, *words = line.split() or [""]
        numbers = [_number(word) for word in words[:2]]
        if numbers and isinstance(numbers[0], float):
            error = numbers[1] if len(numbers) > 1 and isinstance(numbers[1], float) else None
            found.setdefault(label, (numbers[0], error))
    return found


@functools.cache
def _sections(folder):
    text = gzip.decompress((folder / "Report.sso.gz").read_bytes()).decode()
    parts = re.split(r"^(\S+) report:\d+.*$", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def report_lines(folder, section):
    """The lines of one section of ``Report.sso``, such as "TIME_SERIES", split into words."""
    lines = (line.split() for line in _sections(folder)[section].splitlines())
    return [[_number(word) for word in line] for line in lines if line]


def report_table(folder, section, first_column):
    """The table of a section whose header starts with `first_column`. Short rows are padded."""
    lines = report_lines(folder, section)
    start = next(i for i, line in enumerate(lines) if line[0] == first_column)
    header = lines[start]
    rows = [(line + [None] * len(header))[: len(header)] for line in lines[start + 1 :]]
    return pd.DataFrame(rows, columns=header)


def _number(word):
    try:
        return float(word)
    except ValueError:
        return word
