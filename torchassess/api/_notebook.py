"""A fit as a piece of HTML, for a notebook or the report. All text is escaped here."""

import math
from collections.abc import Mapping
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from torchassess.inference import Check

_NOTEBOOK_ROWS = 30
# The colour of the verdict by its worst finding. The words say it too.
_VERDICTS = {
    "failure": ("#d55e00", "✗ The checks failed. Do not use these results."),
    "warning": ("#e69f00", "! The checks passed, with warnings."),
    "note": ("#009e73", "✓ All checks passed."),
}


def fit_html(title: str, check: "Check", facts: Mapping[str, Any], table: pd.DataFrame) -> str:
    """What a notebook shows of a fit: the verdict, a few facts and the first rows of a table."""
    more = len(table) - _NOTEBOOK_ROWS
    rest = f"<p>… and {more:,} more rows.</p>" if more > 0 else ""
    return (
        f"<div><p><strong>{escape(title)}</strong></p>{verdict_html(check)}{facts_html(facts)}"
        f"{table_html(table.head(_NOTEBOOK_ROWS))}{rest}</div>"
    )


def verdict_html(check: "Check") -> str:
    """The verdict, and under it each finding with its remedy, the worst first."""
    findings = sorted(check.findings, key=lambda found: list(_VERDICTS).index(found.severity))
    colour, words = _VERDICTS[findings[0].severity if findings else "note"]
    items = "".join(
        f"<li><strong>{found.severity.capitalize()}:</strong> {escape(found.message)}"
        + (f" <em>Try:</em> {escape(found.remedy)}" if found.remedy else "")
        + "</li>"
        for found in findings
    )
    return (
        f'<div class="verdict" style="border-left:6px solid {colour};background:{colour}18;'
        f'padding:.6em 1em"><strong>{words}</strong>{f"<ul>{items}</ul>" if items else ""}</div>'
    )


def facts_html(facts: Mapping[str, Any]) -> str:
    """Names and values, one pair a row."""
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(str(name))}</th>'
        f'<td style="text-align:left">{escape(readable(value))}</td></tr>'
        for name, value in facts.items()
    )
    return f'<table class="facts">{rows}</table>'


def table_html(table: pd.DataFrame) -> str:
    """A table without its index, with text to the left and numbers to the right."""
    head, columns = [], []
    for name, column in table.items():
        style = "" if pd.api.types.is_numeric_dtype(column) else ' style="text-align:left"'
        show = readable_year if name in ("year", "Year") else readable
        head.append(f"<th{style}>{escape(str(name))}</th>")
        columns.append([f"<td{style}>{escape(show(value))}</td>" for value in column.tolist()])
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    return f"<table><thead><tr>{''.join(head)}</tr></thead><tbody>{body}</tbody></table>"


def readable_year(value: Any) -> str:
    """A year for reading, with any fraction: 2003.25."""
    return f"{value:.7g}" if isinstance(value, float) and math.isfinite(value) else readable(value)


def readable(value: Any) -> str:
    """A value for reading: four significant digits or more, and a dash where there is none."""
    if value is None or value is pd.NA or (isinstance(value, Real) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    if not (size := abs(float(value))):
        return "0"
    if 999.95 <= size < 1e12:
        return f"{value:,.0f}".replace("-", "−")
    text = f"{value:#.4g}" if 1e-3 <= size < 1e12 else f"{value:.3g}"
    return text.replace("-", "−")
